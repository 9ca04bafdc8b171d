"""Measuring the recall that new codes would serve, before any search uses them.

Some rows stand in for queries, as *probes*. A probe's *misses* are the true neighbours that a search
one level deeper finds, and the search under test does not. The originals decide what is true.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from catalyst_lit.collection import tables
from catalyst_lit.collection.codes import Codes
from catalyst_lit.collection.effort import Far
from catalyst_lit.collection.tables import State
from catalyst_lit.collection.view import USUAL_COUNT, by_originals
from catalyst_lit.console import progress
from catalyst_lit.quantizers.staged.ladder import MEASURED_K
from catalyst_lit.search.searching import DEEPER
from catalyst_lit.vectors.arrays import MAX_MAGNITUDE, unit_rows

ROWS_PER_PROBE, LEAST_PROBES = 20, 128  # so a group of 200 rows has about ten
SEEN = 0.8  # of the misses that the recall allows. The deeper search has some of its own
# A region's probes add up their misses beyond the allowed ones. It passes once that sum is 0 or less,
# and fails once it is FAILED. One that has failed a level starts the next with DOUBT.
FAILED, DOUBT, MOST_PROBES = 5.0, 2.0, 32
LEAST_REGION = 120  # rows around a probe that share its level
COSTLY = 3  # from this level on, a row that has just been marked is not probed again

FAR_ROWS, REMEASURED = 1000, 1.25  # the limits are measured on so many, and again after such growth
USUAL_RATIOS, USUAL_DISTANCES = 0.98, 0.995  # at most these shares of the rows count as not far
NOISES = 0.5, 1.0, 2.0  # times the rows' spread, for queries that lie off the data
BAND, TOLERANCE = 100, 0.015  # the queries just within the ratio may miss so much more than allowed


class Check:
    """It changes `codes.effort`. `transaction` gives a connection for a short while."""

    def __init__(
        self,
        codes: Codes,
        state: State,
        transaction: Callable[[], AbstractContextManager[sqlite3.Connection]],
    ) -> None:
        self.codes, self.state, self._transaction = codes, state, transaction
        self.count = codes.shortlist_for(MEASURED_K, state.recall)
        self.random = np.random.default_rng(state.last_label)

    def run(self, new: np.ndarray) -> None:
        """Mark the regions where queries like the rows with these labels need a deeper search."""
        effort = self.codes.effort
        if not (effort.far and 1 / REMEASURED < len(self.codes) / effort.far.rows < REMEASURED):
            effort.far = self._far()
        count = min(len(new), max(LEAST_PROBES, len(new) // ROWS_PER_PROBE))
        marked: dict[int, int] = {}
        with progress("Checking the recall", count) as advance:
            for label in self.random.choice(new, count, replace=False).tolist():
                if (known := marked.get(label, 0)) < COSTLY:
                    level, region = self._level_for(label, known)
                    if level > known:
                        effort.mark(region, level)
                        marked |= {n: max(level, marked.get(n, 0)) for n in region.tolist()}
                advance(1)

    def _originals(self, labels: np.ndarray) -> np.ndarray:
        with self._transaction() as sql:
            return tables.block_among(sql, self.state, labels).vectors

    def _level_for(self, label: int, level: int) -> tuple[int, np.ndarray]:
        """The lowest level from this one on that serves the row's region, and that region's labels."""
        allowed, excess = SEEN * (1 - self.state.recall) * MEASURED_K, 0.0
        while True:
            misses, nearest, confused = self._misses(label, level)
            region, excess = nearest[: max(LEAST_REGION, confused)], excess + misses - allowed
            for other in self.random.permutation(region[1:])[:MOST_PROBES]:
                if not 0 < excess < FAILED:
                    break
                excess += self._misses(int(other), level)[0] - allowed
            if excess < DOUBT or len(nearest) < 2 or USUAL_COUNT * DEEPER**level >= len(self.codes):
                return level, np.append(region, label)
            level, excess = level + 1, DOUBT

    def _misses(self, label: int, level: int) -> tuple[int, np.ndarray, int]:
        """Those of one row as a probe, which counts as its own neighbour even if no search finds it.

        Also the labels of the deeper search in their true order, and how many of the first the
        codes confuse: those up to the last that the usual search has returned.
        """
        codes, count, far = self.codes, self.count, self.codes.effort.far
        if not (vectors := self._originals(np.array([label]))).any():
            return 0, np.empty(0, np.int64), 0  # it is gone, or has no direction
        query, settled = vectors[0], 0
        found = usual = codes.usual(query, count)
        if far and far.holds_for(codes.model.space, query, float(found[0][: MEASURED_K + 1][-1])):
            found, settled = codes.until_settled(query, count, found, self.state.recall)
        results = max(USUAL_COUNT * DEEPER**level, DEEPER * count) if level else count
        if level:
            found = codes.at_level(query, count, max(level, settled), results)
        deep = codes.at_level(query, count, max(level, settled) + 1, DEEPER * results)[1]
        with self._transaction() as sql:
            every = np.unique(np.concatenate([deep, found[1], [label]]))
            distances, labels = by_originals(sql, self.state, query, every)
        labels = labels[: (there := int(np.isfinite(distances).sum()))]
        if not (k := min(MEASURED_K + 1, there)):
            return 0, labels, 0
        served = set(found[1].tolist())
        hits = served.intersection(labels[distances[:there] <= distances[k - 1]].tolist())
        # A search goes on past the rows that are gone, so their places are not lost.
        gone = len(served.difference(labels.tolist()))
        confused = 1 + np.flatnonzero(np.isin(labels, usual[1])).max(initial=0)
        return max(0, k - len(hits) - max(0, gone - (len(served) - k))), labels, int(confused)

    def _far(self) -> Far:
        """From rows, and from queries that are made to lie off them, by the codes alone."""
        codes, space = self.codes, self.codes.model.space
        rows = self._originals(self.random.choice(codes.ids, min(FAR_ROWS, len(codes)), False))
        if len(rows := rows[rows.any(axis=1)]) < 2:
            return Far(np.zeros(codes.dim), 0.0, 0.0, len(codes))  # so every query counts as far
        rows = rows if space.metric == "l2" else unit_rows(rows)
        far = Far(rows.mean(axis=0, dtype=float), 0.0, 0.0, len(codes))
        spread, some = np.sqrt(rows.var(axis=0, dtype=float).mean()), rows[: 1 + len(rows) // 8]
        off = [some + noise * spread * self.random.normal(size=some.shape) for noise in NOISES]
        off.append((some + rows[-len(some) :]) / 2)
        queries = np.vstack([rows, *off], dtype=np.float32).clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)
        measures, misses = np.empty((len(queries), 2)), np.empty(len(queries))
        for at, query in enumerate(queries):
            k = MEASURED_K + (at < len(rows))  # a row also finds itself
            distances = codes.usual(query, self.count)[0]
            deep = codes.at_level(query, self.count, 1, k)[0]
            measures[at] = far.measures(space, query, float(distances[:k][-1]))
            misses[at] = max(0, len(deep) - (distances <= deep[-1]).sum()) / MEASURED_K
        distance, ratio = (
            float(np.quantile(own, share))
            for own, share in zip(
                measures[: len(rows)].T, (USUAL_DISTANCES, USUAL_RATIOS), strict=True
            )
        )
        within = np.flatnonzero((measures <= (distance, ratio)).all(axis=1))
        within = within[np.argsort(-measures[within, 1])]
        for start in range(0, len(within), BAND // 4):
            ratio = float(measures[within[start], 1])
            if misses[within[start : start + BAND]].mean() <= 1 - self.state.recall + TOLERANCE:
                break
        return far._replace(most_distance=distance, most_ratio=ratio)
