"""The two stages. Each codes a row as a gain of one byte, times a point of its own."""

from __future__ import annotations

from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError, whole_number
from catalyst_lit.quantizers import kernels
from catalyst_lit.quantizers.staged import reference
from catalyst_lit.quantizers.staged.reference import ENTRIES, FULL_SLOPE, MAX_DEPTH
from catalyst_lit.quantizers.trellis.tables import MAX_DIM, MAX_POINT
from catalyst_lit.runtime import get_threads

PLANES_TOGETHER, MOST_PLANES = 4, 256  # a first stage's bytes: a multiple of one, up to the other
TOP_LEVEL, MOST_BEND = FULL_SLOPE // 2, FULL_SLOPE * 3 // 4
LEAST_GAIN_BITS, GAIN_SHIFT = 111 << 23, 20  # as `gain_of` in native/stages.hpp
# The squared error that the second stage leaves of a variance of 1, by an axis's depth from 0.
ERRORS = np.array([1, 0.296, 0.084, 0.0235, 0.0064, 0.0017, 0.00044, 0.000115, 0.00003])
OVERLOAD_SHARE = 0.25  # of a row's whole error: the most that one value beyond the levels may cost


def gains_of(numbers: np.ndarray) -> np.ndarray:
    """Decode n gain bytes to (n, 1) float32."""
    return ((numbers.astype(np.int32) << GAIN_SHIFT) + LEAST_GAIN_BITS).view(np.float32)[:, None]


def nearest_gains(gains: np.ndarray) -> np.ndarray:
    bits = gains.astype(np.float32).view(np.int32) - LEAST_GAIN_BITS + (1 << GAIN_SHIFT - 1)
    return (bits >> GAIN_SHIFT).clip(0, 255).astype(np.uint8)


def checked(
    name: str,
    values: Any,
    dtype: Any,
    shape: tuple[int, ...],
    low: float = -MAX_POINT,
    high: float = MAX_POINT,
) -> np.ndarray:
    """Check an array of a two-stage code. A -1 in `shape` stands for any length up to MAX_DIM."""
    array = np.asarray(values)
    fits = array.ndim == len(shape) and all(
        own == wanted or (wanted == -1 and 0 < own <= MAX_DIM)
        for own, wanted in zip(array.shape, shape, strict=True)
    )
    kinds = "f" if np.dtype(dtype).kind == "f" else "iu"
    if not (fits and array.dtype.kind in kinds and ((array >= low) & (array <= high)).all()):
        raise CatalystError(
            f"A code of two stages needs {name} of shape {shape}, from {low:g} to {high:g}."
        )
    return np.array(array, dtype, order="C")


