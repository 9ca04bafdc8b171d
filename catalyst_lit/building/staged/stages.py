"""Fitting each stage to what it must code. An axis's error counts by its `importance`."""

from __future__ import annotations

import numpy as np

from catalyst_lit.quantizers.staged.reference import ENTRIES, MAX_DEPTH, entries_of
from catalyst_lit.quantizers.staged.stages import ERRORS, TOP_LEVEL, FirstStage, SecondStage

LLOYD_ROUNDS, AXES_PER_NIBBLE = 8, 6
# By depth from 1, the best levels for a Gaussian: how far they reach, and how much they bend.
REACHES = np.array([1.9, 2.4, 2.8, 3.1, 3.3, 3.5, 3.8, 3.9], np.float32)
BENDS = np.array([1300, 1700, 2000, 2200, 2300, 2400, 2500, 2500])
TINY = 1e-30


def _nibbles(shares: np.ndarray, count: int) -> np.ndarray:
    """Each half byte takes one of the largest axes, and later ones go back and forth over them."""
    turns, places = np.divmod(np.argsort(-shares, kind="stable").argsort(), count)
    return np.where(turns % 2, count - 1 - places, places)


def fit_first(residuals: np.ndarray, importance: np.ndarray, size: int) -> FirstStage:
    rows = residuals[:, : 2 * size * AXES_PER_NIBBLE]
    dim = rows.shape[1]
    weights = importance[:dim] / importance[:dim].mean()
    lengths = np.sqrt(np.square(rows) @ weights)
    rows, shares = (
        rows / lengths[:, None].clip(TINY),
        np.square(lengths / max(lengths.mean(), TINY)),
    )
    nibbles = _nibbles(np.square(rows).mean(axis=0) * weights, 2 * size)
    words = rows[np.random.default_rng(0).integers(len(rows), size=ENTRIES)].T * 0.6
    shares = np.minimum(shares, 4)[:, None].repeat(dim, axis=1)  # a few far rows must not rule
    weighted, starts = (rows * shares).ravel(), ENTRIES * np.arange(dim)
    for _ in range(LLOYD_ROUNDS):
        codes = FirstStage(size, nibbles, words, weights).encode(rows)
        places = (entries_of(codes[:, 1:])[:, nibbles] + starts).ravel()
        sums, counts = (np.bincount(places, w, words.size) for w in (weighted, shares.ravel()))
        words = ((sums + words.ravel()) / (counts + 1)).reshape(words.shape)  # an unused one stays
    return FirstStage(size, nibbles, words.clip(-1e6, 1e6), weights)


class SecondFit:
    """Second stages of any length, for what the first leaves of some rows."""

    def __init__(self, left: np.ndarray, importance: np.ndarray) -> None:
        squares = np.square(left, dtype=np.float64)
        variances = (squares / (squares @ importance).clip(TINY)[:, None]).mean(axis=0)
        self.variances = variances.clip(1e-12 * variances.max() + TINY)
        self.variances /= self.variances.sum()
        self.shares = self.variances * importance
        gains = self.shares[:, None] * -np.diff(ERRORS)
        self._order = np.argsort(-gains.ravel(), kind="stable")  # each bit where it gains most
        self.errors = self.shares.sum() - np.concatenate([[0], gains.ravel()[self._order].cumsum()])

    def stage(self, bits: int) -> SecondStage:
        depths = np.bincount(self._order[:bits] // MAX_DEPTH, minlength=len(self.shares))
        reaches = REACHES[depths - 1]
        importance = self.shares * np.square(reaches)
        scales = np.sqrt(self.variances) * reaches / TOP_LEVEL
        return SecondStage(depths, scales, BENDS, REACHES, importance / importance.max())

    def bits_for(self, bits: int, factor: float) -> int:
        """Those whose error is `factor` times as large as that of `bits`, or as near as there are."""
        return min(
            len(self._order), int((-self.errors).searchsorted(-self.errors[bits] * factor**2))
        )
