"""ResidualTrellis: the centre of a cell, plus a trellis code for what the centre leaves."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from catalyst_lit.errors import CatalystError, real_number
from catalyst_lit.quantizers.base import Judge, NotApplicable
from catalyst_lit.quantizers.planes import Planes
from catalyst_lit.quantizers.trellis import tables
from catalyst_lit.quantizers.trellis.code import Trellis
from catalyst_lit.quantizers.trellis.summed import SummedCode, usual_lengths
from catalyst_lit.vectors.arrays import as_floats, raw_blocks

CELL_TYPE = np.dtype("<u4")
# Rows find their cell on a grid this fine. For rows up to length 2, float32 then sums the products
# exactly, so a row's cell does not depend on the batch or on the library that multiplies.
CELL_GRID = 2.0**11


def nearest_centres(centres: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The number of each row's nearest centre."""
    grid = np.rint(centres * np.float32(CELL_GRID))
    halves, found = np.square(grid).sum(axis=1) / 2, []
    for part in raw_blocks(rows, 1 + (1 << 18) // len(centres)):
        scores = np.rint(part * np.float32(CELL_GRID)) @ grid.T
        scores -= halves
        found.append(scores.argmax(axis=1))
    return np.concatenate(found)


def fair_residuals(centres: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For the rows that the centres are the means of: each as if it had been left out of its mean.

    Their plain residuals are smaller than those of new rows.
    """
    cells = nearest_centres(centres, rows)
    sizes = np.bincount(cells)[cells, None].astype(np.float32)
    return (rows - centres[cells]) * (sizes / np.maximum(sizes - 1, 1))


class ResidualTrellis(SummedCode, registered=False):
    """A point is a centre plus a point of `trellis`. Make one with `fit(cells=n)`.

    A code here is the trellis's code, then the number of the cell in 4 bytes. An index keeps its
    codes grouped by cell, so it stores only the first part: `split` and `join` convert.

    Args:
        trellis: for the residuals. It does not scale its points.
        centres: (cells, dim).
        lengths: the shortest and the longest usual length of a point. Such points are scaled to
            length 1, and others to less. With None, points are not scaled.
        resolution: the usual distance from a row to its point.
    """

    refines_rough_outputs = decoder_learns_refined = True

    def __init__(
        self, trellis: Trellis, centres: Any, lengths: Any = None, resolution: float = 0.1
    ) -> None:
        if trellis.lengths:
            raise CatalystError("The trellis of residuals must not scale its points.")
        self.trellis, self.dim, self.bits = trellis, trellis.dim, trellis.bits
        self.centres = tables.checked_centres(self.dim, centres)
        self.lengths = tables.checked_lengths(lengths, 2.0**-20)
        self.code_size = trellis.code_size + CELL_TYPE.itemsize
        self.resolution = real_number("resolution", resolution, 1e-9, tables.MAX_POINT)

    @classmethod
    def for_bits(cls, dim: int, bits: int) -> Self:
        raise NotApplicable("The cells of residual codes come from data. Use fit(cells=n).")

    @classmethod
    def around(cls, trellis: Trellis, centres: np.ndarray, rows: np.ndarray, scaled: bool) -> Self:
        """With the resolution and, if `scaled`, the usual lengths that `rows` have."""
        points = cls(trellis, centres).quantize(rows)
        error = math.sqrt(np.square(points - rows).sum(axis=1).mean())
        lengths = usual_lengths(points) if scaled else None
        return cls(trellis, centres, lengths, max(float(f"{error:.3g}"), 1e-6))

    def settings(self) -> dict[str, Any]:
        return self.trellis.settings() | {
            "centres": self.centres,
            "lengths": self.lengths and list(self.lengths),
            "resolution": self.resolution,
        }

    @classmethod
    def from_settings(cls, dim: int, settings: Mapping[str, Any]) -> Self:
        own = {name: settings[name] for name in ("centres", "lengths", "resolution")}
        rest = {name: value for name, value in settings.items() if name not in own}
        return cls(Trellis.from_settings(dim, rest), **own)

    def facts(self) -> dict[str, Any]:
        return self.trellis.facts()

    def split(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The trellis's codes, and their cells."""
        size = self.trellis.code_size
        if codes.dtype != np.uint8 or codes.shape[1:] != (self.code_size,):
            raise CatalystError(f"{self} takes uint8 codes of {self.code_size} bytes.")
        cells = np.ascontiguousarray(codes[:, size:]).view(CELL_TYPE)[:, 0]
        if cells.max(initial=0) >= len(self.centres):
            raise CatalystError(f"{self}: a code names no cell. Use only codes that it made.")
        return codes[:, :size], cells.astype(np.int32)

    def join(self, codes: np.ndarray, cells: np.ndarray) -> np.ndarray:
        return np.hstack([codes, cells.astype(CELL_TYPE)[:, None].view(np.uint8)])

    def pack(self, codes: np.ndarray) -> Planes:
        """Takes the first part of `split`."""
        return self.trellis.pack(codes)

    def encode(self, y: Any) -> np.ndarray:
        y = as_floats(y, "y", self.dim)
        cells = nearest_centres(self.centres, y)
        return self.join(self.trellis.encode(y - self.centres[cells]), cells)

    def best_of(self, tried: np.ndarray, judge: Judge) -> np.ndarray:
        """All of a row's candidates are in the cell of the first. Each gets one quick search."""
        count, each = tried.shape[:2]
        cells = nearest_centres(self.centres, tried[:, 0]).repeat(each)
        residuals = tried.reshape(-1, self.dim) - self.centres[cells]
        codes = self.join(self._quick.encode(residuals), cells)
        levels, one = self._as_levels(self.reconstruct(codes))
        return codes[each * np.arange(count) + judge(levels.reshape(tried.shape), one)]

    @functools.cached_property
    def _quick(self) -> Trellis:
        return self.trellis.with_settings(effort=[self.trellis.effort[0], 1])

    def reconstruct(self, codes: Any) -> np.ndarray:
        codes, cells = self.split(np.atleast_2d(codes))
        return self._scaled(self.trellis.reconstruct(codes) + self.centres[cells])

    def native_scanner(self, products: bool) -> Any:
        """For search/engine.py."""
        return self.trellis.native_scanner(products, self.centres, self.lengths)
