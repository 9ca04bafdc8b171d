"""The extension's 8-bit decoder in NumPy. It rounds exactly alike, operation for operation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

ZERO_LEVEL = 64  # where 0 lies in a row that has signs
LANES = 16  # squares are summed in this many running totals


class Levels(NamedTuple):
    """Rows as (levels - zero) * scale, with levels from 0 to 127."""

    levels: np.ndarray
    scale: np.ndarray
    zero: int

    @classmethod
    def of(cls, values: np.ndarray, zero: int) -> Levels:
        """Round values to levels, which with a `zero` of 0 is also the ReLU. A row that is not finite becomes zeros."""
        most = (np.abs(values) if zero else values).max(axis=1, keepdims=True)
        usable, top = (most > 1e-30) & (most < 1e30), np.float32(127 - zero)
        levels = np.maximum(values * (top / most) + np.float32(zero + 0.5), 0)
        return cls(np.where(usable, np.floor(levels), 0), np.where(usable, most / top, 0), zero)


class Dense:
    def __init__(self, weights: np.ndarray, bias: np.ndarray | float = 0.0) -> None:
        wide = weights.astype(np.float64)
        most = np.maximum(np.abs(wide).max(axis=1), 1e-30)
        self.levels = np.rint(wide * 127 / most[:, None]).T
        self.scale, self.bias = (most / 127).astype(np.float32), bias
        self.sum = self.levels.sum(axis=0).astype(np.float32)

    def __call__(self, x: Levels) -> np.ndarray:
        sums = (x.levels @ self.levels).astype(np.float32)  # exact in float64
        return (sums - x.zero * self.sum) * self.scale * x.scale + self.bias


class Decoder:
    """The NumPy twin of the extension's Decoder. Its methods fill their last arrays."""

    def __init__(
        self, weights: Sequence[np.ndarray], biases: Sequence[np.ndarray], skip: np.ndarray | None
    ) -> None:
        self.layers = [Dense(*pair) for pair in zip(weights, biases, strict=True)]
        self.backward = [Dense(weight.T) for weight in weights]
        self.skip = None if skip is None else (Dense(skip), Dense(skip.T))

    @np.errstate(all="ignore")
    def outputs(self, vectors: np.ndarray, outputs: np.ndarray, *_: object) -> None:
        outputs[:] = self._forward(Levels.of(vectors, ZERO_LEVEL))[0]

    @np.errstate(all="ignore")
    def errors(
        self, points: np.ndarray, unit: float, targets: np.ndarray, errors: np.ndarray, *_: object
    ) -> None:
        for column in range(points.shape[1]):
            levels = (points[:, column].astype(np.float32) + ZERO_LEVEL) % 128
            first = Levels(levels, np.array(unit, np.float32), ZERO_LEVEL)
            errors[:, column] = _mean_squares(self._forward(first)[0] - targets)

    @np.errstate(all="ignore")
    def gradients(
        self, vectors: np.ndarray, targets: np.ndarray, gradients: np.ndarray, *_: object
    ) -> None:
        outputs, inputs = self._forward(Levels.of(vectors, ZERO_LEVEL))
        last = Levels.of(outputs - targets, ZERO_LEVEL)
        slopes = self.backward[-1](last)
        for layer, after in zip(self.backward[-2::-1], inputs[:0:-1], strict=True):
            slopes = layer(Levels.of(slopes * (after.levels != 0), ZERO_LEVEL))
        gradients[:] = (slopes + self.skip[1](last) if self.skip else slopes) * 2 / targets.shape[1]

    def _forward(self, first: Levels) -> tuple[np.ndarray, list[Levels]]:
        inputs = [first]
        for layer in self.layers[:-1]:
            inputs.append(Levels.of(layer(inputs[-1]), 0))
        outputs = self.layers[-1](inputs[-1])
        return outputs + self.skip[0](first) if self.skip else outputs, inputs


def _mean_squares(rows: np.ndarray) -> np.ndarray:
    squares = np.pad(np.square(rows), [(0, 0), (0, -rows.shape[1] % LANES)])
    lanes = squares.reshape(len(rows), squares.shape[1] // LANES, LANES).cumsum(axis=1)[:, -1]
    return lanes.cumsum(axis=1)[:, -1] / rows.shape[1]
