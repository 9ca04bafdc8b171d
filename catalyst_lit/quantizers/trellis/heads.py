"""Heads: learned points that are taken off a row before the trellis codes what is left."""

from __future__ import annotations

from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.forking import cached_property
from catalyst_lit.quantizers.base import CELL_TYPE
from catalyst_lit.quantizers.trellis import tables
from catalyst_lit.quantizers.trellis.groups import CentroidGroups, checked_sizes
from catalyst_lit.quantizers.trellis.head_search import CODEWORDS, MAX_CODEBOOKS, CodewordSearch
from catalyst_lit.vectors.arrays import raw_blocks

LARGE_CODEBOOKS = [2**bits for bits in range(9, 17)]
# Rows find their cell on a grid this fine. For rows up to length 2, float32 then sums the products
# exactly, so a row's cell does not depend on the batch or on the library that multiplies.
CELL_GRID = 2.0**11


def sums_of(codewords: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Sum the codewords of (n, codebooks) numbers, to (n, dim)."""
    sums = codewords[0, chosen[:, 0]]
    for codebook in range(1, len(codewords)):
        sums += codewords[codebook, chosen[:, codebook]]
    return sums


def nearest_centroids(centroids: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the number of each row's nearest centroid."""
    grid = np.rint(centroids * np.float32(CELL_GRID))
    halves, found = np.square(grid).sum(axis=1) / 2, []
    for part in raw_blocks(rows, 1 + (1 << 18) // len(centroids)):
        scores = np.rint(part * np.float32(CELL_GRID)) @ grid.T
        scores -= halves
        found.append(scores.argmax(axis=1))
    return np.concatenate(found)


def fair_residuals(
    centroids: np.ndarray, rows: np.ndarray, cells: np.ndarray | None = None
) -> np.ndarray:
    """Return the residuals of the rows that the centroids are the means of, each as if left out of its mean.

    Their plain residuals are smaller than those of new rows. `cells` spares finding them again.
    """
    cells = nearest_centroids(centroids, rows) if cells is None else cells
    sizes = np.bincount(cells)[cells, None].astype(np.float32)
    return (rows - centroids[cells]) * (sizes / np.maximum(sizes - 1, 1))


class CodebookHead:
    """A head of codebooks. A row gets one codeword of each, and its code a byte for each, or two if large.

    Args:
        codewords: (codebooks, 256, dim) from LSQ, or (1, a larger power of two, dim): the means
            of a mixture whose components share their axes, as models before version 10 have it.
        emphasis: (dim, dim), or None: how much each direction counts when codewords are chosen.
            It changes no code's meaning.
    """

    entry = "codeword"

    def __init__(self, codewords: Any, emphasis: Any = None) -> None:
        codewords = np.asarray(codewords)
        codebooks, count, dim = (
            codewords.shape if codewords.ndim == 3 and codewords.dtype.kind == "f" else (0,) * 3
        )
        shaped = (
            1 <= codebooks <= MAX_CODEBOOKS
            if count == CODEWORDS
            else codebooks == 1 and count in LARGE_CODEBOOKS
        )
        if not (
            shaped and 1 <= dim <= tables.MAX_DIM and (abs(codewords) <= tables.MAX_POINT).all()
        ):
            raise CatalystError(
                f"A head has 1 to {MAX_CODEBOOKS} codebooks of {CODEWORDS} finite codewords, or one of a "
                f"larger power of two up to {LARGE_CODEBOOKS[-1]}. Give them as (codebooks, codewords, dim) floats."
            )
        self.codewords = np.array(codewords, np.float32, order="C")
        self.emphasis = emphasis = (
            None if emphasis is None else tables.checked_centroids(dim, emphasis)
        )
        if emphasis is not None and not (len(emphasis) == dim and (emphasis.diagonal() > 0).all()):
            raise CatalystError("A head's emphasis must be square, with a positive diagonal.")
        self.number_type = np.dtype("u1" if count == CODEWORDS else "<u2")
        self.name = "lsq" if count == CODEWORDS else "kmeans"  # in a method's name
        self.bits = 8 * self.size

    @property
    def size(self) -> int:
        """Count the head's bytes in a code."""
        return len(self.codewords) * self.number_type.itemsize

    def settings(self) -> dict[str, Any]:
        return {"words": self.codewords, "emphasis": self.emphasis}

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_search", "_groups")
        }

    @cached_property
    def _search(self) -> CodewordSearch:
        return CodewordSearch(self.codewords, self.emphasis)

    def choose(self, rows: np.ndarray) -> np.ndarray:
        """Return the numbers of the codewords whose sum is near each row, as (n, codebooks)."""
        return self._search(rows)

    def left_of(self, rows: np.ndarray) -> np.ndarray:
        return rows - sums_of(self.codewords, self.choose(rows))

    def turned(self, rotation: np.ndarray, scale: float, shift: Any) -> CodebookHead:
        """Return the same head for rows that have become rotation @ (scale * row + shift)."""
        codewords = self.codewords * np.float32(scale)
        codewords[0] += shift
        emphasis = None if self.emphasis is None else rotation @ self.emphasis @ rotation.T
        return CodebookHead(codewords @ rotation.T.astype(np.float32), emphasis)

    def to_bytes(self, chosen: np.ndarray) -> np.ndarray:
        return chosen.astype(self.number_type).view(np.uint8)

    def from_bytes(self, part: np.ndarray) -> np.ndarray:
        chosen = np.ascontiguousarray(part).view(self.number_type)
        if int(chosen.max(initial=0)) >= self.codewords.shape[1]:
            raise CatalystError(
                f"A code names no {self.entry}. Use only codes that this model made."
            )
        return chosen


class CoarseHead(CodebookHead):
    """The centroids of cells, (cells, dim), as one codebook.

    They cost a code no bits: an index keeps its rows grouped by cell, and drops their 4 bytes.
    With `groups`, the sizes of runs of them that lie close together, a row is compared with only some.
    """

    entry = "cell"

    def __init__(self, centroids: Any, dim: int, groups: Any = None) -> None:
        self.codewords = tables.checked_centroids(dim, centroids)[None]
        self.groups = None if groups is None else checked_sizes(self.codewords.shape[1], groups)
        self.number_type, self.name, self.bits = CELL_TYPE, "", 0

    def settings(self) -> dict[str, Any]:
        return {"centres": self.codewords[0]} | (
            {} if self.groups is None else {"groups": self.groups}
        )

    @cached_property
    def _groups(self) -> CentroidGroups | None:
        return None if self.groups is None else CentroidGroups(self.codewords[0], self.groups)

    def choose(self, rows: np.ndarray) -> np.ndarray:
        if groups := self._groups:
            return groups.nearest(rows, 1)
        return nearest_centroids(self.codewords[0], rows)[:, None]

    def turned(self, rotation: np.ndarray, scale: float, shift: Any) -> CoarseHead:
        return CoarseHead(
            (self.codewords[0] * scale + shift) @ rotation.T, len(rotation), self.groups
        )
