"""The rows of an index at one moment. A Store never changes, so searches need no lock."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from catalyst_lit.quantizers.planes import Planes
from catalyst_lit.search.cells import Cells


class Batch(NamedTuple):
    codes: np.ndarray
    labels: np.ndarray
    cells: np.ndarray | None


@dataclass
class Store:
    """Codes in the order of their addition or, with cells, grouped by cell."""

    codes: np.ndarray | Planes  # as the quantizer packs them
    labels: np.ndarray | None = None  # None: each row's label is its number
    cells: Cells | None = None
    offsets: np.ndarray | None = None  # cell c is rows offsets[c]:offsets[c + 1]
    decoded: np.ndarray | None = field(default=None, repr=False)  # a cache, filled on first use

    def __len__(self) -> int:
        return len(self.codes)

    def all_labels(self) -> np.ndarray:
        return np.arange(len(self)) if self.labels is None else self.labels

    def labels_of(self, rows: np.ndarray) -> np.ndarray:
        """A row of -1 gives -1."""
        if self.labels is None or not len(self):
            return rows
        return np.where(rows < 0, -1, self.labels[rows])

    def batch(self, rows: np.ndarray | slice = slice(None)) -> Batch:
        cells = None
        if self.offsets is not None:
            cells = np.repeat(
                np.arange(len(self.offsets) - 1, dtype=np.int32), np.diff(self.offsets)
            )[rows]
        return Batch(self.codes[rows], self.all_labels()[rows], cells)

    def only(self, wanted: np.ndarray) -> Store:
        """For a scan of just the rows where `wanted` is true, whatever their cells."""
        if isinstance(self.codes, Planes):
            return Store(self.codes.only(wanted), self.labels)
        rows = np.flatnonzero(wanted)
        return Store(self.codes[rows], self.labels_of(rows))

    @classmethod
    def of(
        cls,
        batches: list[Batch],
        cells: Cells | None,
        pack: Callable[[np.ndarray], np.ndarray | Planes] = np.asarray,
    ) -> Store:
        codes = np.concatenate([batch.codes for batch in batches])
        labels, offsets = np.concatenate([batch.labels for batch in batches]), None
        if cells is not None:
            members = np.concatenate([b.cells for b in batches if b.cells is not None])
            order = members.argsort(kind="stable")
            codes, labels = codes[order], labels[order]
            offsets = np.concatenate([[0], np.bincount(members, minlength=len(cells)).cumsum()])
        numbered = np.array_equal(labels, np.arange(len(labels)))
        return cls(pack(codes), None if numbered else labels, cells, offsets)
