"""Fitting the cells of two stages: how many there are, and centres of an even size."""

from __future__ import annotations

import math

import numpy as np

from catalyst_lit.quantizers.staged.centres import Centres
from catalyst_lit.vectors.arrays import sample

CELLS_PER_ROOT, LEAST_ROWS_PER_CELL, MOST_ROWS_PER_CELL = 4.0, 16, 64
ROUNDS, SETTLING_ROUNDS = 9, 2  # the last ones leave the sizes alone
SMALL, LARGE = 0.25, 2.0  # times the mean size
KEPT_SPREAD = 0.98  # of the centres' variance; the axes with the rest would only slow a query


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

    It is k-means on the centres' own bytes. That is faster than Faiss's in floats, and lets each
    round even out the cells.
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
