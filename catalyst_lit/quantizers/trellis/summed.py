"""SummedCode: heads, and a trellis code for what they leave."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError, real_number
from catalyst_lit.forking import cached_property
from catalyst_lit.quantizers import kernels
from catalyst_lit.quantizers.base import Judge
from catalyst_lit.quantizers.trellis import tables
from catalyst_lit.quantizers.trellis.code import ScoredCode, Trellis
from catalyst_lit.quantizers.trellis.heads import CoarseHead, CodebookHead, sums_of
from catalyst_lit.vectors.arrays import as_floats

UNUSUAL = 0.0005  # the share of points that may be shorter than the usual lengths, or longer


def usual_lengths(points: np.ndarray) -> list[float]:
    """Return the shortest and the longest usual length of the points, as a quantizer's `lengths` takes them."""
    usual = np.quantile(np.linalg.norm(points, axis=1), [UNUSUAL, 1 - UNUSUAL]).clip(1e-3)
    return [round(float(length), 4) for length in usual]


def measures_of(points: np.ndarray, rows: np.ndarray) -> tuple[list[float], float]:
    """Return the `lengths` and the `resolution` of a code that gives these points for these rows."""
    error = math.sqrt(np.square(points - rows).sum(axis=1).mean())
    return usual_lengths(points), max(float(f"{error:.3g}"), 1e-6)


def on_sphere(points: np.ndarray, lengths: tuple[float, float] | None) -> np.ndarray:
    """Scale points of the usual `lengths` to length 1, and others to less."""
    if lengths is None:
        return points
    squares = np.einsum("ij,ij->i", points, points, dtype=np.float64)[:, None]
    divisors = np.maximum(np.sqrt(squares), np.maximum(squares / lengths[1], lengths[0]))
    return (points / divisors).astype(np.float32)


