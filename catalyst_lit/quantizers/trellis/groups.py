"""Many centroids in groups, so that a row is compared with few of them. native/groups.cpp is its twin."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.forking import cached_property
from catalyst_lit.quantizers import kernels
from catalyst_lit.quantizers.trellis.projection import AXES_PER_PANEL, Projection
from catalyst_lit.runtime import get_threads

MOST_UNGROUPED = 4096  # centroids. To compare a row with so many takes about as long as groups do
# The nearest n centroids are looked for in so many groups, and in more that hold so many times n.
LEAST_OPENED, COMPARED_FOR_EACH = 16, 24
WIDENING = 3  # of the count, when a search needs more cells than it asked for at first


def checked_sizes(count: int, sizes: Any) -> np.ndarray:
    sizes = np.asarray(sizes)
    if sizes.dtype.kind != "i" or sizes.ndim != 1 or (sizes < 1).any() or sizes.sum() != count:
        raise CatalystError("The groups must hold every centroid once. Give the size of each.")
    return np.array(sizes, np.int32)


class CentroidGroups:
    """Centroids in groups, ordered by distance or, with `products`, by their product with a row plus their bonus.

    The first `sizes[0]` centroids are the first group, and so on. A row is compared with each group's
    *leader*, and then with the centroids of the best groups. Sums are exact, so all kernels agree.
    """

    def __init__(
        self,
        centroids: np.ndarray,
        sizes: np.ndarray | None,
        products: bool = False,
        bonuses: np.ndarray | None = None,
    ) -> None:
        sizes = np.array([len(centroids)]) if sizes is None else sizes  # one group
        self.count, self.firsts = len(centroids), np.append(0, sizes.cumsum()).astype(np.int32)
        self.groups_for_each = COMPARED_FOR_EACH * len(sizes) / len(centroids)
        starts = self.firsts[:-1]
        leaders = (np.add.reduceat(centroids, starts, dtype=float) / sizes[:, None]).astype("f")
        if products:  # a leader reaches as far out as any of its centroids
            along = np.einsum("ij,ij->i", centroids, leaders.repeat(sizes, axis=0))
            squares = np.einsum("ij,ij->i", leaders, leaders).clip(1e-30)
            leaders *= (np.maximum.reduceat(along, starts) / squares)[:, None]
            bonuses = np.zeros(len(centroids), np.float32) if bonuses is None else bonuses
            mean, points = np.zeros_like(leaders[0]), np.vstack([leaders, centroids])
            biases = -2 * np.concatenate([np.maximum.reduceat(bonuses, starts), bonuses])
        else:
            mean = leaders.mean(axis=0)
            points = np.vstack([leaders, centroids]) - mean
            biases = np.square(points).sum(axis=1)
        # The leaders come first. They and each group fill whole panels, with places that never win.
        runs = np.append(len(sizes), sizes)
        self.panels = np.append(0, (-(-runs // AXES_PER_PANEL)).cumsum()).astype(np.int32)
        gaps = AXES_PER_PANEL * self.panels[:-1] - (runs.cumsum() - runs)
        self._places = np.arange(len(points)) + gaps.repeat(runs)
        self.biases = np.full(AXES_PER_PANEL * self.panels[-1], np.inf, np.float32)
        weight = np.zeros((len(self.biases), centroids.shape[1]), np.float32)
        weight[self._places], self.biases[self._places] = -2 * points, biases
        self.projection = Projection(mean, weight, 1.0)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "native"}

    @cached_property
    def native(self) -> Any:
        own: Any = self.projection
        return kernels.native().CentroidGroups(  # type: ignore[union-attr]
            own.mean,
            own.panels,
            own.top,
            own.unit,
            self.biases,
            self.panels,
            self.firsts,
            LEAST_OPENED,
            self.groups_for_each,
        )

    def nearest(self, rows: np.ndarray, count: int, first: int | None = None) -> np.ndarray:
        """Return each row's best centroids as (n, count) int32.

        It looks for the best `first`, which is all of them by default. Then it adds the best of the
        others to make WIDENING times as many, and so on. So more centroids never displace the first.
        """
        rows, first = np.ascontiguousarray(rows, np.float32), min(first or count, self.count)
        found, kernel = np.empty((len(rows), count), np.int32), kernels.get_kernel()
        if kernel != "numpy":
            self.native.nearest(rows, first, found, kernel, get_threads())
            return found
        step = 1 + (1 << 22) // len(self.biases)
        for start in range(0, len(rows), step):
            values = (self.projection(rows[start : start + step]) + self.biases)[:, self._places]
            found[start : start + step] = [self._in_numpy(own, count, first) for own in values]
        return found

    def _in_numpy(self, values: np.ndarray, count: int, wanted: int) -> np.ndarray:
        of_leaders, of_centroids = np.split(values, [len(self.firsts) - 1])
        groups, found = of_leaders.argsort(kind="stable"), np.empty(0, np.int64)
        while len(found) < count:
            opened = LEAST_OPENED + math.ceil(wanted * self.groups_for_each)
            while np.diff(self.firsts)[groups[:opened]].sum() < wanted:
                opened *= 2
            members = np.concatenate([np.arange(*self.firsts[g : g + 2]) for g in groups[:opened]])
            members = members[~np.isin(members, found)]
            best = of_centroids[members].argsort(kind="stable")[: wanted - len(found)]
            found, wanted = np.append(found, members[best]), min(WIDENING * wanted, self.count)
        return found[:count]
