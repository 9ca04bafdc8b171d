"""The quantizers that need no training: the lattice and sign bits."""

from __future__ import annotations

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.quantizers.lattice import SphereLattice


class LatticeQuantizer:
    """The lattice of radius² `r2` or, without one, the largest that fits `bits`."""

    def __init__(self, dim: int, bits: int, r2: int | None = None) -> None:
        self.lattice = SphereLattice.for_bits(dim, bits) if r2 is None else SphereLattice(dim, r2)
        self.bits = bits if r2 is None else self.lattice.bits

    def train(self, x: np.ndarray) -> None:
        """There is nothing to learn."""

    def encode(self, x: np.ndarray) -> np.ndarray:
        return self.lattice.encode(x)

    def search(
        self, codes: np.ndarray, queries: np.ndarray, k: int
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.lattice.search(codes, queries, k)


class SignQuantizer:
    """One bit a coordinate, for queries too, compared by Hamming distance."""

    def __init__(self, dim: int, bits: int) -> None:
        if dim != bits:
            raise CatalystError(f"Sign codes of {bits} bits need vectors {bits} wide, not {dim}.")
        self.bits = bits

    def train(self, x: np.ndarray) -> None:
        """There is nothing to learn."""

    def encode(self, x: np.ndarray) -> np.ndarray:
        return np.packbits(x > 0, axis=1)

    def search(
        self, codes: np.ndarray, queries: np.ndarray, k: int
    ) -> tuple[np.ndarray, np.ndarray]:
        import faiss

        index = faiss.IndexBinaryFlat(8 * codes.shape[1])
        index.add(codes)
        return index.search(self.encode(queries), k)
