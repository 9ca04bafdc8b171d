"""Each metric as a Euclidean space, which is all that the catalyzer knows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from catalyst_lit.errors import one_of
from catalyst_lit.vectors.arrays import raw_blocks, unit_rows

METRICS = ("l2", "cosine", "ip")
TINY = 1e-15
NEARLY_PARALLEL = 1e-6  # below this, 1 - cosine has lost too many digits even in float64


def lengths_of(vectors: np.ndarray) -> np.ndarray:
    """Return each vector's length, as float32."""
    return np.concatenate([_lengths(np.asarray(rows, np.float32)) for rows in raw_blocks(vectors)])


def _lengths(rows: np.ndarray) -> np.ndarray:
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    if len(tiny := np.flatnonzero(lengths < TINY)):  # their squares vanish in float32
        lengths[tiny] = np.sqrt(np.einsum("ij,ij->i", rows[tiny], rows[tiny], dtype=float))
    return lengths


@dataclass(frozen=True)
class Space:
    """A Space maps stored vectors and queries so that nearest in L2 means best by `metric`.

    For `ip`, stored vectors are divided by `max_norm` and lifted onto the unit sphere by one more
    coordinate. Queries lie on its equator, where that coordinate counts for nothing.
    """

    metric: str = "l2"
    max_norm: float = 1.0

    def __post_init__(self) -> None:
        one_of("metric", self.metric, METRICS)

    @classmethod
    def around(cls, vectors: np.ndarray, metric: str) -> Space:
        if metric != "ip":
            return cls(metric)
        return cls(metric, float(lengths_of(vectors).max(initial=0)) or 1.0)

    @property
    def extra_dims(self) -> int:
        return int(self.metric == "ip")

    def stored(self, x: np.ndarray) -> np.ndarray:
        if self.metric != "ip":
            return x if self.metric == "l2" else unit_rows(x)
        x = x / np.float32(self.max_norm)
        return np.hstack([x, np.sqrt(np.maximum(1 - np.square(x).sum(axis=1, keepdims=True), 0))])

    def original(self, stored: np.ndarray) -> np.ndarray:
        """Undo `stored`, except that "cosine" has lost the lengths."""
        return stored[:, :-1] * np.float32(self.max_norm) if self.metric == "ip" else stored

    def query(self, x: np.ndarray) -> np.ndarray:
        return np.pad(unit_rows(x), [(0, 0), (0, 1)]) if self.metric == "ip" else self.stored(x)

    def true_distances(self, query: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the distances from one original query to original rows. Smaller is nearer for every metric."""
        if self.metric == "cosine":
            return _cosine_distances(np.asarray(query, float), rows.astype(float))
        if self.metric == "ip":
            return -np.vecdot(rows, query)
        gaps = rows - query
        return np.vecdot(gaps, gaps)


def _cosine_distances(query: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return cosine distances. A row of zeros has the distance 1 from every other."""
    lengths, length = np.sqrt(np.vecdot(rows, rows) + 1e-200), math.sqrt(query.dot(query) + 1e-200)
    distances = 1 - np.vecdot(rows, query) / (lengths * length)
    if len(rows) and distances[distances.argmin()] < NEARLY_PARALLEL:
        close = distances < NEARLY_PARALLEL
        gaps = rows[close] / lengths[close, None] - query / length
        distances[close] = np.vecdot(gaps, gaps) / 2
    return distances
