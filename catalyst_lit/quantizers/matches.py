"""What a scan of codes returns."""

from __future__ import annotations

import contextlib
import functools
import os
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.errors import whole_number

MAX_RESULTS = 1 << 31  # queries times k
RESULT_BYTES = 64  # that one result takes on its way, with its copies
NO_DISTANCE = np.finfo(np.float32).max  # what Faiss puts beside an id of -1


class Matches(NamedTuple):
    """A scan's results. Query i's are [limits[i]:limits[i + 1]] of the other arrays, nearest first."""

    limits: np.ndarray
    scores: np.ndarray  # exact integers, larger is nearer; comparable within one query
    distances: np.ndarray
    rows: np.ndarray

    def padded(self, values: np.ndarray, k: int, fill: Any) -> np.ndarray:
        """Return one of the arrays as (queries, k)."""
        if len(values) == (len(self.limits) - 1) * k:
            return values.reshape(len(self.limits) - 1, k)
        counts = np.diff(self.limits)
        table = np.full((len(counts), k), fill, values.dtype)
        table[np.arange(k) < counts[:, None]] = values
        return table

    def below(self, radius: float | None) -> Matches:
        """Return the matches within `radius`, judged on the distances that the caller sees."""
        if radius is None:
            return self
        inside = self.distances < np.float32(radius)
        limits = np.concatenate([[0], np.cumsum(inside)])[self.limits]
        return Matches(limits, self.scores[inside], self.distances[inside], self.rows[inside])


def check_k(k: int, n_queries: int) -> int:
    """Check k, which must also leave room for the results in this machine's memory."""
    most = min(MAX_RESULTS, _memory() // RESULT_BYTES)
    return whole_number("k", k, 1, max(1, most // max(1, n_queries)))


@functools.cache
def _memory() -> int:
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows cannot say
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return MAX_RESULTS * RESULT_BYTES
