"""Measuring the recall that new codes would serve, before any search uses them.

Some rows stand in for queries, as *probes*. A probe's *misses* are the true neighbours that a search
one level deeper finds, and the search under test does not. The originals decide what is true.

Where a probe misses too many, more probes around it decide, and that region's marks rise until it passes.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from catalyst_lit.collection import tables
from catalyst_lit.collection.codes import Codes, asked_by
from catalyst_lit.collection.effort import Far
from catalyst_lit.collection.tables import State
from catalyst_lit.collection.view import by_originals
from catalyst_lit.console import progress
from catalyst_lit.quantizers.staged.calibration import MEASURED_K
from catalyst_lit.search.kinds import DEEPER
from catalyst_lit.vectors.arrays import MAX_MAGNITUDE, unit_rows

ROWS_PER_PROBE, LEAST_PROBES = 20, 128  # so a group of 200 rows has about ten
# A deeper search costs more with every row. So beyond so many probes, the others first search only
# their nearest cells, and count only if the codes confuse the rows there.
THOROUGH_PROBES, NEAREST_CELLS = 10_000, 8
# A region's probes add up their misses beyond the allowed ones. It passes once that sum is 0 or less,
# and fails once it is FAILED. One that has failed with a mark starts the next with DOUBT.
FAILED, DOUBT, MOST_PROBES = 5.0, 2.0, 32
LEAST_REGION = 120  # rows around a probe that share its mark
COSTLY = 4  # from this mark on, a row that has just been marked is not probed again

FAR_ROWS, REMEASURED = 1000, 1.25  # the limits are measured on so many, and again after such growth
USUAL_RATIOS, USUAL_DISTANCES = 0.99, 0.998  # at most these shares of the rows count as not far
NOISES = 0.5, 1.0, 2.0  # times the rows' spread, for queries that lie off the data
BAND, TOLERANCE = 100, 0.015  # the queries just within the ratio may miss so much more than allowed


class Check:
    """The check of a collection's recall, which changes `codes.effort`. `transaction` lends it a connection."""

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
            for at, label in enumerate(self.random.choice(new, count, replace=False).tolist()):
                known = marked.get(label, 0)
                if known < COSTLY and (at < THOROUGH_PROBES or self._is_confused(label)):
                    mark, region = self._mark_for(label, known)
                    if mark > known:
                        effort.mark(region, mark)
                        marked |= {n: max(mark, marked.get(n, 0)) for n in region.tolist()}
                advance(1)

    def _originals(self, labels: np.ndarray) -> np.ndarray:
        with self._transaction() as sql:
            return tables.block_among(sql, self.state, labels).vectors

    def _is_confused(self, label: int) -> bool:
        """Tell whether the shortlist of a row's nearest cells lacks more than one of its neighbours there."""
        if not (vectors := self._originals(np.array([label]))).any():
            return False
        near = self.codes.search(vectors, DEEPER * self.count, nprobe=NEAREST_CELLS)[1][0]
        with self._transaction() as sql:
            true = by_originals(sql, self.state, vectors[0], near[near != -1])[1][: MEASURED_K + 1]
        return len(set(true.tolist()).difference(near[: self.count].tolist())) > 1

    def _mark_for(self, label: int, mark: int) -> tuple[int, np.ndarray]:
        """Return the lowest mark from `mark` on that serves the row's region, and that region's labels."""
        allowed, excess = (1 - self.state.recall) * MEASURED_K, 0.0
        while True:
            misses, nearest, confused = self._misses(label, mark)
            region, excess = nearest[: max(LEAST_REGION, confused)], excess + misses - allowed
            for other in self.random.permutation(region[1:])[:MOST_PROBES]:
                if not 0 < excess < FAILED:
                    break
                excess += self._misses(int(other), mark)[0] - allowed
            reads_all = asked_by(mark, self.count)[1] >= len(self.codes)
            if excess < DOUBT or len(nearest) < 2 or reads_all:
                return mark, np.append(region, label)
            mark, excess = mark + 1, DOUBT

    def _misses(self, label: int, mark: int) -> tuple[int, np.ndarray, int]:
        """Count the misses of one row as a probe. It is its own neighbour, even if no search finds it.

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
        level, results = asked_by(mark, count)
        if results > count or level > settled:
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
        """Learn which queries lie far out, from rows and from made-up queries, by the codes alone."""
        codes, space = self.codes, self.codes.model.space
        rows = self._originals(self.random.choice(codes.ids, min(FAR_ROWS, len(codes)), False))
        if len(rows := rows[rows.any(axis=1)]) < 2:
            return Far(np.zeros(codes.dim), 0.0, 0.0, 0.0, len(codes))  # every query counts as far
        rows = rows if space.metric == "l2" else unit_rows(rows)
        far = Far(rows.mean(axis=0, dtype=float), 0.0, 0.0, 0.0, len(codes))
        spread, some = np.sqrt(rows.var(axis=0, dtype=float).mean()), rows[: 1 + len(rows) // 8]
        off = [some + noise * spread * self.random.normal(size=some.shape) for noise in NOISES]
        off.append((some + rows[-len(some) :]) / 2)
        queries = np.vstack([rows, *off], dtype=np.float32).clip(-MAX_MAGNITUDE, MAX_MAGNITUDE)
        tenths, offsets, steps, misses = np.empty((4, len(queries)))
        for at, query in enumerate(queries):
            k = MEASURED_K + (at < len(rows))  # a row also finds itself
            usual = codes.usual(query, self.count)[0]
            deep = codes.at_level(query, self.count, 1, 10 * k)[0]
            tenths[at], offsets[at] = far.measures(space, query, float(usual[:k][-1]))
            steps[at] = far.measures(space, query, float(deep[-1]))[0] - tenths[at]
            misses[at] = max(0, len(deep[:k]) - (usual <= deep[:k][-1]).sum()) / MEASURED_K
        ratios, own = tenths / offsets, slice(len(rows))
        distance = np.quantile(tenths[own], USUAL_DISTANCES)
        ratio = np.quantile(ratios[own], USUAL_RATIOS)
        within = np.flatnonzero((tenths <= distance) & (ratios <= ratio))
        within = within[np.argsort(-ratios[within])]
        for start in range(0, len(within), BAND // 4):
            ratio = ratios[within[start]]
            if misses[within[start : start + BAND]].mean() <= 1 - self.state.recall + TOLERANCE:
                break
        step = max(0.0, float(np.median(steps[own])))
        return far._replace(most_distance=float(distance), most_ratio=float(ratio), step=step)
