"""Fitting heads, after any transform: the centres of cells, then the words of k-means or LSQ."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from catalyst_lit.building.axes import AXES_ROWS, Axes
from catalyst_lit.neighbours.kmeans import faiss_kmeans, grouped_kmeans, seeds_among
from catalyst_lit.quantizers import faiss_codecs
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.quantizers.staged.centres import Centres as ByteCentroids
from catalyst_lit.quantizers.trellis.groups import MOST_UNGROUPED, Groups
from catalyst_lit.quantizers.trellis.head_search import MAX_BOOKS, WORDS, WordSearch
from catalyst_lit.quantizers.trellis.heads import LARGE_BOOKS, Centres, Words, fair_residuals
from catalyst_lit.quantizers.trellis.tables import MAX_DIM, MIN_BITS
from catalyst_lit.search.cells import RESIDUAL_ROWS_PER_CELL, fit_centres
from catalyst_lit.spec import KMEANS, LSQ
from catalyst_lit.vectors.arrays import blocks, collect, sample

ROWS_PER_BOOK, LSQ_ROWS = 1500, 100_000
LSQ_ROUNDS, LSQ_SEARCHES = 15, 2
ROUNDS_PER_REFIT = 5  # so many of Faiss's rounds are followed by one with our own encoder
# The trellis is at its best on axes of much variance. So a head before it learns from rows whose
# variances, plus their mean, are raised to this power.
EVENING = -0.4
ROWS_PER_CENTRE, MOST_CENTRES, KMEANS_ROUNDS = 8, 4096, 4
LARGE_BOOK_BITS = 16
RESIDUAL_ROWS, NEW_ROWS = 20_000, 4000

# Takes rows to where the heads are, at a length of about 1.
Mapper = Callable[[np.ndarray], np.ndarray]


class Effort(NamedTuple):
    """How much an LSQ head gets. A trial takes less: the time grows with the square of the books."""

    books: int = MAX_BOOKS
    rows: int = LSQ_ROWS
    rounds: int = LSQ_ROUNDS


FULL = Effort()


def head_size(head: str, bits: int, rows: int, width: int, most_books: int = MAX_BOOKS) -> int:
    """LSQ's books, or the centres of k-means. They leave no bits, or enough for a trellis."""
    if head == LSQ:
        least_bits, least_rows = MIN_BITS + 8, ROWS_PER_BOOK
        most, code_size = min(most_books, rows // ROWS_PER_BOOK), math.ceil(bits / 8)
        size = code_size if code_size <= most else min(most, (bits - MIN_BITS) // 8)
    else:
        least_bits, least_rows = MIN_BITS + LARGE_BOOK_BITS, ROWS_PER_CENTRE * LARGE_BOOKS[0]
        most = min(MOST_CENTRES, rows // ROWS_PER_CENTRE) if bits >= least_bits else 0
        size = max((count for count in LARGE_BOOKS if count <= most), default=0)
    if size < 1 or width > MAX_DIM:
        raise NotApplicable(
            f"A head of {head} needs at least {least_bits} bits and {least_rows} training rows, "
            f'at most {MAX_DIM} wide. Use method="auto".'
        )
    return size


def _lsq_words(rows: np.ndarray, books: int, rounds: int, before_trellis: bool) -> Words:
    axes, dim = Axes(rows, wary=True), rows.shape[1]
    factors = (axes.variances / axes.variances.mean() + 1) ** (EVENING / 2 * before_trellis)
    root, inverse = (
        ((axes.vectors.T * f) @ axes.vectors).astype("f") for f in (factors, 1 / factors)
    )
    lsq = faiss_codecs.LSQ(dim, 8 * books, len(rows), rounds=rounds, searches=LSQ_SEARCHES)
    lsq.train(evened := rows @ root)
    words = lsq.words().reshape(books, WORDS, dim)
    for _ in range(rounds // ROUNDS_PER_REFIT):
        words = _refitted(words, evened)
    return Words(words @ inverse, root @ root if before_trellis else None)


def _refitted(words: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The least squares for the words that `encode` chooses. Faiss's training keeps other choices."""
    books, count, chosen = len(words), len(words) * WORDS, WordSearch(words)(rows).astype(np.int64)
    sums = np.array([rows[own == word].sum(axis=0) for own in chosen.T for word in range(WORDS)])
    chosen += WORDS * np.arange(books)
    together = np.bincount(
        (chosen[:, None] * count + chosen[:, :, None]).ravel(), minlength=count**2
    )
    # A word counts as one row itself, so that one which no row chooses stays.
    system, wanted = together.reshape(count, count) + np.eye(count), sums + words.reshape(count, -1)
    return np.linalg.solve(system, wanted).astype(np.float32).reshape(words.shape)


class Stack(NamedTuple):
    """Fitted heads. Each takes its point off what the one before it leaves."""

    heads: Sequence[Words]
    residuals: np.ndarray  # what they leave of some training rows, made as large as for new rows
    growth: float = 1.0  # by which they were made larger

    @property
    def bits(self) -> int:
        """That its words take of a code. Centres take none."""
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
        points, sizes, homes = grouped_kmeans(rows, cells, Groups)
        whole_cells = np.flatnonzero(homes % (1 + len(rows) // AXES_ROWS) == 0)
        residuals = fair_residuals(points, rows[whole_cells], homes[whole_cells])
        return Stack([Centres(points, rows.shape[1], sizes)], residuals)
    if even:
        points = ByteCentroids.fitted(rows, cells, truncate=False).points()
        centres, residuals = Centres(points, rows.shape[1]), fair_residuals(points, rows)
    else:
        centres, residuals = fit_centres(rows, cells)
    return Stack([centres], sample(residuals, AXES_ROWS))


def fit_words(
    mapped: Mapper, rows: np.ndarray, new: np.ndarray, head: str, bits: int,
    cells: Stack | None = None, effort: Effort = FULL,
) -> Stack:  # fmt: skip
    """The head of a code of `bits`, after any `cells`. It learns nothing from the rows `new`."""
    count, before = len(rows), cells or Stack([], rows[:0])
    rows, new = (before.left_of(mapped(x)) for x in (sample(rows, effort.rows), new[:NEW_ROWS]))
    size = head_size(head, bits, count, rows.shape[1], effort.books)
    if head == KMEANS:
        words = Words(faiss_kmeans(rows, size, KMEANS_ROUNDS, seeds_among(rows, size))[None])
    else:
        words = _lsq_words(rows, size, effort.rounds, bits > 8 * size)
    seen, unseen = words.left_of(sample(rows, RESIDUAL_ROWS)), words.left_of(new)
    growth = math.sqrt(np.square(unseen).mean() / max(np.square(seen).mean(), 1e-12))
    return Stack([*before.heads, words], seen * np.float32(growth), growth)
