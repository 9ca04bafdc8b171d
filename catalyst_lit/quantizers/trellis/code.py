"""Trellis: codes, their points, and search."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from catalyst_lit.errors import CatalystError, real_number, whole_number
from catalyst_lit.forking import cached_property
from catalyst_lit.quantizers import kernels
from catalyst_lit.quantizers.base import FixedQuantizer, Judge, NotApplicable
from catalyst_lit.quantizers.matches import NO_DISTANCE, Matches
from catalyst_lit.quantizers.planes import Planes
from catalyst_lit.quantizers.scanning import GRID, scan_by_decoding
from catalyst_lit.quantizers.trellis import reference, tables
from catalyst_lit.quantizers.trellis.designs import BOXES, DESIGNS
from catalyst_lit.quantizers.trellis.reference import ENTRIES
from catalyst_lit.quantizers.trellis.steps import steps_for
from catalyst_lit.runtime import get_threads
from catalyst_lit.vectors.arrays import as_floats, raw_blocks

ROWS_AT_ONCE = 2048
# By the largest dimension that they are for. A point is scaled to length 1, so one of another length
# serves as well if it has the right direction. The fewer the dimensions, the more that is worth.
GAINS = {32: (0.95, 1.1, 1.25), 128: (0.93, 1.05, 1.17), tables.MAX_DIM: (1.0,)}
EFFORT_WITH_GAINS = 100, 40  # each gain is another chance, so fewer tries do
# Of a point's length, which the usual lengths cover. A wider range makes a scan's bound looser.
USUAL_DEVIATIONS, DEVIATIONS_BEYOND_GAINS = 3.5, 2.0


@functools.cache
def _design_points(bits: int, dims: int) -> np.ndarray:
    points = np.array(DESIGNS[bits, dims].points)
    return np.tile(points, ENTRIES // points.shape[1])


class ScoredCode(FixedQuantizer, registered=False):
    """A code whose `scan_as` turns a score into any distance that falls with it in a straight line."""

    refines_rough_outputs = decoder_learns_refined = True
    lengths: tuple[float, float] | None

    @classmethod
    def for_bits(cls, dim: int, bits: int) -> Self:
        raise NotApplicable('Heads come from data. Use fit(cells=n) or fit(method="lsq+trellis").')

    def pack(self, codes: np.ndarray) -> Any:
        """Pack the first part of `split_cells` into byte planes."""
        return Planes.of(codes)

    def scan_as(
        self,
        codes: Any,
        queries: np.ndarray,
        offsets: np.ndarray,
        slopes: np.ndarray,
        *,
        products: bool = False,
        k: int | None = None,
        radius: float | None = None,
        labels: np.ndarray | None = None,
        spans: np.ndarray | None = None,
    ) -> Matches:
        """Scan as `Trellis.scan_as` does, by decoding. An Index has a faster scan in the extension."""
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

    def scan(self, codes: Any, queries: np.ndarray, *, cache: Any = None, **limits: Any) -> Matches:
        """Scan as `FixedQuantizer.scan` does. With `lengths`, every point counts as one of length 1."""
        if limits.get("radius") is not None:
            limits["radius"] = real_number("radius", limits["radius"], 0, float(NO_DISTANCE))
        offsets = np.einsum("ij,ij->i", queries, queries, dtype=np.float64) + bool(self.lengths)
        return self.scan_as(codes, queries, offsets, np.full(len(queries), 2.0), **limits)

    def _judged(self, codes: np.ndarray, shape: tuple[int, ...], judge: Judge) -> np.ndarray:
        """Return the code that `judge` picks among those of each row's candidates."""
        levels, one = self._as_levels(self.reconstruct(codes))
        return codes[shape[1] * np.arange(shape[0]) + judge(levels.reshape(shape), one)]


