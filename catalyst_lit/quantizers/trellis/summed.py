"""What codes share whose point is a sum: of something learned, and of a trellis's point."""

from __future__ import annotations

from typing import Any

import numpy as np

from catalyst_lit.quantizers.base import FixedQuantizer
from catalyst_lit.quantizers.matches import Matches
from catalyst_lit.quantizers.scanning import GRID, scan_by_decoding
from catalyst_lit.quantizers.trellis.code import Trellis

UNUSUAL = 0.0005  # the share of points that may be shorter than the usual lengths, or longer


def usual_lengths(points: np.ndarray) -> list[float]:
    """The shortest and the longest, as a quantizer's `lengths` takes them."""
    usual = np.quantile(np.linalg.norm(points, axis=1), [UNUSUAL, 1 - UNUSUAL]).clip(1e-3)
    return [round(float(length), 4) for length in usual]


class SummedCode(FixedQuantizer, registered=False):
    """Points of the usual `lengths` are scaled to length 1, and others to less. With None, none is."""

    kind = Trellis.kind
    lengths: tuple[float, float] | None

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        if self.lengths is None:
            return points
        squares = np.einsum("ij,ij->i", points, points, dtype=np.float64)[:, None]
        shortest, longest = self.lengths
        divisors = np.maximum(np.sqrt(squares), np.maximum(squares / longest, shortest))
        return (points / divisors).astype(np.float32)

    def scan(self, codes: Any, queries: np.ndarray, **options: Any) -> Matches:
        """By decoding. With `lengths`, every point counts as one of length 1."""
        options.pop("cache", None)
        offsets = np.einsum("ij,ij->i", queries, queries, dtype=np.float64) + bool(self.lengths)
        return self.scan_as(codes, queries, offsets, np.full(len(queries), 2.0), **options)

    def scan_as(
        self, codes: Any, queries: np.ndarray, offsets: np.ndarray, slopes: np.ndarray, *,
        products: bool = False, k: int | None = None, radius: float | None = None,
        labels: np.ndarray | None = None, spans: np.ndarray | None = None,
    ) -> Matches:  # fmt: skip
        """As `Trellis.scan_as`, by decoding. An Index has a faster scan in the extension."""
        only_products = products or bool(self.lengths)
        limits, scores, _, rows = scan_by_decoding(
            self.reconstruct, codes, queries, k, None, labels, spans, products=only_products
        )
        counts, exact = np.diff(limits), scores / (2 * GRID**2)
        if not only_products:
            exact += (np.einsum("ij,ij->i", queries, queries, dtype=np.float64) / 2).repeat(counts)
        distances = offsets.repeat(counts) - slopes.repeat(counts) * exact
        distances = (distances if products else np.maximum(distances, 0)).astype(np.float32)
        return Matches(limits, scores, distances, rows).below(radius)
