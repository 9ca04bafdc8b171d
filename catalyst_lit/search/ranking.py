"""Ordering a shortlist again, with the decoder."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from catalyst_lit.quantizers.matches import NO_DISTANCE, Matches
from catalyst_lit.search.model import Model
from catalyst_lit.search.store import Store

NO_SCORE = -(2**62)
LEAST_DECODED, DECODED_TOGETHER = 8, 4  # as in native/engine.cpp


class Shortlist(NamedTuple):
    """A scan's candidates, as (nq, m) arrays, nearest first. A label of -1 marks padding."""

    scores: np.ndarray
    distances: np.ndarray
    labels: np.ndarray
    rows: np.ndarray
    codes: np.ndarray  # (nq, m, code_size)

    @classmethod
    def of(cls, found: Matches, store: Store, n_candidates: int) -> Shortlist:
        rows = found.padded(found.rows, n_candidates, -1)
        codes = np.zeros((*rows.shape, store.codes.shape[1]), np.uint8)
        codes[rows >= 0] = store.codes[found.rows]
        return cls(
            found.padded(found.scores, n_candidates, NO_SCORE),
            found.padded(found.distances, n_candidates, NO_DISTANCE),
            store.labels_of(rows),
            rows,
            codes,
        )

    @classmethod
    def empty(cls, count: int, n_candidates: int, code_size: int) -> Shortlist:
        padding = (np.full((count, n_candidates), fill) for fill in (NO_SCORE, NO_DISTANCE, -1, -1))
        return cls._make([*padding, np.zeros((count, n_candidates, code_size), np.uint8)])

    def after(self, rows: int) -> Shortlist:
        """Shift the rows' numbers, for a segment that follows so many rows."""
        return self._replace(rows=np.where(self.rows < 0, -1, self.rows + rows))

    @classmethod
    def merged(cls, lists: list[Shortlist], n_candidates: int) -> Shortlist:
        """Merge several shortlists by their exact scores."""
        joined = cls(*(np.concatenate(arrays, axis=1) for arrays in zip(*lists, strict=True)))
        order = np.lexsort((joined.labels, ~joined.scores, joined.labels == -1))[:, :n_candidates]
        return cls(*(array[np.arange(len(order))[:, None], order] for array in joined))


def best_of(
    distances: np.ndarray, labels: np.ndarray, k: int, *, ordered: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the k nearest of each row, ties by label, padded as Faiss does."""
    if not ordered:
        distances = np.where(labels == -1, NO_DISTANCE, distances).astype(np.float32, copy=False)
        order = np.lexsort((labels, distances))[:, :k]
        if len(order) > 1:
            order += np.arange(len(order))[:, None] * labels.shape[1]
        distances, labels = distances.take(order), labels.take(order)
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


def decoded_counts(plain: np.ndarray, blended: np.ndarray, k: int, early_stop: float) -> np.ndarray:
    """Return how far down each shortlist a search decodes. Both distances are (nq, m), in its order.

    The decoder turns a code's plain distance into a blended one. The smallest ratio of the two so
    far, times a margin, is the best that is expected of the codes to come. The search stops once
    the next code would be beyond the k-th result even so. The margin is `early_stop` at first, and
    nears 1 as more ratios are known.
    """
    counts = np.full(len(plain), plain.shape[1])
    first = -(-max(k, LEAST_DECODED) // DECODED_TOGETHER) * DECODED_TOGETHER
    with np.errstate(over="ignore", invalid="ignore"):
        ratios = np.minimum.accumulate(blended / np.maximum(plain, np.float32(1e-30)), axis=1)
        for done in reversed(range(first, plain.shape[1], DECODED_TOGETHER)):
            last = np.partition(blended[:, :done], k - 1, axis=1)[:, k - 1]
            margin = early_stop ** (LEAST_DECODED / done)
            counts[plain[:, done] * ratios[:, done - 1] * margin > last] = done
    return counts


def reranked(
    model: Model, mapped_queries: np.ndarray, shortlist: Shortlist, k: int, early_stop: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best k by the decoder. It decodes all, but gives what the extension's search gives."""
    blended, labels = by_decoder(model, mapped_queries, shortlist), shortlist.labels
    if early_stop:
        counts = decoded_counts(shortlist.distances, blended, k, early_stop)
        labels = np.where(np.arange(labels.shape[1]) < counts[:, None], labels, -1)
    return best_of(blended, labels, k)
