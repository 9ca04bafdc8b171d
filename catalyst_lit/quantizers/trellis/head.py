"""HeadTrellis: a few bytes that pick learned words, plus a trellis code for what those leave."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.quantizers import kernels
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.quantizers.planes import Planes
from catalyst_lit.quantizers.trellis import tables
from catalyst_lit.quantizers.trellis.code import Trellis
from catalyst_lit.quantizers.trellis.head_search import MAX_BOOKS, WORDS, WordSearch
from catalyst_lit.quantizers.trellis.summed import SummedCode
from catalyst_lit.vectors.arrays import as_floats

LSQ, KMEANS = "lsq+trellis", "kmeans+trellis"  # the methods: by where the words come from
LARGE_BOOKS = [2**bits for bits in range(9, 17)]


def _checked_words(words: Any) -> np.ndarray:
    words = np.asarray(words)
    books, count, dim = words.shape if words.ndim == 3 and words.dtype.kind == "f" else (0, 0, 0)
    shaped = 1 <= books <= MAX_BOOKS if count == WORDS else books == 1 and count in LARGE_BOOKS
    if not (shaped and 1 <= dim <= tables.MAX_DIM and (np.abs(words) <= tables.MAX_POINT).all()):
        raise CatalystError(
            f"A head has 1 to {MAX_BOOKS} books of {WORDS} finite words, or one book of a larger "
            f"power of two up to {LARGE_BOOKS[-1]}. Give them as (books, words, dim) floats."
        )
    return np.array(words, np.float32, order="C")


def sums_of(words: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """(n, dim), for (n, books) numbers of words."""
    sums = words[0, chosen[:, 0]]
    for book in range(1, len(words)):
        sums += words[book, chosen[:, book]]
    return sums


class HeadTrellis(SummedCode, registered=False):
    """A point is one word of each book, plus a point of `trellis`. `fit` makes one.

    A code is the trellis's code, then the head: a byte for each book, or two for one large book.

    Args:
        words: (books, 256, dim), or (1, a larger power of two, dim).
        trellis: for what the words leave. It does not scale its points. None leaves the head alone.
        lengths: the shortest and the longest usual length of a point, or None not to scale them.
        emphasis: (dim, dim), or None: how much each direction counts when `encode` chooses words.
            It changes no code's meaning.
    """

    def __init__(
        self, words: Any, trellis: Trellis | None = None, lengths: Any = None, emphasis: Any = None
    ) -> None:
        self.words, self.trellis = _checked_words(words), trellis
        books, count, self.dim = self.words.shape
        if trellis and (trellis.lengths or trellis.dim != self.dim):
            raise CatalystError("A head's trellis must be as wide as it, and not scale its points.")
        self.lengths = tables.checked_lengths(lengths, 2.0**-20)
        self.emphasis = None if emphasis is None else tables.checked_centres(self.dim, emphasis)
        if self.emphasis is not None and not (
            len(self.emphasis) == self.dim and (self.emphasis.diagonal() > 0).all()
        ):
            raise CatalystError(
                "A head's emphasis must be a square matrix with a positive diagonal."
            )
        self._word_type = np.dtype("u1" if count == WORDS else "<u2")
        self._tail_size = trellis.code_size if trellis else 0
        self.bits = (trellis.bits if trellis else 0) + 8 * books * self._word_type.itemsize

    @classmethod
    def for_bits(cls, dim: int, bits: int) -> Self:
        raise NotApplicable(f'The words of a head come from data. Use fit(method="{LSQ}").')

    @property
    def method(self) -> str:
        name = LSQ if self.words.shape[1] == WORDS else KMEANS
        return name if self.trellis else name.removesuffix("+trellis")

    def settings(self) -> dict[str, Any]:
        lengths = self.lengths and list(self.lengths)
        own = {"words": self.words, "lengths": lengths, "emphasis": self.emphasis}
        return (self.trellis.settings() if self.trellis else {}) | own

    @classmethod
    def from_settings(cls, dim: int, settings: Mapping[str, Any]) -> Self:
        own = {name: settings[name] for name in ("words", "lengths", "emphasis")}
        rest = {name: value for name, value in settings.items() if name not in own}
        return cls(trellis=Trellis.from_settings(dim, rest) if rest else None, **own)

    def facts(self) -> dict[str, Any]:
        """The head is such as "8 x 256": so many books of so many words."""
        head = "{} x {}".format(*self.words.shape)
        return {"head": head} | (self.trellis.facts() if self.trellis else {})

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_search"}

    @functools.cached_property
    def _search(self) -> WordSearch:
        return WordSearch(self.words, self.emphasis)

    def encode(self, y: Any) -> np.ndarray:
        y = as_floats(y, "y", self.dim)
        chosen = self._search(y)
        head = chosen.astype(self._word_type).view(np.uint8)
        if self.trellis is None:
            return head
        return np.hstack([self.trellis.encode(y - sums_of(self.words, chosen)), head])

    def reconstruct(self, codes: Any) -> np.ndarray:
        codes = codes[:] if isinstance(codes, Planes) else np.atleast_2d(codes)
        points = sums_of(self.words, self.chosen_words(codes))
        if self.trellis:
            points += self.trellis.reconstruct(codes[:, : self._tail_size])
        return self._scaled(points)

    def chosen_words(self, codes: np.ndarray) -> np.ndarray:
        """(n, books)."""
        if codes.dtype != np.uint8 or codes.shape[1:] != (self.code_size,):
            raise CatalystError(f"{self} takes uint8 codes of {self.code_size} bytes.")
        chosen = np.ascontiguousarray(codes[:, self._tail_size :]).view(self._word_type)
        if int(chosen.max(initial=0)) >= self.words.shape[1]:
            raise CatalystError(f"{self}: a code names no word. Use only codes that it made.")
        return chosen

    def pack(self, codes: np.ndarray) -> Planes:
        self.chosen_words(codes)
        return Planes.of(codes)

    def native_scanner(self, products: bool) -> Any:
        """For search/engine.py."""
        extension: Any = kernels.native()
        ring, unit = self.trellis.native_ring() if self.trellis else (None, 1.0)
        return extension.head_scanner(ring, unit, self.words, self.lengths, products)
