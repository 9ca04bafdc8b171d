"""Vectors that are kept as floats, and the exact search among them.

Under "ip" they are far longer than the rest, and under "l2" they lie far out. A vector of zeros has
no direction, so its code would put it near others. An index for a recall also keeps the vectors that
fallback.py names. Their codes stay in the index, hidden from every scan.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from catalyst_lit.forking import cached_property
from catalyst_lit.model.space import Space, lengths_of
from catalyst_lit.model.unusual import TOO_LONG
from catalyst_lit.quantizers.matches import NO_DISTANCE
from catalyst_lit.search.model import Model
from catalyst_lit.search.ranking import best_of
from catalyst_lit.search.store import Store
from catalyst_lit.vectors.arrays import as_floats, blocks, raw_blocks, unit_rows

ROUNDING = 4e-6  # of the terms of a distance: more than float32 loses in their sum
SHORTEST = np.float32(1e-37)  # so that a row of zeros can be divided by its length

Found = tuple[np.ndarray, np.ndarray]  # distances, and their labels
NOTHING: Found = np.empty(0, np.float32), np.empty(0, np.int64)
REACH = "reach"  # in a model's report: how far from its mean a row may lie, under "l2"
NO_ROWS = np.empty(0, np.int64)
FARTHEST = 4.0  # of a catalyzer's distances
DISTANCES_AT_ONCE = 1 << 22


def best(found: Found, count: int) -> Found:
    """Return the nearest `count` results, nearest first. Ties keep their order."""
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
        """Return the distances from one query or a matrix of them, and the most that each may be off."""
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
        """Return the true distances of the nearest `count` rows, and their labels."""
        near: np.ndarray | slice = slice(None)
        if len(self.labels) > count:
            rough, error = self.estimates(space, query)
            near = (rough - error <= np.partition(rough + error, count - 1)[count - 1]).nonzero()[0]
        distances = space.true_distances(query.astype(float), self.rows[near])
        return best((distances, self.labels[near]), count)


def _scales_points(model: Model) -> bool:
    return model.front.keeps_distances and bool(getattr(model.quantizer, "lengths", None))


def _excess(model: Model, rows: np.ndarray) -> np.ndarray:
    """Above 1 for the rows that are kept as floats. Zeros are not among them."""
    space, network = model.space, model.catalyzer
    if space.metric == "cosine" or not (space.metric == "ip" or model.front.keeps_distances):
        return np.zeros(len(rows))
    if _scales_points(model):  # every code stands for a row of one length
        lengths = lengths_of(rows).astype(float) / (network.scale * space.max_norm)
        return np.where(lengths > 0, np.maximum(lengths, 1 / lengths.clip(1e-30)), 0) / TOO_LONG
    if space.metric == "ip":
        return lengths_of(rows) / (TOO_LONG * space.max_norm)
    return lengths_of(rows - network.mean).astype(float) / model.report.get(REACH, np.inf)


def _exact_zeros(model: Model, rows: np.ndarray) -> np.ndarray:
    """Mark the rows of zeros, where the model can give their true distance."""
    if model.space.metric == "cosine" or model.front.keeps_distances:
        return lengths_of(rows) == 0
    return np.zeros(len(rows), bool)


@dataclass(frozen=True, eq=False)
class Outliers:
    labels: np.ndarray  # int64: those of `rows`, and then those of the rows of zeros, rising
    rows: np.ndarray  # float32, as the user gave them

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def zeros(self) -> np.ndarray:
        return self.labels[len(self.rows) :]

    @classmethod
    def found_in(cls, model: Model, vectors: np.ndarray) -> Outliers | None:
        """Find the outliers that their lengths give away. Their labels are their numbers among `vectors`."""
        each = [(_excess(model, rows), _exact_zeros(model, rows)) for rows in blocks(vectors)]
        excess, zeros = each[0] if len(each) == 1 else map(np.concatenate, zip(*each, strict=True))
        if not (excess.max(initial=0) > 1 or zeros.any()):
            return None
        return cls.of(vectors, np.flatnonzero((excess > 1) & ~zeros), np.flatnonzero(zeros))

    @classmethod
    def of(cls, vectors: np.ndarray, kept: np.ndarray, zeros: np.ndarray = NO_ROWS) -> Outliers:
        """Collect the outliers among `vectors`. Their labels are their numbers there."""
        return cls(np.concatenate([kept, zeros]), as_floats(vectors[kept], "vectors"))

    @classmethod
    def joined(cls, *parts: Outliers | None) -> Outliers | None:
        if len(given := [part for part in parts if part]) < 2:
            return given[0] if given else None
        labels = np.concatenate([part.labels[: len(part.rows)] for part in given])
        zeros = np.sort(np.concatenate([part.zeros for part in given]), kind="stable")
        return cls(np.concatenate([labels, zeros]), np.concatenate([part.rows for part in given]))

    def only(self, kept: np.ndarray) -> Outliers | None:
        if kept.all():
            return self
        return (
            Outliers(self.labels[kept], self.rows[kept[: len(self.rows)]]) if kept.any() else None
        )

    @cached_property
    def store(self) -> Store:
        """Return the outliers' labels as a Store, which is what a filter tests."""
        return Store(np.empty((len(self), 0), np.uint8), self.labels)

    @cached_property
    def floats(self) -> Floats:
        """Return the rows as Floats, in which each row's number stands for its label."""
        return Floats.of(np.arange(len(self.rows)), self.rows)

    def nearest(
        self, model: Model, queries: np.ndarray, k: int, decode: bool, exact: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (distances, labels) of the best k, on the scale of the model's search or else `exact`."""
        true, best = self._true_nearest(model.space, queries, k)
        if exact or model.front.keeps_distances:
            return true, self.labels[best]
        if model.space.metric == "cosine":  # with a catalyzer, it has only zeros
            distances = _beyond_all(model, queries, decode).repeat(best.shape[1], axis=1)
            return distances, self.labels[best]
        distances = _by_stand_ins(model, queries, self.rows, best, -true, decode)
        return np.maximum.accumulate(distances, axis=1), self.labels[best]

    def _true_nearest(
        self, space: Space, queries: np.ndarray, k: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the true distances of each query's best k, and their places among `labels`."""
        zeros, shape = np.arange(len(self.rows), len(self))[:k], (len(queries), min(k, len(self)))
        true, best = np.empty(shape, np.float32), np.empty(shape, np.int64)
        for at, (query, zero) in enumerate(zip(queries, _to_zero(space, queries), strict=True)):
            distances, places = self.floats.nearest(space, query, k)
            distances = np.append(distances, zero.repeat(len(zeros)))
            places = np.append(places, zeros)
            order = np.lexsort((self.labels[places], distances))[:k]
            true[at], best[at] = distances[order], places[order]
        return true, best

    def merged(
        self,
        model: Model,
        queries: np.ndarray,
        distances: np.ndarray,
        labels: np.ndarray,
        decode: bool,
        exact: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the results of a search among the other rows, with these where they belong."""
        k, step = labels.shape[1], 1 + DISTANCES_AT_ONCE // len(self)
        if len(queries) > step:
            parts = zip(
                *(raw_blocks(each, step) for each in (queries, distances, labels)), strict=True
            )
            near, ids = zip(
                *(self.merged(model, q, d, n, decode, exact) for q, d, n in parts), strict=True
            )
            return np.concatenate(near), np.concatenate(ids)
        open_queries = np.arange(len(queries))
        if exact or model.front.keeps_distances:
            rough, error = self.floats.estimates(model.space, queries)
            least = (rough - error).min(axis=1, initial=np.inf)
            if len(self.zeros):
                least = np.minimum(least, _to_zero(model.space, queries))
            if not len(open_queries := np.flatnonzero(least <= distances[:, -1])):
                return distances, labels
        own = self.nearest(model, queries[open_queries], k, decode, exact)
        near, ids = (
            np.hstack([distances[open_queries], own[0]]),
            np.hstack([labels[open_queries], own[1]]),
        )
        distances, labels = distances.copy(), labels.copy()
        distances[open_queries], labels[open_queries] = best_of(near, ids, k)
        return distances, labels


def _to_zero(space: Space, queries: np.ndarray) -> np.ndarray:
    """Return each query's distance from a row of zeros."""
    if space.metric == "l2":
        return np.vecdot(queries, queries)
    return np.full(len(queries), space.metric == "cosine", np.float32)


def _beyond_all(model: Model, queries: np.ndarray, decode: bool) -> np.ndarray:
    """Return a catalyzer's distance to the row that lies opposite each query in every way, as (nq, 1)."""
    distances = np.full((len(queries), 1), FARTHEST, np.float32)
    if not decode:
        return distances
    return model.blend(distances, distances / np.float32(model.dim * model.catalyzer.scale**2))


def _by_stand_ins(
    model: Model,
    queries: np.ndarray,
    rows: np.ndarray,
    best: np.ndarray,
    products: np.ndarray,
    decode: bool,
) -> np.ndarray:
    """Return a catalyzer's distances to rows of usual length with the same products as `rows[best]`.

    Such a stand-in lies between the query and the row's direction. Where none can have so large a
    product, the distance goes on below 0.
    """
    space, mapped = model.space, model.space.query(queries)
    outputs, standard = model.embed(mapped), model.standardized(mapped)
    cosines = products / np.maximum(lengths_of(queries) * space.max_norm, 1e-30)[:, None]
    lift = float(np.clip(model.catalyzer.mean[-1], 0, 1))  # as the training rows have it
    distances = np.empty(products.shape, np.float32)
    for rank in range(best.shape[1]):
        along = cosines[:, rank, None].clip(-1, 1).astype(np.float32)
        usual = unit_rows(rows[best[:, rank]]) * np.sqrt(1 - lift**2)
        usual = np.pad(usual, [(0, 0), (0, 1)], constant_values=lift)
        across = unit_rows(usual - mapped * np.einsum("qd,qd->q", usual, mapped)[:, None])
        stand_ins = (along * mapped + np.sqrt(1 - along**2) * across).astype(np.float32)
        own = np.square(model.embed(stand_ins) - outputs).sum(axis=1)
        if decode:
            own = model.blend(own, np.square(model.standardized(stand_ins) - standard).mean(axis=1))
        distances[:, rank] = own
    return np.where(cosines < 1, distances, np.maximum(1 - cosines, -NO_DISTANCE))
