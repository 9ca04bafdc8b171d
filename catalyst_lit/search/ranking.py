"""Ordering a shortlist again: with the decoder, or with the original vectors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.quantizers.matches import NO_DISTANCE, Matches
from catalyst_lit.search.model import Model
from catalyst_lit.search.store import Store
from catalyst_lit.vectors.arrays import as_floats, to_float32

# In squared distance. A vector at the border of two points may get either, with another batch.
ROUNDING_ALLOWANCE = 0.04
SEARCH_ALLOWANCE = 1.3  # a trellis may then find another path, whose error differs by such a factor


class Shortlist(NamedTuple):
    """(nq, m) arrays, nearest first. A label of -1 marks padding."""

    scores: np.ndarray
    distances: np.ndarray
    labels: np.ndarray
    rows: np.ndarray
    codes: np.ndarray  # (nq, m, code_size)

    @classmethod
    def of(cls, found: Matches, store: Store, width: int) -> Shortlist:
        rows = found.padded(found.rows, width, -1)
        codes = np.zeros((*rows.shape, store.codes.shape[1]), np.uint8)
        codes[rows >= 0] = store.codes[found.rows]
        return cls(
            found.padded(found.scores, width, -(2**62)),
            found.padded(found.distances, width, NO_DISTANCE),
            store.labels_of(rows),
            rows,
            codes,
        )


def best_of(
    distances: np.ndarray, labels: np.ndarray, k: int, *, ordered: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The k nearest of each row, ties by label, padded as Faiss does."""
    if not ordered:
        distances = np.where(labels == -1, NO_DISTANCE, distances).astype(np.float32)
        order = np.lexsort((labels, distances))
        distances, labels = (np.take_along_axis(a, order, axis=1) for a in (distances, labels))
    if labels.shape[1] >= k:
        return np.ascontiguousarray(distances[:, :k]), np.ascontiguousarray(labels[:, :k])
    missing = [(0, 0), (0, k - labels.shape[1])]
    return np.pad(distances, missing, constant_values=NO_DISTANCE), np.pad(
        labels, missing, constant_values=-1
    )


def by_decoder(model: Model, mapped_queries: np.ndarray, shortlist: Shortlist) -> np.ndarray:
    return model.blend(
        shortlist.distances, model.decoder_distances(mapped_queries, shortlist.codes)
    )


def by_originals(
    model: Model,
    queries: np.ndarray,
    shortlist: Shortlist,
    originals: np.ndarray,
    positions: np.ndarray,
) -> np.ndarray:
    """True distances; `positions`, (nq, m), are the shortlist's rows within `originals`."""
    found = shortlist.labels != -1
    _check_alignment(model, originals, positions[found][:16], shortlist.codes[found][:16])
    distances = np.zeros(found.shape, np.float32)
    for q, query in enumerate(queries):
        rows = to_float32(originals[positions[q, found[q]]], "a shortlist from rerank")
        distances[q, found[q]] = model.space.true_distances(query, rows)
    return distances


def _check_alignment(
    model: Model, originals: np.ndarray, positions: np.ndarray, codes: np.ndarray
) -> None:
    """Originals in another order would silently give wrong results: encode a few again."""
    rows = model.space.stored(as_floats(originals[positions], "rerank"))
    outputs = model.embed(rows)
    points = np.stack([model.quantizer.reconstruct(codes), model.quantizer.quantize(outputs)])
    stored, nearest = np.square(points - outputs).sum(axis=2)
    wrong = stored > SEARCH_ALLOWANCE * nearest + ROUNDING_ALLOWANCE
    # A refined code is not the nearest point, but it decodes about as well as a fresh one.
    if wrong.any() and model.decoder is not None:
        both = np.stack([codes, model.encode(rows, outputs)], axis=1)
        own, fresh = model.decoder_distances(rows, both).T
        wrong &= own > 1.15 * fresh + 0.03
    if wrong.any():
        raise CatalystError(
            "The vectors in rerank are not those that were added, or not in their order. "
            "Give the same rows, or say which id each one has with rerank_ids."
        )
