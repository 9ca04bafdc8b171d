"""The few rows that a fit must not learn from: those far out, zeros, and many copies of one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from catalyst_lit.errors import warn
from catalyst_lit.model.space import Space, lengths_of
from catalyst_lit.vectors.arrays import ONE_LENGTH, as_floats, blocks, sample, unit_rows

MOST_KEPT = 1024  # under "ip", a fit leaves up to half as many long rows to the floats
# Under "ip", a fit leaves out rows over so many times as long as this share of all rows.
OUTLYING, USUAL_SHARE = 2.0, 0.99
TOO_LONG = 1.25  # times the usual length; up to there a code still serves
# Far rows lie beyond a BULK of the others: VERY_FAR times as far, or FAR times and after a GAP.
BULK, VERY_FAR, FAR, GAP = 0.9, 10.0, 2.5, 1.5
FLOOD_SHARE, LEAST_FLOOD = 0.005, 8  # so many copies of one row would draw the code to it
SAMPLE_VALUES, SAMPLE_ROWS, MEDIAN_ROWS = 8_000_000, 20_000, 1001
NAMED_ROWS = 5


def _limit_of(sizes: np.ndarray) -> float:
    """Return the limit above which one of `sizes` stands far out, as does any far above all."""
    sizes = np.sort(sizes).astype(float)
    top = sizes[int(BULK * (len(sizes) - 1)) :]
    if not top[0]:
        return np.inf
    after_gap = (top[1:] > GAP * top[:-1]) & (top[1:] > FAR * top[0])
    return min([VERY_FAR * top[0], *np.sqrt(top[1:] * top[:-1])[after_gap]])


def usual_space(vectors: np.ndarray, metric: str) -> Space:
    """Return the space of all rows but the few that an index will keep as floats."""
    if metric != "ip":
        return Space(metric)
    lengths = np.sort(lengths_of(vectors))
    most_kept = lengths[max(0, len(lengths) - 1 - MOST_KEPT // 2)]
    usual = max(lengths[int(USUAL_SHARE * (len(lengths) - 1))], most_kept)
    limit = min(
        OUTLYING * usual, max(min(_limit_of(lengths), _usual_lengths(lengths)[1]), most_kept)
    )
    return Space(metric, float(lengths[lengths <= limit][-1] or lengths[-1]) or 1.0)


def are_long(space: Space, lengths: np.ndarray) -> np.ndarray:
    return lengths > TOO_LONG * space.max_norm


def _hashes(rows: np.ndarray) -> np.ndarray:
    factors = np.random.default_rng(0).integers(2**63, size=rows.shape[1], dtype=np.uint64)
    return np.einsum("ij,j->i", rows.view(np.uint32), factors, dtype=np.uint64)


def _usual_lengths(lengths: np.ndarray) -> tuple[float, float]:
    """Return the shortest and the longest usual length, if the bulk has one length. Else any is usual."""
    middle = float(np.median(lengths))
    deviation = float(np.quantile(np.abs(lengths - middle), BULK))
    if deviation >= ONE_LENGTH * middle:
        return 0.0, np.inf
    return middle / TOO_LONG, middle * TOO_LONG


@dataclass(frozen=True)
class Usual:
    """A description of the bulk of some vectors. It is found by medians, which a few rows cannot move."""

    space: Space
    centre: np.ndarray
    radius: float
    lengths: tuple[float, float]
    floods: np.ndarray  # the hashes of rows that have many copies

    @classmethod
    def of(cls, vectors: np.ndarray, metric: str) -> Usual:
        space = usual_space(vectors, metric)
        count = min(SAMPLE_ROWS, SAMPLE_VALUES // vectors.shape[1])
        rows = as_floats(sample(vectors, count), "vectors")
        hashes, firsts, copies = np.unique(_hashes(rows), return_index=True, return_counts=True)
        floods = hashes[copies >= max(LEAST_FLOOD, FLOOD_SHARE * len(rows))]
        rows = rows[firsts[lengths_of(rows)[firsts] > 0]] if rows.any() else rows
        rows = unit_rows(rows) if metric == "cosine" else rows
        centre = np.median(rows[:MEDIAN_ROWS], axis=0)
        # A long row is no farther than others for a product, and `space` knows the longest.
        radius = np.inf if metric == "ip" else _limit_of(lengths_of(rows - centre))
        return cls(space, centre, radius, _usual_lengths(lengths_of(rows)), floods)

    def _kinds(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Tell which of some float32 vectors stand far out, and which are zeros that would do harm."""
        lengths, (shortest, longest) = lengths_of(rows), self.lengths
        if self.space.metric == "cosine":
            far = lengths_of(unit_rows(rows) - self.centre) > self.radius
            return far & (lengths > 0), lengths == 0
        if self.space.metric == "ip":
            far = are_long(self.space, lengths)
        else:
            far = (lengths > longest) | (lengths_of(rows - self.centre) > self.radius)
        far |= lengths < shortest
        return far & (lengths > 0), far & (lengths == 0)

    def only(self, vectors: np.ndarray, least: int = 1) -> np.ndarray:
        """Return the vectors to learn from. Copies and zeros stay if fewer than `least` rows would be left."""
        each = [(*self._kinds(rows), _hashes(rows)) for rows in blocks(vectors)]
        far, zeros, hashes = map(np.concatenate, zip(*each, strict=True))
        flooded = np.isin(hashes, self.floods)
        copies = np.flatnonzero(flooded)
        flooded[copies[np.unique(hashes[copies], return_index=True)[1]]] = (
            False  # one of each stays
        )
        for left_out in (far | zeros | flooded, far | zeros, far):
            if len(vectors) - left_out.sum() >= least or (left_out is far and not far.all()):
                return vectors[~left_out] if left_out.any() else vectors
        return vectors

    def name_far_rows(
        self, vectors: np.ndarray, name: str = "vectors", numbered: bool = True
    ) -> None:
        """Warn about any rows that stand far out. Rows that were drawn from a file are not `numbered` as it is."""
        far = np.flatnonzero(np.concatenate([self._kinds(rows)[0] for rows in blocks(vectors)]))
        if not len(far):
            return
        first = as_floats(vectors[far[0]], name)[0]
        gaps = np.square(
            (unit_rows(first[None])[0] if self.space.metric == "cosine" else first) - self.centre,
            dtype=float,
        )
        if gaps.max() > BULK * gaps.sum():
            cause = f"has {first[gaps.argmax()]:.4g} in column {gaps.argmax()}"
        else:
            cause = f"has the length {lengths_of(first[None])[0]:.4g}"
        named = ", ".join(map(str, far[:NAMED_ROWS])) + (", ..." if len(far) > NAMED_ROWS else "")
        which = f"row{'s' if len(far) > 1 else ''} {named} (counted from 0). Row {far[0]}"
        if not numbered:
            which = f"one starts with {', '.join(f'{value:.6g}' for value in first[:3])}, and"
        warn(
            f"The fit leaves out {len(far):,} of the {len(vectors):,} {name} as outliers that stand "
            f"far out from the rest: {which} {cause}. Look for rows that were not normalised, or "
            "for a value that marks a gap. "
            "If many such rows are right, give them an index of their own."
        )
