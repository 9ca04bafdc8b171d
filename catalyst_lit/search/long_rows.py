"""Under "ip", rows far longer than the rest. No code can hold them, yet they are the best for
many queries. So `fit` leaves them out, and an index keeps them as floats beside their codes."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from catalyst_lit.forking import cached_property
from catalyst_lit.model.space import Space, lengths_of
from catalyst_lit.quantizers.matches import NO_DISTANCE
from catalyst_lit.search.model import Model
from catalyst_lit.search.ranking import best_of
from catalyst_lit.search.store import Store
from catalyst_lit.vectors.arrays import as_floats, unit_rows

MOST_KEPT = 1024  # each costs a query one product
# `fit` leaves out rows over so many times as long as this share of all rows.
OUTLYING, USUAL_SHARE = 2.0, 0.99
TOO_LONG = 1.25  # times `Space.max_norm`; up to there a code still serves


def usual_space(vectors: np.ndarray, metric: str) -> Space:
    """The space of all rows but the few that an index will keep as floats."""
    if metric != "ip":
        return Space(metric)
    lengths = np.sort(lengths_of(vectors))
    usual = lengths[max(int(USUAL_SHARE * (len(lengths) - 1)), len(lengths) - 1 - MOST_KEPT // 2)]
    return Space(metric, float(lengths[lengths <= OUTLYING * usual][-1] or lengths[-1]) or 1.0)


def _are_long(space: Space, lengths: np.ndarray) -> np.ndarray:
    return lengths > TOO_LONG * space.max_norm


def without_long(rows: np.ndarray, space: Space) -> np.ndarray:
    if space.metric == "ip" and (long := _are_long(space, lengths_of(rows))).any():
        return rows[~long]
    return rows


@dataclass(frozen=True, eq=False)
class LongRows:
    labels: np.ndarray  # int64
    rows: np.ndarray  # float32, as the user gave them

    def __len__(self) -> int:
        return len(self.labels)

    @classmethod
    def among(cls, space: Space, vectors: np.ndarray) -> LongRows | None:
        """Their labels are their numbers among `vectors`."""
        if space.metric != "ip":
            return None
        lengths = lengths_of(vectors)
        if not len(found := np.flatnonzero(_are_long(space, lengths))):
            return None
        kept = found[_longest(lengths[found])]
        return cls(kept, as_floats(vectors[kept], "vectors"))

    @classmethod
    def joined(cls, *parts: LongRows | None) -> LongRows | None:
        if len(given := [part for part in parts if part]) < 2:
            return next(iter(given), None)
        rows = np.concatenate([part.rows for part in given])
        kept = _longest(lengths_of(rows))
        return cls(np.concatenate([part.labels for part in given])[kept], rows[kept])

    def only(self, kept: np.ndarray) -> LongRows | None:
        if kept.all():
            return self
        return LongRows(self.labels[kept], self.rows[kept]) if kept.any() else None

    @cached_property
    def store(self) -> Store:
        """For a filter, which tests the labels of a Store."""
        return Store(np.empty((len(self), 0), np.uint8), self.labels)

    def nearest(
        self, model: Model, queries: np.ndarray, k: int, decode: bool, exact: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """(distances, labels) of the best k, on the scale of the model's search or else `exact`."""
        products = np.einsum("qd,nd->qn", queries, self.rows)  # the same for equal rows
        best = np.lexsort((np.broadcast_to(self.labels, products.shape), -products))[:, :k]
        products = np.take_along_axis(products, best, axis=1)
        if exact or model.by_products:
            return -products, self.labels[best]
        distances = _by_stand_ins(model, queries, self.rows, best, products, decode)
        return np.maximum.accumulate(distances, axis=1), self.labels[best]

    def merged(
        self, model: Model, queries: np.ndarray, distances: np.ndarray, labels: np.ndarray,
        decode: bool, exact: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
        """A search's results, with these rows where they belong and not where their codes did."""
        k, coded = labels.shape[1], np.where(np.isin(labels, self.labels), -1, labels)
        own = self.nearest(model, queries, k, decode, exact)
        return best_of(np.hstack([distances, own[0]]), np.hstack([coded, own[1]]), k)


def _longest(lengths: np.ndarray) -> np.ndarray:
    if len(lengths) > MOST_KEPT:
        warnings.warn(
            f"Over {MOST_KEPT} vectors are far longer than those that the index was fitted to, and "
            "only the longest will be found reliably. Fit it again, on rows like these.",
            stacklevel=2,
        )
    return np.sort((-lengths).argsort(kind="stable")[:MOST_KEPT])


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
