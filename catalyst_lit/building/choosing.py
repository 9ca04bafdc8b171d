"""Choosing among models by how many neighbours they find on validation."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from catalyst_lit.console import verbosity
from catalyst_lit.evaluation.recall import NEAREST_FEW, TOP, RetrievalSet, close_overlaps
from catalyst_lit.model.space import Space
from catalyst_lit.search.codes import nearest_codes
from catalyst_lit.search.index import Index
from catalyst_lit.search.model import SHORTLIST, Model


@dataclass(frozen=True)
class CloseSet(RetrievalSet):
    """A validation set whose `overlaps` are the mean of the top-1, top-2 and top-3 overlaps.

    Its base is a small share of an index's rows, so its few nearest are as near as the index's ten.
    Its ten nearest would favour the methods that are good at far rows.
    """

    own_rows: int = 0  # the first so many queries are the base's first rows

    @classmethod
    def around(cls, task: RetrievalSet, space: Space, own_rows: int) -> CloseSet:
        """Make a judge whose queries include some of the base's own rows, which lessens chance."""
        own = space.query(space.original(task.base[:own_rows])) if own_rows else task.queries[:0]
        more = RetrievalSet.of(task.base, np.vstack([own, task.queries]))
        return cls(more.base, more.queries, more.truth, more.nearest, len(own))

    def overlaps(self, found: np.ndarray, results: int = NEAREST_FEW) -> np.ndarray:
        numbers = np.arange(len(found))[:, None]
        found, true = (
            np.take_along_axis(x, ((x == numbers) & (x < self.own_rows)).argsort(1, "stable"), 1)
            for x in (found, self.true_rows)
        )
        return close_overlaps(found, true, results)


def index_of(model: Model, task: RetrievalSet) -> Index:
    """Return an index of the base of `task`, which the model's space has mapped."""
    index = Index(model)
    with verbosity(False):
        index.add(model.space.original(task.base))
    return index


def shortlists(
    model: Model, codes: np.ndarray, queries: np.ndarray, dim: int = SHORTLIST
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the distances, the decoder's distances and the numbers of each mapped query's best codes."""
    distances, ids, _ = nearest_codes(model, queries[:, : model.dim], codes, min(dim, len(codes)))
    return distances, model.decoder_distances(queries, codes[ids]), ids


class Scored(NamedTuple):
    model: Model
    overlaps: np.ndarray  # for each query

    @classmethod
    def of(cls, model: Model, task: RetrievalSet) -> Scored:
        every_cell = len(model.cells or ()) or None
        found = index_of(model, task).search(task.queries[:, : model.dim], TOP, nprobe=every_cell)
        return cls(model, task.scores(found[1]))

    @property
    def overlap(self) -> float:
        return float(self.overlaps.mean())

    def beats(self, other: Scored, errors: float = 1.0) -> bool:
        """Tell whether this score leads `other` by more than so many standard errors of the difference."""
        gains = self.overlaps - other.overlaps
        return bool(gains.mean() > errors * gains.std() / math.sqrt(max(1, len(gains) - 1)))


def best_model(models: Iterable[Model], task: RetrievalSet, best: Scored | None = None) -> Scored:
    """Return the best of the models. A later one must gain more than chance would."""
    for model in models:
        scored = Scored.of(model, task)
        best = scored if best is None or scored.beats(best) else best
    assert best is not None
    return best
