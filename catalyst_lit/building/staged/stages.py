"""Fitting each stage to what it must code. An axis's error counts by its `importance`."""

from __future__ import annotations

import numpy as np

from catalyst_lit.quantizers.staged.reference import ENTRIES, MAX_DEPTH, entries_of
from catalyst_lit.quantizers.staged.stages import ERRORS, TOP_LEVEL, FirstStage, SecondStage

LLOYD_ROUNDS, AXES_PER_NIBBLE = 20, 6
# By depth from 1, levels that suit the residuals of text and of SIFT: how far they reach, and how much they bend.
REACHES = np.array([1.9, 2.5, 2.95, 3.25, 3.5, 3.7, 4.0, 4.1], np.float32)
BENDS = np.array([1300, 1900, 2300, 2500, 2600, 2700, 2800, 2800])
# `tails` are an axis's kurtosis over a Gaussian's. Each of its first 4 bits stretches its levels by this power.
MOST_TAILS, TAIL_REACH = 4.0, 0.125
TINY = 1e-30


def _nibbles(shares: np.ndarray, count: int) -> np.ndarray:
    """Assign the axes to half bytes. Each takes one of the largest, and later axes go back and forth."""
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
    codewords = rows[np.random.default_rng(0).integers(len(rows), size=ENTRIES)].T * 0.6
    shares = np.minimum(shares, 4)[:, None].repeat(dim, axis=1)  # a few far rows must not rule
    weighted, starts = (rows * shares).ravel(), ENTRIES * np.arange(dim)
    for _ in range(LLOYD_ROUNDS):
        codes = FirstStage(size, nibbles, codewords, weights).encode(rows)
        places = (entries_of(codes[:, 1:])[:, nibbles] + starts).ravel()
        sums, counts = (np.bincount(places, w, codewords.size) for w in (weighted, shares.ravel()))
        codewords = ((sums + codewords.ravel()) / (counts + 1)).reshape(
            codewords.shape
        )  # an unused one stays
    return FirstStage(size, nibbles, codewords.clip(-1e6, 1e6), weights)


class SecondFit:
    """The fit of second stages of any length, for what the first stage leaves of some rows."""

    def __init__(self, left: np.ndarray, importance: np.ndarray) -> None:
        squares = np.square(left, dtype=np.float64)
        squares /= (squares @ importance).clip(TINY)[:, None]
        variances = squares.mean(axis=0)
        # An axis with heavier tails than a Gaussian's needs levels that reach further, and loses more.
        self.tails = (np.square(squares / variances.clip(TINY)).mean(axis=0) / 3).clip(
            0.5, MOST_TAILS
        )
        self.variances = variances.clip(1e-12 * variances.max() + TINY)
        self.variances /= self.variances.sum()
        self.shares = self.variances * importance
        losses = self.shares * self.tails
        gains = losses[:, None] * -np.diff(ERRORS)
        self._order = np.argsort(-gains.ravel(), kind="stable")  # each bit where it gains most
        self.errors = losses.sum() - np.concatenate([[0], gains.ravel()[self._order].cumsum()])

    def stage(self, bits: int) -> SecondStage:
        depths = np.bincount(self._order[:bits] // MAX_DEPTH, minlength=len(self.shares))
        reaches = REACHES[depths - 1] * self.tails ** (TAIL_REACH * np.minimum(depths, 4))
        importance = self.shares * np.square(reaches)
        scales = np.sqrt(self.variances) * reaches / TOP_LEVEL
        return SecondStage(depths, scales, BENDS, reaches, importance / importance.max())

    def bits_for(self, bits: int, factor: float) -> int:
        """Return the bits whose error is `factor` times as large as that of `bits`, or as near as there are."""
        return min(
            len(self._order), int((-self.errors).searchsorted(-self.errors[bits] * factor**2))
        )
