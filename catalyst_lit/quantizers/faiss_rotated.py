"""Faiss's codecs that turn the rows at random and code each dimension alone. They learn little."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np

from catalyst_lit.errors import whole_number
from catalyst_lit.faiss_process import uses_faiss
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.quantizers.faiss_codecs import FaissCodec

MOST_BITS_PER_DIM, FACTOR_BITS = 4, 64


@uses_faiss
def _code_size(name: str, dim: int, key: str) -> int:
    import faiss

    try:
        return int(faiss.index_factory(dim, key).sa_code_size())
    except RuntimeError:
        raise NotApplicable(
            f"Faiss {faiss.__version__} has no {name}. Upgrade faiss-cpu."
        ) from None


class RotatedCodec(FaissCodec):
    """The longest code of its kind that fits `bits`, with the factors that Faiss stores beside it.

    Where not every dimension fits, PCA comes first. By default a dimension gets the whole number of
    bits that is nearest to its share. `bits` becomes what a code really takes.
    """

    centroids = 0
    key: ClassVar[str]  # for Faiss's index_factory, with the bits of a dimension

    def __init__(
        self,
        dim: int,
        bits: int,
        train_rows: int = 100_000,
        bits_per_dim: int | None = None,
        inner_product: bool = False,
        scaled: bool = False,
    ) -> None:
        super().__init__(dim, bits, train_rows, scaled)
        self.inner_product = inner_product
        if bits_per_dim is None:
            bits_per_dim = min(MOST_BITS_PER_DIM, max(1, round((self.bits - FACTOR_BITS) / dim)))
        each = self.bits_per_dim = whole_number("bits_per_dim", bits_per_dim, 1, MOST_BITS_PER_DIM)
        dims = (dim, *range(min(dim, self.bits // each) // 8 * 8, 0, -8))
        self.kept = next((dim for dim in dims if self.size(dim, each) <= self.bytes), 0)
        if not self.kept:
            raise NotApplicable(
                f"{type(self).__name__} needs {self.size(min(dim, 8), each)} bytes or more."
            )
        self.bytes = self.size(self.kept, each)
        self.bits = 8 * self.bytes

    @classmethod
    def _key_for(cls, bits_per_dim: int) -> str:
        return cls.key.format(bits_per_dim).replace("RaBitQ1", "RaBitQ")  # as Faiss 1.11 knows it

    @classmethod
    def size(cls, dim: int, bits_per_dim: int) -> int:
        """Return the bytes of a code of that many dimensions."""
        return _code_size(cls.__name__, dim, cls._key_for(bits_per_dim))

    def build(self, faiss: Any) -> Any:
        reduced = f"PCA{self.kept},RR" if self.seed else f"PCAR{self.kept}"  # PCAR takes no seed
        turn = "RR" if self.kept == self.dim else reduced
        metric = faiss.METRIC_INNER_PRODUCT if self.inner_product else faiss.METRIC_L2
        index = faiss.index_factory(self.dim, f"{turn},{self._key_for(self.bits_per_dim)}", metric)
        if self.seed:
            faiss.downcast_VectorTransform(index.chain.at(turn.count(","))).init(self.seed)
        return index

    def _hold(self, codes: np.ndarray) -> None:
        self.index.index.add_sa_codes(codes)


class RaBitQ(RotatedCodec):
    """Faiss's RaBitQ. Queries stay floats, which finds more than Faiss's default of rounding them."""

    key = "RaBitQ{}"

    @property
    def decodes(self) -> bool:
        """Tell whether `reconstruct` uses the whole code. Faiss decodes only each dimension's first bit."""
        return self.bits_per_dim == 1

    def build(self, faiss: Any) -> Any:
        index = super().build(faiss)
        faiss.downcast_index(index.index).qb = 0
        return index


class EDEN(RotatedCodec):
    key = "EDEN{}"


class TurboQuant(RotatedCodec):
    """Faiss's TurboQuant. It stores no length, so it ranks by the cosine."""

    key = "L2norm,SQtqmse{}"
