"""Heads: learned points that are taken off a row before the trellis codes what is left."""

from __future__ import annotations

from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.forking import cached_property
from catalyst_lit.quantizers.trellis import tables
from catalyst_lit.quantizers.trellis.groups import Groups, checked_sizes
from catalyst_lit.quantizers.trellis.head_search import MAX_BOOKS, WORDS, WordSearch
from catalyst_lit.vectors.arrays import raw_blocks

LARGE_BOOKS = [2**bits for bits in range(9, 17)]
CELL_TYPE = np.dtype("<u4")
# Rows find their cell on a grid this fine. For rows up to length 2, float32 then sums the products
# exactly, so a row's cell does not depend on the batch or on the library that multiplies.
CELL_GRID = 2.0**11


def sums_of(words: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """(n, dim), for (n, books) numbers of words."""
    sums = words[0, chosen[:, 0]]
    for book in range(1, len(words)):
        sums += words[book, chosen[:, book]]
    return sums


def nearest_centres(centres: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The number of each row's nearest centre."""
    grid = np.rint(centres * np.float32(CELL_GRID))
    halves, found = np.square(grid).sum(axis=1) / 2, []
    for part in raw_blocks(rows, 1 + (1 << 18) // len(centres)):
        scores = np.rint(part * np.float32(CELL_GRID)) @ grid.T
        scores -= halves
        found.append(scores.argmax(axis=1))
    return np.concatenate(found)


def fair_residuals(
    centres: np.ndarray, rows: np.ndarray, cells: np.ndarray | None = None
) -> np.ndarray:
    """For the rows that the centres are the means of: each as if it had been left out of its mean.

    Their plain residuals are smaller than those of new rows. `cells` spares finding them again.
    """
    cells = nearest_centres(centres, rows) if cells is None else cells
    sizes = np.bincount(cells)[cells, None].astype(np.float32)
    return (rows - centres[cells]) * (sizes / np.maximum(sizes - 1, 1))


class Words:
    """Codebooks. A row gets one codeword of each, and its code a byte for each, or two if large.

    Args:
        words: (books, 256, dim) from LSQ, or (1, a larger power of two, dim) from k-means.
        emphasis: (dim, dim), or None: how much each direction counts when words are chosen.
            It changes no code's meaning.
    """

    entry = "word"

    def __init__(self, words: Any, emphasis: Any = None) -> None:
        words = np.asarray(words)
        books, count, dim = words.shape if words.ndim == 3 and words.dtype.kind == "f" else (0,) * 3
        shaped = 1 <= books <= MAX_BOOKS if count == WORDS else books == 1 and count in LARGE_BOOKS
        if not (shaped and 1 <= dim <= tables.MAX_DIM and (abs(words) <= tables.MAX_POINT).all()):
            raise CatalystError(
                f"A head has 1 to {MAX_BOOKS} books of {WORDS} finite words, or one book of a larger "
                f"power of two up to {LARGE_BOOKS[-1]}. Give them as (books, words, dim) floats."
            )
        self.words = np.array(words, np.float32, order="C")
        self.emphasis = emphasis = (
            None if emphasis is None else tables.checked_centres(dim, emphasis)
        )
        if emphasis is not None and not (len(emphasis) == dim and (emphasis.diagonal() > 0).all()):
            raise CatalystError("A head's emphasis must be square, with a positive diagonal.")
        self.number_type = np.dtype("u1" if count == WORDS else "<u2")
        self.name = "lsq" if count == WORDS else "kmeans"  # in a method's name
        self.bits = 8 * self.size

    @property
    def size(self) -> int:
        """Its bytes in a code."""
        return len(self.words) * self.number_type.itemsize

    def settings(self) -> dict[str, Any]:
        return {"words": self.words, "emphasis": self.emphasis}

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_search", "_groups")
        }

    @cached_property
    def _search(self) -> WordSearch:
        return WordSearch(self.words, self.emphasis)

    def choose(self, rows: np.ndarray) -> np.ndarray:
        """(n, books): the numbers of the words whose sum is near each row."""
        return self._search(rows)

    def left_of(self, rows: np.ndarray) -> np.ndarray:
        return rows - sums_of(self.words, self.choose(rows))

    def turned(self, rotation: np.ndarray, scale: float, shift: Any) -> Words:
        """The same head for rows that have become rotation @ (scale * row + shift)."""
        words = self.words * np.float32(scale)
        words[0] += shift
        emphasis = None if self.emphasis is None else rotation @ self.emphasis @ rotation.T
        return Words(words @ rotation.T.astype(np.float32), emphasis)

    def to_bytes(self, chosen: np.ndarray) -> np.ndarray:
        return chosen.astype(self.number_type).view(np.uint8)

    def from_bytes(self, part: np.ndarray) -> np.ndarray:
        chosen = np.ascontiguousarray(part).view(self.number_type)
        if int(chosen.max(initial=0)) >= self.words.shape[1]:
            raise CatalystError(
                f"A code names no {self.entry}. Use only codes that this model made."
            )
        return chosen


class Centres(Words):
    """The centres of cells, (cells, dim), as one book.

    They cost a code no bits: an index keeps its rows grouped by cell, and drops their 4 bytes.
    With `groups`, the sizes of runs of them that lie close together, a row is compared with only some.
    """

    entry = "cell"

    def __init__(self, centres: Any, dim: int, groups: Any = None) -> None:
        self.words = tables.checked_centres(dim, centres)[None]
        self.groups = None if groups is None else checked_sizes(self.words.shape[1], groups)
        self.number_type, self.name, self.bits = CELL_TYPE, "", 0

    def settings(self) -> dict[str, Any]:
        return {"centres": self.words[0]} | ({} if self.groups is None else {"groups": self.groups})

    @cached_property
    def _groups(self) -> Groups | None:
        return None if self.groups is None else Groups(self.words[0], self.groups)

    def choose(self, rows: np.ndarray) -> np.ndarray:
        if groups := self._groups:
            return groups.nearest(rows, 1)
        return nearest_centres(self.words[0], rows)[:, None]

    def turned(self, rotation: np.ndarray, scale: float, shift: Any) -> Centres:
        return Centres((self.words[0] * scale + shift) @ rotation.T, len(rotation), self.groups)
