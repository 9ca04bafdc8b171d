"""The extension's trellis in NumPy. It gives the same codes, points and scores, bit for bit.

native/ring.hpp and native/viterbi.hpp explain the terms.
"""

from __future__ import annotations

import numpy as np

from catalyst_lit.quantizers.planes import BLOCK, Planes

ENTRIES = 32  # points of a step of 4 bits; the other steps use the first half
WINDOWS = np.arange(256)
WORST, FARTHEST = 65_535, 255
QUERY_BITS = 23
VALUES_AT_ONCE = 1 << 21

Lengths = tuple[float, float] | None


def divisors(squares: np.ndarray, lengths: tuple[float, float]) -> np.ndarray:
    shortest, longest = lengths
    base, slope = shortest * longest / (shortest + longest), 1 / (shortest + longest)
    return np.maximum(np.sqrt(squares), base + slope * squares)


def _parts(count: int, values_per_row: int) -> list[slice]:
    rows = max(1, VALUES_AT_ONCE // values_per_row)
    return [slice(start, start + rows) for start in range(0, count, rows)]


class Ring:
    """The NumPy twin of the extension's Ring. Its methods fill their last arrays."""

    def __init__(self, steps: np.ndarray, boxes: np.ndarray, points: np.ndarray) -> None:
        self.bits, self.dims = steps.astype(np.int64).T
        self.entry_of = ((WINDOWS & 15) ^ boxes[:, WINDOWS >> 4])[self.bits - 2]  # by step
        self.points = points.astype(np.float64)

    def entries(self, codes: np.ndarray, entries: np.ndarray, *_: object) -> None:
        ring = np.unpackbits(codes, axis=1, count=self.bits.sum())
        ends = self.bits.cumsum()
        windows = np.packbits(ring[:, ends[:, None] + np.arange(-8, 0)], axis=2)[..., 0]
        entries[:] = self.entry_of[np.arange(len(ends)), windows]

    def _whole_points(self, codes: np.ndarray) -> np.ndarray:
        entries = np.empty((len(codes), len(self.bits)), np.uint8)
        self.entries(codes, entries)
        by_dimension = np.zeros((len(codes), len(self.points)), np.uint8)
        by_dimension[:, : self.dims.sum()] = entries.repeat(self.dims, axis=1)
        return self.points[np.arange(len(self.points)), by_dimension]

    def decode(
        self, codes: np.ndarray, lengths: Lengths, unit: float, points: np.ndarray, *_: object
    ) -> None:
        for part in _parts(len(codes), len(self.points)):
            whole = self._whole_points(codes[part])
            squares = np.square(whole).sum(axis=1, keepdims=True)
            points[part] = whole * (1 / divisors(squares, lengths) if lengths else unit)

    def encode(
        self,
        rows: np.ndarray,
        origin: np.ndarray,
        top: np.ndarray,
        levels: np.ndarray,
        levels_per_unit: float,
        margin: int,
        tries: int,
        codes: np.ndarray,
        *_: object,
    ) -> None:
        coded, firsts = self.dims.sum(), self.dims.cumsum() - self.dims
        for part in _parts(len(rows), ENTRIES * coded):
            with np.errstate(over="ignore"):
                scaled = (rows[part] - origin) * np.float32(levels_per_unit) + np.float32(0.5)
            gaps = scaled.clip(0, top).astype(np.int32)[:, :coded, None] - levels[:coded]
            squares = np.square(np.minimum(np.abs(gaps), FARTHEST))
            costs = np.minimum(np.add.reduceat(squares, firsts, axis=1) + 8, WORST) & ~15
            seams = self._ranked_seams(costs, min(margin, len(self.bits)))[:tries]
            errors, paths = zip(*(self._close_ring(costs, seam) for seam in seams), strict=True)
            best = np.array(paths)[np.argmin(errors, axis=0), np.arange(len(costs))]
            places = np.arange(3, -1, -1)
            ring = (best[:, :, None] >> places & 1)[:, places < self.bits[:, None]]
            codes[part] = np.packbits(ring, axis=1)

    def _next_bits(self, step: int) -> int:
        return int(self.bits[(step + 1) % len(self.bits)])

    def _forward(
        self, costs: np.ndarray, step: int, metrics: np.ndarray, choices: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the metrics of the next step's states, less the lowest; and that lowest."""
        metrics, oldest = metrics[:, WINDOWS >> self.bits[step]], self._next_bits(step)
        if choices:
            metrics = metrics & ~15 | WINDOWS >> (8 - oldest)
        sums = np.minimum(metrics + costs[:, step, self.entry_of[step]], WORST)
        best = sums.reshape(len(costs), 1 << oldest, -1).min(axis=1)
        low = best.min(axis=1, keepdims=True) & ~15
        return best - low, low[:, 0]

    def _ranked_seams(self, costs: np.ndarray, margin: int) -> np.ndarray:
        """Return the states of step 0, most promising first, as (states, n)."""
        count = len(self.bits)
        before = after = np.zeros((len(costs), 64), np.int64)
        for step in range(count - margin, count):
            before = self._forward(costs, step, before, False)[0]
        for step in reversed(range(margin)):
            onward = after[:, WINDOWS & (255 >> self._next_bits(step))]
            sums = np.minimum(onward + costs[:, step, self.entry_of[step]], WORST)
            after = sums.reshape(len(costs), -1, 1 << self.bits[step]).min(axis=2)
            after -= after.min(axis=1, keepdims=True) & ~15
        return np.minimum((before + after) >> 4, WORST // 64).argsort(axis=1, kind="stable").T

    def _close_ring(self, costs: np.ndarray, seam: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the error of the best path from `seam` back to it, and the bits of each of its steps."""
        each, count = np.arange(len(costs)), len(self.bits)
        metrics = np.where(np.arange(64) == seam[:, None], 0, WORST)
        error, choices = np.zeros(len(costs), np.int64), []
        for step in range(count):
            metrics, low = self._forward(costs, step, metrics, True)
            choices.append((metrics & ((1 << self._next_bits(step)) - 1)).astype(np.uint8))
            error += low >> 4
        state, path = seam, np.empty((len(costs), count), np.int64)
        for step in reversed(range(count)):
            path[:, step] = state & ((1 << self.bits[step]) - 1)
            oldest = choices[step][each, state].astype(np.int64)
            state = (oldest << (8 - self._next_bits(step)) | state) >> self.bits[step]
        return np.minimum(error + (metrics[each, seam] >> 4), WORST), path

    def scan(
        self,
        planes: np.ndarray,
        count: int,
        allowed: np.ndarray | None,
        queries: np.ndarray,
        lengths: Lengths,
        unit: float,
        penalty: float,
        k: int,
        floors: np.ndarray | None,
        labels: np.ndarray | None,
        spans: np.ndarray | None,
        *_: object,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if spans is not None and ((np.diff(spans) < 0) | (spans < 0) | (spans > count)).any():
            raise ValueError("a span lies outside the codes")
        scales = np.ldexp(1.0, QUERY_BITS - np.frexp(np.abs(queries).max(axis=1, initial=0))[1])
        whole_queries = np.rint(queries * scales[:, None])
        found = [(np.empty(0), np.empty(0, np.int64))] * (len(queries) + 1)
        for part in _parts(count, len(self.points)):
            rows = np.arange(*part.indices(count))
            if allowed is not None:
                rows = rows[allowed[rows // BLOCK] >> (rows % BLOCK).astype(np.uint64) & 1 == 1]
            points = self._whole_points(Planes(planes, count)[rows])
            squares = np.square(points).sum(axis=1)
            for q, (query, scale) in enumerate(zip(whole_queries, scales, strict=True)):
                scores = (
                    points @ query / scale / divisors(squares, lengths)
                    if lengths
                    else points @ query * (unit / scale) - penalty * unit * unit * squares
                )
                wanted = scores >= (-np.inf if floors is None else floors[q])
                if spans is not None:
                    wanted &= ((spans[q, :, :1] <= rows) & (rows < spans[q, :, 1:])).any(axis=0)
                scores = np.append(found[q + 1][0], scores[wanted])
                kept = np.append(found[q + 1][1], rows[wanted])
                order = np.lexsort((kept if labels is None else labels[kept], -scores))[:k]
                found[q + 1] = scores[order], kept[order]
        all_scores, all_rows = map(np.concatenate, zip(*found, strict=True))
        return np.cumsum([len(rows) for _, rows in found]), all_scores, all_rows
