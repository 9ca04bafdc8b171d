"""Earlier names of the lattice and the sign as quantizers. Use SphereLattice and `sign`."""

from __future__ import annotations

import numpy as np

from catalyst_lit.quantizers.lattice import SphereLattice
from catalyst_lit.quantizers.sign import SignQuantizer

__all__ = ["LatticeQuantizer", "SignQuantizer"]


class LatticeQuantizer:
    """The lattice of radius² `r2` or, without one, the largest that fits `bits`."""

    def __init__(self, dim: int, bits: int, r2: int | None = None) -> None:
        self.lattice = SphereLattice.of(dim, bits, r2)
        self.bits = bits if r2 is None else self.lattice.bits

    def train(self, x: np.ndarray) -> None:
        """There is nothing to learn."""

    def encode(self, x: np.ndarray) -> np.ndarray:
        return self.lattice.encode(x)

    def search(
        self, codes: np.ndarray, queries: np.ndarray, k: int
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.lattice.search(codes, queries, k)
