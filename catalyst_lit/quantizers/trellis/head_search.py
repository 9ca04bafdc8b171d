"""Choosing a head's codewords for rows: one from each codebook, so that their sum is near the row.

It is LSQ's iterated local search, in whole numbers and with one fixed list of shakes. So, unlike
in Faiss, a row gets the same codewords in any batch and on any CPU.
"""

from __future__ import annotations

import numpy as np

from catalyst_lit.quantizers import kernels
from catalyst_lit.quantizers.trellis.projection import MAX_LEVEL, Projection
from catalyst_lit.runtime import get_threads
from catalyst_lit.vectors.arrays import raw_blocks

CODEWORDS, MAX_CODEBOOKS = 256, 8
ROUNDS_PER_CODEBOOK, MOST_SHAKEN = 4, 4
MOST_SWEEPS, MAX_COST = 16, 2**30  # as in native/head_search.cpp
GRID = 2.0**16  # levels of the largest value; float64 then sums products exactly
ROWS_AT_ONCE = 1024


def shakes_for(codebooks: int) -> np.ndarray:
    """Return a codebook, and how far its codeword moves on, as (rounds, shakes, 2) uint8. One codebook needs none."""
    rounds, each = (
        ROUNDS_PER_CODEBOOK * codebooks * (codebooks > 1),
        min(MOST_SHAKEN, (codebooks + 1) // 2),
    )
    numbers = np.random.PCG64(0).random_raw((rounds, codebooks + each))  # NumPy keeps this stream
    chosen = numbers[:, :codebooks].argsort(axis=1, kind="stable")[:, :each]
    return np.stack([chosen, 1 + numbers[:, codebooks:] % (CODEWORDS - 1)], axis=2).astype(np.uint8)


class CodewordSearch:
    """The search among `codewords`, (codebooks, count, dim). With e = row - sum, a choice costs e · emphasis · e / 2.

    `emphasis` is a symmetric, positive matrix. None counts every direction alike.
    """

    def __init__(self, codewords: np.ndarray, emphasis: np.ndarray | None = None) -> None:
        self.codebooks, self.count, dim = codewords.shape
        # A choice costs a part for each codeword, less that codeword's product with the row, plus a part
        # for each pair of codewords. All three are worked out from the codewords in whole levels.
        unit = max(float(np.abs(codewords).max()), 1e-30) / GRID
        levels = np.rint(codewords.astype(np.float64) / unit)
        middles = np.rint(levels.mean(axis=1, keepdims=True))  # without them, costs are finer
        levels = weighed = (levels - middles).reshape(-1, dim)
        if emphasis is not None:
            weights = np.rint(emphasis * (GRID / float(np.abs(emphasis).max()))).astype(np.float64)
            weighed = np.rint(levels @ weights / GRID)
        squares = np.einsum("ij,ij->i", levels, weighed)
        to_cost = MAX_LEVEL / max(squares.max(), 1)  # so that a pair's part fits 16 bits
        self._codeword_costs = (squares * (to_cost / 2)).astype(np.float32)
        self._products = Projection(
            middles.sum(axis=0)[0] * unit, (weighed * unit).astype(np.float32), unit**2 / to_cost
        )
        self.shakes = shakes_for(self.codebooks)
        if self.codebooks > 1:
            products = levels @ weighed.T
            pairs = np.rint((products + products.T) * (to_cost / 2)).clip(-MAX_LEVEL, MAX_LEVEL)
            in_other_codebooks = 1 - np.eye(self.codebooks, dtype=np.int16).repeat(
                CODEWORDS, 0
            ).repeat(CODEWORDS, 1)
            self.pairs = pairs.astype(np.int16) * in_other_codebooks

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Return the number of each codebook's codeword, as (n, codebooks)."""
        return np.concatenate([self._chosen(part) for part in raw_blocks(rows, ROWS_AT_ONCE)])

    def _chosen(self, rows: np.ndarray) -> np.ndarray:
        costs = self._products(rows)
        np.subtract(self._codeword_costs, costs, out=costs)
        if self.codebooks == 1:
            return costs.argmin(axis=1)[:, None]
        whole = costs.clip(-MAX_COST, MAX_COST, out=costs).astype(np.int32)
        whole, kernel = whole.reshape(len(rows), self.codebooks, CODEWORDS), kernels.get_kernel()
        if kernel == "numpy" or (native := kernels.native()) is None:
            return self._in_numpy(whole)
        chosen = np.empty((len(rows), self.codebooks), np.uint8)
        native.search_codewords(whole, self.pairs, self.shakes, chosen, kernel, get_threads())
        return chosen

    def _in_numpy(self, costs: np.ndarray) -> np.ndarray:
        pairs, every = self.pairs.reshape((self.codebooks, CODEWORDS) * 2), np.arange(len(costs))
        best = np.empty(costs.shape[:2], np.int64)
        for codebook in range(self.codebooks):
            best[:, codebook] = costs[:, codebook].argmin(axis=1)
            costs += pairs[codebook, best[:, codebook]]

        def change(rows: np.ndarray, codebook: int, new: np.ndarray) -> None:
            old = codewords[rows, codebook]
            totals[rows] += tried[rows, codebook, new].astype(np.int64) - tried[rows, codebook, old]
            tried[rows] += pairs[codebook, new].astype(np.int32) - pairs[codebook, old]
            codewords[rows, codebook] = new

        for shakes in [(), *self.shakes]:
            tried, codewords, totals = costs.copy(), best.copy(), np.zeros(len(costs), np.int64)
            for codebook, step in shakes:
                change(every, codebook, (codewords[:, codebook] + step) % CODEWORDS)
            for _ in range(MOST_SWEEPS):
                before = codewords.copy()
                for codebook in range(self.codebooks):
                    own, new = tried[:, codebook], tried[:, codebook].argmin(axis=1)
                    rows = np.flatnonzero(own[every, new] < own[every, codewords[:, codebook]])
                    change(rows, codebook, new[rows])
                if (codewords == before).all():
                    break
            costs[totals < 0], best[totals < 0] = tried[totals < 0], codewords[totals < 0]
        return best.astype(np.uint8)
