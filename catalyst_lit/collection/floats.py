"""Rows that have no codes yet, and their exact search."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from catalyst_lit.collection.tables import Block
from catalyst_lit.model.space import Space
from catalyst_lit.vectors.arrays import unit_rows

ROUNDING = 4e-6  # of the terms of a squared distance: more than float32 loses in their sum

Found = tuple[np.ndarray, np.ndarray]  # distances, and their labels
NOTHING: Found = np.empty(0, np.float32), np.empty(0, np.int64)


def best(found: Found, count: int) -> Found:
    """The nearest first. Ties keep their order."""
    distances, labels = found
    if len(distances) > count:
        near = distances <= np.partition(distances, count - 1)[count - 1]
        distances, labels = distances[near], labels[near]
    order = distances.argsort(kind="stable")[:count]
    return distances[order], labels[order]


class Floats(NamedTuple):
    labels: np.ndarray
    rows: np.ndarray  # of length 1 under "cosine"
    squares: np.ndarray

    @classmethod
    def of(cls, block: Block, space: Space) -> Floats:
        rows = unit_rows(block.vectors) if space.metric == "cosine" else block.vectors
        return cls(block.labels, rows, np.vecdot(rows, rows))

    @classmethod
    def joined(cls, parts: list[Floats]) -> Floats:
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    def only(self, rows: np.ndarray) -> Floats:
        return Floats(*(array[rows] for array in self))

    def nearest(self, space: Space, query: np.ndarray, count: int) -> Found:
        if space.metric == "ip":
            return best((-(self.rows @ query), self.labels), count)
        if space.metric == "cosine":
            return best((1 - self.rows @ unit_rows(query[None])[0], self.labels), count)
        near = self
        if len(self.labels) > count:  # products are fast, but cannot tell close rows apart
            rough = self.squares - 2 * (self.rows @ query)
            error = ROUNDING * (self.squares + query @ query)
            near = self.only(rough - error <= np.partition(rough + error, count - 1)[count - 1])
        return best((space.true_distances(query, near.rows), near.labels), count)
