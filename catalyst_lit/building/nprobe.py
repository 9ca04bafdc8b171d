"""Measuring how many cells a search among codes of one stage should probe by default."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from catalyst_lit.building.choosing import index_of
from catalyst_lit.errors import without_warnings
from catalyst_lit.evaluation.recall import TOP, RetrievalSet
from catalyst_lit.search.cells import NPROBE, least_nprobe
from catalyst_lit.search.kinds import kind_of
from catalyst_lit.search.model import Model
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import sample

KEPT = 0.97  # of the overlap that all cells give
ROWS, ROWS_PER_CELL, QUERIES, GROWTH = 50_000, 32, 500, 1.25


def with_nprobe(model: Model, data: TrainingData) -> Model:
    """Record in the model's report the first nprobe, from `least_nprobe` on, that loses hardly any overlap."""
    if kind_of(model).default_recall or not (cells := len(model.cells or ())):
        return model
    wanted = max(ROWS, ROWS_PER_CELL * cells)
    pieces = [data.validation.base, sample(data.rows, wanted)]
    if data.spare is not None and (lacking := wanted - len(data.rows)) > 0:
        pieces.append(sample(data.spare, lacking))
    task = RetrievalSet.of(np.vstack(pieces), data.validation.queries[:QUERIES])
    with without_warnings():
        index = index_of(replace(model, decoder=None, refinement=0.0), task)

    def overlap(nprobe: int) -> float:
        found = index.search(task.queries[:, : model.dim], TOP, nprobe=nprobe)[1]
        return float(task.overlaps(found).mean())

    nprobe, enough = least_nprobe(cells), KEPT * overlap(cells)
    while nprobe < cells and overlap(nprobe) < enough:
        nprobe = min(cells, math.ceil(GROWTH * nprobe))
    return replace(model, report=model.report | {NPROBE: nprobe})