class Trellis(ScoredCode):
    """A trellis code: a ring of bits that is read in steps. The last 8 bits at a step pick one of its points.

    `for_bits` makes one for unit vectors. docs/formats.md defines a code's point.

    Args:
        dim: the dimension.
        steps: (n, 2): the bits that each step takes in, and the dimensions that it gives.
        points: (dim, 32): each dimension's value at each of its step's points. Steps of 2 and 3
            bits use the first 16, and a dimension that no step gives has the first.
        boxes: (3, 16): for steps of 2, 3 and 4 bits, how a window's older half changes its pick.
        lengths: the shortest and the longest usual length of a point. Such points are scaled to
            length 1, and others to a little less. With None, points are not scaled.
        gains: `encode` looks for the point nearest to each of these multiples of a row, and keeps
            the one of the smallest angle. Like `effort`, they change no code's meaning.
        effort: how many steps on each side rank the states where the ring starts, and from how
            many of those states `encode` searches. The default suits the length.
    """

    kind = "trellis"
    max_dim, max_bits = tables.MAX_DIM, tables.MAX_BITS

    def __init__(
        self,
        dim: int,
        steps: Any,
        points: Any,
        boxes: Any = BOXES,
        lengths: Any = None,
        gains: Any = (1.0,),
        effort: Any = None,
    ) -> None:
        self.dim = whole_number("dim", dim, 1, self.max_dim)
        self.steps, self.boxes = tables.checked_steps(dim, steps), tables.checked_boxes(boxes)
        self.points = tables.checked_points(dim, points, self.steps)
        self.bits = int(self.steps[:, 0].sum())
        self._whole_points, self._unit = tables.whole_points(self.points)
        self.lengths = tables.checked_lengths(lengths, self._unit)
        self._whole_lengths = self.lengths and tuple(n / self._unit for n in self.lengths)
        self.gains = tables.checked_gains(gains, self.lengths)
        self.effort = tables.checked_effort(
            tables.effort_for(self.bits) if effort is None else effort
        )
        self._rings: dict[bool, Any] = {}

    @classmethod
    def for_bits(cls, dim: int, bits: int) -> Self:
        """Make a trellis for unit vectors that are spread evenly. It uses every one of the bits."""
        dim = whole_number("dim", dim, 1, cls.max_dim)
        return cls.for_variances(np.ones(dim), bits)

    @classmethod
    def for_variances(cls, variances: Any, bits: int) -> Self:
        """Make a trellis for unit vectors whose dimensions have variances in these ratios, the largest first.

        The larger ones get finer steps. Dimensions with one kind of step share their mean variance.
        """
        variances = as_floats(variances, "variances").astype(np.float64).ravel()
        tables.check_bits(len(variances), whole_number("bits", bits, 1))
        if (np.diff(variances) > 0).any() or variances[-1] < 0 or not variances[0]:
            raise CatalystError("variances must fall, and be 0 or more. Sort the dimensions first.")
        steps, total = steps_for(variances, bits), math.fsum(variances)
        lost = np.ones(len(variances))  # the share of each dimension's variance that is error
        errors = np.repeat([DESIGNS[k, v].error for k, v in steps.tolist()], steps[:, 1])
        lost[: len(errors)] = errors
        for error in set(lost):
            variances[lost == error] = math.fsum(own := variances[lost == error]) / len(own) / total
        usual = math.sqrt(1 - math.fsum(variances * lost))
        deviation = math.sqrt(math.fsum(variances**2 * lost))
        gains = next(gains for widest, gains in GAINS.items() if len(variances) <= widest)
        reach = deviation * (USUAL_DEVIATIONS if len(gains) == 1 else DEVIATIONS_BEYOND_GAINS)
        lengths = max(usual * gains[0] - reach, usual / 2), usual * gains[-1] + reach
        effort = tables.effort_for(bits, *EFFORT_WITH_GAINS) if len(gains) > 1 else None
        return cls.for_steps(steps, variances).with_settings(
            lengths=[round(length, 4) for length in lengths], gains=gains, effort=effort
        )

    @classmethod
    def for_steps(cls, steps: np.ndarray, variances: np.ndarray, mean: Any = 0.0) -> Self:
        """Make a trellis for Gaussian rows with these variances and this mean. Its points are not scaled."""
        points = np.zeros((len(variances), ENTRIES))
        points[: steps[:, 1].sum()] = np.vstack([_design_points(*step) for step in steps.tolist()])
        return cls(len(variances), steps, (points.T * np.sqrt(variances) + mean).T)

    def refitted(self, rows: np.ndarray, rounds: int = 1) -> Self:
        """Return a trellis with each point moved to the mean of the rows that pick it, `rounds` times (Lloyd)."""
        trellis, dims, rows = self, self.steps[:, 1], as_floats(rows, "rows", self.dim)
        coded = rows[:, : dims.sum()]
        for _ in range(rounds):
            picked = trellis.entries(trellis.encode(rows)).repeat(dims, axis=1)
            places = (picked + ENTRIES * np.arange(coded.shape[1])).ravel()
            points = trellis.points.copy()
            own = points[: coded.shape[1]].reshape(-1)
            # A point counts as one row itself, so that one which no row picks stays.
            own[:] = (own + np.bincount(places, coded.ravel(), own.size)) / (
                1 + np.bincount(places, minlength=own.size)
            )
            trellis = self.with_settings(points=points)
        return trellis

    def with_settings(self, **changes: Any) -> Self:
        """Return a copy with other values for some of the constructor's arguments."""
        return self.from_settings(self.dim, self.settings() | changes)

    def settings(self) -> dict[str, Any]:
        arrays = {"steps": self.steps, "points": self.points, "boxes": self.boxes}
        return arrays | {
            "lengths": self.lengths and list(self.lengths),
            "gains": list(self.gains),
            "effort": list(self.effort),
        }

    def facts(self) -> dict[str, Any]:
        """Return the facts. `steps` is such as "16 x 3/1, 8 x 2/1": so many steps of those bits / dimensions."""
        runs = itertools.groupby(self.steps.tolist())
        return {"steps": ", ".join(f"{len(list(run))} x {k}/{v}" for (k, v), run in runs)}

    def groups(self) -> list[int]:
        dims = [len(list(run)) * v for (_, v), run in itertools.groupby(self.steps.tolist())]
        return [*dims, self.dim - sum(dims)] if sum(dims) < self.dim else dims

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rings": {}}  # the extension's objects cannot be pickled

    def encode(self, y: Any) -> np.ndarray:
        """Return (n, code_size) uint8 codes, found by Viterbi's search."""
        y = as_floats(y, "y", self.dim)
        if self.gains == (1,):
            return self._search(y, self._grid)
        return np.concatenate([self._best_angle(rows) for rows in raw_blocks(y, ROWS_AT_ONCE)])

    def best_of(self, tried: np.ndarray, judge: Judge) -> np.ndarray:
        """Give each candidate one quick search, at one of the gains, and return the code that `judge` picks."""
        turns = (np.arange(tried.shape[1]) + len(self.gains) // 2) % len(
            self.gains
        )  # the middle one first
        gains = np.array(self.gains, np.float32)[turns, None]
        codes = self._search((tried * gains).reshape(-1, self.dim), self._grid._replace(tries=1))
        return self._judged(codes, tried.shape, judge)

    def _best_angle(self, y: np.ndarray) -> np.ndarray:
        codes = self._search(np.vstack([y * np.float32(gain) for gain in self.gains]), self._grid)
        points = self.reconstruct(codes).reshape(len(self.gains), *y.shape)
        best = np.einsum("gij,ij->gi", points, y).argmax(axis=0)
        return codes[best * len(y) + np.arange(len(y))]

    def _search(self, y: np.ndarray, grid: tables.Grid) -> np.ndarray:
        codes = np.empty((len(y), self.code_size), np.uint8)
        with self._ring() as (ring, kernel):
            ring.encode(y, *grid, codes, kernel, get_threads())
        return codes

    def entries(self, codes: Any) -> np.ndarray:
        """Return which of its points each step picks, as (n, steps) uint8."""
        codes = self._checked_codes(codes)
        entries = np.empty((len(codes), len(self.steps)), np.uint8)
        with self._ring() as (ring, _):
            ring.entries(codes, entries, get_threads())
        return entries

    def reconstruct(self, codes: Any) -> np.ndarray:
        codes = self._checked_codes(codes)
        points = np.empty((len(codes), self.dim), np.float32)
        with self._ring() as (ring, _):
            ring.decode(codes, self._whole_lengths, self._unit, points, get_threads())
        return points

    def pack(self, codes: Any) -> Planes:
        """Return the codes in the layout that `scan` reads. Give it this to spare it a copy of the codes each time."""
        packed = isinstance(codes, Planes) and codes.shape[1] == self.code_size
        return codes if packed else Planes.of(self._checked_codes(codes))

    def scan_as(
        self,
        codes: Any,
        queries: np.ndarray,
        offsets: np.ndarray,
        slopes: np.ndarray,
        *,
        products: bool = False,
        k: int | None = None,
        radius: float | None = None,
        labels: np.ndarray | None = None,
        spans: np.ndarray | None = None,
    ) -> Matches:
        """Scan with a distance of offset - slope * score. Each query has its own two numbers.

        A score is query · point, less |point|² / 2 unless points are scaled or `products` is set.
        Only with `products` can a distance be negative.
        """
        planes, floors = self.pack(codes), None
        if radius is not None:
            reach = radius + 1e-6 * (abs(radius) + np.abs(offsets))
            floors = ((offsets - reach) / np.maximum(slopes, 1e-100)).clip(-1e100, 1e100)
        with self._ring() as (ring, kernel):
            limits, scores, rows = ring.scan(
                planes.blocks,
                len(planes),
                planes.allowed,
                queries,
                self._whole_lengths,
                self._unit,
                0.0 if products else 0.5,
                k or len(planes) + 1,
                floors,
                labels,
                spans,
                kernel,
                get_threads(),
            )
        counts = limits[1:] - limits[:-1]
        distances = offsets.repeat(counts) - slopes.repeat(counts) * scores
        distances = (distances if products else np.maximum(distances, 0)).astype(np.float32)
        ordered = np.abs(scores).view(np.int64)  # positive doubles are ordered like their bits
        np.negative(ordered, out=ordered, where=scores < 0)
        return Matches(limits, ordered, distances, rows).below(radius)

    def native_scanner(self, products: bool) -> Any:
        """Return the extension's scanner for these codes."""
        extension: Any = kernels.native()
        return extension.trellis_scanner(*self.native_ring(), self._whole_lengths, products)

    def native_ring(self) -> tuple[Any, float]:
        """Return the extension's form of the trellis, and the unit of its points."""
        with self._ring() as (ring, _):
            return ring, self._unit

    @cached_property
    def _grid(self) -> tables.Grid:
        return tables.grid_of(self.steps, self.points, self.effort)

    @contextlib.contextmanager
    def _ring(self) -> Iterator[tuple[Any, str]]:
        use_numpy = (kernel := kernels.get_kernel()) == "numpy"
        try:
            if use_numpy not in self._rings:
                module = (None if use_numpy else kernels.native()) or reference
                self._rings[use_numpy] = module.Ring(self.steps, self.boxes, self._whole_points)
            yield self._rings[use_numpy], kernel
        except ValueError as error:
            raise CatalystError(f"{self}: {error}. Use only codes that it made.") from error
