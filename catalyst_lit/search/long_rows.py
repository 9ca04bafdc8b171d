"""Rows that no code can stand for. An index keeps them beside their codes, which no search scans.

Under "ip" they are far longer than the rest, and the best for many queries. Under "l2" they lie far
out. And a row of zeros has no direction, and often lies where no training row does, so its
code would put it near other rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from catalyst_lit.forking import cached_property
from catalyst_lit.model.space import Space, lengths_of
from catalyst_lit.model.unusual import MOST_KEPT, TOO_LONG
from catalyst_lit.quantizers.matches import NO_DISTANCE
from catalyst_lit.search.model import Model
from catalyst_lit.search.ranking import best_of
from catalyst_lit.search.store import Store
from catalyst_lit.vectors.arrays import as_floats, blocks, raw_blocks, unit_rows

REACH = "reach"  # in a model's report: how far from its mean a row may lie, under "l2"
FARTHEST = 4.0  # of a catalyzer's distances
DISTANCES_AT_ONCE = 1 << 22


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
    """True for the rows of zeros, where the model can give their true distance."""
    if model.space.metric == "cosine" or model.front.keeps_distances:
        return lengths_of(rows) == 0
    return np.zeros(len(rows), bool)


@dataclass(frozen=True, eq=False)
class LongRows:
    labels: np.ndarray  # int64: those of `rows`, and then those of the rows of zeros, rising
    rows: np.ndarray  # float32, as the user gave them

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def zeros(self) -> np.ndarray:
        return self.labels[len(self.rows) :]

    @classmethod
    def found_in(cls, model: Model, vectors: np.ndarray) -> tuple[LongRows | None, int]:
        """Their labels are their numbers among `vectors`. Also how many more there were than it keeps."""
        each = [(_excess(model, rows), _exact_zeros(model, rows)) for rows in blocks(vectors)]
        excess, zeros = each[0] if len(each) == 1 else map(np.concatenate, zip(*each, strict=True))
        if not (excess.max(initial=0) > 1 or zeros.any()):
            return None, 0
        found = np.flatnonzero(excess > 1)
        kept = found[_largest(excess[found])]
        labels = np.concatenate([kept, np.flatnonzero(zeros)])
        return cls(labels, as_floats(vectors[kept], "vectors")), len(found) - len(kept)

    @classmethod
    def combined(cls, model: Model | None, *parts: LongRows | None) -> LongRows | None:
        if not (given := [part for part in parts if part]):
            return None
        rows = np.concatenate([part.rows for part in given])
        labels = np.concatenate([part.labels[: len(part.rows)] for part in given])
        zeros = np.sort(np.concatenate([part.zeros for part in given]), kind="stable")
        kept: np.ndarray | slice = slice(None)
        if len(rows) > MOST_KEPT:
            kept = _largest(_excess(model, rows) if model else lengths_of(rows))
        return cls(np.concatenate([labels[kept], zeros]), rows[kept])

    @classmethod
    def among(cls, space: Space, vectors: np.ndarray) -> LongRows | None:
        """`found_in` for a program that has no model: only those that are too long under "ip"."""
        lengths = lengths_of(vectors) * (space.metric == "ip")
        found = np.flatnonzero(lengths > TOO_LONG * space.max_norm)
        kept = found[_largest(lengths[found])]
        return cls(kept, as_floats(vectors[kept], "vectors")) if len(kept) else None

    @classmethod
    def joined(cls, *parts: LongRows | None) -> LongRows | None:
        """`combined` for a program that has no model: it keeps the longest."""
        return cls.combined(None, *parts)

    def only(self, kept: np.ndarray) -> LongRows | None:
        if kept.all():
            return self
        return (
            LongRows(self.labels[kept], self.rows[kept[: len(self.rows)]]) if kept.any() else None
        )

    @cached_property
    def store(self) -> Store:
        """For a filter, which tests the labels of a Store."""
        return Store(np.empty((len(self), 0), np.uint8), self.labels)

    def nearest(
        self, model: Model, queries: np.ndarray, k: int, decode: bool, exact: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """(distances, labels) of the best k, on the scale of the model's search or else `exact`."""
        true, labels = self._true_distances(model, queries, k)
        best = np.lexsort((np.broadcast_to(labels, true.shape), true))[:, :k]
        true = np.take_along_axis(true, best, axis=1)
        if exact or model.front.keeps_distances:
            return true, labels[best]
        if model.space.metric == "cosine":  # it has only zeros
            return _beyond_all(model, queries, decode).repeat(best.shape[1], axis=1), labels[best]
        distances = _by_stand_ins(model, queries, self.rows, best, -true, decode)
        return np.maximum.accumulate(distances, axis=1), labels[best]

    def _true_distances(
        self, model: Model, queries: np.ndarray, k: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """To each of `rows` and to the first k zeros, and their labels. Equal rows get equal ones."""
        count, metric = len(self.rows), model.space.metric
        labels = self.labels[: count + k]
        true = np.empty((len(queries), len(labels)), np.float32)
        if metric == "l2":
            for own, query in zip(true, queries, strict=True):
                gaps = self.rows - query
                own[:count], own[count:] = np.vecdot(gaps, gaps), query @ query
        else:
            true[:, :count] = -np.einsum("qd,nd->qn", queries, self.rows)
            true[:, count:] = metric == "cosine"
        return true, labels

    def merged(
        self, model: Model, queries: np.ndarray, distances: np.ndarray, labels: np.ndarray,
        decode: bool, exact: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
        """The results of a search among the other rows, with these where they belong."""
        k, step = labels.shape[1], 1 + DISTANCES_AT_ONCE // len(self)
        if len(queries) > step:
            parts = zip(
                *(raw_blocks(each, step) for each in (queries, distances, labels)), strict=True
            )
            near, ids = zip(
                *(self.merged(model, q, d, n, decode, exact) for q, d, n in parts), strict=True
            )
            return np.concatenate(near), np.concatenate(ids)
        is_true = exact or model.front.keeps_distances
        if is_true and (self._true_distances(model, queries, 1)[0] > distances[:, -1:]).all():
            return distances, labels
        own = self.nearest(model, queries, k, decode, exact)
        return best_of(np.hstack([distances, own[0]]), np.hstack([labels, own[1]]), k)


def _largest(values: np.ndarray) -> np.ndarray:
    return np.sort((-values).argsort(kind="stable")[:MOST_KEPT])


def _beyond_all(model: Model, queries: np.ndarray, decode: bool) -> np.ndarray:
    """(nq, 1): a catalyzer's distance to the row that lies opposite each query in every way."""
    distances = np.full((len(queries), 1), FARTHEST, np.float32)
    if not decode:
        return distances
    return model.blend(distances, distances / np.float32(model.dim * model.catalyzer.scale**2))


def _by_stand_ins(
    model: Model, queries: np.ndarray, rows: np.ndarray, best: np.ndarray, products: np.ndarray,
    decode: bool,
) -> np.ndarray:  # fmt: skip
    """A catalyzer's distances to rows of usual length with the same products as `rows[best]`.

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
