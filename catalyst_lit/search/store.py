"""Some rows of an index. A Store never changes, so searches need no lock."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.forking import cached_property
from catalyst_lit.quantizers.base import FixedQuantizer
from catalyst_lit.quantizers.planes import Planes
from catalyst_lit.quantizers.staged.lists import StagedLists
from catalyst_lit.search.cells import Cells

Packed = np.ndarray | Planes | StagedLists
NARROW = np.iinfo(np.int32)


class Batch(NamedTuple):
    codes: np.ndarray
    labels: np.ndarray
    cells: np.ndarray | None
    listings: np.ndarray | None = None  # see `FixedQuantizer.listings`

    @classmethod
    def joined(cls, batches: Iterable[Batch]) -> Batch:
        fields: Any = ([a for a in each if a is not None] for each in zip(*batches, strict=True))
        return cls._make(np.concatenate(given) if given else None for given in fields)

    def only(self, rows: np.ndarray) -> Batch:
        fields: Any = (None if array is None else array[rows] for array in self)
        return Batch(*fields)


def rise(labels: np.ndarray) -> bool:
    return bool((labels[1:] > labels[:-1]).all())


def as_stored(labels: np.ndarray) -> np.ndarray | None:
    """Return labels as they are stored: None for 0, 1, 2 and so on, and else in 4 bytes each while they fit."""
    if np.array_equal(labels, np.arange(len(labels))):
        return None
    fits = NARROW.min <= labels.min() and labels.max() <= NARROW.max
    return labels.astype(np.int32 if fits else np.int64, copy=False)


@dataclass(eq=False)
class Store:
    """Codes in the order of their addition or, with cells, grouped by cell."""

    codes: Packed  # as the quantizer packs them
    labels: np.ndarray | None = None  # int32 or int64. None: each row's label is its number
    cells: Cells | None = None
    offsets: np.ndarray | None = None  # cell c is rows offsets[c]:offsets[c + 1]
    decoded: np.ndarray | None = field(default=None, repr=False)  # a cache, filled on first use
    file: Any = None  # the MappedFile that its arrays lie in, if any
    shift: int = 0  # is added to every label
    path: Path | None = None  # of the file in a folder of shards that holds just these rows
    sealed: bool = False  # it is a shard, which no update copies

    def __len__(self) -> int:
        return len(self.codes)

    @property
    def data(self) -> np.ndarray:
        """Return the codes' bytes, without a copy."""
        return self.codes.reshape(-1) if isinstance(self.codes, np.ndarray) else self.codes.data

    def labels_by_size(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Return the stored labels as the extension takes them: (int64, None) or (None, int32)."""
        narrow = self.labels is not None and self.labels.itemsize == 4
        return (None, self.labels) if narrow else (self.labels, None)

    def all_labels(self) -> np.ndarray:
        if self.labels is None:
            return np.arange(self.shift, self.shift + len(self))
        labels = self.labels.astype(np.int64, copy=False)
        return labels + self.shift if self.shift else labels

    def labels_of(self, rows: np.ndarray) -> np.ndarray:
        """Return the labels of rows. A row of -1 gives -1."""
        if not len(self) or (self.labels is None and not self.shift):
            return rows
        own = rows if self.labels is None else self.labels[rows]
        return np.where(rows < 0, np.int64(-1), own + np.int64(self.shift))

    def rows_of(self, labels: np.ndarray) -> np.ndarray:
        """Return the rows of those labels that it has. The first call may have to sort its own."""
        labels = labels - self.shift if self.shift else labels
        if self.labels is None or not len(labels):
            return labels[(labels >= 0) & (labels < len(self))]
        ordered, rows = self._by_label
        wanted = labels[(labels >= ordered[0]) & (labels <= ordered[-1])].astype(ordered.dtype)
        places = ordered.searchsorted(wanted)
        places = places[ordered[places] == wanted]
        return places if rows is None else rows[places].astype(np.int64)

    def labels_below(self, labels: np.ndarray) -> np.ndarray:
        """Count the store's labels that are smaller than each of these."""
        labels = labels - self.shift
        if self.labels is None:
            return labels.clip(0, len(self))
        ordered = self._by_label[0]
        within = labels.clip(ordered[0], ordered[-1]).astype(ordered.dtype)
        return ordered.searchsorted(within) + (labels > ordered[-1])

    @cached_property
    def _by_label(self) -> tuple[np.ndarray, np.ndarray | None]:
        assert self.labels is not None
        if rise(self.labels):
            return self.labels, None
        rows = self.labels.argsort()
        return self.labels[rows], as_stored(rows)

    def members(self) -> np.ndarray | None:
        """Return each row's cell."""
        if self.offsets is None:
            return None
        return np.repeat(np.arange(len(self.offsets) - 1, dtype=np.int32), np.diff(self.offsets))

    def in_memory(self) -> Store:
        """Return the store with copies of its arrays, so that it needs no mapped file."""
        return copy.deepcopy(
            replace(self, decoded=None, file=None, path=None), {id(self.cells): self.cells}
        )

    def batch(self, rows: np.ndarray | slice = slice(None)) -> Batch:
        """Return some rows as a Batch. A slice must be of consecutive rows, and costs no more than those."""
        numbers = (
            np.arange(*rows.indices(len(self)))
            if isinstance(rows, slice)
            else np.arange(len(self))[rows]
        )
        cells = None
        if self.offsets is not None and isinstance(rows, slice) and len(numbers):
            sizes = np.diff(self.offsets.clip(numbers[0], numbers[-1] + 1))
            cells = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        elif (members := self.members()) is not None:
            cells = members[rows]
        listings = self.codes.listings(rows) if isinstance(self.codes, StagedLists) else None
        return Batch(self.codes[rows], self.labels_of(numbers), cells, listings)

    @classmethod
    def of(cls, batches: list[Batch], cells: Cells | None, quantizer: FixedQuantizer) -> Store:
        rows, offsets = Batch.joined(batches), None
        if cells is not None and rows.cells is not None:
            offsets = np.append(0, np.bincount(rows.cells, minlength=len(cells)).cumsum())
            rows = rows.only(quantizer.order_in_lists(rows.codes, rows.cells))
        pack: Any = quantizer.pack
        packed = pack(rows.codes) if rows.listings is None else pack(rows.codes, rows.listings)
        return cls(packed, as_stored(rows.labels), cells, offsets)
