"""The NumPy twins of native/stages.hpp and centroids.hpp. They give the same results, and take the same arguments."""

from __future__ import annotations

import numpy as np

from catalyst_lit.vectors.arrays import raw_blocks

ENTRIES, MAX_DEPTH, FULL_SLOPE = 16, 8, 4096
MEMORY, SUBSETS = 5, 4  # earlier axes that a subset of the levels depends on, and their number
TOP_FOR_CENTROIDS = 4095
STATES, ROWS_AT_ONCE = 1 << MEMORY, 512


def subset_of(window: np.ndarray) -> np.ndarray:
    """Return a window's subset of the levels. A window has an axis's first bit on top of earlier axes' bits."""
    return window >> 2 & 1 | ((window >> 5 ^ window >> 3 ^ window) & 1) << 1


def levels_of(depth: int, bend: int) -> np.ndarray:
    """Return rising levels, which lie the closer together around 0 the more they bend."""
    step = 1 << (15 - depth)
    even = np.arange(step // 2 - 32768, 32768, step)
    return even * (FULL_SLOPE - bend + ((even * even >> 16) * 4 * bend >> 16)) >> 16


def entries_of(codes: np.ndarray) -> np.ndarray:
    """Split first stages into (n, nibbles) entries: the low halves of the bytes, then the high ones."""
    return np.hstack([codes & 15, codes >> 4])


def as_levels(values: np.ndarray, top: int) -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers of at most `top` along the last axis, and their unit."""
    largest = np.abs(values).max(axis=-1, keepdims=True, initial=np.float32(1e-33))
    return np.rint(values * (np.float32(top) / largest)).astype(float), largest / np.float32(top)


class Centroids:
    def __init__(self, levels: np.ndarray, scales: np.ndarray, *for_a_search: object) -> None:
        self.levels, self.scales = levels.T.astype(float), scales

    def products(self, rows: np.ndarray, products: np.ndarray, kernel: str, threads: int) -> None:
        levels, units = as_levels(rows[:, : len(self.levels)], TOP_FOR_CENTROIDS)
        products[:] = (levels @ self.levels).astype(np.float32) * units * self.scales


class First:
    def __init__(
        self, size: int, nibbles: np.ndarray, codewords: np.ndarray, importance: np.ndarray
    ) -> None:
        self.size, self.nibbles, self.codewords, self.importance = (
            size,
            nibbles,
            codewords,
            importance,
        )

    def encode(self, rows: np.ndarray, codes: np.ndarray, threads: int) -> None:
        errors = np.zeros((2 * self.size, len(rows), ENTRIES), np.float32)
        for axis, nibble in enumerate(self.nibbles):
            gaps = rows[:, axis, None] - self.codewords[axis]
            errors[nibble] += gaps * gaps * self.importance[axis]
        entries = (errors.view(np.int32) >> 4).argmin(axis=2).T
        codes[:] = entries[:, : self.size] | entries[:, self.size :] << 4

    def decode(self, codes: np.ndarray, rows: np.ndarray, threads: int) -> None:
        rows[:] = self.codewords[np.arange(len(self.codewords)), entries_of(codes)[:, self.nibbles]]


class Second:
    def __init__(self, depths: np.ndarray, bends: np.ndarray, importance: np.ndarray) -> None:
        self.depths, self.importance = depths, importance
        self.levels = [levels_of(depth, int(bend)) for depth, bend in enumerate(bends, 1)]
        self.in_planes = depths > np.arange(MAX_DEPTH)[:, None]  # by plane and axis

    def encode(self, rows: np.ndarray, codes: np.ndarray, threads: int) -> None:
        bits = np.concatenate([self._best_bits(some) for some in raw_blocks(rows, ROWS_AT_ONCE)])
        planes = bits[:, None] >> np.arange(MAX_DEPTH, dtype=np.uint8)[:, None] & 1
        codes[:] = np.packbits(planes[:, self.in_planes], axis=1, bitorder="little")

    def _nearest(self, axis: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the number of the nearest level in each subset, and its error, as (n, SUBSETS)."""
        levels, values = self.levels[self.depths[axis] - 1], values.clip(-FULL_SLOPE, FULL_SLOPE)
        whole = (values + np.float32(FULL_SLOPE)).astype(np.int32) - FULL_SLOPE
        first = (levels.searchsorted(whole, "right") - 2).clip(0, len(levels) - SUBSETS)[:, None]
        numbers = first + (np.arange(SUBSETS) - first) % SUBSETS
        gaps = values[:, None] - levels[numbers].astype(np.float32)
        return numbers, gaps * gaps * self.importance[axis]

    def _best_bits(self, rows: np.ndarray) -> np.ndarray:
        """Run Viterbi's search, and return each axis's bits as one number, with the first bit lowest."""
        windows, each, steps = np.arange(2 * STATES), np.arange(len(rows)), []
        totals = np.full((len(rows), STATES), 1e30, np.float32)
        totals[:, 0] = 0
        for axis in range(rows.shape[1]):
            numbers, errors = self._nearest(axis, rows[:, axis])
            both = totals[:, windows % STATES] + errors[:, subset_of(windows)]
            totals = np.minimum(both[:, ::2], both[:, 1::2])
            steps.append((numbers.astype(np.int16), both[:, 1::2] < both[:, ::2]))
        states, bits = totals.argmin(axis=1), np.empty(rows.shape, np.uint8)
        for axis, (numbers, odd) in reversed(list(enumerate(steps))):
            window = states << 1 | odd[each, states]
            bits[:, axis] = numbers[each, subset_of(window)] // SUBSETS << 1 | window >> MEMORY
            states = window % STATES
        return bits

    def decode(self, codes: np.ndarray, rows: np.ndarray, threads: int) -> None:
        planes = np.zeros((len(codes), *self.in_planes.shape), np.int16)
        count, dim = int(self.in_planes.sum()), len(self.depths)
        planes[:, self.in_planes] = np.unpackbits(codes, axis=1, count=count, bitorder="little")
        padded = np.pad(planes[:, 0], [(0, 0), (MEMORY, 0)])
        numbers = subset_of(np.sum([padded[:, i : i + dim] << i for i in range(MEMORY + 1)], 0))
        for plane in range(1, MAX_DEPTH):
            numbers |= planes[:, plane] << (plane + 1)
        for depth, levels in enumerate(self.levels, 1):
            rows[:, self.depths == depth] = levels[numbers[:, self.depths == depth]]
