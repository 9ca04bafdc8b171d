"""A trellis's settings, checked, and in the whole numbers that the kernels work with."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.errors import CatalystError, real_number, whole_number
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.quantizers.trellis.reference import ENTRIES

MAX_DIM, MIN_BITS, MAX_BITS_PER_DIM = 4096, 32, 4
MAX_BITS = MAX_DIM * MAX_BITS_PER_DIM
MAX_STEP_DIMS, MAX_GAINS = 4, 64
MAX_POINT, POINT_BITS = 1e6, 23
# Viterbi's 16-bit metrics hold about 60 steps of the larger of these errors, and resolve the
# smaller to 4%. Values more than LEVELS_BEYOND outside a dimension's points are clipped.
MEAN_STEP_ERROR, LARGEST_STEP_ERROR, LEVELS_BEYOND = 384, 1024, 64
MAX_MARGIN, MAX_TRIES = 64, 32
THOROUGH = 150  # see `effort_for`: this finds an error within 1% of the best code's


class Grid(NamedTuple):
    """The arguments of a kernel's `encode` after the rows (native/kernels.hpp)."""

    origin: np.ndarray
    top: np.ndarray
    levels: np.ndarray
    levels_per_unit: float
    margin: int
    tries: int


def _array(name: str, value: Any, kinds: str, rows: int | None, columns: int) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.empty(0)
    if array.dtype.kind not in kinds or array.shape != (rows or array.size // columns, columns):
        what = "numbers" if "f" in kinds else "whole numbers"
        raise CatalystError(f"A trellis's {name} must be ({rows or 'n'}, {columns}) {what}.")
    return array


def check_bits(dim: int, bits: int) -> None:
    if not MIN_BITS <= bits <= MAX_BITS_PER_DIM * dim:
        fix = (
            f"Use {MIN_BITS} bits or more."
            if bits < MIN_BITS
            else f"Use fewer bits, or a dimension of at least {math.ceil(bits / MAX_BITS_PER_DIM)}."
        )
        raise NotApplicable(
            f"A trellis has from {MIN_BITS} bits up to {MAX_BITS_PER_DIM} bits a dimension, so "
            f"there is none of {bits} bits at dimension {dim}. {fix}"
        )


def checked_steps(dim: int, steps: Any) -> np.ndarray:
    bits, dims = _array("steps", steps, "iu", None, 2).T
    if not (np.isin(bits, (2, 3, 4)) & (dims >= 1) & (dims <= MAX_STEP_DIMS)).all():
        raise CatalystError(
            f"A step takes 2, 3 or 4 bits, and gives 1 to {MAX_STEP_DIMS} dimensions."
        )
    if dims.sum() > dim:
        raise CatalystError(f"The steps give {dims.sum()} dimensions, and there are only {dim}.")
    check_bits(dim, int(bits.sum()))
    return np.array(steps, np.uint8, order="C")


def entry_counts(bits: Any) -> np.ndarray:
    """Count the points that steps of those bits choose among."""
    return np.where(np.asarray(bits) == 4, ENTRIES, ENTRIES // 2)


def checked_boxes(boxes: Any) -> np.ndarray:
    boxes, nibbles = _array("boxes", boxes, "iu", 3, 16), np.arange(16)
    linear = boxes[:, nibbles ^ nibbles[:, None]] == boxes[:, None] ^ boxes[:, :, None]
    if not (linear.all() and ((boxes >= 0) & (boxes < entry_counts([[2], [3], [4]]))).all()):
        raise CatalystError(
            "A box must hold values below 16, or 32 for steps of 4 bits, "
            "with box[a ^ b] = box[a] ^ box[b]."
        )
    return np.array(boxes, np.uint8, order="C")


def checked_points(dim: int, points: Any, steps: np.ndarray) -> np.ndarray:
    """Check a trellis's points. The half that a step does not use becomes a copy of the other."""
    points = _array("points", points, "fiu", dim, ENTRIES)
    if not (np.abs(points) <= MAX_POINT).all():
        raise CatalystError(f"A trellis's points must be finite and within ±{MAX_POINT:g}.")
    points, half = np.array(points, np.float32, order="C"), ENTRIES // 2
    short = np.flatnonzero(entry_counts(steps[:, 0].repeat(steps[:, 1])) == half)
    points[short, half:] = points[short, :half]
    return points


def checked_centroids(dim: int, centroids: Any) -> np.ndarray:
    centroids = _array("centroids", centroids, "fiu", None, dim)
    if not (len(centroids) and (np.abs(centroids) <= MAX_POINT).all()):
        raise CatalystError(f"There must be centroids, finite and within ±{MAX_POINT:g}.")
    return np.array(centroids, np.float32, order="C")


def checked_bonuses(cells: int, bonuses: Any) -> np.ndarray:
    bonuses = np.asarray(bonuses)
    if bonuses.dtype.kind != "f" or bonuses.shape != (cells,) or not (abs(bonuses) <= 1e30).all():
        raise CatalystError("There must be one finite bonus for each centroid.")
    return np.array(bonuses, np.float32)


def checked_lengths(lengths: Any, unit: float) -> tuple[float, float] | None:
    if lengths is None:
        return None
    if not isinstance(lengths, list | tuple) or len(lengths) != 2:
        raise CatalystError("lengths must be the shortest and the longest usual length, or None.")
    shortest = real_number("lengths[0]", lengths[0], unit, unit * 2**40)
    return shortest, real_number("lengths[1]", lengths[1], shortest, unit * 2**40)


def checked_gains(gains: Any, lengths: tuple[float, float] | None) -> tuple[float, ...]:
    if not isinstance(gains, list | tuple) or not 0 < len(gains) <= MAX_GAINS:
        raise CatalystError(f"gains must be a list of 1 to {MAX_GAINS} numbers, such as [1.0].")
    if lengths is None and tuple(gains) != (1,):
        raise CatalystError("gains are for points that are scaled. Give lengths too.")
    return tuple(real_number("gains", gain, 0.1, 10) for gain in gains)


def effort_for(bits: int, one_try_bits: int = THOROUGH, margin: int = MAX_MARGIN) -> list[int]:
    """Return the encoder's effort. A ring of `one_try_bits` or more is closed at one state, and others need more."""
    return [margin, min(MAX_TRIES, math.ceil((one_try_bits / bits) ** 2))]


def checked_effort(effort: Any) -> tuple[int, int]:
    if not isinstance(effort, list | tuple) or len(effort) != 2:
        raise CatalystError("effort must be a margin and a number of tries, such as [40, 2].")
    margin = whole_number("effort[0]", effort[0], 1, MAX_MARGIN)
    return margin, whole_number("effort[1]", effort[1], 1, MAX_TRIES)


def whole_points(points: np.ndarray) -> tuple[np.ndarray, float]:
    """Return int32 points, and their unit: a power of two. No code's point is 2^POINT_BITS units long."""
    longest = math.sqrt(math.fsum(np.square(np.abs(points).max(axis=1), dtype=np.float64)))
    unit = math.ldexp(1, math.frexp(longest)[1] - POINT_BITS)
    return np.rint(points.astype(np.float64) / unit).astype(np.int32), unit


def grid_of(steps: np.ndarray, points: np.ndarray, effort: tuple[int, int]) -> Grid:
    (bits, dims), wide = steps.astype(np.int64).T, points.astype(np.float64)
    variances = np.add.reduceat(wide[: dims.sum()].var(axis=1), dims.cumsum() - dims)
    errors = np.maximum(
        1.3 * variances * 4.0 ** (-bits / dims), 1e-60
    )  # about 1 dB above the limit
    scale = math.sqrt(min(MEAN_STEP_ERROR / errors.mean(), LARGEST_STEP_ERROR / errors.max()))
    scale = float(np.float32(f"{scale:.3g}"))  # the same on every machine
    origin = (wide.min(axis=1) - LEVELS_BEYOND / scale).astype(np.float32)
    levels = np.rint((wide - origin[:, None]) * scale).clip(0, 60_000).astype(np.uint16)
    top = (levels.max(axis=1) + LEVELS_BEYOND).astype(np.float32)
    return Grid(origin, top, levels, scale, *effort)
