"""Fitting the cells of two stages: centres of an even size, and the order in which queries probe them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from catalyst_lit.quantizers.staged.centres import Centres
from catalyst_lit.vectors.arrays import sample

CELLS_PER_ROOT, LEAST_ROWS_PER_CELL, MOST_ROWS_PER_CELL = 4.0, 16, 64
ROUNDS, SETTLING_ROUNDS = 9, 2  # the last ones leave the sizes alone
SMALL, LARGE = 0.25, 2.0  # times the mean size
KEPT_SPREAD = 0.98  # of the centres' variance; the axes with the rest would only slow a query
SPREAD_WEIGHTS = (0.0, 0.5, 1.0, 1.5, 2.5)
FADES, MET_SHARE = (0.0, 1.5, 3.0, 4.5, 6.0), 0.98
GUEST_SHARE, JUDGING_ROWS = 0.7, 4000  # a second cell for the other rows would find hardly more


def cells_for(expected: int, trained: int) -> int:
    """For an index of `expected` rows, from so many training rows."""
    return max(1, min(round(CELLS_PER_ROOT * math.sqrt(expected)), trained // LEAST_ROWS_PER_CELL))


def _even_out(homes: np.ndarray, rows: np.ndarray, count: int, random: np.random.Generator) -> None:
    """Each cell that is far too small takes half of the largest one. Its own rows get the home -1."""
    sizes = np.bincount(homes, minlength=count)
    for small in sizes.argsort(kind="stable"):
        large = sizes.argmax()
        if sizes[small] and (
            sizes[small] >= SMALL * sizes.mean() or sizes[large] <= LARGE * sizes.mean()
        ):
            break
        members = np.flatnonzero(homes == large)
        own = rows[members] - rows[members].mean(axis=0)
        along = own @ (own.T @ (own @ own[random.integers(len(own))].astype(float)))
        half = members[along.argsort(kind="stable")[: len(members) // 2]]
        homes[homes == small] = -1
        homes[half] = small
        sizes[small], sizes[large] = len(half), len(members) - len(half)


def even_centres(rows: np.ndarray, count: int, narrowed: bool = True) -> Centres:
    """`rows` are around their mean. To be `narrowed`, they lie on axes of falling variance.

    It is k-means on the centres' own bytes. That takes a third of Faiss's time, and lets each round
    even out the cells.
    """
    rows, random = sample(rows, MOST_ROWS_PER_CELL * count), np.random.default_rng(0)
    centres = rows[random.choice(len(rows), count, replace=False)]
    for turn in range(ROUNDS):
        homes = Centres.near(centres).homes(rows)
        if turn < ROUNDS - SETTLING_ROUNDS:
            _even_out(homes, rows, count, random)
        order = homes.argsort(kind="stable")
        starts = homes[order].searchsorted(np.arange(count + 1))
        for cell in np.flatnonzero(np.diff(starts)):
            centres[cell] = rows[order[starts[cell] : starts[cell + 1]]].mean(axis=0)
        if narrowed and turn == 1:
            spread = np.square(centres).sum(axis=0).cumsum()
            width = int(spread.searchsorted(KEPT_SPREAD * spread[-1])) + 1
            rows, centres = (np.ascontiguousarray(each[:, :width]) for each in (rows, centres))
    return Centres.near(centres)


def routed(
    cells: Centres, rows: np.ndarray, biases: np.ndarray, queries: np.ndarray, found: np.ndarray
) -> Centres:
    """With the probing that meets the queries' neighbours soonest.

    A query's score for a row is their product plus the row's bias. `found` are the (queries, k)
    rows that they should meet.
    """
    homes, points, count = cells.homes(rows), cells.points(), len(cells)
    sizes, products = np.bincount(homes, minlength=count), cells.products(queries)
    hosts, losses = cells.hosts(rows[found.ravel()], homes[found.ravel()])
    some = slice(None, None, -(-len(rows) // JUDGING_ROWS))
    most_loss = float(
        np.quantile(
            cells.hosts(rows[some], homes[some])[1].clip(0, 1e6), GUEST_SHARE, method="lower"
        )
    )
    listed = (
        homes[found],
        np.where(losses <= most_loss, hosts, homes[found].ravel()).reshape(found.shape),
    )

    def meeting(offsets: np.ndarray) -> Meeting:
        scores = (products + offsets).astype(np.float32)
        order, ranks = np.argsort(-scores, axis=1), np.empty(scores.shape, np.int32)
        np.put_along_axis(ranks, order, np.arange(count), axis=1)
        first = np.minimum(*(np.take_along_axis(ranks, own, axis=1) for own in listed))
        return Meeting(
            offsets, np.take_along_axis(scores, order, 1), sizes[order].cumsum(axis=1), first
        )

    def means(values: np.ndarray) -> np.ndarray:
        return (np.bincount(homes, values, count) + values.mean() / 100) / (sizes + 1 / 100)

    # A cell's best row lies above its mean score, by more the wider the cell is.
    residuals = rows[found]
    residuals[:, :, : cells.width] -= points[homes[found]]
    along = np.einsum("qd,qkd->", queries, residuals) / max(
        np.linalg.norm(residuals, axis=2).sum(), 1e-30
    )
    squares = np.einsum("ij,ij->i", rows, rows) - np.square(points).sum(axis=1)[homes]
    spreads = along * np.sqrt(means(squares).clip(0))
    best = min(
        (meeting(means(biases) + weight * spreads) for weight in SPREAD_WEIGHTS),
        key=Meeting.mean_rows,
    )
    falls = np.median(best.scores[:, :1] - best.scores, axis=0).clip(1e-9)
    tried = (
        Centres(cells.levels, cells.scales, best.offsets, fade / falls, fade, most_loss)
        for fade in FADES
    )
    return min(tried, key=best.scanned)


class Meeting(NamedTuple):
    """How soon some queries meet their neighbours. The next two go by query and by a cell's rank."""

    offsets: np.ndarray
    scores: np.ndarray
    rows: np.ndarray  # in that cell and those before it
    ranks: np.ndarray  # by query and neighbour: of the first cell that lists it

    def mean_rows(self) -> float:
        return np.take_along_axis(self.rows, self.ranks, axis=1).mean()

    def scanned(self, cells: Centres) -> float:
        """The mean rows that `cells` make a query scan, if most neighbours are to be met."""
        enough = np.maximum.accumulate(self.rows / cells.rows_wanted(self.scores, 2**20), axis=1)
        before = np.take_along_axis(np.pad(enough, [(0, 0), (1, 0)]), self.ranks, axis=1)
        probed = (enough <= np.quantile(before, MET_SHARE)).sum(axis=1).clip(max=len(cells) - 1)
        return self.rows[np.arange(len(probed)), probed].mean()
