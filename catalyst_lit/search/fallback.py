"""Which new vectors an index from `fit(recall=)` keeps as floats, so that it keeps its recall.

Some of the new vectors search the index as *probes*. Their true neighbours are taken from a far
deeper search, whose results are ordered by the originals.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.staged.calibration import MEASURED_K
from catalyst_lit.search.drift import BASELINE, coding_errors
from catalyst_lit.search.engine import Engine
from catalyst_lit.search.kinds import DEEPER
from catalyst_lit.search.model import Model
from catalyst_lit.search.outliers import NO_ROWS, Floats, Outliers
from catalyst_lit.search.searching import Scope, deeper
from catalyst_lit.search.snapshot import Snapshot
from catalyst_lit.vectors.arrays import as_floats, blocks, unit_rows

# Times the largest coding error among the fit's held-out rows. The first counts only if more rows
# exceed it than the usual tail of the errors has.
COARSE, TOO_COARSE, USUAL_TAIL = 2.0, 5.0, 0.002
NEGLIGIBLE = 0.002  # of the rows' variance. Such an error, or half the mean one, never counts
LEAST_PROBES, ROWS_PER_PROBE, MOST_PROBES = 64, 20, 2000  # of a small add, one row in POOLED is one
POOLED, REMEMBERED = 8, 32  # near probes that judge a region; the least that judge an add
RECENT_ROWS = 512  # of smaller adds keep their originals in memory for a while
# A recall is a mean over easy and hard regions. So while an add as a whole stays within ALLOWANCE of
# it, and SURE standard errors, a region may fall short by HARD_REGION.
ALLOWANCE, SURE, HARD_REGION = 0.015, 2.0, 0.2


def too_coarse(model: Model, rows: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Tell whether each mapped row's code is far worse than any that the fit has seen."""
    excess = np.zeros(len(rows))
    if fit := model.report.get(BASELINE):
        errors = coding_errors(model, rows, codes)
        errors[errors[:, 0] < max(fit["mean"][0] / COARSE, NEGLIGIBLE * fit["variance"])] = 0
        excess[rows[:, : model.dim].any(axis=1)] = (errors / fit["largest"]).max(axis=1, initial=0)
    return excess > (COARSE if (excess > COARSE).mean() > USUAL_TAIL else TOO_COARSE)


class Probes(NamedTuple):
    """The results of some rows as queries. Rows go by their numbers in a `RecallCheck`."""

    rows: np.ndarray
    misses: np.ndarray  # the share of its neighbours that each has missed
    among_floats: np.ndarray  # whether most of its neighbours are kept as floats
    near: list[np.ndarray]  # the rows that the codes confuse with each one's neighbours


