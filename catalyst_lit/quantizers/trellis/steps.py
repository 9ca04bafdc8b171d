"""Sharing out a code's bits among dimensions, by their variance."""

from __future__ import annotations

import functools

import numpy as np

from catalyst_lit.quantizers.trellis.designs import DESIGNS

KINDS = np.array(list(DESIGNS))  # (bits, dimensions), finest first
KEPT = np.array([1 - design.error for design in DESIGNS.values()])  # of a dimension's variance


@functools.cache
def _trades() -> np.ndarray:
    """Small changes to the number of steps of each kind that leave the bits as they are."""
    changes = np.indices([7] * len(KINDS), np.int8).reshape(len(KINDS), -1) - 3
    changes = changes.T[np.abs(changes).sum(axis=0, dtype=np.int8) <= 7].astype(np.int64)
    return changes[changes @ KINDS[:, 0] == 0]


def steps_for(variances: np.ndarray, bits: int) -> np.ndarray:
    """Return the steps that keep the most of falling `variances`, in exactly `bits`, as (n, 2).

    The finest steps take the first dimensions, and the last dimensions may get none.
    """
    dim, running = len(variances), np.concatenate([[0], np.cumsum(variances, dtype=np.float64)])
    # The start has one dimension a step, and the coarsest of those kinds that can hold the bits.
    fours = max(0, bits - 3 * dim)
    threes = dim - fours if fours else max(bits - 2 * dim, bits % 2)
    counts = np.zeros(len(KINDS), np.int64)
    counts[:3] = fours, threes, (bits - 4 * fours - 3 * threes) // 2

    def kept(candidates: np.ndarray) -> np.ndarray:
        ends = np.cumsum(candidates * KINDS[:, 1], axis=1)
        possible = (candidates >= 0).all(axis=1) & (ends[:, -1] <= dim)
        shares = np.diff(running[ends.clip(0, dim)], axis=1, prepend=0) / (running[-1] or 1)
        return np.where(possible, (shares * KEPT).sum(axis=1).round(12), -1)

    for stride in (256, 64, 16, 4, 1):
        while (gains := kept(counts + stride * _trades())).max() > kept(counts[None])[0]:
            counts += stride * _trades()[gains.argmax()]
    return KINDS.repeat(counts, axis=0)
