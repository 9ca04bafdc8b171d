"""Quantizers that are torch modules, and that train with the catalyzer."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from catalyst_lit.forking import leave_parents_threads
from catalyst_lit.quantizers.base import FixedQuantizer
from catalyst_lit.vectors.arrays import raw_blocks

ROWS_AT_ONCE = 4096


class LearnedQuantizer(nn.Module, FixedQuantizer):  # type: ignore[misc]  # both have a train()
    """A quantizer whose parameters train with the catalyzer's. Afterwards it is fixed, and an Index stores it.

    A subclass sets `kind`, and writes `for_bits`, `settings`, `assign` and `points`. Its parameters
    and buffers are checkpointed and saved without being listed in `settings`.
    """

    __repr__ = FixedQuantizer.__repr__

    def __init__(self, dim: int, bits: int) -> None:
        super().__init__()
        self.dim, self.bits = dim, bits

    @abstractmethod
    def assign(self, y: Tensor) -> Tensor:
        """Return the codes of (n, dim) outputs, as (n, code_size) integers from 0 to 255."""

    @abstractmethod
    def points(self, codes: Tensor) -> Tensor:
        """Return the (n, dim) points that int64 codes stand for. Gradients reach the parameters through them."""

    def loss(self, y: Tensor) -> Tensor:
        """Return a loss of the quantizer's own for (n, dim) outputs, which is added to the objective."""
        return y.new_zeros(())

    def straight_through(self, outputs: Tensor) -> Tensor:
        with torch.no_grad(), torch.autocast(outputs.device.type, enabled=False):
            # NaN is left for the loss to show; the guard then names its cause.
            codes = self.assign(outputs.flatten(end_dim=-2).nan_to_num(0, 0, 0))
        return self.points(codes.long()).view_as(outputs) + (outputs - outputs.detach())

    def encode(self, y: np.ndarray) -> np.ndarray:
        return self._checked_codes(_in_blocks(self.assign, y, torch.float32).astype(np.uint8))

    def reconstruct(self, codes: np.ndarray) -> np.ndarray:
        return _in_blocks(self.points, self._checked_codes(codes), torch.int64)


@torch.no_grad()
def _in_blocks(function: Callable[[Tensor], Tensor], rows: np.ndarray, dtype: Any) -> np.ndarray:
    leave_parents_threads()
    parts = [function(torch.tensor(part, dtype=dtype)) for part in raw_blocks(rows, ROWS_AT_ONCE)]
    return torch.cat(parts).numpy()


def seeded(make: Callable[[int, int], Any], seed: int) -> Callable[[int, int], Any]:
    """Return a maker of quantizers like `make`, whose random weights depend on `seed` alone."""

    def make_seeded(dim: int, bits: int) -> Any:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return make(dim, bits)

    return make_seeded


def served_copy(quantizer: Any, weights: Mapping[str, Any] | None = None) -> Any:
    """Return a copy on the CPU, in float32 and in eval mode, with its present weights or with those."""
    served = copy.deepcopy(quantizer).cpu().float().eval()
    if weights is not None:
        served.load_state_dict({name: torch.as_tensor(each) for name, each in weights.items()})
    return served
