"""The exact search among vectors that are kept as floats."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from catalyst_lit.model.space import Space, lengths_of

ROUNDING = 4e-6  # of the terms of a distance: more than float32 loses in their sum
SHORTEST = np.float32(1e-37)  # so that a row of zeros can be divided by its length

Found = tuple[np.ndarray, np.ndarray]  # distances, and their labels
NOTHING: Found = np.empty(0, np.float32), np.empty(0, np.int64)


def best(found: Found, count: int) -> Found:
    """The nearest `count` results, nearest first. Ties keep their order."""
    distances, labels = found
    order = distances.argsort(kind="stable")[:count]
    return distances[order], labels[order]


class Floats(NamedTuple):
    """Original vectors with their labels. A matrix product finds candidates, and float64 orders them."""

    labels: np.ndarray
    rows: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, labels: np.ndarray, rows: np.ndarray) -> Floats:
        return cls(labels, rows, lengths_of(rows).clip(SHORTEST))

    @classmethod
    def joined(cls, parts: list[Floats]) -> Floats:
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    def only(self, rows: np.ndarray) -> Floats:
        return Floats(*(array[rows] for array in self))

    def estimates(self, space: Space, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distances from one query or a matrix of them, and the most that each may be off."""
        sizes = np.sqrt(np.vecdot(queries, queries, dtype=float), dtype=float)[..., None]
        if space.metric == "cosine":
            products = (queries / (sizes + 1e-200)).astype(np.float32) @ self.rows.T
            return 1 - products / self.lengths, np.asarray(ROUNDING, np.float32)
        products, sizes = queries @ self.rows.T, sizes.astype(np.float32)
        if space.metric == "ip":
            return -products, ROUNDING * sizes * self.lengths
        squares = np.square(self.lengths) + np.square(sizes)
        return squares - 2 * products, ROUNDING * squares

    def nearest(self, space: Space, query: np.ndarray, count: int) -> Found:
        """The true distances of the nearest `count` rows, and their labels."""
        near: np.ndarray | slice = slice(None)
        if len(self.labels) > count:
            rough, error = self.estimates(space, query)
            near = (rough - error <= np.partition(rough + error, count - 1)[count - 1]).nonzero()[0]
        distances = space.true_distances(query.astype(float), self.rows[near])
        return best((distances, self.labels[near]), count)
