"""How evenly vectors are spread: neighbour distances, their overlap, angles and range search."""

from __future__ import annotations

import numpy as np

from catalyst_lit.evaluation.recall import RetrievalSet
from catalyst_lit.quantizers.base import FixedQuantizer
from catalyst_lit.vectors.arrays import blocks, map_blocks

MAX_QUERIES = 1000
RECALL_LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95])


def _squared_distances(queries: np.ndarray, rows: np.ndarray) -> np.ndarray:
    centre = queries.mean(axis=0)
    queries, rows = queries - centre, rows - centre
    squared = queries @ (-2 * rows.T)
    squared += np.square(rows).sum(axis=1)
    squared += np.square(queries).sum(axis=1)[:, None]
    return np.maximum(squared, 0, out=squared)


def neighbour_distances(
    queries: np.ndarray, base: np.ndarray, far: int = 100
) -> tuple[np.ndarray, np.ndarray]:
    """Return each query's distance to its nearest row and to its `far`-th (or the last, if fewer)."""
    queries, far = queries[:MAX_QUERIES], min(far, len(base))
    best = np.full((len(queries), far), np.inf, np.float32)
    for block in blocks(base, rows=8192):
        best = np.partition(np.hstack([best, _squared_distances(queries, block)]), far - 1)[:, :far]
    return np.sqrt(best.min(axis=1)), np.sqrt(best.max(axis=1))


def overlap(near: np.ndarray, far: np.ndarray) -> float:
    """Return the chance that one query's `near` distance exceeds another query's `far` distance."""
    pairs = np.searchsorted(np.sort(far), near).sum() - (near > far).sum()
    return float(pairs / max(1, len(near) * (len(near) - 1)))


def plane_angles(rows: np.ndarray, seed: int) -> np.ndarray:
    """Return the rows' angles within a random plane through the origin."""
    plane = np.linalg.qr(np.random.default_rng(seed).standard_normal((rows.shape[1], 2)))[0]
    projected = rows @ plane
    return np.arctan2(projected[:, -1], projected[:, 0])


def _radii(true_squared: np.ndarray) -> np.ndarray:
    """Return the squared radii that just reach each of RECALL_LEVELS."""
    return np.quantile(true_squared, RECALL_LEVELS, method="inverted_cdf") * (1 + 1e-5) + 1e-12


def range_curve(task: RetrievalSet) -> np.ndarray:
    """Mean results a query at each of RECALL_LEVELS, for exact range search with one radius."""
    task = task.smaller(MAX_QUERIES)
    radii = _radii(np.square(task.base[task.truth] - task.queries).sum(axis=1))
    counts = np.zeros(len(radii))
    for block in blocks(task.base, rows=8192):
        squared = _squared_distances(task.queries, block)
        counts += np.searchsorted(np.sort(squared[squared < radii[-1]]), radii)
    return counts / len(task.queries)


def quantized_range_curve(task: RetrievalSet, quantizer: FixedQuantizer) -> np.ndarray:
    """Measure the range-search curve through the quantizer's own range search, for a set in output space."""
    task, codes = task.smaller(MAX_QUERIES), map_blocks(quantizer.encode, task.base)
    radii = _radii(np.square(quantizer.reconstruct(codes[task.truth]) - task.queries).sum(axis=1))
    counts = np.zeros(len(radii))
    for queries in blocks(task.queries, rows=max(1, (1 << 24) // len(codes))):
        counts += np.searchsorted(
            np.sort(quantizer.range_search(codes, queries, radii[-1])[1]), radii
        )
    return counts / len(task.queries)
