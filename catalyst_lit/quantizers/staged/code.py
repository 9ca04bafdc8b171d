"""StagedCode: a cell's centroid, a first stage for what it leaves, and a second for what that leaves."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from catalyst_lit.errors import CatalystError, check_flags
from catalyst_lit.quantizers import kernels
from catalyst_lit.quantizers.base import CELL_TYPE, NotApplicable
from catalyst_lit.quantizers.staged.calibration import CalibrationTable
from catalyst_lit.quantizers.staged.centroids import ByteCentroids
from catalyst_lit.quantizers.staged.lists import NOT_SPILLED, Layout, StagedLists, listing_type
from catalyst_lit.quantizers.staged.stages import FirstStage, SecondStage, checked
from catalyst_lit.quantizers.trellis.code import ScoredCode, Trellis
from catalyst_lit.vectors.arrays import as_floats, raw_blocks

ROWS_AT_ONCE = 4096
SHORTEST = 0.5  # a shorter point is divided by this, so that a row of zeros stays near nothing
PARTS: dict[str, Any] = {"first": FirstStage, "second": SecondStage, "cells": ByteCentroids}


class StagedCode(ScoredCode, registered=False):
    """A scan reads the first stage, and only a shortlist has its second read. `fit` makes one.

    A code is the first stage's gain and bytes, the second's, and then the number of its cell.

    Args:
        mean: (dim,): what every point starts from.
        origin: (dim,): the usual query. A scan takes it off each query, which keeps its tables fine.
        pull: (dim,): how far the queries that find a row follow it along each axis.
        scaled: whether points are scaled to length 1.
        products: whether rows are ranked by their product with the query, whatever their length.
        calibration table: the settings of a search, for each recall.
    """

    kind = Trellis.kind

    def __init__(
        self,
        mean: Any,
        origin: Any,
        pull: Any,
        first: FirstStage,
        second: SecondStage,
        cells: ByteCentroids | None,
        scaled: bool,
        products: bool,
        calibration: CalibrationTable,
    ) -> None:
        self.dim = dim = len(second.depths)
        self.mean, self.origin, self.pull = (
            checked(name, value, np.float32, (dim,))
            for name, value in {"mean": mean, "origin": origin, "pull": pull}.items()
        )
        check_flags("a code of two stages", scaled=scaled, products=products)
        if first.dim > dim or (cells and cells.dim > dim):
            raise CatalystError(
                "The first stage and the centroids must be no wider than the second."
            )
        self.first, self.second, self.cells, self.calibration = first, second, cells, calibration
        self.scaled, self.products = scaled, products
        self.lengths = (SHORTEST, np.inf) if scaled else None
        self.layout = Layout(len(cells) if cells else 1, first.size, first.size + second.size + 2)
        self.bits = 8 * (first.size + 2) + second.bits
        self.code_size = self.layout.code_size + (CELL_TYPE.itemsize if cells else 0)
        if cells:
            self.cell_centres = np.pad(cells.points(), [(0, 0), (0, dim - cells.dim)]) + self.mean

    @classmethod
    def for_bits(cls, dim: int, bits: int) -> Self:
        raise NotApplicable("Two stages come from data. Use fit(recall=0.95).")

    def settings(self) -> dict[str, Any]:
        own = {n: getattr(self, n) for n in ("mean", "origin", "pull", "scaled", "products")}
        for part in filter(functools.partial(getattr, self), PARTS):
            own |= {f"{part}.{n}": value for n, value in getattr(self, part).settings().items()}
        return own | {"ladder": self.calibration.settings()}

    @classmethod
    def from_settings(cls, dim: int, settings: Mapping[str, Any]) -> Self:
        own = {name: value for name, value in settings.items() if "." not in name}
        for part, kind in PARTS.items():
            absent = part == "cells" and not any(name.startswith("cells.") for name in settings)
            own[part] = (
                None if absent else kind(*(settings[f"{part}.{k}"] for k in kind.stored_keys))
            )
        table = own.pop("ladder")
        return cls(
            **own, calibration=CalibrationTable(table["rows"], table["recall"], table["rungs"])
        )

    def with_calibration(self, calibration: CalibrationTable) -> Self:
        return self.from_settings(self.dim, self.settings() | {"ladder": calibration.settings()})

    def facts(self) -> dict[str, Any]:
        """Return the facts. `depths` is such as "100 x 3, 284 x 2": so many axes with those second-stage bits."""
        counts = reversed(list(enumerate(np.bincount(self.second.depths).tolist()))[1:])
        return {
            "first_stage_bytes": self.first.size + 1,
            "depths": ", ".join(f"{count} x {depth}" for depth, count in counts if count),
            "recall": self.calibration.recall,
            "highest_recall": self.calibration.highest,
        }

    def _centroid(self, rows: np.ndarray, cells: np.ndarray, sign: Any) -> np.ndarray:
        """Add or subtract the centroids, in place."""
        if self.cells:
            own = rows[:, : self.cells.dim]
            sign(own, self.cells.points(cells), out=own)
        return rows

    def left_by_first(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each row's cell and first stage, and what those leave of it."""
        left = y - self.mean
        primaries = self.cells.primaries(left) if self.cells else np.zeros(len(y), int)
        firsts = self.first.encode(self._centroid(left, primaries, np.subtract))
        left[:, : self.first.dim] -= self.first.points(firsts)
        return primaries, firsts, left

    def encode(self, y: Any) -> np.ndarray:
        codes = []
        for rows in raw_blocks(as_floats(y, "y", self.dim), ROWS_AT_ONCE):
            primaries, firsts, left = self.left_by_first(rows)
            codes.append(self.join_cells(np.hstack([firsts, self.second.encode(left)]), primaries))
        return np.concatenate(codes)

    def _rough(self, firsts: np.ndarray, cells: Any) -> np.ndarray:
        """Return the points of first stages in those cells, without the mean."""
        points = self.first.points(firsts)
        if self.first.dim < self.dim:
            points = np.pad(points, [(0, 0), (0, self.dim - self.first.dim)])
        return self._centroid(points, cells, np.add)

    def _decoded(self, codes: np.ndarray, cells: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the points; their divisors if they are scaled, else half their squares; their `_rough`."""
        split = self.first.size + 1
        points, rough = self.second.points(codes[:, split:]), self._rough(codes[:, :split], cells)
        points += rough
        points += self.mean
        squares = np.einsum("ij,ij->i", points, points)
        if not self.scaled:
            return points, squares / 2, rough
        divisors = np.sqrt(squares).clip(SHORTEST)
        return points / divisors[:, None], divisors, rough

    def reconstruct(self, codes: Any) -> np.ndarray:
        return self._decoded(*self.split_cells(codes))[0]

    def listings(self, codes: np.ndarray, guests: bool = True) -> np.ndarray:
        return np.concatenate([self._listed(c, guests) for c in raw_blocks(codes, ROWS_AT_ONCE)])

    def _listed(self, whole: np.ndarray, spilled: bool) -> np.ndarray:
        """Work out the listings.

        A scan's score is the first stage's product with the query, less `origin`, plus a term.

        The term has all that the row alone decides. That includes the likely product of the query
        with what the first stage misses, since a query that finds a row is near it.
        """
        (codes, primaries), listings = self.split_cells(whole), self._no_listings(len(whole))
        rows, sizes, rough = self._decoded(codes, primaries)
        rows -= self.mean
        known = np.einsum("ij,j->i", rows, self.origin)
        known -= 0 if self.scaled or self.products else sizes
        pulled = rows * self.pull

        def terms(own: Any, points: np.ndarray, gains: np.ndarray) -> np.ndarray:
            values = known[own] + np.einsum("ij,ij->i", pulled[own], rows[own] - points)
            return values.view(np.uint32) >> 8 << 8 | gains

        listings["size"], listings["term"] = sizes, terms(slice(None), rough, codes[:, 0])
        listings["primary"], listings["secondary"] = (
            0 if primaries is None else primaries,
            NOT_SPILLED,
        )
        if spilled and self.cells and len(self.cells) > 1:
            secondaries, losses = self.cells.secondaries(rows, listings["primary"])
            own = np.flatnonzero(losses <= self.cells.most_loss)
            firsts = self.first.encode(self._centroid(rows[own], secondaries[own], np.subtract))
            listings["secondary"][own], listings["spill"][own] = secondaries[own], firsts[:, 1:]
            listings["spill_term"][own] = terms(
                own, self._rough(firsts, secondaries[own]), firsts[:, 0]
            )
        return listings

    def _no_listings(self, count: int) -> np.ndarray:
        return np.zeros(count, listing_type(self.first.size))

    def pack(self, codes: np.ndarray, listings: np.ndarray | None = None) -> StagedLists:
        """Pack the first part of `split_cells` into lists. With cells, rows need their `listings`."""
        if listings is None:
            listings = self.listings(codes) if len(codes) else self._no_listings(0)
        return StagedLists.of(codes, listings, self.layout)

    def origin_products(self) -> np.ndarray:
        """Return each centroid's product with `origin`."""
        if not self.cells:
            return np.zeros(1)
        return self.cells.points() @ self.origin[: self.cells.dim].astype(np.float64)

    def native_scanner(self, products: bool) -> Any:
        """Return the extension's scanner for these codes."""
        extension: Any = kernels.native()
        code = extension.StagedCode(
            self.first.kernel(),
            self.second.kernel(),
            self.cells and self.cells.kernel(),
            self.mean,
            self.origin,
            self.second.axes,
            self.second.own_scales,
            self.origin_products(),
            self.scaled,
            products,
        )
        return extension.staged_scanner(code)
