"""Fitting heads, after any transform: the centroids of cells, then the codewords of LSQ."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from catalyst_lit.building.axes import AXES_ROWS, Axes
from catalyst_lit.neighbours.kmeans import grouped_kmeans
from catalyst_lit.quantizers import faiss_codecs
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.quantizers.staged.centroids import ByteCentroids
from catalyst_lit.quantizers.trellis.groups import MOST_UNGROUPED, CentroidGroups
from catalyst_lit.quantizers.trellis.head_search import CODEWORDS, MAX_CODEBOOKS, CodewordSearch
from catalyst_lit.quantizers.trellis.heads import (
    CoarseHead,
    CodebookHead,
    fair_residuals,
)
from catalyst_lit.quantizers.trellis.tables import MAX_DIM, MIN_BITS
from catalyst_lit.search.cells import RESIDUAL_ROWS_PER_CELL, fit_centroids
from catalyst_lit.spec import LSQ
from catalyst_lit.vectors.arrays import blocks, collect, sample

ROWS_PER_CODEBOOK, LSQ_ROWS = 1500, 100_000
LSQ_ROUNDS, LSQ_SEARCHES = 15, 2
ROUNDS_PER_REFIT = 5  # so many of Faiss's rounds are followed by one with our own encoder
# The trellis is at its best on axes of much variance. So a head before it learns from rows whose
# variances, plus their mean, are raised to this power.
EVENING = -0.4
ROWS_PER_CENTROID, MOST_CENTROIDS = 8, 4096
LEAST_CENTROIDS, MOST_TAG_BITS = 512, 16  # that a mixture must have the rows and the bits for
RESIDUAL_ROWS, NEW_ROWS = 20_000, 4000

# Takes rows to where the heads are, at a length of about 1.
Mapper = Callable[[np.ndarray], np.ndarray]


class Effort(NamedTuple):
    """The work that is spent on an LSQ head. A trial takes less: the time grows with the square of the codebooks."""

    codebooks: int = MAX_CODEBOOKS
    rows: int = LSQ_ROWS
    rounds: int = LSQ_ROUNDS


FULL = Effort()


def head_size(
    head: str, bits: int, rows: int, dim: int, most_codebooks: int = MAX_CODEBOOKS
) -> int:
    """Count LSQ's codebooks, or the most centroids of a mixture. They leave no bits, or enough for a trellis."""
    if head == LSQ:
        least_bits, least_rows = MIN_BITS + 8, ROWS_PER_CODEBOOK
        most, code_size = min(most_codebooks, rows // ROWS_PER_CODEBOOK), math.ceil(bits / 8)
        size = code_size if code_size <= most else min(most, (bits - MIN_BITS) // 8)
    else:
        least_bits, least_rows = MIN_BITS + MOST_TAG_BITS, ROWS_PER_CENTROID * LEAST_CENTROIDS
        most = min(MOST_CENTROIDS, rows // ROWS_PER_CENTROID)
        size = 1 << (most.bit_length() - 1) if bits >= least_bits and rows >= least_rows else 0
    if size < 1 or dim > MAX_DIM:
        raise NotApplicable(
            f"A head of {head} needs at least {least_bits} bits and {least_rows} training rows, "
            f'of dimension {MAX_DIM} or less. Use method="auto".'
        )
    return size


def _lsq_codewords(
    rows: np.ndarray, codebooks: int, rounds: int, before_trellis: bool
) -> CodebookHead:
    axes, dim = Axes(rows, shrinkage=True), rows.shape[1]
    factors = (axes.variances / axes.variances.mean() + 1) ** (EVENING / 2 * before_trellis)
    root, inverse = (
        ((axes.vectors.T * f) @ axes.vectors).astype("f") for f in (factors, 1 / factors)
    )
    lsq = faiss_codecs.LSQ(dim, 8 * codebooks, len(rows), rounds=rounds, searches=LSQ_SEARCHES)
    lsq.train(evened := rows @ root)
    codewords = lsq.codewords().reshape(codebooks, CODEWORDS, dim)
    for _ in range(rounds // ROUNDS_PER_REFIT):
        codewords = _refitted(codewords, evened)
    return CodebookHead(codewords @ inverse, root @ root if before_trellis else None)


def _refitted(codewords: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Fit the codewords by least squares to the choices that `encode` makes. Faiss's training keeps other choices."""
    codebooks, count, chosen = (
        len(codewords),
        len(codewords) * CODEWORDS,
        CodewordSearch(codewords)(rows).astype(np.int64),
    )
    sums = np.array(
        [rows[own == codeword].sum(axis=0) for own in chosen.T for codeword in range(CODEWORDS)]
    )
    chosen += CODEWORDS * np.arange(codebooks)
    together = np.bincount(
        (chosen[:, None] * count + chosen[:, :, None]).ravel(), minlength=count**2
    )
    # A codeword counts as one row itself, so that one which no row chooses stays.
    system, wanted = (
        together.reshape(count, count) + np.eye(count),
        sums + codewords.reshape(count, -1),
    )
    return np.linalg.solve(system, wanted).astype(np.float32).reshape(codewords.shape)


class Stack(NamedTuple):
    """Fitted heads. Each takes its point off what the one before it leaves."""

    heads: Sequence[CodebookHead]
    residuals: np.ndarray  # what they leave of some training rows, made as large as for new rows
    growth: float = 1.0  # by which they were made larger

    @property
    def bits(self) -> int:
        """Count the bits that the heads' codewords take of a code. Centroids take none."""
        return sum(head.bits for head in self.heads)

    def left_of(self, rows: np.ndarray) -> np.ndarray:
        for head in self.heads:
            rows = head.left_of(rows)
        return rows * np.float32(self.growth)


def fit_cells(
    mapped: Mapper,
    rows: np.ndarray,
    cells: int,
    even: bool = False,
    spare: np.ndarray | None = None,
) -> Stack:
    """Plain k-means gives each long row a cell of its own, which `even` prevents among few cells."""
    rows = mapped(sample(rows, RESIDUAL_ROWS_PER_CELL * cells))
    if spare is not None:
        rows = collect(itertools.chain([rows], map(mapped, blocks(spare))))
    if cells > MOST_UNGROUPED:
        points, sizes, homes = grouped_kmeans(rows, cells, CentroidGroups)
        whole_cells = np.flatnonzero(homes % (1 + len(rows) // AXES_ROWS) == 0)
        residuals = fair_residuals(points, rows[whole_cells], homes[whole_cells])
        return Stack([CoarseHead(points, rows.shape[1], sizes)], residuals)
    if even:
        points = ByteCentroids.fitted(rows, cells, truncate=False).points()
        centroids, residuals = CoarseHead(points, rows.shape[1]), fair_residuals(points, rows)
    else:
        centroids, residuals = fit_centroids(rows, cells)
    return Stack([centroids], sample(residuals, AXES_ROWS))


def fit_codebooks(
    mapped: Mapper,
    rows: np.ndarray,
    new: np.ndarray,
    bits: int,
    cells: Stack | None = None,
    effort: Effort = FULL,
) -> Stack:
    """Fit the LSQ head of a code of `bits`, after any `cells`. It learns nothing from the rows `new`."""
    count, before = len(rows), cells or Stack([], rows[:0])
    rows, new = (before.left_of(mapped(x)) for x in (sample(rows, effort.rows), new[:NEW_ROWS]))
    size = head_size(LSQ, bits, count, rows.shape[1], effort.codebooks)
    codewords = _lsq_codewords(rows, size, effort.rounds, bits > 8 * size)
    seen, unseen = codewords.left_of(sample(rows, RESIDUAL_ROWS)), codewords.left_of(new)
    growth = math.sqrt(np.square(unseen).mean() / max(np.square(seen).mean(), 1e-12))
    return Stack([*before.heads, codewords], seen * np.float32(growth), growth)
