"""A product quantizer whose codebooks train with the catalyzer, on the losses of a VQ-VAE.

python train.py +quantizer._target_=examples.learned_pq.LearnedPQ
"""

from __future__ import annotations

from typing import Any, Self

import torch
from torch import Tensor, nn

from catalyst_lit import CatalystError, LearnedQuantizer


class LearnedPQ(LearnedQuantizer):
    """Stores each of `bits / 8` sub-vectors as the nearest of 256 codewords."""

    kind = "learned_pq"

    def __init__(self, dim: int, bits: int, commitment: float = 0.25) -> None:
        if bits % 8 or dim % (bits // 8):
            raise CatalystError("LearnedPQ needs whole bytes, and as many coordinates for each.")
        super().__init__(dim, bits)
        self.parts, self.commitment = bits // 8, commitment
        self.codebooks = nn.Parameter(torch.randn(self.parts, 256, dim // self.parts) / dim**0.5)

    @classmethod
    def for_bits(cls, dim: int, bits: int) -> Self:
        return cls(dim, bits)

    def settings(self) -> dict[str, Any]:
        return {"bits": self.bits, "commitment": self.commitment}

    def assign(self, y: Tensor) -> Tensor:
        sub_vectors = y.unflatten(1, (self.parts, -1)).transpose(0, 1)
        norms = self.codebooks.square().sum(dim=2)[:, None]
        return torch.baddbmm(norms, sub_vectors, self.codebooks.mT, alpha=-2).min(dim=2)[1].T

    def _codewords(self, codes: Tensor) -> Tensor:
        first = 256 * torch.arange(self.parts, device=codes.device)
        return nn.functional.embedding(first + codes, self.codebooks.flatten(end_dim=1)).flatten(1)

    def points(self, codes: Tensor) -> Tensor:
        return nn.functional.normalize(self._codewords(codes), dim=1)

    def loss(self, y: Tensor) -> Tensor:
        """Draw the codewords to their outputs and, less strongly, the outputs to their codewords."""
        with torch.no_grad():
            codes = self.assign(y)
        codewords = self._codewords(codes)
        errors = (codewords - y.detach()).square() + self.commitment * (y - codewords.detach()) ** 2
        return errors.sum(dim=1).mean()
