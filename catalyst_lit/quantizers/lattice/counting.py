"""Exact counts of the points and atoms of S(dim, r2), and the radius that fits a code length."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator

import numpy as np

from catalyst_lit.quantizers.base import NotApplicable

MAX_DIM = 256  # these two are also in native/limits.hpp
MAX_R2 = 2048
MAX_BITS = 512


def point_counts(dim: int, r2: int) -> tuple[int, ...]:
    """Count the integer vectors of `dim` entries that have squared norm 0, 1, ..., r2."""
    return _point_counts(dim, 1 << (r2 - 1).bit_length())[: r2 + 1]


@functools.lru_cache(maxsize=256)
def _point_counts(dim: int, top: int) -> tuple[int, ...]:
    # The counts are the coefficients of t(q)^dim, with t = 1 + 2q + 2q^4 + 2q^9 + ...
    # Differentiating that power gives each coefficient from earlier ones.
    counts = [1]
    for n in range(1, top + 1):
        squares = (v * v for v in range(1, math.isqrt(n) + 1))
        counts.append(2 * sum(((dim + 1) * s - n) * counts[n - s] for s in squares) // n)
    return tuple(counts)


def bits_for(size: int) -> int:
    return (size - 1).bit_length()


def atom_counts(dim: int, r2: int) -> np.ndarray:
    """Count the atoms of S(dim, n) for n = 0, 1, ..., r2."""
    ways = np.zeros((min(dim, r2) + 1, r2 + 1), dtype=object)  # by non-zero entries and norm
    ways[0, 0] = 1
    for value in range(1, math.isqrt(r2) + 1):
        for used in range(1, len(ways)):
            ways[used, value * value :] += ways[used - 1, : r2 + 1 - value * value]
    return ways.sum(axis=0)


def list_atoms(dim: int, r2: int, largest: int = MAX_R2) -> Iterator[tuple[int, ...]]:
    """Return the atoms, in descending lexicographic order."""
    if r2 == 0:
        yield (0,) * dim
        return
    for value in range(min(largest, math.isqrt(r2)), 0, -1):
        if dim * value * value < r2:
            return
        for rest in list_atoms(dim - 1, r2 - value * value, value):
            yield (value, *rest)


def radius_for_bits(dim: int, bits: int) -> int | None:
    """Return the largest r2 whose codes fit `bits`; None if no radius within the limit fills them."""
    top = 64
    # Counts wobble with r2, so look well past the first one that is too large.
    while top < MAX_R2 and min(point_counts(dim, top)[-16:]) <= 2**bits * 4:
        top *= 2
    counts = point_counts(dim, top)
    fitting = [r2 for r2 in range(1, top + 1) if 0 < counts[r2] <= 2**bits]
    if not fitting or max(counts) <= 2 ** (bits - 1):
        return None
    # Up to four dimensions a larger sphere often has fewer points: take the fullest there.
    return max(fitting, key=counts.__getitem__) if dim <= 4 else fitting[-1]


def refuse_bits(dim: int, bits: int) -> NotApplicable:
    if 2 * dim > 2**bits:
        return NotApplicable(
            f"No lattice of dimension (dout) {dim} fits {bits} bits: use at least "
            f"{bits_for(2 * dim)} bits, or a dout of at most {2 ** (bits - 1)}."
        )
    start = max(dim + 1, bits // 6)
    least = next(d for d in range(start, MAX_DIM + 1) if radius_for_bits(d, bits))
    return NotApplicable(
        f"A lattice of dimension (dout) {dim} would need r2 above {MAX_R2} to fill {bits} bits: "
        f"use a dout of at least {least}, "
        f"or at most {bits_for(max(point_counts(dim, MAX_R2)))} bits."
    )
