"""Fitting the cells of two stages: centres of an even size, and the order in which queries probe them."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from catalyst_lit.quantizers.staged.centres import Centres
from catalyst_lit.search.cells import centres_of
from catalyst_lit.vectors.arrays import sample

CELLS_PER_ROOT, LEAST_ROWS_PER_CELL, MOST_ROWS_PER_CELL = 3.0, 16, 100
ROUNDS = (3, 3, 2)  # of k-means. Between them, the smallest cells give way to halves of the largest
SMALL, LARGE = 0.25, 2.0  # times the mean size
KEPT_SPREAD = 0.98  # of the centres' variance; the axes with the rest would only slow a query
SPREAD_WEIGHTS = (0.0, 0.5, 1.0, 1.5, 2.0, 3.0)
JUDGING_QUERIES = 1000


def cells_for(expected: int, trained: int) -> int:
    """For an index of `expected` rows, from so many training rows."""
    return max(1, min(round(CELLS_PER_ROOT * math.sqrt(expected)), trained // LEAST_ROWS_PER_CELL))


def _evened(centres: np.ndarray, rows: np.ndarray) -> np.ndarray:
    homes = Centres.near(centres).homes(rows)
    sizes, centres = np.bincount(homes, minlength=len(centres)).astype(float), centres.copy()
    usual, random = sizes.mean(), np.random.default_rng(0)
    for small in sizes.argsort(kind="stable"):
        large = sizes.argmax()
        if sizes[small] >= SMALL * usual or sizes[large] <= LARGE * usual:
            break
        members = np.flatnonzero(homes == large)
        if len(members) > 1:
            own = rows[members] - rows[members].mean(axis=0)
            along = own @ (own.T @ (own @ own[random.integers(len(own))])).clip(-1e6, 1e6)
            low, high = np.array_split(members[along.argsort()], 2)
            centres[large], centres[small] = rows[low].mean(axis=0), rows[high].mean(axis=0)
            homes[high] = small
        sizes[[large, small]] = sizes[large] / 2
    return centres


def fit_centres(rows: np.ndarray, count: int) -> Centres:
    """`rows` are around their mean, on axes of falling variance."""
    rows = sample(rows, MOST_ROWS_PER_CELL * count)
    centres = centres_of(rows, count, ROUNDS[0])
    spread = np.square(centres).sum(axis=0).cumsum()
    width = int(spread.searchsorted(KEPT_SPREAD * spread[-1])) + 1
    rows, centres = np.ascontiguousarray(rows[:, :width]), centres[:, :width]
    for rounds in ROUNDS[1:]:
        centres = centres_of(rows, count, rounds, _evened(centres, rows))
    return Centres.near(centres)


def routed(
    cells: Centres, rows: np.ndarray, biases: np.ndarray, queries: np.ndarray, found: np.ndarray
) -> Centres:
    """With the order of probing that meets the queries' neighbours soonest.

    A query's score for a row is their product plus the row's bias. `found` are the (queries, k)
    rows that they should meet.
    """
    queries, found = queries[:JUDGING_QUERIES], found[:JUDGING_QUERIES]
    homes, points, count = cells.homes(rows), cells.points(), len(cells)
    sizes, wanted = np.bincount(homes, minlength=count), rows[found.ravel()]
    listed = homes[found], cells.hosts(wanted, homes[found.ravel()]).reshape(found.shape)
    products = queries[:, : cells.width] @ points.T

    def means(values: np.ndarray) -> np.ndarray:
        return (np.bincount(homes, values, count) + values.mean() / 100) / (sizes + 1 / 100)

    def scanned(routing: tuple[np.ndarray, np.ndarray]) -> float:
        order = np.argsort(-(products * routing[0] + routing[1]).astype(np.float32), axis=1)
        before = np.empty_like(order)
        np.put_along_axis(before, order, sizes[order].cumsum(axis=1), axis=1)
        return np.minimum(*(np.take_along_axis(before, own, axis=1) for own in listed)).mean()

    def routings() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """By a cell's mean score, and how far its best row may lie above that; or by angle."""
        residuals = rows.copy()
        residuals[:, : cells.width] -= points[homes]
        squares = np.einsum("ij,ij->i", residuals, residuals)
        along = np.einsum("qd,qkd->qk", queries, residuals[found])
        spreads = np.sqrt(means(squares)) * along.sum() / max(np.sqrt(squares[found]).sum(), 1e-30)
        for weight in SPREAD_WEIGHTS:
            yield np.ones(count), means(biases) + weight * spreads
        yield np.ones(count), means(biases) + means(squares) / 2
        slopes = 1 / np.linalg.norm(points, axis=1).clip(1e-4)
        yield slopes, slopes * (means(biases) - biases.mean())

    return Centres(cells.levels, cells.scales, *min(routings(), key=scanned))