class SummedCode(ScoredCode, registered=False):
    """A point is the sum of what each head picks and of a point of the trellis. `fit` makes one.

    A code is the trellis's code, then the numbers of its codewords, then the number of its cell.

    Args:
        heads: Centroids, Codewords, or both in that order. Each codes what the one before it leaves.
        trellis: it does not scale its points. With None, the codewords stand alone.
        lengths: the shortest and the longest usual length of a point. Such points are scaled to
            length 1, and others to less. With None, points are not scaled.
        resolution: the usual distance from a row to its point, if it was measured.
        bonuses: for each cell, what a search by inner product adds to its centroid's product.
    """

    kind = Trellis.kind

    def __init__(
        self,
        heads: Sequence[CodebookHead],
        trellis: Trellis | None,
        lengths: Any = None,
        resolution: float | None = None,
        bonuses: Any = None,
    ) -> None:
        self.heads, self.trellis, self.dim = list(heads), trellis, heads[0].codewords.shape[2]
        if trellis and (trellis.lengths or trellis.dim != self.dim):
            raise CatalystError("A head's trellis must be as wide as it, and not scale its points.")
        self.lengths = tables.checked_lengths(lengths, 2.0**-20)
        self._learned = {name: value for head in heads for name, value in head.settings().items()}
        self.centroids = self.cell_centres = self._learned.get("centres")
        self.cell_groups = self._learned.get("groups")
        self.codewords, self.emphasis = self._learned.get("words"), self._learned.get("emphasis")
        if resolution is not None or self.centroids is not None:
            self.resolution = real_number("resolution", resolution or 0.1, 1e-9, tables.MAX_POINT)
            self._learned["resolution"] = self.resolution
        if bonuses is not None:
            count = 0 if self.centroids is None else len(self.centroids)
            self.cell_bonuses = tables.checked_bonuses(count, bonuses)
            self._learned["bonuses"] = self.cell_bonuses
        self.bits = (trellis.bits if trellis else 0) + sum(head.bits for head in heads)
        self.code_size = (trellis.code_size if trellis else 0) + sum(head.size for head in heads)

    def measured_on(self, rows: np.ndarray, scaled: bool) -> SummedCode:
        """Return this code with the resolution and, if `scaled`, the usual lengths that `rows` have."""
        lengths, resolution = measures_of(self.quantize(rows), rows)
        return SummedCode(self.heads, self.trellis, lengths if scaled else None, resolution)

    def settings(self) -> dict[str, Any]:
        lengths = {"lengths": self.lengths and list(self.lengths)}
        return (self.trellis.settings() if self.trellis else {}) | lengths | self._learned

    @classmethod
    def from_settings(cls, dim: int, settings: Mapping[str, Any]) -> Any:
        rest = dict(settings)
        heads: list[CodebookHead] = []
        if "centres" in rest:
            heads.append(CoarseHead(rest.pop("centres"), dim, rest.pop("groups", None)))
        heads += [CodebookHead(rest.pop("words"), rest.pop("emphasis"))] if "words" in rest else []
        measured = rest.pop("lengths"), rest.pop("resolution", None), rest.pop("bonuses", None)
        return SummedCode(heads, Trellis.from_settings(dim, rest) if rest else None, *measured)

    @property
    def method(self) -> str:
        names = [head.name for head in self.heads] + ([self.kind] if self.trellis else [])
        return "+".join(filter(None, names))

    def facts(self) -> dict[str, Any]:
        """Return the facts. A head is such as "8 x 256": so many codebooks of so many codewords."""
        head = {} if self.codewords is None else {"head": "{} x {}".format(*self.codewords.shape)}
        return head | (self.trellis.facts() if self.trellis else {})

    def encode(self, y: Any) -> np.ndarray:
        return self._encode(as_floats(y, "y", self.dim), self.trellis)

    def best_of(self, tried: np.ndarray, judge: Judge) -> np.ndarray:
        """Give each candidate one quick search with the heads of a row's first, and return the one that `judge`
        picks.
        """
        codes = self._encode(tried.reshape(-1, self.dim), self._quick, tried.shape[1])
        return self._judged(codes, tried.shape, judge)

    @cached_property
    def _quick(self) -> Trellis | None:
        return self.trellis and self.trellis.with_settings(effort=[self.trellis.effort[0], 1])

    def _encode(self, y: np.ndarray, trellis: Trellis | None, sharing: int = 1) -> np.ndarray:
        """Encode rows. Each run of `sharing` rows gets the heads of its first, and differs in the last part."""
        parts = []
        for head in self.heads:
            step = sharing if trellis or head is not self.heads[-1] else 1
            chosen = head.choose(y[::step]).repeat(step, axis=0)
            y = y - sums_of(head.codewords, chosen)
            parts.append(head.to_bytes(chosen))
        return np.hstack(([trellis.encode(y)] if trellis else []) + parts[::-1])

    def _read(self, codes: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the trellis's codes, and what each head has chosen."""
        codes, chosen = self._checked_codes(codes), []
        for head in self.heads:
            chosen.append(head.from_bytes(codes[:, -head.size :]))
            codes = codes[:, : -head.size]
        return codes, chosen

    def reconstruct(self, codes: Any) -> np.ndarray:
        tails, chosen = self._read(codes)
        parts = [
            sums_of(head.codewords, each) for head, each in zip(self.heads, chosen, strict=True)
        ]
        parts += [self.trellis.reconstruct(tails)] if self.trellis else []
        return on_sphere(functools.reduce(np.add, parts), self.lengths)

    def split_cells(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        self._read(codes)  # it refuses a codeword that does not exist
        return super().split_cells(codes)

    def native_scanner(self, products: bool) -> Any:
        """Return the extension's scanner for these codes."""
        extension: Any = kernels.native()
        ring, unit = self.trellis.native_ring() if self.trellis else (None, 1.0)
        if self.codewords is None:
            return extension.residual_scanner(ring, unit, self.centroids, self.lengths, products)
        return extension.head_scanner(
            ring, unit, self.codewords, self.lengths, products, self.centroids
        )
