"""Finite scalar quantization (Mentzer et al., ICLR 2024), with a learned step for each coordinate.

python train.py +quantizer._target_=examples.fsq.FSQ
"""

from __future__ import annotations

import math
from typing import Any, Self

import torch
from torch import Tensor, nn

from catalyst_lit import CatalystError, LearnedQuantizer


class FSQ(LearnedQuantizer):
    """Bounds each coordinate and rounds it to one of a few levels. A byte holds `per_byte` of them."""

    kind = "fsq"

    def __init__(self, dim: int, per_byte: int) -> None:
        super().__init__(dim, 8 * dim // per_byte)
        self.per_byte, self.n_levels = per_byte, int(256 ** (1 / per_byte))
        self.middle = (self.n_levels - 1) / 2
        # A coordinate of a unit vector has a standard deviation of 1 / sqrt(dim).
        self.log_step = nn.Parameter(torch.full([dim], math.log(4 / self.n_levels / dim**0.5)))

    @classmethod
    def for_bits(cls, dim: int, bits: int) -> Self:
        if bits % 8 or dim % (bits // 8) or dim > bits:
            raise CatalystError("FSQ needs 1 to 8 coordinates for each byte, and as many for all.")
        return cls(dim, dim // (bits // 8))

    def settings(self) -> dict[str, Any]:
        return {"per_byte": self.per_byte}

    def _place_values(self) -> Tensor:
        return self.n_levels ** torch.arange(self.per_byte, device=self.log_step.device)

    def _bounded(self, y: Tensor) -> Tensor:
        return (y / self.log_step.exp() + self.middle).clamp(0, self.n_levels - 1)

    def _on_sphere(self, digits: Tensor) -> Tensor:
        return nn.functional.normalize((digits - self.middle) * self.log_step.exp(), dim=-1)

    def assign(self, y: Tensor) -> Tensor:
        digits = self._bounded(y).round().long()
        return (digits.unflatten(1, (-1, self.per_byte)) * self._place_values()).sum(dim=2)

    def points(self, codes: Tensor) -> Tensor:
        digits = codes[:, :, None] // self._place_values() % self.n_levels
        return self._on_sphere(digits.flatten(1))

    def straight_through(self, outputs: Tensor) -> Tensor:
        """Skip only the rounding in the backward pass, so that the gradient sees the bounds."""
        bounded = self._bounded(outputs)
        return self._on_sphere(bounded + (bounded.round() - bounded).detach())
