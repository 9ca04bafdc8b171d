"""The cells of an inverted-list index."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from catalyst_lit.errors import one_of, whole_number
from catalyst_lit.forking import cached_property
from catalyst_lit.model.frozen import Layer, Network
from catalyst_lit.neighbours.kmeans import faiss_kmeans, grouped_kmeans
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.quantizers.trellis.groups import MOST_UNGROUPED, CentroidGroups
from catalyst_lit.quantizers.trellis.heads import CoarseHead, fair_residuals
from catalyst_lit.quantizers.trellis.projection import Projection
from catalyst_lit.quantizers.trellis.summed import SummedCode
from catalyst_lit.spec import MAX_CELLS
from catalyst_lit.vectors.arrays import raw_blocks

NPROBE = "nprobe"  # its key in a model's report, and in an index's header
ROWS_PER_CELL = 40  # k-means trains on this many
LEAST_ROWS_PER_CELL = 4  # training rows. With fewer, new rows lie far from every centroid
LARGEST_USUAL_CELL = 500  # rows. In groups, more cells hardly slow the choice among them
# Where codes hold residuals, better centroids also mean better codes.
RESIDUAL_ROWS_PER_CELL, RESIDUAL_ROUNDS, TRIAL_ROUNDS = 128, 15, 5


def default_cells(count: int) -> int:
    """Return the number of cells that suits an index of so many rows."""
    wanted = max(round(2 * math.sqrt(count)), count // LARGEST_USUAL_CELL)
    return max(1, min(wanted, count // ROWS_PER_CELL, MAX_CELLS))


def least_nprobe(cells: int) -> int:
    """Return the default nprobe among so many cells, unless a measurement has found that it takes more."""
    return min(cells, max(4, round(math.sqrt(cells) / 2)))


def trained_through(cells: int, rows: int) -> int:
    """Count the cells that a catalyzer with so many training rows learns with. More would take too long."""
    return max(1, min(cells, MOST_UNGROUPED, rows // LEAST_ROWS_PER_CELL))


def fit_centroids(
    rows: np.ndarray, count: int, rounds: int = RESIDUAL_ROUNDS, start: np.ndarray | None = None
) -> tuple[CoarseHead, np.ndarray]:
    """Fit centroids as a head, and return what they would leave of `rows` if those were new to them."""
    centroids = faiss_kmeans(rows, count, rounds, start)
    return CoarseHead(centroids, rows.shape[1]), fair_residuals(centroids, rows)


def quick_code(steps: np.ndarray, centroids: CoarseHead, residuals: np.ndarray) -> SummedCode:
    """Make a code from what `fit_centroids` gave. Its trellis knows only the variances, which serves a trial."""
    return SummedCode([centroids], Trellis.for_steps(steps, residuals.var(axis=0)))


@dataclass(frozen=True)
class Cells:
    """The inverted lists' centroids, which lie among the catalyzer's inputs or its outputs."""

    centroids: np.ndarray
    space: str = "output"
    residual: bool = False  # they are the model's, and its codes hold what they leave
    bonuses: np.ndarray | None = None  # added to their inner products with a query
    groups: np.ndarray | None = None  # the sizes of runs of them that lie close together
    nprobe: int | None = None  # that was measured for them

    def __post_init__(self) -> None:
        one_of("space", self.space, ("input", "output"))
        if self.nprobe is not None:
            whole_number("nprobe", self.nprobe, 1)

    def __len__(self) -> int:
        return len(self.centroids)

    @classmethod
    def train(cls, rows: np.ndarray, count: int, space: str) -> Cells:
        if count <= MOST_UNGROUPED:
            return cls(faiss_kmeans(rows, count), space)
        centroids, sizes, _ = grouped_kmeans(rows, count, CentroidGroups)
        return cls(centroids, space, groups=sizes)

    @cached_property
    def _grouped(self) -> dict[bool, CentroidGroups]:
        return {}

    def grouped(self, products: bool) -> CentroidGroups | None:
        """Return what orders the centroids, if they are in groups."""
        if self.groups is not None and products not in self._grouped:
            self._grouped[products] = CentroidGroups(
                self.centroids, self.groups, products, self.bonuses
            )
        return self._grouped.get(products)

    @cached_property
    def default_nprobe(self) -> int:
        return min(len(self), self.nprobe or least_nprobe(len(self)))

    @cached_property
    def _centred(self) -> tuple[np.ndarray, np.ndarray]:
        centre = self.centroids.mean(axis=0)
        centroids = self.centroids - centre
        return centre, np.vstack([-2 * centroids.T, np.square(centroids).sum(axis=1)])

    def _weights(self, products: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return a centre, and a matrix whose product with [x - centre, 1] rises as `nearest` orders the cells."""
        centre, weights = self._centred
        if products:
            last = 0 * weights[-1] if self.bonuses is None else -2 * self.bonuses
            return 0 * centre, np.vstack([weights[:-1], last])
        return centre, weights

    def ordering(self, products: bool) -> Network:
        """Return one layer, whose outputs rise as `nearest` orders the cells."""
        centre, weights = self._weights(products)
        return Network(centre, 1.0, [Layer(np.ascontiguousarray(weights[:-1].T), weights[-1])])

    def nearest(
        self,
        inputs: np.ndarray,
        outputs: np.ndarray,
        count: int,
        *,
        products: bool = False,
        first: int | None = None,
    ) -> np.ndarray:
        """Return (n, count) cells, nearest first or, with `products`, by falling inner product.

        The cells of residual codes are compared in 16-bit integers, as a native search does.
        `first` is that of `CentroidGroups.nearest`.
        """
        if groups := self.grouped(products):
            return groups.nearest(inputs if self.space == "input" else outputs, count, first)
        (centre, weights), found = self._weights(products), []
        project = Projection(centre, weights[:-1].T, 1.0) if self.residual else None
        for rows in raw_blocks(
            inputs if self.space == "input" else outputs, 1 + (1 << 19) // len(self)
        ):
            if project:
                distances = project(rows) + weights[-1]
            else:
                extended = np.empty((len(rows), len(weights)), np.float32)
                extended[:, :-1], extended[:, -1] = rows - centre, 1
                distances = extended @ weights
            if count == 1:
                found.append(distances.argmin(axis=1)[:, None])
                continue
            best = distances.argpartition(count - 1, axis=1)[:, :count]
            each = np.arange(len(rows))[:, None]
            found.append(best[each, distances[each, best].argsort(axis=1)])
        return np.concatenate(found).astype(np.int32)
