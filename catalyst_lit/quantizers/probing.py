"""Which cells a search looks into. It is the NumPy twin of native/probing.hpp."""

from __future__ import annotations

import numpy as np


def probed(order: np.ndarray, rows_left: np.ndarray, cells: int, rows: int) -> np.ndarray:
    """The first `cells` of `order`, and then more until they hold so many of `rows_left`."""
    needed = int(rows_left[order].cumsum().searchsorted(rows)) + 1 if rows else 0
    return order[: max(cells, needed)]
