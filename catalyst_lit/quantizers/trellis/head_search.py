"""Choosing a head's words for rows: one from each book, so that their sum is near the row.

It is LSQ's iterated local search, in whole numbers and with one fixed list of shakes. So, unlike
in Faiss, a row gets the same words in any batch and on any CPU.
"""

from __future__ import annotations

import numpy as np

from catalyst_lit.quantizers import kernels
from catalyst_lit.quantizers.trellis.projection import MAX_LEVEL, Projection
from catalyst_lit.runtime import get_threads
from catalyst_lit.vectors.arrays import raw_blocks

WORDS, MAX_BOOKS = 256, 8
ROUNDS_PER_BOOK, MOST_SHAKEN = 4, 4
MOST_TURNS, MAX_COST = 16, 2**30  # as in native/head_search.cpp
GRID = 2.0**16  # levels of the largest value; float64 then sums products exactly
ROWS_AT_ONCE = 1024


def shakes_for(books: int) -> np.ndarray:
    """(rounds, shakes, 2) uint8: a book, and how far its word moves on. One book needs none."""
    rounds, each = ROUNDS_PER_BOOK * books * (books > 1), min(MOST_SHAKEN, (books + 1) // 2)
    numbers = np.random.PCG64(0).random_raw((rounds, books + each))  # NumPy keeps this stream
    chosen = numbers[:, :books].argsort(axis=1, kind="stable")[:, :each]
    return np.stack([chosen, 1 + numbers[:, books:] % (WORDS - 1)], axis=2).astype(np.uint8)


class WordSearch:
    """For `words`, (books, count, dim). With e = row - sum, a choice costs e · emphasis · e / 2.

    `emphasis` is a symmetric, positive matrix. None counts every direction alike.
    """

    def __init__(self, words: np.ndarray, emphasis: np.ndarray | None = None) -> None:
        self.books, self.count, dim = words.shape
        # A choice costs a part for each word, less that word's product with the row, plus a part
        # for each pair of words. All three are worked out from the words in whole levels.
        unit = max(float(np.abs(words).max()), 1e-30) / GRID
        levels = np.rint(words.astype(np.float64) / unit)
        middles = np.rint(levels.mean(axis=1, keepdims=True))  # without them, costs are finer
        levels = weighed = (levels - middles).reshape(-1, dim)
        if emphasis is not None:
            weights = np.rint(emphasis * (GRID / float(np.abs(emphasis).max()))).astype(np.float64)
            weighed = np.rint(levels @ weights / GRID)
        squares = np.einsum("ij,ij->i", levels, weighed)
        to_cost = MAX_LEVEL / max(squares.max(), 1)  # so that a pair's part fits 16 bits
        self._word_costs = (squares * (to_cost / 2)).astype(np.float32)
        self._products = Projection(
            middles.sum(axis=0)[0] * unit, (weighed * unit).astype(np.float32), unit**2 / to_cost
        )
        self.shakes = shakes_for(self.books)
        if self.books > 1:
            products = levels @ weighed.T
            pairs = np.rint((products + products.T) * (to_cost / 2)).clip(-MAX_LEVEL, MAX_LEVEL)
            in_other_books = 1 - np.eye(self.books, dtype=np.int16).repeat(WORDS, 0).repeat(
                WORDS, 1
            )
            self.pairs = pairs.astype(np.int16) * in_other_books

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """(n, books): the number of each book's word."""
        return np.concatenate([self._chosen(part) for part in raw_blocks(rows, ROWS_AT_ONCE)])

    def _chosen(self, rows: np.ndarray) -> np.ndarray:
        costs = self._products(rows)
        np.subtract(self._word_costs, costs, out=costs)
        if self.books == 1:
            return costs.argmin(axis=1)[:, None]
        whole = costs.clip(-MAX_COST, MAX_COST, out=costs).astype(np.int32)
        whole, kernel = whole.reshape(len(rows), self.books, WORDS), kernels.get_kernel()
        if kernel == "numpy" or (native := kernels.native()) is None:
            return self._in_numpy(whole)
        chosen = np.empty((len(rows), self.books), np.uint8)
        native.search_words(whole, self.pairs, self.shakes, chosen, kernel, get_threads())
        return chosen

    def _in_numpy(self, costs: np.ndarray) -> np.ndarray:
        pairs, every = self.pairs.reshape((self.books, WORDS) * 2), np.arange(len(costs))
        best = np.empty(costs.shape[:2], np.int64)
        for book in range(self.books):
            best[:, book] = costs[:, book].argmin(axis=1)
            costs += pairs[book, best[:, book]]

        def change(rows: np.ndarray, book: int, new: np.ndarray) -> None:
            old = words[rows, book]
            totals[rows] += tried[rows, book, new].astype(np.int64) - tried[rows, book, old]
            tried[rows] += pairs[book, new].astype(np.int32) - pairs[book, old]
            words[rows, book] = new

        for shakes in [(), *self.shakes]:
            tried, words, totals = costs.copy(), best.copy(), np.zeros(len(costs), np.int64)
            for book, step in shakes:
                change(every, book, (words[:, book] + step) % WORDS)
            for _ in range(MOST_TURNS):
                before = words.copy()
                for book in range(self.books):
                    own, new = tried[:, book], tried[:, book].argmin(axis=1)
                    rows = np.flatnonzero(own[every, new] < own[every, words[:, book]])
                    change(rows, book, new[rows])
                if (words == before).all():
                    break
            costs[totals < 0], best[totals < 0] = tried[totals < 0], words[totals < 0]
        return best.astype(np.uint8)
