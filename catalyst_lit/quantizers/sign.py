"""Sign bits: one bit a coordinate."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.faiss_process import uses_faiss
from catalyst_lit.quantizers.base import FixedQuantizer

if TYPE_CHECKING:
    from torch import Tensor


@uses_faiss
def hamming_search(codes: np.ndarray, queries: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (differing bits, ids) of the `k` codes nearest to each of the `queries`' codes."""
    import faiss

    index = faiss.IndexBinaryFlat(8 * codes.shape[1])
    index.add(codes)
    return index.search(queries, k)


class SignQuantizer(FixedQuantizer):
    """A code of one bit for each coordinate, for queries too. `search` gives Hamming distances."""

    kind = "sign"
    quantizes_queries = True

    def __init__(self, dim: int, bits: int) -> None:
        if dim != bits:
            raise CatalystError(
                f"Sign codes of {bits} bits need vectors of dimension {bits}, not {dim}."
            )
        self.dim, self.bits = dim, bits

    @classmethod
    def for_bits(cls, dim: int, bits: int) -> Self:
        return cls(dim, bits)

    def settings(self) -> dict[str, Any]:
        return {"bits": self.bits}

    def encode(self, x: np.ndarray) -> np.ndarray:
        return np.packbits(x > 0, axis=1)

    def reconstruct(self, codes: np.ndarray) -> np.ndarray:
        ones = np.unpackbits(codes, axis=1, count=self.dim).astype(np.float32)
        return (2 * ones - 1) / np.float32(math.sqrt(self.dim))

    def straight_through(self, outputs: Tensor) -> Tensor:
        from catalyst_lit.model.losses import signs

        return signs(outputs)

    def search(
        self, codes: Any, queries: Any, k: int = 10, *, cache: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        return hamming_search(codes, self.encode(queries), k)
