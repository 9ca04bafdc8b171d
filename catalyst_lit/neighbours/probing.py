"""Which cells of rows to look into, at a cost for each query that hardly grows with the rows."""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np

from catalyst_lit.vectors.arrays import raw_blocks, sample

CELL_ROWS = 256
ROWS_PER_CENTRE, ROUNDS = 32, 5  # of k-means
GROUPED_FROM_CELLS = 1024  # with fewer, one product with all centroids is quicker
GROUP_PROBES = 4  # and one more for each two cells that are wanted
ROUTED_AT_ONCE = 1 << 14


class Backend(Protocol):
    """The kNN routines of one library. faiss_search and torch_search each have a Backend."""

    def exact(self, base: np.ndarray) -> Any: ...

    def lists(self, base: np.ndarray, members: np.ndarray, cells: int) -> Any: ...

    def centroids(self, rows: np.ndarray, count: int, rounds: int) -> np.ndarray: ...


class Router:
    """Centroids among `rows`. If they are many, they lie in groups, and only a few are searched."""

    def __init__(self, backend: Backend, rows: np.ndarray) -> None:
        self.cells, self._within = len(rows) // CELL_ROWS, None
        some = np.asarray(sample(rows, ROWS_PER_CENTRE * self.cells))
        if self.cells < GROUPED_FROM_CELLS:
            self._first = backend.exact(backend.centroids(some, self.cells, ROUNDS))
            return
        coarse = backend.centroids(some, math.isqrt(2 * self.cells), ROUNDS)
        used, members = np.unique(backend.exact(coarse).search(some, 1), return_inverse=True)
        groups = np.split(
            some[members.ravel().argsort()], np.bincount(members.ravel()).cumsum()[:-1]
        )
        centroids = [
            backend.centroids(g, max(1, round(len(g) / ROWS_PER_CENTRE)), ROUNDS) for g in groups
        ]
        members = np.repeat(np.arange(len(used)), list(map(len, centroids)))
        self.cells, self._groups, self._first = len(members), len(used), backend.exact(coarse[used])
        self._within = backend.lists(np.vstack(centroids), members, len(used))

    def nearest(self, queries: np.ndarray, count: int) -> np.ndarray:
        """Return each query's nearest cells as (nq, at most count) int32. Only later ones can be missing, as -1."""
        count, parts = min(count, self.cells), raw_blocks(queries, ROUTED_AT_ONCE)
        return np.concatenate([self._nearest(part, count).astype(np.int32) for part in parts])

    def _nearest(self, queries: np.ndarray, count: int) -> np.ndarray:
        if self._within is None:
            return self._first.search(queries, count)
        groups = self._first.search(queries, min(self._groups, GROUP_PROBES + count // 2))
        return self._within.search(queries, groups, count)
