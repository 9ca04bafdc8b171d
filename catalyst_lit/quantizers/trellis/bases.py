"""The bases of a mixture: each has its own orthonormal axes, and one of a few trellises to code them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.quantizers.trellis import tables
from catalyst_lit.quantizers.trellis.code import Trellis
from catalyst_lit.quantizers.trellis.designs import DESIGNS
from catalyst_lit.quantizers.trellis.projection import Projection

EFFORT = 64, 24  # little: on principal axes, most of the error lies in those with few bits or none


def members(numbers: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each number that occurs, with the places where it does."""
    order = numbers.argsort(kind="stable")
    used, starts = np.unique(numbers[order], return_index=True)
    return zip(used.tolist(), np.split(order, starts[1:]), strict=False)


def checked_numbers(name: str, numbers: Any, count: int) -> np.ndarray:
    numbers = np.asarray(numbers)
    is_list = numbers.dtype.kind == "i" and numbers.ndim == 1 and len(numbers)
    if not (is_list and 0 <= numbers.min() <= numbers.max() < count):
        raise CatalystError(f"A mixture's {name} must be a list of whole numbers below {count}.")
    return numbers.astype(np.int32)


def in_bytes(axes: np.ndarray) -> np.ndarray:
    """Round (n, dim) axes to the int8 directions that `Bases` takes."""
    return np.rint(axes * (127 / np.abs(axes).max(axis=1, keepdims=True))).astype(np.int8)


class Bases:
    """Sets of axes, each with a trellis that has one dimension for each axis.

    The axes are most of a model's size, so they are stored in bytes and made orthonormal when first used.

    Args:
        axes: int8, (all axes, dim): the directions of one basis after another.
        allocations: for each basis, the number of its trellis.
        trellises: they have the same bits and boxes, and do not scale their points.
    """

    def __init__(self, axes: Any, allocations: Any, trellises: Sequence[Trellis]) -> None:
        self.axes, effort = np.asarray(axes), tables.effort_for(trellises[0].bits, *EFFORT)
        self.trellises = [each.with_settings(effort=effort) for each in trellises]
        self.allocations = checked_numbers("allocations", allocations, len(trellises))
        self.bits, self.widest = trellises[0].bits, max(each.dim for each in trellises)
        dims = np.array([each.dim for each in trellises])[self.allocations]
        self._starts = np.append(0, dims.cumsum())
        if not (
            self.axes.dtype == np.int8
            and self.axes.shape[:-1] == (self._starts[-1],)
            and self.widest <= self.axes.shape[1] <= tables.MAX_DIM
            and all(each.bits == self.bits and not each.lengths for each in trellises)
        ):
            raise CatalystError("A mixture needs int8 axes that fit trellises of one length.")
        self.dim = self.axes.shape[1]
        # For each trellis, the share of each dimension's variance that it is expected to keep.
        self.kept = [
            np.array([1 - DESIGNS[k, v].error for k, v in steps.tolist()], "f").repeat(steps[:, 1])
            for steps in (each.steps for each in trellises)
        ]
        self._projections: dict[int, Projection] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_projections": {}}

    def settings(self) -> dict[str, Any]:
        return {
            "axes": self.axes,
            "allocations": self.allocations,
            "trellises": [len(each.steps) for each in self.trellises],
            "steps": np.vstack([each.steps for each in self.trellises]),
            "points": np.vstack([each.points for each in self.trellises]),
            "boxes": self.trellises[0].boxes,
        }

    @classmethod
    def from_settings(cls, settings: Mapping[str, Any]) -> Bases:
        all_steps = np.split(settings["steps"], np.cumsum(settings["trellises"])[:-1])
        ends = np.cumsum([steps[:, 1].sum(dtype=int) for steps in all_steps])
        trellises = [
            Trellis(len(points), steps, points, settings["boxes"])
            for steps, points in zip(
                all_steps, np.split(settings["points"], ends[:-1]), strict=True
            )
        ]
        return cls(settings["axes"], settings["allocations"], trellises)

    def projection(self, basis: int) -> Projection:
        """Return the map onto a basis's axes, which Gram-Schmidt has made orthonormal."""
        if basis not in self._projections:
            q, r = np.linalg.qr(self.axes[slice(*self._starts[basis : basis + 2])].T.astype(float))
            axes = (q * np.copysign(1, r.diagonal())).T.astype(np.float32)
            self._projections[basis] = Projection(np.zeros(self.dim), axes, 1.0)
        return self._projections[basis]