class RecallCheck:
    """The check of the recall after one add, of `vectors` under `labels`, which `snapshot` holds already.

    Its rows are those vectors, and then the recent ones: a cluster shows only once enough of it
    has come, and its first rows then need their floats too.
    """

    def __init__(
        self, snapshot: Snapshot, engine: Engine, vectors: np.ndarray, labels: np.ndarray
    ) -> None:
        self.snapshot, self.engine, self.vectors = snapshot, engine, vectors
        self.recent = snapshot.recent or Outliers.of(vectors, NO_ROWS)
        self.labels = np.concatenate([labels, self.recent.labels])
        self.order, self.allowed = self.labels.argsort(), 1 - (snapshot.kind.promised_recall or 0)

    def outcome(self, earlier: tuple[float, ...]) -> tuple[Snapshot, tuple[float, ...]]:
        """Return the snapshot with the floats that it needs, and the misses of the last probes.

        `earlier` are those misses from the add before.
        """
        snapshot, new = self.snapshot, len(self.vectors)
        coded = ~np.isin(self.labels, snapshot.long_rows.labels if snapshot.long_rows else NO_ROWS)
        lost = np.zeros(len(coded), bool)
        if len(asked := self._chosen(np.flatnonzero(coded[:new]))):
            probes = self._probed(asked)
            latest = np.append(earlier, probes.misses)[-max(REMEMBERED, len(asked)) :]
            chance = SURE * max(latest.std(), self.allowed) / np.sqrt(len(latest))
            lost = self._lost(probes, latest.mean() > self.allowed + ALLOWANCE + chance) & coded
            earlier = tuple(latest[-REMEMBERED:].tolist())
        left = np.flatnonzero(coded & ~lost)
        recent = left[left >= new]
        if new < RECENT_ROWS:
            recent = np.append(recent, left[left < new])[-RECENT_ROWS:]
        floats = Outliers.joined(snapshot.long_rows, self._kept(np.flatnonzero(lost)))
        after = replace(snapshot, long_rows=floats, recent=self._kept(recent))
        return after, earlier

    def _chosen(self, rows: np.ndarray) -> np.ndarray:
        """Return the probes among those rows. Once the index has needed floats, it looks more closely."""
        floats, count = self.snapshot.long_rows, len(rows)
        shrinkage = floats and len(floats.rows) > MEASURED_K // 2
        wanted = max(
            min(LEAST_PROBES, count if shrinkage else count / POOLED), count / ROWS_PER_PROBE
        )
        chance = np.random.default_rng(self.snapshot.drift.added + self.snapshot.count)
        wanted = min(int(wanted + chance.random()), MOST_PROBES)
        return np.sort(chance.choice(rows, wanted, replace=False))

    def _lost(self, probes: Probes, falls_short: bool) -> np.ndarray:
        """Tell whether each row lies in a region that fails."""
        limit = self.allowed + (0 if falls_short else HARD_REGION)
        if len(probes.rows) < POOLED and probes.misses.max() > limit:
            around = probes.near[probes.misses.argmax()][:POOLED]
            probes = self._probed(np.union1d(probes.rows, around))
        points = self._points(self._originals(probes.rows))
        pooled = probes.misses[_nearest(points, points, min(POOLED, len(points)))]
        failing = (pooled - limit).sum(axis=1) > HARD_REGION * (len(points) < POOLED)
        if falls_short and failing.mean() > 0.5:
            failing[:] = True
        failing |= probes.among_floats  # a code's distance is a little long, so floats crowd it out
        lost = np.zeros(len(self.labels), bool)
        if failing.any():
            owners = [_nearest(self._points(block), points, 1) for block in blocks(self.vectors)]
            lost[: len(self.vectors)] = failing[np.concatenate(owners)[:, 0]]
            for at in np.flatnonzero(failing):
                lost[probes.near[at]] = True
        return lost

    def _points(self, rows: np.ndarray) -> np.ndarray:
        return unit_rows(rows) if self.snapshot.model.space.metric == "cosine" else rows

    def _originals(self, rows: np.ndarray) -> np.ndarray:
        is_new, earlier = rows < len(self.vectors), self.recent.rows
        if is_new.all():
            return as_floats(self.vectors[rows], "vectors")
        found = earlier.take(rows - len(self.vectors), axis=0, mode="clip")
        found[is_new] = self.vectors[rows[is_new]]
        return found

    def _kept(self, rows: np.ndarray) -> Outliers | None:
        return Outliers(self.labels[rows], self._originals(rows)) if len(rows) else None

    def _probed(self, rows: np.ndarray) -> Probes:
        """Search with some rows as probes.

        An earlier row stands in with its decoded vector plus the probe's own coding error. If it
        has the probe's very code, it counts as missed.
        """
        snapshot, model, k, queries = (
            self.snapshot,
            self.snapshot.model,
            MEASURED_K + 1,
            self._originals(rows),
        )
        served = self.engine.find(
            snapshot, queries, Scope().search(snapshot, k, False, False, None)
        )[:2]
        if floats := snapshot.long_rows:
            served = floats.merged(model, queries, *served, False)
        deep = self.engine.find(
            snapshot, queries, deeper(snapshot, k, 1, DEEPER * k)._replace(places=True)
        )
        assert deep.places is not None
        own_codes = snapshot.codes_at(snapshot.places_of(self.labels[rows]))
        errors = self._points(queries) - model.vectors_of(own_codes)
        probes = Probes(rows, np.zeros(len(rows)), np.zeros(len(rows), bool), [])
        for at, query in enumerate(queries):
            found, places = (own[at][deep.places[at] >= 0] for own in (deep.labels, deep.places))
            numbers = self.order.take(
                self.labels.searchsorted(found, sorter=self.order), mode="clip"
            )
            known, hit = (
                self.labels[numbers] == found,
                (found[:, None] == served[1][at]).any(axis=1),
            )
            vectors = self._originals(numbers)
            if not known.all():
                codes = snapshot.codes_at(places[~known])
                vectors[~known] = model.vectors_of(codes) + errors[at]
                hit[~known] &= (codes != own_codes[at]).any(axis=1)
            true = model.space.true_distances(query.astype(float), vectors)
            confused = true <= np.append(true[hit], np.sort(true)[:k]).max(initial=-np.inf)
            probes.near.append(numbers[known & confused])
            if floats and len(floats.rows):
                probes.among_floats[at] = self._is_among_floats(query, vectors, floats.floats)
                exact, kept = floats.floats.nearest(model.space, query, k)
                true = np.append(true, exact)
                hit = np.append(hit, np.isin(floats.labels[kept], served[1][at]))
            best = np.sort(true)[:k]
            probes.misses[at] = max(0, len(best) - hit[true <= best[-1]].sum()) / MEASURED_K
        return probes

    def _is_among_floats(self, query: np.ndarray, coded: np.ndarray, floats: Floats) -> bool:
        """Tell whether a query lies among the floats. It goes by position, even under "ip"."""
        space, half = self.snapshot.model.space, MEASURED_K // 2
        space = Space("l2") if space.metric == "ip" else space
        nearest = floats.nearest(space, query, half + 1)[0]
        rivals = space.true_distances(query.astype(float), coded) < nearest[-1]
        return len(nearest) > half and rivals.sum() <= half


def _nearest(rows: np.ndarray, probes: np.ndarray, count: int) -> np.ndarray:
    """Return the numbers of each row's `count` nearest probes, in no order."""
    centre = probes.mean(axis=0)
    probes = probes - centre
    distances = np.vecdot(probes, probes) / 2 - (rows - centre) @ probes.T
    if count == 1:
        return distances.argmin(axis=1)[:, None]
    return distances.argpartition(count - 1, axis=1)[:, :count]
