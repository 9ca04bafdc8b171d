"""Choosing how queries probe the cells of two stages, and which rows get a second cell."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from catalyst_lit.quantizers.staged.centroids import ByteCentroids

SPREAD_WEIGHTS = (0.0, 0.5, 1.0, 1.5, 2.5)  # that are tried, as are the FADES
PROBE_DECAYS = (0.0, 1.5, 3.0, 4.5, 6.0)
MET_SHARE = 0.98  # of the neighbours: the fades are compared where they meet so many
SPILL_SHARE, JUDGING_ROWS = 0.7, 4000  # a second cell for the other rows would find hardly more


class ProbeTrace(NamedTuple):
    """A record of how soon queries meet their neighbours. Its arrays go by query and by a cell's rank."""

    offsets: np.ndarray
    scores: np.ndarray
    rows: np.ndarray  # in that cell and those before it
    ranks: np.ndarray  # by query and neighbour: of the first cell that lists it

    def mean_rows(self) -> float:
        return np.take_along_axis(self.rows, self.ranks, axis=1).mean()

    def scanned(self, cells: ByteCentroids) -> float:
        """Return the mean rows that `cells` make a query scan, if most neighbours are to be met."""
        enough = np.maximum.accumulate(self.rows / cells.rows_wanted(self.scores, 2**20), axis=1)
        before = np.take_along_axis(np.pad(enough, [(0, 0), (1, 0)]), self.ranks, axis=1)
        probed = (enough <= np.quantile(before, MET_SHARE)).sum(axis=1).clip(max=len(cells) - 1)
        return self.rows[np.arange(len(probed)), probed].mean()


def _most_loss(cells: ByteCentroids, rows: np.ndarray, primaries: np.ndarray) -> float:
    some = slice(None, None, -(-len(rows) // JUDGING_ROWS))
    losses = cells.secondaries(rows[some], primaries[some])[1].clip(0, 1e6)
    return float(np.quantile(losses, SPILL_SHARE, method="lower"))


def _alignment(
    cells: ByteCentroids, queries: np.ndarray, rows: np.ndarray, primaries: np.ndarray
) -> float:
    """Return the usual product of a query with a neighbour's residual, for each unit of its length."""
    residuals = rows.copy()
    residuals[:, :, : cells.dim] -= cells.points()[primaries]
    lengths = np.linalg.norm(residuals, axis=2)
    return np.einsum("qd,qkd->", queries, residuals) / max(lengths.sum(), 1e-30)


def routed(
    cells: ByteCentroids,
    rows: np.ndarray,
    biases: np.ndarray,
    queries: np.ndarray,
    found: np.ndarray,
) -> ByteCentroids:
    """Return the cells with the probing that meets the queries' neighbours soonest.

    A query's score for a row is their product plus the row's bias. `found` are the (queries, k)
    rows that they should meet.
    """
    primaries, count, products = cells.primaries(rows), len(cells), cells.products(queries)
    sizes, most_loss = np.bincount(primaries, minlength=count), _most_loss(cells, rows, primaries)
    secondaries, losses = cells.secondaries(rows[found.ravel()], primaries[found.ravel()])
    secondaries = np.where(losses <= most_loss, secondaries, primaries[found.ravel()]).reshape(
        found.shape
    )

    def trace(offsets: np.ndarray) -> ProbeTrace:
        scores = (products + offsets).astype(np.float32)
        order, ranks = np.argsort(-scores, axis=1), np.empty(scores.shape, np.int32)
        np.put_along_axis(ranks, order, np.arange(count), axis=1)
        first = np.minimum(
            *(np.take_along_axis(ranks, own, 1) for own in (primaries[found], secondaries))
        )
        return ProbeTrace(
            offsets, np.take_along_axis(scores, order, 1), sizes[order].cumsum(1), first
        )

    def means(values: np.ndarray) -> np.ndarray:
        """Average the values in each cell. An empty cell gets the mean of all."""
        return (np.bincount(primaries, values, count) + values.mean() / 100) / (sizes + 1 / 100)

    # A cell's best row lies above its mean score, by more the wider the cell is.
    squares = np.einsum("ij,ij->i", rows, rows) - np.square(cells.points()).sum(axis=1)[primaries]
    along = _alignment(cells, queries, rows[found], primaries[found])
    usual, spreads = means(biases), along * np.sqrt(means(squares).clip(0))
    best = min((trace(usual + w * spreads) for w in SPREAD_WEIGHTS), key=ProbeTrace.mean_rows)
    falls = np.median(best.scores[:, :1] - best.scores, axis=0).clip(1e-9)

    def with_probe_decay(probe_decay: float) -> ByteCentroids:
        return ByteCentroids(
            cells.levels, cells.scales, best.offsets, probe_decay / falls, probe_decay, most_loss
        )

    return min(map(with_probe_decay, PROBE_DECAYS), key=best.scanned)
