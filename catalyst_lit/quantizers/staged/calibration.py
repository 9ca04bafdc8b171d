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


class CalibrationEntry(NamedTuple):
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
class CalibrationTable:
    """The effort for each recall, for the top 10 among so many `rows`. `recall` is a search's default."""

    rows: int
    recall: float
    entries: Sequence[CalibrationEntry]

    def __post_init__(self) -> None:
        whole_number("a calibration table's rows", self.rows, 1)
        vars(self)["entries"] = entries = [
            CalibrationEntry(
                real_number("a entry", recall, 0, 1), *(whole_number("a entry", n, 1) for n in rest)
            )
            for recall, *rest in self.entries
        ]
        if not entries or (np.diff(entries, axis=0) < 0).any():
            raise CatalystError("A calibration table needs entries, and they must rise.")
        real_number("a calibration table's recall", self.recall, 0, self.highest)

    @property
    def highest(self) -> float:
        return self.entries[-1].recall

    def settings(self) -> dict[str, Any]:
        return {
            "rows": self.rows,
            "recall": self.recall,
            "rungs": [list(entry) for entry in self.entries],
        }

    def entry_for(self, recall: float, k: int, count: int) -> CalibrationEntry:
        """Return the effort for the best k among `count` rows. Between two entries, it follows the share of misses."""
        low = high = self.entries[0]
        for high in self.entries:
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
        return CalibrationEntry(recall, math.ceil(scanned), round(shortlist))
