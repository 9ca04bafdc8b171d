"""From a torch network to functions of NumPy arrays: frozen for an Index, or left in torch."""

from __future__ import annotations

import copy

import numpy as np
import torch
from torch import nn

from catalyst_lit.errors import CatalystError
from catalyst_lit.forking import leave_parents_threads
from catalyst_lit.model.catalyzer import Catalyzer
from catalyst_lit.model.frozen import Network
from catalyst_lit.vectors.arrays import fingerprint, raw_blocks, unit_rows

ROWS_AT_ONCE = 2048
FROZEN_TOLERANCE = 1e-3  # on the entries of unit outputs; float32 rounding stays far below it


class NotFreezable(CatalystError):
    """The network has no form in NumPy, so it cannot be stored in an Index."""


@torch.no_grad()
def embed(network: nn.Module, rows: np.ndarray) -> np.ndarray:
    """Return the network's outputs in eval mode and float32, wherever it is."""
    leave_parents_threads()
    modes = [(module, module.training) for module in network.modules()]
    like = next(network.parameters(), torch.empty(0))
    network.eval()
    try:
        outputs = [network(torch.tensor(b).to(like)) for b in raw_blocks(rows, ROWS_AT_ONCE)]
    finally:
        for module, training in modes:  # a part that the user keeps in eval mode stays so
            module.training = training
    return torch.cat(outputs).float().cpu().numpy()


def freeze(network: nn.Module) -> Network:
    """Return the result of `network.freeze()`, if there is one and it gives the network's outputs."""
    if type(network) is Catalyzer:
        return network.freeze()
    name, method = type(network).__name__, getattr(network, "freeze", None)
    frozen = method() if callable(method) else None
    if not isinstance(frozen, Network):
        raise NotFreezable(f"{name} has no freeze() that returns its layers (docs/extending.md).")
    noise = np.random.default_rng(0).standard_normal((64, frozen.din), np.float32)
    rows = frozen.mean + np.float32(frozen.scale) * noise
    expected, found = embed(copy.deepcopy(network).float(), rows), unit_rows(frozen(rows))
    if found.shape != expected.shape or not np.allclose(found, expected, atol=FROZEN_TOLERANCE):
        raise NotFreezable(f"{name}.freeze() gives other outputs than its forward().")
    return frozen


class Unfrozen(Network):
    """A torch network in the place of a frozen one. It can be scored, but not stored.

    `reason` says why it was not frozen. The statistics of `rows` are the decoder's units.
    """

    def __init__(self, network: nn.Module, rows: np.ndarray, reason: str) -> None:
        mean = rows.mean(axis=0)
        super().__init__(mean, float(np.sqrt(np.square(rows - mean, dtype=float).mean())), [])
        self.network, self.reason = network, reason

    @property
    def dout(self) -> int:
        return self(self.mean[None]).shape[1]

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return embed(self.network, x)

    def check(self) -> None:
        """Check nothing, since training has already run the network."""

    def fingerprint(self) -> str:
        tensors = (t for t in self.network.state_dict().values() if isinstance(t, torch.Tensor))
        return fingerprint(
            *(tensor.double().numpy().reshape(1, -1) for tensor in tensors if tensor.numel())
        )

    def tensors(self, prefix: str) -> dict[str, np.ndarray]:
        raise NotFreezable(self.reason)
