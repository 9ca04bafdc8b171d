"""A scan that works for any fixed quantizer: decode the codes and compare."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from catalyst_lit.quantizers.matches import Matches
from catalyst_lit.vectors.arrays import raw_blocks

# Entries are rounded to multiples of 1 / GRID. Squared distances between vectors shorter than 45
# are then whole numbers below 2^53, which float64 sums exactly and in any order.
GRID = 2.0**20
CODES_AT_ONCE, QUERIES_AT_ONCE = 16_384, 128

Hits = tuple[np.ndarray, np.ndarray]  # one query's squared distances on the grid, and rows


def _on_grid(vectors: np.ndarray) -> np.ndarray:
    return np.rint(vectors.astype(np.float64) * GRID)


def _distances(squared: np.ndarray) -> np.ndarray:
    return (squared / GRID**2).astype(np.float32)


def scan_by_decoding(
    reconstruct: Callable[[np.ndarray], np.ndarray],
    codes: np.ndarray,
    queries: np.ndarray,
    k: int | None,
    radius: float | None,
    labels: np.ndarray | None,
    spans: np.ndarray | None,
    products: bool = False,
) -> Matches:
    """Scan by decoding every code. The arguments are those of `FixedQuantizer.scan`.

    With `products`, the distance is minus twice the inner product.
    """
    queries = _on_grid(queries)
    nothing = np.empty(0), np.empty(0, np.int64)
    hits: list[Hits] = [nothing] * len(queries)

    def merged(earlier: Hits, squared: np.ndarray, rows: np.ndarray) -> Hits:
        wanted = np.ones(len(rows), bool)
        if radius is not None:
            wanted = _distances(squared) < np.float32(radius)
        if k is not None and k < len(rows):
            wanted &= squared <= np.partition(squared, k - 1)[k - 1]
        squared, rows = np.append(earlier[0], squared[wanted]), np.append(earlier[1], rows[wanted])
        order = np.lexsort((rows if labels is None else labels[rows], squared))[:k]
        return squared[order], rows[order]

    def compare(numbers: np.ndarray, all_rows: np.ndarray) -> None:
        for rows in filter(len, raw_blocks(all_rows, CODES_AT_ONCE)):
            points = _on_grid(reconstruct(codes[rows]))
            lengths = np.square(points).sum(axis=1)
            for some in raw_blocks(numbers, QUERIES_AT_ONCE):
                table = queries[some] @ (-2 * points.T)
                if not products:
                    table += lengths
                    table += np.square(queries[some]).sum(axis=1, keepdims=True)
                for number, squared in zip(some, table, strict=True):
                    hits[number] = merged(hits[number], squared, rows)

    if spans is None:
        compare(np.arange(len(queries)), np.arange(len(codes)))
    else:
        for number, ranges in enumerate(spans):
            compare(np.array([number]), np.concatenate([np.arange(*span) for span in ranges]))
    squared, rows = map(np.concatenate, zip(nothing, *hits, strict=True))
    limits = np.cumsum([0, *(len(found) for _, found in hits)])
    return Matches(limits, -squared.astype(np.int64), _distances(squared), rows)
