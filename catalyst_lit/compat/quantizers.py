"""Earlier classes that code rows, on top of today's."""

from __future__ import annotations

from abc import ABCMeta
from typing import Any

import numpy as np

from catalyst_lit.building.choosing import shortlists
from catalyst_lit.quantizers.lattice import SphereLattice
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.quantizers.trellis.heads import Centres, Words
from catalyst_lit.quantizers.trellis.summed import SummedCode
from catalyst_lit.search.codes import nearest_codes
from catalyst_lit.search.model import SHORTLIST, Model
from catalyst_lit.search.ranking import best_of

LSQ, KMEANS = "lsq+trellis", "kmeans+trellis"
cells_of = vars(Model)["cells"].fget


class LatticeQuantizer:
    """The lattice of radius² `r2` or, without one, the largest that fits `bits`."""

    def __init__(self, dim: int, bits: int, r2: int | None = None) -> None:
        self.lattice = SphereLattice.of(dim, bits, r2)
        self.bits = bits if r2 is None else self.lattice.bits

    def train(self, x: np.ndarray) -> None:
        """There is nothing to learn."""

    def encode(self, x: np.ndarray) -> np.ndarray:
        return self.lattice.encode(x)

    def search(self, codes: np.ndarray, queries: np.ndarray, k: int) -> Any:
        return self.lattice.search(codes, queries, k)


class _WithHead(ABCMeta):
    """Any SummedCode with the class's kind of head counts as one of it."""

    def __instancecheck__(cls: Any, code: Any) -> bool:
        return isinstance(code, SummedCode) and getattr(code, cls.head) is not None


class ResidualTrellis(SummedCode, registered=False, metaclass=_WithHead):
    head = "centres"

    def __init__(
        self, trellis: Trellis, centres: Any, lengths: Any = None, resolution: float = 0.1
    ):
        super().__init__([Centres(centres, trellis.dim)], trellis, lengths, resolution)

    @classmethod
    def around(cls, trellis: Trellis, centres: Any, rows: np.ndarray, scaled: bool) -> SummedCode:
        return cls(trellis, centres).measured_on(rows, scaled)


class HeadTrellis(SummedCode, registered=False, metaclass=_WithHead):
    head = "words"

    def __init__(self, words: Any, trellis: Any = None, lengths: Any = None, emphasis: Any = None):
        super().__init__([Words(words, emphasis)], trellis, lengths)


class WholeModel:
    """A Model as a quantizer of mapped rows."""

    def __init__(self, model: Model, bits: int | None = None) -> None:
        self.model, self.bits, self.encode = model, bits or model.quantizer.bits, model.encode

    def train(self, x: np.ndarray) -> None:
        """The model is already trained."""

    def search(self, codes: np.ndarray, queries: np.ndarray, k: int) -> Any:
        return nearest_codes(self.model, queries[:, : self.model.dim], codes, k)[:2]


class Reranked(WholeModel):
    def candidates(self, codes: np.ndarray, queries: np.ndarray, k: int) -> Any:
        return shortlists(self.model, codes, queries, max(k, SHORTLIST))

    def search(self, codes: np.ndarray, queries: np.ndarray, k: int) -> Any:
        *distances, ids = self.candidates(codes, queries, k)
        return best_of(self.model.blend(*distances), ids, k)
