"""Few rows that are very wide lie in a narrow space. Their principal axes are found there."""

from __future__ import annotations

import numpy as np

WIDE = 1024  # up to there, the axes of the whole dimension take under a second


def is_wide(count: int, dim: int) -> bool:
    """Tell whether so many axes are too few for work on the whole dimension to pay."""
    return dim > WIDE and 2 * count <= dim


def basis_for(rows: np.ndarray, least: int) -> np.ndarray | None:
    """Return at least `least` orthonormal axes that span the rows, or None if they would save little."""
    count, dim = rows.shape
    if not is_wide(size := max(count + 1, least), dim):
        return None
    mean = rows.mean(axis=0, dtype=np.float32)
    others = np.random.default_rng(0).standard_normal((size - count - 1, dim), np.float32)
    return np.ascontiguousarray(np.linalg.qr(np.vstack([rows - mean, mean, others]).T)[0].T)
