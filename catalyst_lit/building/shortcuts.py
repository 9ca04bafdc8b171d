"""Choosing, on validation, the shortcuts that a model's searches may take."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from catalyst_lit.building.choosing import shortlists
from catalyst_lit.evaluation.recall import RetrievalSet
from catalyst_lit.search.model import Model, Shortcuts
from catalyst_lit.search.ranking import best_of, decoded_counts
from catalyst_lit.vectors.arrays import map_blocks

# A network runs in integers if that adds at most this share to the error that the code has anyway.
# Recall itself moves by more than that from one set of queries to the next, so it cannot tell.
ADDED_ERROR = 0.02
EARLY_STOPS = (1.0, 0.95, 0.9, 0.85, 0.8, 0.7, 0.5)
SAME_RESULTS = 0.99  # an early stop must leave this share of the best one, and of the best ten
ROWS = 2000


def _adds_little(rough: np.ndarray, exact: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.square(rough - exact).sum() <= ADDED_ERROR * np.square(other - exact).sum())


def _early_stop(model: Model, codes: np.ndarray, queries: np.ndarray) -> float:
    plain, decoded, ids = shortlists(model, codes, queries)
    blended = model.blend(plain, decoded)

    def kept(k: int, early_stop: float) -> float:
        places = best_of(blended, np.broadcast_to(np.arange(ids.shape[1]), ids.shape), k)[1]
        return float((places < decoded_counts(plain, blended, k, early_stop)[:, None]).mean())

    good = (stop for stop in EARLY_STOPS if min(kept(1, stop), kept(10, stop)) >= SAME_RESULTS)
    return next(good, 0.0)


def with_shortcuts(model: Model, task: RetrievalSet) -> Model:
    rough, rows = replace(model, shortcuts=Shortcuts(True, True)), task.base[:ROWS]
    outputs = model.embed(rows)
    catalyzer = _adds_little(rough.embed_queries(rows), outputs, model.quantizer.quantize(outputs))
    if model.decoder is None:
        return replace(model, shortcuts=Shortcuts(catalyzer))
    codes = map_blocks(model.encode, task.base)
    points = model.quantizer.reconstruct(codes[:ROWS])
    decoder = _adds_little(rough.decoded(points), model.decoded(points), model.standardized(rows))
    early_stop = _early_stop(model, codes, task.queries)
    return replace(model, shortcuts=Shortcuts(catalyzer, decoder, early_stop))
