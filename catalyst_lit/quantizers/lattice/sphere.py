"""SphereLattice: nearest points, codes and search."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError, real_number, whole_number
from catalyst_lit.forking import cached_property
from catalyst_lit.quantizers.base import FixedQuantizer
from catalyst_lit.quantizers.lattice import counting, kernels, reference
from catalyst_lit.quantizers.matches import MAX_RESULTS, NO_DISTANCE, Matches, check_k
from catalyst_lit.runtime import get_threads
from catalyst_lit.vectors.arrays import as_floats

__all__ = ["MAX_LISTED_ATOMS", "MAX_RESULTS", "NO_DISTANCE", "Matches", "SphereLattice", "check_k"]

MAX_LISTED_ATOMS = 200_000


class SphereLattice(FixedQuantizer):
    """The paper's lattice S(dim, r2): the integer vectors of `dim` entries whose squares sum to `r2`.

    A distance is the squared Euclidean distance from a query to point / sqrt(r2).
    """

    kind = "lattice"

    def __init__(self, dim: int, r2: int) -> None:
        self.dim = whole_number("dim", dim, 1, counting.MAX_DIM)
        self.r2 = whole_number("r2", r2, 1, counting.MAX_R2)
        counts = counting.point_counts(self.dim, self.r2)
        self.size = counts[-1]
        self.bits = counting.bits_for(self.size)
        if not self.size:
            raise CatalystError(
                f"No integer vector of dimension {dim} has squared norm r2={r2}: "
                f"try r2={max(n for n, count in enumerate(counts) if count)}."
            )
        if self.bits > counting.MAX_BITS:
            raise CatalystError(
                f"dim={dim} with r2={r2} needs {self.bits} bits; the limit is {counting.MAX_BITS}. "
                f"Use r2={counting.radius_for_bits(dim, counting.MAX_BITS)} or less."
            )

    @classmethod
    def for_bits(cls, dim: int, bits: int) -> SphereLattice:
        """Return the lattice with the largest r2 whose codes fit in `bits`."""
        dim = whole_number("dim", dim, 1, counting.MAX_DIM)
        bits = whole_number("bits", bits, 1, counting.MAX_BITS)
        r2 = counting.radius_for_bits(dim, bits)
        if r2 is None:
            raise counting.refuse_bits(dim, bits)
        return cls(dim, r2)

    @classmethod
    def of(cls, dim: int, bits: int, r2: int | None = None) -> SphereLattice:
        """Return the lattice of radius² `r2` or, without one, the largest that fits `bits`."""
        return cls.for_bits(dim, bits) if r2 is None else cls(dim, r2)

    def settings(self) -> dict[str, Any]:
        return {"r2": self.r2}

    def __repr__(self) -> str:
        return f"SphereLattice(dim={self.dim}, r2={self.r2})"

    @cached_property
    def n_atoms(self) -> int:
        return int(counting.atom_counts(self.dim, self.r2)[-1])

    @cached_property
    def atoms(self) -> np.ndarray:
        """Return the points whose entries are non-negative and sorted downwards, as (n_atoms, dim)."""
        if self.n_atoms > MAX_LISTED_ATOMS:
            listable = counting.atom_counts(self.dim, self.r2) <= MAX_LISTED_ATOMS
            raise CatalystError(
                f"{self} has {self.n_atoms:,} atoms, too many to list; r2={listable.argmin() - 1} "
                "or less can be listed. Encoding and search work without the list."
            )
        return np.array(list(counting.list_atoms(self.dim, self.r2)), np.int32)

    def nearest(self, y: Any) -> np.ndarray:
        """Return the point with the largest dot product with each row, as (n, dim) int32."""
        y = as_floats(y, "y", self.dim)
        points = np.empty(y.shape, np.int8)
        with self._codec() as (codec, kernel):
            codec.nearest(y, points, kernel, get_threads())
        return points.astype(np.int32)

    def encode(self, y: Any) -> np.ndarray:
        """Return the numbers of the nearest points, little-endian, as (n, code_size) uint8."""
        y = as_floats(y, "y", self.dim)
        codes = np.empty((len(y), self.code_size), np.uint8)
        with self._codec() as (codec, kernel):
            codec.encode(y, codes, kernel, get_threads())
        return codes

    def decode(self, codes: Any) -> np.ndarray:
        """Return the points that the codes stand for, as (n, dim) int32."""
        codes = self._checked_codes(codes)
        points = np.empty((len(codes), self.dim), np.int8)
        with self._codec() as (codec, _):
            codec.decode(codes, points, get_threads())
        return points.astype(np.int32)

    def to_sphere(self, points: np.ndarray) -> np.ndarray:
        """Return the points as float32 vectors of length 1."""
        return points.astype(np.float32) / np.float32(math.sqrt(self.r2))

    def reconstruct(self, codes: Any) -> np.ndarray:
        return self.to_sphere(self.decode(codes))

    def quantize(self, y: Any) -> np.ndarray:
        """Return the nearest points, on the unit sphere."""
        return self.to_sphere(self.nearest(y))

    @cached_property
    def resolution(self) -> float:
        """Return the usual quantization error. Rounding moves each entry of a point by sqrt(1/12) on average."""
        return math.sqrt(self.dim / 12) / math.sqrt(self.r2)

    def levels(self, y: np.ndarray) -> tuple[np.ndarray, float]:
        return self.nearest(y).astype(np.int8), math.sqrt(self.r2)

    def unpack(self, codes: Any) -> np.ndarray | None:
        """Return a cache for `search(cache=...)` that spares it all decoding: `dim` bytes a code, rounded up to a
        multiple of four.

        None without the native extension.
        """
        codes, extension = self._checked_codes(codes), kernels.native()
        with self._codec() as (codec, kernel):
            if extension is None or kernel == "numpy":
                return None
            shape = (math.ceil(len(codes) / extension.BLOCK), codec.block_words)
            words = np.zeros(math.prod(shape) + 16, np.uint32)
            cache = words[-words.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)
            codec.unpack(codes, cache, get_threads())
        return cache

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
        """Scan as `FixedQuantizer.scan` does. All points have one length, so a score is a dot product."""
        codes = self._checked_codes(codes)
        fixed, scale = reference.fixed_point(queries)
        offset = 1 + np.square(fixed).sum(axis=1) / scale**2
        slope = 2 / (scale * math.sqrt(self.r2))  # distance = offset - slope * score
        floors = None
        if radius is not None:
            radius = real_number("radius", radius, 0, float(NO_DISTANCE))
            floors = np.clip((offset - radius) / slope - 1, -(2.0**60), 2.0**60).astype(np.int64)
        with self._codec() as (codec, kernel):
            limits, scores, rows = codec.scan(
                codes,
                queries,
                k or len(codes) + 1,
                floors,
                labels,
                spans,
                cache,
                kernel,
                get_threads(),
            )
        counts = limits[1:] - limits[:-1]
        distances = offset.repeat(counts) - slope.repeat(counts) * scores
        distances = np.maximum(distances, 0).astype(np.float32)
        return Matches(limits, scores, distances, rows).below(radius)

    def native_scanner(self, products: bool) -> Any:
        """Return the extension's scanner. All points have one length, so `products` changes nothing."""
        extension: Any = kernels.native()
        with self._codec() as (codec, _):
            return extension.lattice_scanner(codec)

    @contextlib.contextmanager
    def _codec(self) -> Iterator[tuple[Any, str]]:
        kernel = kernels.get_kernel()
        try:
            yield kernels.codec(self.dim, self.r2, kernel == "numpy"), kernel
        except ValueError as error:
            raise CatalystError(
                f"{self}: {error}. Use only codes and caches that this lattice made."
            ) from error
