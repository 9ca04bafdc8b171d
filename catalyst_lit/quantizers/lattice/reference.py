"""The lattice in plain NumPy: the reference for the native code, and the fallback without it.

It has the interface of `_native.Codec`, gives the same results bit for bit, and is far slower.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from catalyst_lit.quantizers.lattice.counting import bits_for, point_counts


def fixed_point(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows as whole numbers up to 2^32, held in float64, and each row's scale.

    Sums of their products with lattice points are exact in any order.
    """
    exponent = np.frexp(np.abs(y).max(axis=1).astype(np.float64))[1]
    scale = np.ldexp(1.0, 32 - exponent)
    return np.rint(y * scale[:, None]), scale


def left_dim(dim: int) -> int:
    """Return where a vector is split for numbering: into whole groups of four, while there are two."""
    return 4 * math.ceil(math.ceil(dim / 4) / 2) if dim > 4 else math.ceil(dim / 2)


class Codec:
    def __init__(self, dim: int, r2: int) -> None:
        self.dim, self.r2 = dim, r2
        self.size = point_counts(dim, r2)[r2]
        self.code_size = math.ceil(bits_for(self.size) / 8)

    def nearest(self, y: np.ndarray, points: np.ndarray, *_: Any) -> None:
        """Dynamic programming over the entries and the norm that they use up."""
        values = np.arange(math.isqrt(self.r2) + 1)
        step = max(1, (1 << 21) // (self.dim * self.r2))
        for start in range(0, len(y), step):
            rows = y[start : start + step]
            gain = np.abs(fixed_point(rows)[0])
            # best[i, row, n]: the largest dot product of entries i... with squared norm n
            best = np.full((self.dim + 1, len(rows), self.r2 + 1), -np.inf)
            best[self.dim, :, 0] = 0
            for i in reversed(range(self.dim)):
                for v in values:
                    target = best[i, :, v * v :]
                    option = best[i + 1, :, : self.r2 + 1 - v * v] + v * gain[:, i, None]
                    np.maximum(target, option, out=target)
            left = np.full(len(rows), self.r2)
            for i in range(self.dim):
                rest = left[:, None] - values**2
                options = np.take_along_axis(best[i + 1], np.maximum(rest, 0), axis=1)
                options = np.where(rest < 0, -np.inf, options + values * gain[:, i, None])
                chosen = values[-1] - options[:, ::-1].argmax(axis=1)  # the largest of equals
                points[start : start + step, i] = np.where(rows[:, i] < 0, -chosen, chosen)
                left -= chosen**2

    def encode(self, y: np.ndarray, codes: np.ndarray, *_: Any) -> None:
        points = np.empty(y.shape, np.int64)
        self.nearest(y, points)
        packed = b"".join(int(r).to_bytes(self.code_size, "little") for r in self._rank(points))
        codes[:] = np.frombuffer(packed, np.uint8).reshape(codes.shape)

    def decode(self, codes: np.ndarray, points: np.ndarray, *_: Any) -> None:
        ranks = np.array([int.from_bytes(code.tobytes(), "little") for code in codes], object)
        if (ranks >= self.size).any():
            raise ValueError("a code is beyond the lattice's last point")
        self._unrank(ranks, np.full(len(codes), self.r2), points)

    def scan(
        self,
        codes: np.ndarray,
        queries: np.ndarray,
        k: int,
        floors: np.ndarray | None,
        labels: np.ndarray | None,
        spans: np.ndarray | None,
        *_: Any,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        points = np.empty((len(codes), self.dim))
        self.decode(codes, points)
        limits, all_scores, all_rows = [0], [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        for q, query in enumerate(fixed_point(queries)[0]):
            scores = (points @ query).astype(np.int64)
            rows = np.arange(len(codes))
            if spans is not None:
                rows = np.concatenate([rows[begin:end] for begin, end in spans[q]])
            if floors is not None:
                rows = rows[scores[rows] >= floors[q]]
            if len(rows) > k:
                rows = rows[scores[rows] >= np.partition(scores[rows], -k)[-k]]
            rows = rows[np.lexsort((rows if labels is None else labels[rows], -scores[rows]))[:k]]
            limits.append(limits[-1] + len(rows))
            all_scores.append(scores[rows])
            all_rows.append(rows)
        return np.array(limits), np.concatenate(all_scores), np.concatenate(all_rows)

    def _counts(self, dim: int) -> np.ndarray:
        return np.array(point_counts(dim, self.r2), object)

    def _starts(self, dim: int, norm: int) -> np.ndarray:
        """Return the first rank of the vectors whose left half has squared norm 0, 1, ..., norm."""
        half = left_dim(dim)
        sizes = self._counts(half)[: norm + 1] * self._counts(dim - half)[norm::-1]
        return np.array([0, *itertools.accumulate(sizes[:-1])], object)

    def _rank(self, points: np.ndarray) -> np.ndarray:
        dim = points.shape[1]
        if dim == 1:
            return (points[:, 0] < 0).astype(int).astype(object)
        left, right = np.hsplit(points, [left_dim(dim)])
        norms, left_norms = (points**2).sum(axis=1), (left**2).sum(axis=1)
        ranks = self._rank(left) * self._counts(right.shape[1])[norms - left_norms]
        ranks += self._rank(right)
        for norm in np.unique(norms):
            ranks[norms == norm] += self._starts(dim, norm)[left_norms[norms == norm]]
        return ranks

    def _unrank(self, ranks: np.ndarray, norms: np.ndarray, points: np.ndarray) -> None:
        dim = points.shape[1]
        if dim == 1:
            points[:, 0] = np.sqrt(norms).round() * np.where(ranks == 1, -1, 1)
            return
        half, left_norms, rest = left_dim(dim), np.empty_like(norms), ranks.copy()
        for norm in np.unique(norms):
            these, starts = norms == norm, self._starts(dim, norm)
            left_norms[these] = np.searchsorted(starts, ranks[these], side="right") - 1
            rest[these] -= starts[left_norms[these]]
        right_counts = self._counts(dim - half)[norms - left_norms]
        self._unrank(rest // right_counts, left_norms, points[:, :half])
        self._unrank(rest % right_counts, norms - left_norms, points[:, half:])
