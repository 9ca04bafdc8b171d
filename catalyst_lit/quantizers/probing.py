"""Which cells a search looks into. It is the NumPy twin of native/probing.hpp."""

from __future__ import annotations

import numpy as np


def probed(
    order: np.ndarray, rows_left: np.ndarray, cells: int, rows: int | np.ndarray
) -> np.ndarray:
    """Return the first `cells` of `order`, and then more until they hold so many of `rows_left`.

    `rows` may have a value for each number of cells, from 1.
    """
    enough = rows_left[order].cumsum() >= rows
    enough[: cells - 1], enough[-1] = False, True
    return order[: enough.argmax() + 1]
