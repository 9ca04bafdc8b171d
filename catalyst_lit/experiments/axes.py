"""Principal axes, and turning them so that several have the same variance."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

AXES_ROWS = 100_000  # enough to estimate them


class Axes:
    """The principal axes of some rows, by falling variance."""

    def __init__(self, rows: np.ndarray) -> None:
        self.mean = rows.mean(axis=0, dtype=np.float64)
        centred = rows - self.mean.astype(np.float32)
        centred /= (largest := max(float(np.abs(centred).max()), 1e-30))
        self.covariance = (centred.T @ centred).astype(np.float64) * (largest**2 / len(rows))
        variances, vectors = np.linalg.eigh(self.covariance)
        self.variances, self.vectors = variances[::-1].clip(1e-60), vectors.T[::-1]

    def first(self, count: int, with_mean: bool) -> np.ndarray:
        """(count, din). `with_mean` turns the last so that they span the mean too."""
        axes, left = self.vectors[:count].copy(), self.vectors[count - 1 :]
        along = left @ self.mean
        if with_mean and len(left) > 1 and (length := np.linalg.norm(along)) > 0:
            axes[-1] = along / length @ left
        return axes


def rotation_within(groups: Sequence[int], random: np.random.Generator) -> np.ndarray:
    """A random rotation that mixes the dimensions of each of some runs, of the widths `groups`."""
    rotation, start = np.eye(sum(groups)), 0
    for width in groups:
        own = slice(start, start := start + width)
        rotation[own, own] = np.linalg.qr(random.standard_normal((width, width)))[0]
    return rotation
