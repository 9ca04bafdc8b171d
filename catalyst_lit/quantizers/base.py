"""The two interfaces: a Quantizer fills a row of a table, and an Index stores a FixedQuantizer."""

from __future__ import annotations

import importlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import numpy as np

from catalyst_lit.errors import CatalystError, real_number
from catalyst_lit.forking import cached_property
from catalyst_lit.quantizers.matches import NO_DISTANCE, Matches, check_k
from catalyst_lit.quantizers.planes import Planes
from catalyst_lit.quantizers.scanning import scan_by_decoding
from catalyst_lit.vectors.arrays import as_floats, unit_rows

if TYPE_CHECKING:
    from torch import Tensor

BUILT_IN = tuple(f"catalyst_lit.quantizers.{kind}" for kind in ("lattice", "sign", "trellis"))
ENTRY_POINTS = "catalyst_lit.quantizers"  # where an installed package announces its kinds
CELL_TYPE = np.dtype("<u4")
LARGEST_LEVEL = 63  # the integer decoder's inputs have 7 bits

_kinds: dict[str, type[FixedQuantizer]] = {}


class NotApplicable(CatalystError):
    """The method does not exist at this dimension and code length. Tables leave its cell empty."""


class Quantizer(Protocol):
    """A codec that fills a row of a results table. It is built from `dim` and `bits`, and takes float32 rows."""

    bits: int

    def train(self, x: np.ndarray) -> None: ...

    def encode(self, x: np.ndarray) -> np.ndarray:
        """Return the codes of `x`, as (n, bytes) uint8."""

    def search(
        self, codes: np.ndarray, queries: np.ndarray, k: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (distances, ids), each (nq, k), nearest first and padded with -1."""


QuantizerFactory = Callable[..., Quantizer]  # called with dim= and bits=
Judge = Callable[[np.ndarray, float], np.ndarray]  # from what `levels` gives to each row's best


class FixedQuantizer(ABC):
    """A quantizer of unit vectors that learns nothing, so that a catalyzer can adapt to it.

    A subclass sets `kind`, `dim` and `bits`, and writes `for_bits`, `encode`, `reconstruct` and
    `settings`. The other methods follow from those; override them for speed.

    A distance is the squared Euclidean distance from a query to a reconstructed point. Points lie
    near the unit sphere, and need not all have one length.
    """

    kind: ClassVar[str]  # names it in files and in logged metrics; defining the class registers it
    quantizes_queries: ClassVar[bool] = False  # true if search compares codes with codes
    refines_rough_outputs: ClassVar[bool] = False  # true: refining runs the catalyzer in 8 bits
    decoder_learns_refined: ClassVar[bool] = False  # true: from codes that its draft has refined
    max_dim: ClassVar[int] = 256  # a run refuses a wider output or a longer code
    max_bits: ClassVar[int] = 512
    _registered: ClassVar[bool]  # false for a variant that files store under another class's kind
    cell_centres: np.ndarray | None = None  # if its codes hold what the centroid of a cell leaves
    cell_bonuses: np.ndarray | None = None  # see `SummedCode`
    cell_groups: np.ndarray | None = None  # see `heads.CoarseHead`
    cached_rows = 0  # an index without lists and with up to so many rows always uses `unpack`
    dim: int
    bits: int

    def __init_subclass__(cls, registered: bool = True, **arguments: Any) -> None:
        super().__init_subclass__(**arguments)
        cls._registered = registered
        if "kind" in vars(cls):
            register(cls)

    @classmethod
    @abstractmethod
    def for_bits(cls, dim: int, bits: int) -> Self:
        """Return the finest quantizer whose codes fit in `bits`, or raise CatalystError."""

    @abstractmethod
    def encode(self, y: np.ndarray) -> np.ndarray:
        """Return (n, code_size) uint8 codes for (n, dim) float32 rows. A code depends on its own row alone."""

    @abstractmethod
    def reconstruct(self, codes: np.ndarray) -> np.ndarray:
        """Return the points that the codes stand for, as (n, dim) float32."""

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """Return the constructor's arguments after `dim`, for a file: JSON values or NumPy arrays."""

    @classmethod
    def from_settings(cls, dim: int, settings: Mapping[str, Any]) -> Self:
        """Rebuild a quantizer from its `settings`."""
        build: Callable[..., Self] = cls
        return build(dim, **settings)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={self.dim}, bits={self.bits})"

    @cached_property
    def code_size(self) -> int:
        """Count the bytes of a code."""
        return math.ceil(self.bits / 8)

    def facts(self) -> dict[str, Any]:
        """Return the plain settings that `Index.info` and a run's summary show."""
        return {k: v for k, v in self.settings().items() if isinstance(v, int | float | str)}

    def groups(self) -> list[int]:
        """Return the lengths of the runs of dimensions that expect one variance, the largest variance first."""
        return [self.dim]

    def train(self, x: np.ndarray) -> None:  # noqa: B027
        """Learn nothing. With this method, a FixedQuantizer is also a `Quantizer`."""

    def quantize(self, y: np.ndarray) -> np.ndarray:
        """Return the point that each row is stored as, as (n, dim) float32."""
        return self.reconstruct(self.encode(y))

    def straight_through(self, outputs: Tensor) -> Tensor:
        """Apply `quantize` as a layer to (..., dim) tensors. The gradient passes back unchanged."""
        import torch

        from catalyst_lit.model.losses import straight_through

        def quantize(y: Tensor) -> Tensor:
            # NaN is left for the loss to show; the guard then names its cause.
            flat = y.flatten(end_dim=-2).float().nan_to_num(0, 0, 0).cpu().numpy()
            return torch.from_numpy(self.quantize(flat)).to(y).view_as(y)

        return straight_through(outputs, quantize)

    def scan(
        self,
        codes: Any,
        queries: np.ndarray,
        *,
        k: int | None = None,
        radius: float | None = None,
        labels: np.ndarray | None = None,
        spans: np.ndarray | None = None,
        cache: np.ndarray | None = None,
    ) -> Matches:
        """Find each float32 query's `k` nearest codes, or those below `radius`.

        `labels` (int64, one per code) break ties in place of the row. `spans`, (nq, m, 2) int64,
        limits each query to m ranges of rows. `cache` is what `unpack` gave for these codes.

        Shards are merged on the scores, so a score is an integer that depends on its query and
        its code alone, whatever else is scanned with them.
        """
        if radius is not None:
            radius = real_number("radius", radius, 0, float(NO_DISTANCE))
        queries = self.quantize(queries) if self.quantizes_queries else queries
        return scan_by_decoding(self.reconstruct, codes, queries, k, radius, labels, spans)

    def split_cells(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return what an Index stores of each code and, with `cell_centres`, the cell that ends it."""
        codes, size = self._checked_codes(codes), CELL_TYPE.itemsize
        if self.cell_centres is None:
            return codes, None
        cells = codes[:, -size:].copy().view(CELL_TYPE)[:, 0]
        if cells.max(initial=0) >= len(self.cell_centres):
            raise CatalystError("A code names no cell. Use only codes that this model made.")
        return codes[:, :-size], cells.astype(np.int32)

    def join_cells(self, codes: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Join what `split_cells` has split."""
        if self.cell_centres is None:
            return codes
        return np.hstack([codes, cells.astype(CELL_TYPE)[:, None].view(np.uint8)])

    def listings(self, codes: np.ndarray, guests: bool = True) -> np.ndarray | None:
        """Return what an Index keeps beside each two-stage code. `guests` spills vectors to secondary lists."""
        return None

    def order_in_lists(self, codes: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the order, cell by cell, in which an Index holds these stored codes."""
        return cells.argsort(kind="stable")

    def pack(self, codes: np.ndarray) -> Any:
        """Return the codes as an Index holds them, and gives them to `scan`."""
        return codes

    def unpack(self, codes: Any) -> np.ndarray | None:
        """Return a cache that makes `scan` faster, if this kind has one."""
        return None

    def search(
        self, codes: Any, queries: Any, k: int = 10, *, cache: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return (distances, ids), each (nq, k), in the exact ranking, with ties by id and -1 as padding."""
        queries = as_floats(queries, "queries", self.dim)
        k = check_k(k, len(queries))
        found = self.scan(codes, queries, k=k, cache=cache)
        return found.padded(found.distances, k, NO_DISTANCE), found.padded(found.rows, k, -1)

    def range_search(
        self, codes: Any, queries: Any, radius: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return (limits, distances, ids) of the codes at a squared distance below `radius`, as in Faiss."""
        found = self.scan(codes, as_floats(queries, "queries", self.dim), radius=radius)
        return found.limits, found.distances, found.rows

    @cached_property
    def resolution(self) -> float:
        """Return the usual distance from a unit vector to its point. Refining takes steps of this size."""
        y = unit_rows(np.random.default_rng(0).standard_normal((256, self.dim), np.float32))
        return float(f"{np.sqrt(np.square(self.quantize(y) - y).sum(axis=1).mean()):.3g}")

    def levels(self, y: np.ndarray) -> tuple[np.ndarray, float]:
        """Quantize `y` for the integer decoder, and return int8 levels and how many of them make 1."""
        return self._as_levels(self.quantize(y))

    def best_of(self, tried: np.ndarray, judge: Judge) -> np.ndarray:
        """Return the code of the candidate that `judge` picks, for each row of (n, candidates, dim)."""
        levels, one = self.levels(tried.reshape(-1, self.dim))
        return self.encode(tried[np.arange(len(tried)), judge(levels.reshape(tried.shape), one)])

    def _checked_codes(self, codes: Any) -> np.ndarray:
        codes = codes[:] if isinstance(codes, Planes) else np.atleast_2d(codes)
        if codes.dtype != np.uint8 or codes.ndim != 2 or codes.shape[1] != self.code_size:
            raise CatalystError(
                f"codes are {codes.dtype} of shape {codes.shape}; {self} takes uint8 of shape "
                f"(n, {self.code_size}), as its encode() returns."
            )
        return np.ascontiguousarray(codes)

    def _as_levels(self, points: np.ndarray) -> tuple[np.ndarray, float]:
        scale = LARGEST_LEVEL * max(1, math.sqrt(self.dim) / 4)  # room for 4 standard deviations
        rounded = np.rint(points * scale).clip(-LARGEST_LEVEL, LARGEST_LEVEL)
        return rounded.astype(np.int8), scale


def is_learned(quantizer: object) -> bool:
    """Tell, without importing torch, whether a FixedQuantizer or its class is a torch module."""
    kind = quantizer if isinstance(quantizer, type) else type(quantizer)
    return issubclass(kind, FixedQuantizer) and hasattr(kind, "state_dict")


def train_codec(quantizer: Quantizer, rows: np.ndarray) -> None:
    """Train a codec on rows. A learned quantizer trains with its catalyzer, and its `train` is torch's."""
    if not is_learned(quantizer):
        quantizer.train(rows)


def register(quantizer: type[FixedQuantizer]) -> None:
    """Let files that name `quantizer.kind` be read. A subclass that sets `kind` calls it itself."""
    if not quantizer._registered:
        return
    kind = quantizer.kind
    if not isinstance(kind, str) or not kind.isidentifier():
        raise CatalystError(f"{quantizer.__name__}.kind={kind!r} is not possible: give one word.")
    # The same class may come twice, as when a notebook's cell runs again.
    taken = _kinds.get(kind, quantizer)
    if taken.__qualname__ != quantizer.__qualname__ and "kind" in vars(quantizer):
        raise CatalystError(
            f"The kind {kind!r} belongs to {taken.__name__}. Give {quantizer.__name__} another."
        )
    _kinds[kind] = next(owner for owner in quantizer.__mro__ if "kind" in vars(owner))


def kinds() -> dict[str, type[FixedQuantizer]]:
    """Return the built-in kinds, and those whose classes have been imported."""
    for module in BUILT_IN:
        importlib.import_module(module)
    return dict(_kinds)


def find_kind(kind: str) -> type[FixedQuantizer] | None:
    """Return the class of `kind`, also from an installed package that announces it."""
    if kind not in kinds():
        from importlib.metadata import entry_points

        for entry in entry_points(group=ENTRY_POINTS, name=kind):
            entry.load()
    return _kinds.get(kind)
