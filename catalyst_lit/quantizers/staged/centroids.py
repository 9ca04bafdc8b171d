"""The cells of a code of two stages: their centroids in bytes, and the two cells of each row."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from catalyst_lit.errors import real_number
from catalyst_lit.forking import cached_property
from catalyst_lit.neighbours.kmeans import balanced_kmeans
from catalyst_lit.quantizers.kernels import get_kernel
from catalyst_lit.quantizers.staged.stages import WithKernel, checked
from catalyst_lit.runtime import get_threads
from catalyst_lit.vectors.arrays import raw_blocks, unit_rows

TOP_BYTE, PRODUCTS_AT_ONCE = 127, 1 << 20
# How much a second cell is held back for missing a row in the same direction as the first (SOAR's λ).
SAME_MISS = 2.5
MOST_DOUBLINGS = 2


class ByteCentroids(WithKernel):
    """Centroids in bytes. Centroid c is scales[c] * levels[c], on the first axes and from the code's mean.

    Args:
        offsets: a query probes the cells by their *score*: its product with the centroid, plus this.
        probe_decay, rates: see `rows_wanted`.
        most_loss: a row gets no second cell if the best one's `secondaries` loss is above this.
    """

    _name = "Centroids"
    stored_keys = "levels", "scales", "offsets", "rates", "fade", "most_loss"

    def __init__(
        self,
        levels: Any,
        scales: Any,
        offsets: Any,
        rates: Any,
        probe_decay: float,
        most_loss: float,
    ) -> None:
        super().__init__()
        shape = (max(1, np.size(scales)),)
        self.levels = checked("centroids", levels, np.int8, (*shape, -1), -TOP_BYTE, TOP_BYTE)
        self.scales = checked("the centroids' scales", scales, np.float32, shape, 0)
        self.offsets = checked("offsets", offsets, np.float32, shape, -1e15, 1e15)
        self.rates = checked("rates", rates, np.float32, shape, 0, 1e15)
        self.probe_decay = real_number("probe_decay", probe_decay, 0, 100)
        self.most_loss, self.dim = real_number("most_loss", most_loss), self.levels.shape[1]
        self._tables = self.levels, self.scales, self.offsets, self.rates, self.probe_decay

    @classmethod
    def fitted(cls, rows: np.ndarray, count: int, truncate: bool = True) -> ByteCentroids:
        """Run balanced k-means on the centroids' own bytes, which is faster than Faiss in floats."""
        return cls.near(
            balanced_kmeans(rows, count, lambda own, x: cls.near(own).primaries(x), truncate)
        )

    @classmethod
    def near(cls, centroids: np.ndarray) -> ByteCentroids:
        """Round centroids to bytes, to be probed by distance."""
        scales = np.abs(centroids).max(axis=1, initial=1e-20) / TOP_BYTE
        levels = np.rint(centroids / scales[:, None]).astype(np.int8)
        return cls(levels, scales, -np.square(centroids).sum(axis=1) / 2, 0 * scales, 0, 0)

    def __len__(self) -> int:
        return len(self.levels)

    def settings(self) -> dict[str, Any]:
        return dict(zip(self.stored_keys, (*self._tables, self.most_loss), strict=True))

    def rows_wanted(self, scores: np.ndarray, usual: int) -> np.ndarray:
        """Count the rows that are enough, after each of the cells that have these falling scores.

        Where the scores fall faster than is usual, the neighbours lie in the first few cells. So
        `usual` is doubled `probe_decay` times, and halved as often as the fall so far times its rate.
        """
        doublings = np.float32(self.probe_decay) - (scores[..., :1] - scores) * self.rates
        bits = doublings.clip(-MOST_DOUBLINGS, MOST_DOUBLINGS) * np.float32(2**23)
        factors = (bits.astype(np.int32) + (127 << 23)).view(np.float32)  # about 2 ** doublings
        return (factors.astype(np.float64) * usual).astype(np.int64)

    def points(self, cells: Any = slice(None)) -> np.ndarray:
        return self.levels[cells] * self.scales[cells, None]

    def products(self, rows: np.ndarray) -> np.ndarray:
        """Return (n, cells) products. The rows are rounded to 13 bits, so no batch or kernel changes a result."""
        products = np.empty((len(rows), len(self)), np.float32)
        self.kernel().products(np.ascontiguousarray(rows), products, get_kernel(), get_threads())
        return products

    def _in_blocks(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        return map(self.products, raw_blocks(rows, max(16, PRODUCTS_AT_ONCE // len(self))))

    @cached_property
    def _halves(self) -> np.ndarray:
        squares = np.einsum("ij,ij->i", self.levels, self.levels, dtype=np.int64)
        return (squares * np.square(self.scales, dtype=float) / 2).astype(np.float32)

    def primaries(self, rows: np.ndarray) -> np.ndarray:
        """Return each row's nearest centroid."""
        return np.concatenate(
            [
                np.subtract(own, self._halves, out=own).argmax(axis=1)
                for own in self._in_blocks(rows)
            ]
        )

    def secondaries(self, rows: np.ndarray, primaries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's best second cell, and its loss as a multiple of the first one's squared distance.

        A query that misses the first cell points along the row's residual. So the second residual
        should be short, and lie across that one
        ("SOAR: improved indexing for approximate nearest neighbor search", Sun et al., 2023).
        """
        residuals = rows.copy()
        residuals[:, : self.dim] -= self.points(primaries)
        missed = unit_rows(residuals) * np.float32(np.sqrt(SAME_MISS / 2))
        along, secondaries, losses, done = np.einsum("ij,ij->i", missed, rows)[:, None], [], [], 0
        for near, loss in zip(self._in_blocks(rows), self._in_blocks(missed), strict=True):
            own = slice(done, done := done + len(near))
            loss -= along[own]
            loss *= loss
            loss -= near
            loss += self._halves
            loss[np.arange(len(loss)), primaries[own]] = np.inf
            secondaries.append(loss.argmin(axis=1))
            losses.append(loss[np.arange(len(loss)), secondaries[-1]])
        squares, first = (np.einsum("ij,ij->i", each, each) for each in (rows, residuals))
        return np.concatenate(secondaries), (2 * np.concatenate(losses) + squares) / (
            first + np.float64(1e-30)
        )
