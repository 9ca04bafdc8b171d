"""Some rows of an index. A Store never changes, so searches need no lock."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.quantizers.planes import Planes
from catalyst_lit.search.cells import Cells

Pack = Callable[[np.ndarray], np.ndarray | Planes]
NARROW = np.iinfo(np.int32)


class Batch(NamedTuple):
    codes: np.ndarray
    labels: np.ndarray
    cells: np.ndarray | None


def as_stored(labels: np.ndarray) -> np.ndarray | None:
    """None for 0, 1, 2 and so on; else in 4 bytes each while they fit."""
    if np.array_equal(labels, np.arange(len(labels))):
        return None
    fits = NARROW.min <= labels.min() and labels.max() <= NARROW.max
    return labels.astype(np.int32 if fits else np.int64, copy=False)


def turn_type(cells: int) -> np.dtype:
    return np.min_scalar_type(cells - 1).newbyteorder("<")


@dataclass(eq=False)
class Store:
    """Codes in the order of their addition or, with cells, grouped by cell."""

    codes: np.ndarray | Planes  # as the quantizer packs them
    labels: np.ndarray | None = None  # int32 or int64. None: each row's label is its number
    cells: Cells | None = None
    offsets: np.ndarray | None = None  # cell c is rows offsets[c]:offsets[c + 1]
    decoded: np.ndarray | None = field(default=None, repr=False)  # a cache, filled on first use
    # Each row's cell, in the order of their adding. None if the labels rise in that order.
    turns: np.ndarray | None = None
    long_rows: Any = None  # the LongRows of a whole index, while it is saved or loaded

    def __len__(self) -> int:
        return len(self.codes)

    def all_labels(self) -> np.ndarray:
        if self.labels is None:
            return np.arange(len(self))
        return self.labels.astype(np.int64, copy=False)

    def labels_of(self, rows: np.ndarray) -> np.ndarray:
        """A row of -1 gives -1."""
        if self.labels is None or not len(self):
            return rows
        return np.where(rows < 0, np.int64(-1), self.labels[rows])

    def rows_of(self, labels: np.ndarray) -> np.ndarray:
        """The rows of those labels that it has. The first call may have to sort its own."""
        if self.labels is None:
            return labels[(labels >= 0) & (labels < len(self))]
        ordered, rows = self._by_label
        wanted = labels[(labels >= ordered[0]) & (labels <= ordered[-1])].astype(ordered.dtype)
        places = ordered.searchsorted(wanted)
        places = places[ordered[places] == wanted]
        return places if rows is None else rows[places].astype(np.int64)

    @cached_property
    def _by_label(self) -> tuple[np.ndarray, np.ndarray | None]:
        assert self.labels is not None
        if (self.labels[1:] > self.labels[:-1]).all():
            return self.labels, None
        rows = self.labels.argsort()
        return self.labels[rows], as_stored(rows)

    def members(self) -> np.ndarray | None:
        """Each row's cell."""
        if self.offsets is None:
            return None
        return np.repeat(np.arange(len(self.offsets) - 1, dtype=np.int32), np.diff(self.offsets))

    def in_order_of_adding(self) -> np.ndarray:
        """Its rows. Within a cell they lie in that order already."""
        if self.offsets is None:
            return np.arange(len(self))
        if self.turns is None:
            return self.all_labels().argsort()
        rows = np.empty(len(self), np.int64)
        rows[self.turns.argsort(kind="stable")] = np.arange(len(self))
        return rows

    def in_memory(self) -> Store:
        """With copies of its arrays, so that it needs no mapped file."""
        return copy.deepcopy(replace(self, decoded=None), {id(self.cells): self.cells})

    def batch(self, rows: np.ndarray | slice = slice(None)) -> Batch:
        cells = self.members()
        return Batch(
            self.codes[rows], self.all_labels()[rows], None if cells is None else cells[rows]
        )

    @classmethod
    def of(
        cls, batches: list[Batch], cells: Cells | None, pack: Pack = np.asarray,
        keep_order: bool = False,
    ) -> Store:  # fmt: skip
        """With `keep_order`, the rows come in the order of their adding, which it remembers."""
        codes = np.concatenate([batch.codes for batch in batches])
        labels, offsets, turns = np.concatenate([batch.labels for batch in batches]), None, None
        if cells is not None:
            members = np.concatenate([b.cells for b in batches if b.cells is not None])
            if keep_order and (labels[1:] < labels[:-1]).any():
                turns = members.astype(turn_type(len(cells)))
            order = members.argsort(kind="stable")
            codes, labels = codes[order], labels[order]
            offsets = np.concatenate([[0], np.bincount(members, minlength=len(cells)).cumsum()])
        return cls(pack(codes), as_stored(labels), cells, offsets, turns=turns)