class WithKernel:
    """A part whose work is done by a class of the extension, or by that class's twin in `reference`."""

    _name: str  # of both
    _tables: tuple[Any, ...]  # their arguments
    stored_keys: tuple[str, ...]  # a file's names for its own arguments, in their order

    def __init__(self) -> None:
        self._kernels: dict[bool, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kernels": {}}  # the extension's objects cannot be pickled

    def kernel(self) -> Any:
        if (use_numpy := kernels.get_kernel() == "numpy") not in self._kernels:
            module = (None if use_numpy else kernels.native()) or reference
            self._kernels[use_numpy] = getattr(module, self._name)(*self._tables)
        return self._kernels[use_numpy]


class _Stage(WithKernel):
    size: int  # its bytes, without the gain
    dim: int  # of the axes that it codes

    def _encoded(self, values: np.ndarray, gains: np.ndarray) -> np.ndarray:
        numbers, codes = nearest_gains(gains), np.empty((len(values), self.size), np.uint8)
        self.kernel().encode(np.ascontiguousarray(values / gains_of(numbers)), codes, get_threads())
        return np.hstack([numbers[:, None], codes])

    def shapes(self, codes: np.ndarray) -> np.ndarray:
        """Return the points of codes that start with their gain, before that gain, as (n, dim)."""
        rows = np.empty((len(codes), self.dim), np.float32)
        self.kernel().decode(np.ascontiguousarray(codes[:, 1:]), rows, get_threads())
        return rows


class FirstStage(_Stage):
    """Product quantization of the first axes, with 16 codewords for each half of a byte.

    Args:
        size: its bytes.
        nibbles: (axes,): the half byte that each axis belongs to.
        codewords: (axes, 16): each axis's value in each codeword of its half byte.
        importance: (axes,): how much each axis's squared error counts. A row's gain is its length
            by these weights. They change no code's meaning.
    """

    _name = "First"
    stored_keys = "size", "nibbles", "words", "importance"

    def __init__(self, size: int, nibbles: Any, codewords: Any, importance: Any) -> None:
        super().__init__()
        self.size = whole_number("a first stage's size", size, PLANES_TOGETHER, MOST_PLANES)
        if size % PLANES_TOGETHER:
            raise CatalystError(f"A first stage's size must be a multiple of {PLANES_TOGETHER}.")
        self.nibbles = checked("nibbles", nibbles, np.int32, (-1,), 0, 2 * size - 1)
        self.dim = len(self.nibbles)
        self.codewords = checked("codewords", codewords, np.float32, (self.dim, ENTRIES))
        self.importance = checked("importance", importance, np.float32, (self.dim,), 0)
        self._tables = self.size, self.nibbles, self.codewords, self.importance

    def settings(self) -> dict[str, Any]:
        return dict(zip(self.stored_keys, self._tables, strict=True))

    def gains(self, rows: np.ndarray) -> np.ndarray:
        own = rows[:, : self.dim]
        return np.sqrt(np.einsum("ij,ij->i", own, own * self.importance))

    def encode(self, rows: np.ndarray) -> np.ndarray:
        return self._encoded(rows[:, : self.dim], self.gains(rows))

    def points(self, codes: np.ndarray) -> np.ndarray:
        """Return the points of first stages, on this stage's own axes."""
        return self.shapes(codes) * gains_of(codes[:, 0])


class SecondStage(_Stage):
    """Trellis-coded quantization with up to 8 bits on an axis, which one row's vectors can decode.

    Args:
        depths: (axes,): each axis's bits. Some may have none.
        scales: (axes,): what a level of 1 stands for.
        bends: (8,): by depth, how unevenly the levels lie.
        reaches: (axes,): the standard deviations that the levels reach to.
        importance: (axes,). It and `reaches` change no code's meaning.
    """

    _name = "Second"
    stored_keys = "depths", "scales", "bends", "reaches", "importance"

    def __init__(self, depths: Any, scales: Any, bends: Any, reaches: Any, importance: Any) -> None:
        super().__init__()
        self.depths = checked("depths", depths, np.uint8, (-1,), 0, MAX_DEPTH)
        self.scales = checked("scales", scales, np.float32, self.depths.shape, 1e-20)
        self.importance = checked("importance", importance, np.float32, self.depths.shape, 0)
        self.bends = checked("bends", bends, np.int32, (MAX_DEPTH,), 0, MOST_BEND)
        self.reaches = checked("reaches", reaches, np.float32, self.depths.shape, 0.1)
        self.dim, self.bits = int(np.count_nonzero(self.depths)), int(self.depths.sum())
        if not self.bits:
            raise CatalystError("A second stage needs an axis whose depth is above 0.")
        self.size = -(-self.bits // 8)
        order = np.argsort(-self.depths.astype(int), kind="stable")
        self.axes = order[: self.dim].astype(np.int32)  # as its bits have them
        depths, self.own_scales = self.depths[self.axes], self.scales[self.axes]
        self._tables = depths, self.bends, self.importance[self.axes]
        reaches, self._places = self.reaches[self.axes], order.argsort().clip(max=self.dim - 1)
        self._shares = np.square(reaches / TOP_LEVEL) / np.float32(self.dim)
        slack = np.sqrt(OVERLOAD_SHARE * ERRORS[depths] * self.dim) / reaches
        self._limits = (TOP_LEVEL * (1 + slack)).astype(np.float32)

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.stored_keys}

    def encode(self, rows: np.ndarray) -> np.ndarray:
        """Encode rows. A row's gain suits its usual values, unless a few of them would then be cut off far."""
        values = (rows.take(self.axes, axis=1) / self.own_scales).clip(-1e15, 1e15)
        usual = np.sqrt(np.einsum("ij,ij->i", values, values * self._shares))
        return self._encoded(values, np.maximum(usual, (abs(values) / self._limits).max(axis=1)))

    def points(self, codes: np.ndarray) -> np.ndarray:
        points = self.shapes(codes).take(self._places, axis=1)
        points *= self.scales * (self.depths > 0)
        return points * gains_of(codes[:, 0])
