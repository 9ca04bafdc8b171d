"""What a search must read to reach each recall, as a fit has measured it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.errors import CatalystError, real_number, whole_number

MEASURED_K = 10
# Among n times the rows, a search scans n times as many. So does its shortlist grow at first,
# as it must within tight clusters, and beyond that by a power of n.
EVEN_GROWTH, LATER_GROWTH = 1.5, 0.35
SCAN_GROWTH_WITH_K = 0.5  # the same for the rows that are scanned for n times as many results
LISTINGS_PER_ROW = 2  # at most; so from half of the rows on, it is quicker to scan them all once


class Rung(NamedTuple):
    recall: float
    scanned: int  # rows that the probed cells hold
    shortlist: int


def checked_recall(recall: Any) -> float:
    if not isinstance(recall, float | np.floating) or not 0 < recall < 1:
        raise CatalystError(
            f"recall={recall!r} is not possible: give a share between 0 and 1, such as 0.95."
        )
    return float(recall)


@dataclass(frozen=True)
class Ladder:
    """`rungs` rise, and hold for the top 10 among so many `rows`. `recall` is a search's default."""

    rows: int
    recall: float
    rungs: Sequence[Rung]

    def __post_init__(self) -> None:
        whole_number("a ladder's rows", self.rows, 1)
        vars(self)["rungs"] = rungs = [
            Rung(real_number("a rung", recall, 0, 1), *(whole_number("a rung", n, 1) for n in rest))
            for recall, *rest in self.rungs
        ]
        if not rungs or (np.diff(rungs, axis=0) < 0).any():
            raise CatalystError("A ladder needs rungs, and they must rise.")
        real_number("a ladder's recall", self.recall, 0, self.highest)

    @property
    def highest(self) -> float:
        return self.rungs[-1].recall

    def settings(self) -> dict[str, Any]:
        return vars(self) | {"rungs": [list(rung) for rung in self.rungs]}

    def rung_for(self, recall: float, k: int, count: int) -> Rung:
        """For the best k among `count` rows. Between two rungs, it follows the share of misses."""
        low = high = self.rungs[0]
        for high in self.rungs:
            if high.recall >= recall:
                break
            low = high
        between = 0.0
        if low.recall < high.recall:
            wanted, first, last = (math.log(1.0001 - r) for r in (recall, low.recall, high.recall))
            between = (wanted - first) / (last - first)
        scanned, shortlist = (
            a * (b / a) ** between for a, b in zip(low[1:], high[1:], strict=True)
        )
        if between and LISTINGS_PER_ROW * high.scanned >= self.rows:  # nothing less is measured
            scanned = high.scanned
        more_rows, more_results = max(1, count / self.rows), max(1, k / MEASURED_K)
        scanned *= more_rows * more_results**SCAN_GROWTH_WITH_K
        shortlist *= (
            min(more_rows, EVEN_GROWTH)
            * max(1, more_rows / EVEN_GROWTH) ** LATER_GROWTH
            * more_results
        )
        return Rung(recall, math.ceil(scanned), round(shortlist))
