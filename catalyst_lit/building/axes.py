"""Principal axes: finding them, weighing them by what queries ask, and evening out variances."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np

from catalyst_lit.quantizers.trellis.tables import MAX_BITS_PER_DIM
from catalyst_lit.vectors.spanning import is_wide

AXES_ROWS = 100_000  # enough to estimate them
FEW_ROWS_PER_DIM = 20


def along(vectors: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Return the diagonal of vectors @ moments @ vectors.T."""
    largest = max(float(np.abs(moments).max()), 1e-300)
    own = vectors.astype(np.float32)
    values = np.einsum("ij,ij->i", own @ (moments / largest).astype(np.float32), own)
    return values.astype(np.float64).clip(1e-12) * largest


def root_of(moments: np.ndarray, power: float) -> np.ndarray:
    """Return the symmetric root of `moments` raised to `power`, with a largest eigenvalue of 1."""
    values, basis = np.linalg.eigh(moments)
    return basis * (values / values[-1]).clip(1e-9) ** (power / 2) @ basis.T


class Axes:
    """The principal axes of some rows, by falling variance.

    Few rows say too little about the axes of least variance. With `shrinkage`, the variances are then
    drawn towards their mean, by the oracle approximating shrinkage. `full_dim` is that of the
    rows before they were narrowed.
    """

    def __init__(
        self, rows: np.ndarray, shrinkage: bool = False, full_dim: int | None = None
    ) -> None:
        self.mean, (count, dim) = rows.mean(axis=0, dtype=np.float64), rows.shape
        centred = rows - self.mean.astype(np.float32)
        centred /= (largest := max(float(np.abs(centred).max()), 1e-30))
        covariance = (centred.T @ centred).astype(np.float64) / count
        share, total, full_dim = 0.0, covariance.trace(), full_dim or dim
        if shrinkage and count < FEW_ROWS_PER_DIM * full_dim:
            squares = np.square(covariance).sum()
            share = min(
                1, (squares + total**2) / max(count * (squares - total**2 / full_dim), 1e-60)
            )
            covariance = (1 - share) * covariance + share * total / full_dim * np.eye(dim)
        self.covariance = covariance * largest**2
        if is_wide(count, dim):  # any axes serve for what the rows do not span
            _, values, self.vectors = np.linalg.svd(centred.astype(np.float64))
            variances = np.pad(values**2 / count, (0, dim - count))
            variances = ((1 - share) * variances + share * total / full_dim) * largest**2
        else:
            variances, vectors = np.linalg.eigh(self.covariance)
            variances, self.vectors = variances[::-1], vectors.T[::-1]
        self.variances = variances.clip(1e-60)
        self.shares = self.variances  # of the error that counts: what bits are shared out by

    def moments(self, centred: bool) -> np.ndarray:
        """Return the rows' second moments, around their mean or around 0."""
        return self.covariance if centred else self.covariance + np.outer(self.mean, self.mean)

    def weighed(self, weights: np.ndarray) -> Axes:
        """Return these axes in the order of falling variance times weight."""
        return self._with(self.vectors, self.variances, weights)

    def turned_for(self, moments: np.ndarray, power: float) -> Axes:
        """Other orthonormal axes, for an error that counts by `moments` raised to `power`."""
        root = root_of(moments, power)
        vectors = np.linalg.eigh(root @ self.covariance @ root)[1].T
        return self._with(vectors, along(vectors, self.covariance), along(vectors, root @ root))

    def _with(self, vectors: np.ndarray, variances: np.ndarray, weights: np.ndarray) -> Axes:
        other, shares = copy.copy(self), variances * (weights / weights.max())
        order = np.argsort(-shares, kind="stable")
        other.vectors, other.variances = vectors[order], variances[order]
        other.shares = shares[order]
        return other

    def first(self, count: int, with_mean: bool) -> np.ndarray:
        """Return the first axes as (count, din). `with_mean` rotates the last so that they span the mean too."""
        axes, left = self.vectors[:count].copy(), self.vectors[count - 1 :]
        parts = left @ self.mean
        if with_mean and len(left) > 1 and (length := np.linalg.norm(parts)) > 0:
            axes[-1] = parts / length @ left
        return axes


def rotation_within(groups: Sequence[int], random: np.random.Generator) -> np.ndarray:
    """Return a random rotation that mixes the dimensions within each run. `groups` has the runs' lengths."""
    rotation, start = np.eye(sum(groups)), 0
    for dim in groups:
        own = slice(start, start := start + dim)
        rotation[own, own] = np.linalg.qr(random.standard_normal((dim, dim)))[0]
    return rotation


def finest_rotation(steps: np.ndarray) -> np.ndarray:
    """Return a rotation of the axes of the finest steps. Those have too few bits, and then share the error."""
    return rotation_within([(steps[:, 0] == MAX_BITS_PER_DIM).sum()], np.random.default_rng(0))
