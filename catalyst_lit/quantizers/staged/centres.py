"""The cells of a code of two stages: their centres in bytes, and the two cells of each row."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from catalyst_lit.quantizers.staged.stages import checked
from catalyst_lit.vectors.arrays import raw_blocks, unit_rows

TOP_BYTE, CELLS_PER_PANEL, AXES_TOGETHER = 127, 32, 4
PRODUCTS_AT_ONCE = 1 << 18
EXACT_SUM = 2.0**23  # float32 adds whole numbers exactly up to twice this, in any order
# How much a second cell is held back for missing a row in the same direction as the first (SOAR's λ).
SAME_MISS = 1.5


class Centres:
    """Centre c is scales[c] * levels[c], on the first axes and from the code's mean.

    A query probes the cells by falling slopes[c] * (its product with centre c) + offsets[c].
    """

    def __init__(self, levels: Any, scales: Any, slopes: Any, offsets: Any) -> None:
        shape = (max(1, np.size(scales)),)
        self.levels = checked("centres", levels, np.int8, (*shape, -1), -TOP_BYTE, TOP_BYTE)
        self.scales = checked("the centres' scales", scales, np.float32, shape, 0)
        self.slopes = checked("slopes", slopes, np.float32, shape)
        self.offsets = checked("offsets", offsets, np.float32, shape, -1e15, 1e15)
        self.width = self.levels.shape[1]

    @classmethod
    def near(cls, centres: np.ndarray) -> Centres:
        """They are probed by distance."""
        scales = np.abs(centres).max(axis=1, initial=1e-20) / TOP_BYTE
        levels = np.rint(centres / scales[:, None]).astype(np.int8)
        return cls(levels, scales, np.ones(len(scales)), -np.square(centres).sum(axis=1) / 2)

    def __len__(self) -> int:
        return len(self.levels)

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("levels", "scales", "slopes", "offsets")}

    def points(self, cells: Any = slice(None)) -> np.ndarray:
        return self.levels[cells] * self.scales[cells, None]

    def panels(self) -> np.ndarray:
        """The levels as native/kernels.hpp reads them."""
        padding = [(0, -len(self) % CELLS_PER_PANEL), (0, -self.width % AXES_TOGETHER)]
        padded = np.pad(self.levels, padding)
        return padded.reshape(-1, CELLS_PER_PANEL, padded.shape[1] // 2, 2).swapaxes(1, 2).ravel()

    @functools.cached_property
    def _lengths(self) -> np.ndarray:
        """Of the levels."""
        return np.sqrt(np.einsum("ij,ij->i", self.levels, self.levels, dtype=np.int64))

    def _products(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """With each centre, block by block. Their sums are exact, so no batch changes a row's."""
        rows, levels = rows[:, : self.width], self.levels.astype(np.float32)
        lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=np.float64))
        units = (lengths * max(1, self._lengths.max()) / EXACT_SUM).clip(1e-30).astype(np.float32)
        step = max(64, PRODUCTS_AT_ONCE // len(self))
        for some, unit in zip(
            raw_blocks(rows, step), raw_blocks(units[:, None], step), strict=True
        ):
            products = np.rint(some / unit) @ levels.T
            products *= unit
            products *= self.scales
            yield products

    @functools.cached_property
    def _halves(self) -> np.ndarray:
        return (np.square(self._lengths * self.scales) / 2).astype(np.float32)

    def homes(self, rows: np.ndarray) -> np.ndarray:
        """Each row's nearest centre."""
        return np.concatenate([(own - self._halves).argmax(axis=1) for own in self._products(rows)])

    def hosts(self, rows: np.ndarray, homes: np.ndarray) -> np.ndarray:
        """Each row's second cell: a near one, that a query probes when it misses the first.

        Such a query points along the row's residual. So the second residual should lie across that
        one ("SOAR: improved indexing for approximate nearest neighbor search", Sun et al., 2023).
        """
        residuals = rows.copy()
        residuals[:, : self.width] -= self.points(homes)
        missed = unit_rows(residuals) * np.float32(np.sqrt(SAME_MISS / 2))
        along, hosts, done = np.einsum("ij,ij->i", missed, rows)[:, None], [], 0
        for near, loss in zip(self._products(rows), self._products(missed), strict=True):
            own = slice(done, done := done + len(near))
            loss -= along[own]
            loss *= loss
            loss -= near
            loss += self._halves
            loss[np.arange(len(loss)), homes[own]] = np.inf
            hosts.append(loss.argmin(axis=1))
        return np.concatenate(hosts)
