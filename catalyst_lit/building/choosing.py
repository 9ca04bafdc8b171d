"""Choosing among models by their top-10 overlap on validation."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from catalyst_lit.console import verbosity
from catalyst_lit.evaluation.recall import TOP, RetrievalSet
from catalyst_lit.search.codes import nearest_codes
from catalyst_lit.search.index import Index
from catalyst_lit.search.model import SHORTLIST, Model


def index_of(model: Model, task: RetrievalSet) -> Index:
    """It holds the base of `task`, which the model's space has mapped."""
    index = Index(model)
    with verbosity(False):
        index.add(model.space.original(task.base))
    return index


def shortlists(
    model: Model, codes: np.ndarray, queries: np.ndarray, width: int = SHORTLIST
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For mapped queries: the best codes' distances, their decoder's distances and their numbers."""
    distances, ids, _ = nearest_codes(model, queries[:, : model.dim], codes, min(width, len(codes)))
    return distances, model.decoder_distances(queries, codes[ids]), ids


class Scored(NamedTuple):
    model: Model
    overlaps: np.ndarray  # for each query

    @classmethod
    def of(cls, model: Model, task: RetrievalSet) -> Scored:
        every_cell = len(model.cells or ()) or None
        found = index_of(model, task).search(task.queries[:, : model.dim], TOP, nprobe=every_cell)
        return cls(model, task.overlaps(found[1]))

    @property
    def overlap(self) -> float:
        return float(self.overlaps.mean())

    def beats(self, other: Scored, errors: float = 1.0) -> bool:
        """By more than so many standard errors of the difference."""
        gains = self.overlaps - other.overlaps
        return bool(gains.mean() > errors * gains.std() / math.sqrt(max(1, len(gains) - 1)))


def best_model(models: Iterable[Model], task: RetrievalSet, best: Scored | None = None) -> Scored:
    """An earlier one stays unless a later one gains more than chance would."""
    for model in models:
        scored = Scored.of(model, task)
        best = scored if best is None or scored.beats(best) else best
    assert best is not None
    return best
