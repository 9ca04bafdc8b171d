"""Rows onto axes in 16-bit integers, for encoding. Sums are exact, so all kernels agree."""

from __future__ import annotations

import math

import numpy as np

from catalyst_lit.quantizers import kernels
from catalyst_lit.runtime import get_threads

AXES_PER_PANEL = 32
MAX_LEVEL, MAX_SUM = 2**15 - 1, 2**31 - 1


class Projection:
    """The map (rows - mean) @ weight.T / scale, with rounding far finer than any step of a trellis.

    Each row is scaled so that its largest value is `top`. An axis is scaled to about the same
    length, the most that lets no 32-bit sum overflow.
    """

    def __init__(self, mean: np.ndarray, weight: np.ndarray, scale: float) -> None:
        self.mean, (self.dout, din) = np.ascontiguousarray(mean, np.float32), weight.shape
        reach = max(np.abs(weight).sum(axis=1, dtype=np.float64).max(), 1e-30)
        length = max(math.sqrt(np.square(weight, dtype=np.float64).sum(axis=1).max()), 1e-30)
        factor = np.float32(min(MAX_LEVEL, math.sqrt(MAX_SUM * length / reach)) / length)
        levels = np.rint(weight * factor).astype(np.int16)
        self.top = min(MAX_LEVEL, MAX_SUM // max(1, int(np.abs(levels).sum(axis=1).max())))
        self.unit = 1 / (self.top * float(factor) * scale)
        levels = np.pad(levels, [(0, -self.dout % AXES_PER_PANEL), (0, din % 2)])
        by_pair = levels.reshape(-1, AXES_PER_PANEL, levels.shape[1] // 2, 2)
        self.panels = np.ascontiguousarray(by_pair.swapaxes(1, 2))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        rows, kernel = np.ascontiguousarray(rows, np.float32), kernels.get_kernel()
        if kernel == "numpy" or (native := kernels.native()) is None:
            return self._in_numpy(rows)
        outputs = np.empty((len(rows), self.dout), np.float32)
        native.project(
            rows, self.mean, self.panels, self.top, self.unit, outputs, kernel, get_threads()
        )
        return outputs

    def _levels(self) -> np.ndarray:
        levels = self.panels.swapaxes(1, 2).reshape(len(self.panels) * AXES_PER_PANEL, -1)
        return levels[: self.dout, : len(self.mean)].astype(np.float64)

    def weight(self) -> np.ndarray:
        """Return weight / scale as it was rounded, in float64."""
        return self._levels() * (self.top * self.unit)

    def _in_numpy(self, rows: np.ndarray) -> np.ndarray:
        centred = rows - self.mean
        largest = np.abs(centred).max(axis=1, keepdims=True, initial=np.float32(1e-33))
        levels = np.rint(centred * (np.float32(self.top) / largest)).astype(np.float64)
        sums = levels @ self._levels().T
        return sums.astype(np.float32) * (largest * np.float32(self.unit))
