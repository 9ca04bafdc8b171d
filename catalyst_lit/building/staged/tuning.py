"""Measuring a calibration table: the cheapest searches that reach each recall."""

from __future__ import annotations

import functools
import math

import numpy as np

from catalyst_lit.building.staged.sample import Sample
from catalyst_lit.evaluation.recall import TOP
from catalyst_lit.quantizers.kernels import get_kernel
from catalyst_lit.quantizers.staged.calibration import LISTINGS_PER_ROW, CalibrationEntry
from catalyst_lit.search.engine import Engine
from catalyst_lit.search.index import Index
from catalyst_lit.search.kinds import Request, scanning

LEAST_SCANNED, LEAST_SHORTLIST = 400, 16  # with less, a search is hardly faster
MORE_SCANNED, LONGER_SHORTLIST = 1.6, 1.5  # from one entry to the next
SHORTLIST_COST = 70  # a row of the shortlist takes as long as scanning so many
MOST_SHORTLIST = 600
SURE, ALLOWANCE = (
    2.5,
    0.01,
)  # so many standard errors below a entry, its recall is at most so much less
FEW_ROWS, FEW_ROWS_SHORTLIST = (
    3000,
    48,
)  # they say little, so every search scans all and takes so many
NEAR_ENOUGH = (
    1.05  # the calibration table ends with at most so many times the misses of the widest search
)


def measured_entries(index: Index, sample: Sample, more_misses: float) -> list[CalibrationEntry]:
    """Measure a calibration table on `index`, which holds the sample's base. Each entry claims a little less.

    `more_misses` is how many times as many the codes will cause among the rows that are expected.
    """
    now, count = index._snapshot, len(index)
    engine, cells = Engine(index.model, get_kernel()), len(now.cells or ())
    queries = np.ascontiguousarray(sample.task.queries[:, : index.dim])
    widest = math.ceil(count / LISTINGS_PER_ROW), max(LEAST_SHORTLIST, min(count, MOST_SHORTLIST))

    @functools.cache
    def measured(scanned: int, shortlist: int) -> tuple[float, float]:
        request = scanning(Request(TOP, TOP, cells, rescored=shortlist), scanned, count)
        return sample.recall(engine.find(now, queries, request).labels)

    def worth(step: tuple[int, int]) -> float:
        cost = step[0] - own[0] + SHORTLIST_COST * (step[1] - own[1])
        return (measured(*step)[0] - measured(*own)[0]) / cost

    own = min(LEAST_SCANNED if cells else count, widest[0]), LEAST_SHORTLIST
    if count < FEW_ROWS:
        own = widest[0], min(FEW_ROWS_SHORTLIST, widest[1])
    least_misses = 1 - measured(*widest)[0]
    entries: list[CalibrationEntry] = []
    while True:
        recall, error = measured(*own)
        margin = max(error / 2, SURE * error - ALLOWANCE)
        sure = math.floor(1e4 * (recall - margin - (more_misses - 1) * least_misses)) / 1e4
        entries.append(CalibrationEntry(max(sure, 0.0, *(entry.recall for entry in entries)), *own))
        if own == widest or 1 - recall <= NEAR_ENOUGH * least_misses:
            return entries
        more = np.minimum(np.multiply(own, (MORE_SCANNED, LONGER_SHORTLIST)), widest).astype(int)
        steps = [step for step in ((int(more[0]), own[1]), (own[0], int(more[1]))) if step != own]
        best = max(steps, key=worth)
        own = best if worth(best) > 0 else (int(more[0]), int(more[1]))
