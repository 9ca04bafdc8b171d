"""Mixture: a row's component gives it a mean, local axes and a scale, and a trellis codes it there."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from catalyst_lit.errors import CatalystError, flag, real_number
from catalyst_lit.forking import cached_property
from catalyst_lit.quantizers import kernels
from catalyst_lit.quantizers.base import CELL_TYPE
from catalyst_lit.quantizers.planes import Planes, aligned_zeros
from catalyst_lit.quantizers.trellis import tables
from catalyst_lit.quantizers.trellis.bases import Bases, checked_numbers, members
from catalyst_lit.quantizers.trellis.code import ScoredCode, Trellis
from catalyst_lit.quantizers.trellis.groups import CentroidGroups, checked_sizes
from catalyst_lit.quantizers.trellis.summed import on_sphere
from catalyst_lit.vectors.arrays import as_floats, raw_blocks

# A row is projected in its NEAREST components, and coded with each gain in the TRIED most promising.
NEAREST, TRIED = 12, 3
GAIN_COUNTS, MAX_COMPONENTS = (1, 2, 4), 1 << 14  # the second only where a code holds the number
# In lists, this share of a row's squared distance from the mean adds to its error: near lists are probed first.
NEARNESS = 0.1
LEAST_SCALE, VALUES_AT_ONCE, CACHED_BYTES = 1e-9, 1 << 23, 1 << 26


def tag_bits(components: int, gains: int, listed: bool) -> int:
    """Count the bits that a code spends on its gain and, unless that is its list, on its component."""
    return (gains * (1 if listed else components) - 1).bit_length()


class Candidates(NamedTuple):
    """Some components for each row, the most promising first."""

    components: np.ndarray  # (n, count)
    local: np.ndarray  # (n, count, widest): the row less the mean, on the axes, padded with zeros
    squares: np.ndarray  # (n, count): the squared distance from the mean, with NEARNESS in lists


class Mixture(ScoredCode, registered=False):
    """A point is a component's mean, plus a point of its trellis on its axes, times its scale and a gain.

    A code is the trellis's code, then a *tag* with the gain and the component. `fit` makes one.

    Args:
        bases: the axes and the trellises. Neighbouring components may share a basis.
        means: (components, dim).
        owners: for each component, the number of its basis.
        scales: for each component, the factor on its trellis's points.
        gains: 1, 2 or 4 further factors, of which each code picks one.
        listed: the components are the cells of inverted lists, so they cost a stored code no bits.
        groups: for many lists, the sizes of runs of means that lie close together.
        lengths, resolution, bonuses: as for `SummedCode`.
    """

    kind, method = Trellis.kind, f"kmeans+{Trellis.kind}"

    def __init__(
        self,
        bases: Bases,
        means: Any,
        owners: Any,
        scales: Any,
        gains: Any = (1.0,),
        listed: bool = False,
        groups: Any = None,
        lengths: Any = None,
        resolution: float = 0.1,
        bonuses: Any = None,
    ) -> None:
        self.bases, self.dim, self.listed = bases, bases.dim, flag("listed", listed)
        self.means = tables.checked_centroids(self.dim, means)
        self.owners = checked_numbers("owners", owners, len(bases.allocations))
        self.scales, self.gains = np.array(scales, np.float32), np.array(gains, np.float32)
        factors, count = np.append(self.scales, self.gains), len(self.means)
        if not (
            self.scales.shape == self.owners.shape == (count,)
            and self.gains.shape in [(n,) for n in GAIN_COUNTS]
            and ((factors >= LEAST_SCALE) & (factors <= tables.MAX_POINT)).all()
            and (listed or (count <= MAX_COMPONENTS and count.bit_count() == 1))
        ):
            raise CatalystError(
                "A mixture needs a basis and a positive scale for each component, and 1, 2 or 4 gains. "
                f"Unless they are lists, its components must be a power of two up to {MAX_COMPONENTS}."
            )
        self.lengths = tables.checked_lengths(lengths, 2.0**-20)
        self.resolution = real_number("resolution", resolution, 1e-9, tables.MAX_POINT)
        if listed:
            self.cell_centres = self.means
            self.cell_groups = None if groups is None else checked_sizes(count, groups)
            self.cell_bonuses = None if bonuses is None else tables.checked_bonuses(count, bonuses)
        self.bits = bases.bits + tag_bits(count, len(self.gains), listed)
        self._ring_size, self._stored_size = math.ceil(bases.bits / 8), math.ceil(self.bits / 8)
        self.code_size = self._stored_size + CELL_TYPE.itemsize * listed
        self.cached_rows = CACHED_BYTES // (self.code_size + 4)

    def settings(self) -> dict[str, Any]:
        return self.bases.settings() | self._own_settings()

    def _own_settings(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in ("means", "owners", "scales", "gains")}
        return arrays | {
            "listed": self.listed,
            "groups": self.cell_groups,
            "lengths": self.lengths and list(self.lengths),
            "resolution": self.resolution,
            "bonuses": self.cell_bonuses,
        }

    @classmethod
    def from_settings(cls, dim: int, settings: Mapping[str, Any]) -> Self:
        bases = Bases.from_settings(settings)
        return cls(bases, **{name: settings[name] for name in settings.keys() - bases.settings()})

    def with_settings(self, **changes: Any) -> Self:
        """Return a copy with other values for some of the constructor's arguments after `bases`."""
        return type(self)(self.bases, **self._own_settings() | changes)

    def facts(self) -> dict[str, Any]:
        bases = len(self.bases.allocations)
        return {"components": len(self.means), "bases": bases, "gains": len(self.gains)}

    @cached_property
    def _router(self) -> CentroidGroups:
        return CentroidGroups(self.means, self.cell_groups)

    def candidates(self, y: np.ndarray, count: int) -> Candidates:
        """Return up to `count` components for each row, by the error that their trellises are expected to leave."""
        near = self._router.nearest(y, min(NEAREST, len(self.means)))
        components, each = near.ravel(), near.shape[1]
        local = np.zeros((near.size, self.bases.widest), np.float32)
        squares, kept = np.empty((2, near.size), np.float32)
        for basis, own in members(self.owners[components]):
            residuals = y[own // each]
            residuals -= self.means[components[own]]
            shares = self.bases.kept[self.bases.allocations[basis]]
            local[own, : len(shares)] = on_axes = self.bases.projection(basis)(residuals)
            squares[own] = np.square(residuals, out=residuals).sum(axis=1)
            kept[own] = (np.square(on_axes) * shares).sum(axis=1)
        squares *= np.float32(1 + NEARNESS * self.listed)
        best = (squares - kept).reshape(near.shape).argsort(axis=1, kind="stable")[:, :count]
        best += each * np.arange(len(y))[:, None]
        return Candidates(components[best], local[best], squares[best])

    def batches(self, y: np.ndarray) -> Iterator[np.ndarray]:
        """Cut rows into batches that are small enough for `candidates`."""
        return raw_blocks(y, VALUES_AT_ONCE // (NEAREST * self.bases.widest))

    def encode(self, y: Any) -> np.ndarray:
        """Code each row in its few best components with each gain, and return the code of the least error."""
        return np.concatenate([*map(self._encode, self.batches(as_floats(y, "y", self.dim)))])

    def _encode(self, y: np.ndarray) -> np.ndarray:
        components, local, squares = self.candidates(y, TRIED)
        components, local = components.ravel(), local.reshape(-1, self.bases.widest)
        rings = np.empty((len(components), len(self.gains), self._ring_size), np.uint8)
        errors = np.empty(rings.shape[:2], np.float32)
        for number, own in members(self.bases.allocations[self.owners[components]]):
            trellis = self.bases.trellises[number]
            rows = local[own, None, : trellis.dim]
            factors = (self.scales[components[own], None] * self.gains)[..., None]
            standard = (rows / factors).clip(-tables.MAX_POINT, tables.MAX_POINT)
            codes = trellis.encode(standard.reshape(-1, trellis.dim))
            points = trellis.reconstruct(codes).reshape(standard.shape) * factors
            rings[own] = codes.reshape(len(own), len(self.gains), -1)
            errors[own] = ((points - 2 * rows) * points).sum(axis=2)
        errors += squares.reshape(-1, 1)
        each = squares.shape[1] * len(self.gains)
        best = errors.reshape(-1, each).argmin(axis=1) + each * np.arange(len(y))
        pair, gains = np.divmod(best, len(self.gains))
        return self._joined(rings[pair, gains], components[pair], gains)

    def _joined(self, rings: np.ndarray, components: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Write codes. A tag's low bytes follow the ring's, and its other bits fill up the ring's last byte."""
        tags = gains if self.listed else gains + len(self.gains) * components
        whole = self._stored_size - self._ring_size
        rings[:, -1] |= (tags >> 8 * whole).astype(np.uint8)
        low_bytes = (tags[:, None] >> 8 * np.arange(whole)).astype(np.uint8)
        return self.join_cells(np.hstack([rings, low_bytes]), components)

    def _tags(self, stored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a number whose low bits are the component's, and the number of the gain."""
        tags = stored[:, self._ring_size - 1].astype(int)
        for column in stored[:, self._ring_size :].T[::-1]:
            tags = tags << 8 | column
        return np.divmod(tags, len(self.gains))

    def read(self, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the codes' rings, components and gains. A ring keeps bits of its tag, which a trellis ignores."""
        codes, cells = self.split_cells(codes)
        numbers, gains = self._tags(codes)
        components = numbers % len(self.means) if cells is None else cells
        return codes[:, : self._ring_size], components, gains

    def reconstruct(self, codes: Any) -> np.ndarray:
        rings, components, gains = self.read(codes)
        points, owners = self.means[components], self.owners[components]
        local = np.empty((len(points), self.bases.widest))
        for number, own in members(self.bases.allocations[owners]):
            trellis = self.bases.trellises[number]
            local[own, : trellis.dim] = trellis.reconstruct(rings[own])
        local_factors = (self.scales[components] * self.gains[gains])[:, None]
        for basis, own in members(owners):  # in float64, so that no row's place changes its point
            axes = self.bases.projection(basis).weight()
            points[own] += (local[own, : len(axes)] * local_factors[own]) @ axes
        return on_sphere(points, self.lengths)

    def order_in_lists(self, codes: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Order a list by gain. Each gain has its own tables, so most blocks are then read only once."""
        return np.lexsort((self._tags(codes)[1], cells))

    def unpack(self, codes: Planes) -> np.ndarray | None:
        """Return the codes sorted by their tags, which a scan otherwise does each time (native/mixture_scan.hpp)."""
        if self.listed or len(codes) >= 2**31:
            return None
        _, components, gains = self.read(plain := codes[:])
        tags = (gains + len(self.gains) * components).astype(np.uint16)
        order = tags.argsort(kind="stable")
        starts = tags[order].searchsorted(np.arange(len(self.means) * len(self.gains) + 1))
        parts = Planes.of(plain[order]).data.view(np.int32), starts, order
        cache = aligned_zeros(4 * sum(map(len, parts))).view(np.int32)
        return np.concatenate(parts, out=cache).view(np.uint32)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "native"}

    def native_scanner(self, products: bool) -> Any:
        """Return the extension's scanner for these codes."""
        return kernels.native().mixture_scanner(self.native, products)  # type: ignore[union-attr]

    @cached_property
    def native(self) -> Any:
        extension: Any = kernels.native()
        bases = [
            ((own.panels, own.top, own.unit), number)
            for basis, number in enumerate(self.bases.allocations.tolist())
            for own in [self.bases.projection(basis)]
        ]
        rings = tuple(trellis.native_ring() for trellis in self.bases.trellises)
        parts = self.means, self.owners, self.scales, self.gains, self.listed
        return extension.Mixture(rings, bases, *parts, self.lengths)
