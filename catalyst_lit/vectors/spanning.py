"""Few rows that are very wide lie in a narrow space. Their principal axes are found there."""

from __future__ import annotations

import numpy as np

WIDE = 1024  # up to there, the axes of the whole width take under a second


def is_wide(count: int, width: int) -> bool:
    """Whether so many axes are too few for work on the whole width to pay."""
    return width > WIDE and 2 * count <= width


def basis_for(rows: np.ndarray, least: int) -> np.ndarray | None:
    """(at least `least`, width) orthonormal axes that span the rows. None if they would save little."""
    count, width = rows.shape
    if not is_wide(size := max(count + 1, least), width):
        return None
    mean = rows.mean(axis=0, dtype=np.float32)
    others = np.random.default_rng(0).standard_normal((size - count - 1, width), np.float32)
    return np.ascontiguousarray(np.linalg.qr(np.vstack([rows - mean, mean, others]).T)[0].T)
