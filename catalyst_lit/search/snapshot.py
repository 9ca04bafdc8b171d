"""An index at one moment. An update makes a new Snapshot that shares nearly all with the old one.

The rows lie in a few segments, each many times as large as the next. New rows become a last segment, which
is joined to the one before it once they are of a like size. A removed row is only marked, until its
segment is next copied. The first segments may be the shards of a folder, which no update copies.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.forking import cached_property
from catalyst_lit.quantizers.planes import as_bitmap, bits_at
from catalyst_lit.search.cells import Cells
from catalyst_lit.search.drift import Drift
from catalyst_lit.search.ids import Ids, Names
from catalyst_lit.search.kinds import FlatCodes, kind_of
from catalyst_lit.search.model import Model
from catalyst_lit.search.outliers import NO_ROWS, Outliers
from catalyst_lit.search.store import Batch, Store, as_stored

GROWTH = 8  # a segment is at least this many times as large as the next, so a search meets few
SMALL_SEGMENT = 256  # rows; copying so few costs less than searching one more segment
# Removed rows wait in a list, which is quick to copy, until it is so long that it pays to copy the
# bitmap of all the segment's rows.
MOST_RECENT = 2048


class Segment(NamedTuple):
    """A Store, less some of its rows."""

    store: Store
    live: int  # rows that are left
    removed: np.ndarray | None = None  # a bitmap
    recent: np.ndarray = NO_ROWS  # sorted rows that are removed too

    @classmethod
    def of(cls, store: Store) -> Segment:
        return cls(store, len(store))

    def has(self, rows: np.ndarray) -> np.ndarray:
        """Tell whether each of those rows is left."""
        left = np.ones(len(rows), bool) if self.removed is None else ~bits_at(self.removed, rows)
        if len(self.recent):
            left &= self.recent.take(self.recent.searchsorted(rows), mode="clip") != rows
        return left

    def rows_of(self, labels: np.ndarray) -> np.ndarray:
        rows = self.store.rows_of(labels)
        return rows[self.has(rows)] if len(rows) else rows

    def without(self, rows: np.ndarray) -> Segment:
        """Return the segment without `rows`, which are distinct and still there."""
        if not len(rows):
            return self
        live, recent = self.live - len(rows), np.concatenate([self.recent, rows])
        if len(recent) <= MOST_RECENT:
            return Segment(self.store, live, self.removed, np.sort(recent, kind="stable"))
        bits = as_bitmap(recent, len(self.store))
        return Segment(self.store, live, bits if self.removed is None else bits | self.removed)

    def gone(self) -> np.ndarray:
        """Return the rows that are removed."""
        if self.removed is None:
            return self.recent
        rows = (64 * np.flatnonzero(self.removed)[:, None] + np.arange(64)).ravel()
        return np.concatenate([rows[bits_at(self.removed, rows)], self.recent])

    def left(self) -> np.ndarray | slice:
        """Return an index for the rows that are left."""
        count = len(self.store)
        return slice(None) if self.live == count else self.has(np.arange(count))


class LastSearch:
    """The one thing in a snapshot that changes. Threads share it, so one value holds each whole."""

    # The search's settings, an `engine.Repeat` for them, and the long rows that pass its filter.
    ready: tuple[Any, Any, Any] = (), None, None
    checked: Any = None  # the originals that passed their check


@dataclass(frozen=True, eq=False)
class Snapshot:
    model: Model
    segments: tuple[Segment, ...] = ()
    cells: Cells | None = None
    id_kind: str = "auto"
    names: Names = field(default_factory=Names)  # shared with later ones, which only add to it
    next_id: int = 0
    long_rows: Outliers | None = None
    drift: Drift = field(default_factory=Drift)
    # True until a row is removed or replaced, or integer ids in lists stop rising. So long, the
    # order of adding follows from the labels and places, and `rerank` needs no ids.
    in_order: bool = True
    recent: Outliers | None = None  # the last added originals, for fallback.py. No file has them
    last_search: LastSearch = field(default_factory=LastSearch, init=False, repr=False)

    @cached_property
    def count(self) -> int:
        return sum(segment.live for segment in self.segments)

    @cached_property
    def kind(self) -> FlatCodes:
        return kind_of(self.model)

    @property
    def cell_count(self) -> int:
        return len(self.cells or ())

    def check_ids(self, strings: bool | None) -> None:
        """Refuse ids of another type than the index has. `strings` is None if there are no ids."""
        if self.count and strings is not None and strings != (self.id_kind == "str"):
            kind = "strings" if self.id_kind == "str" else "integers"
            raise CatalystError(f"This index's ids are {kind}. Give ids that are {kind}.")

    def labels_for(self, ids: Ids) -> np.ndarray:
        self.check_ids(isinstance(ids, list) if len(ids) else None)
        return self.names.find(ids) if isinstance(ids, list) else ids

    def ids_of(self, labels: np.ndarray) -> np.ndarray:
        return self.names.look_up(labels) if self.id_kind == "str" else labels

    @cached_property
    def scanned(self) -> tuple[Segment, ...]:
        """Return the segments without the long rows, whose codes would take the place of better results."""
        if not self.long_rows:
            return self.segments
        return tuple(
            segment.without(segment.rows_of(self.long_rows.labels)) for segment in self.segments
        )

    def labels(self) -> np.ndarray:
        """Return all labels, in the order that `whole` gives the rows."""
        pieces = [(segment.store, segment.left()) for segment in self.segments]
        labels = np.concatenate([NO_ROWS, *(store.all_labels()[left] for store, left in pieces)])
        members = [own[left] for store, left in pieces if (own := store.members()) is not None]
        return labels[np.concatenate(members).argsort(kind="stable")] if members[1:] else labels

    def present(self, labels: np.ndarray) -> np.ndarray:
        """Return the `labels` that the snapshot has."""
        found = (segment.store.labels_of(segment.rows_of(labels)) for segment in self.segments)
        return np.concatenate([NO_ROWS, *found])

    def places_of(self, labels: np.ndarray) -> np.ndarray:
        """Return the rows of labels, counted through all segments. A label that it lacks gives -1."""
        wanted, order = np.unique(labels, return_inverse=True)
        places, first = np.full(len(wanted), -1), 0
        for segment in self.segments:
            rows = segment.rows_of(wanted)
            places[wanted.searchsorted(segment.store.labels_of(rows))] = first + rows
            first += len(segment.store)
        return places[order]

    def places_under(self, ids: Ids) -> np.ndarray:
        """Return the places of ids, which it must all have."""
        places = self.places_of(self.labels_for(ids))
        if len(missing := np.flatnonzero(places < 0)):
            lacking = ids[missing[0]] if isinstance(ids, list) else int(ids[missing[0]])
            raise CatalystError(f"The index has no id {lacking!r}. Give only ids that it holds.")
        return places

    def codes_at(self, places: np.ndarray) -> np.ndarray:
        """Return the quantizer's codes of some rows, counted through all segments. -1 gives zeros."""
        codes = np.zeros((*places.shape, self.model.quantizer.code_size), np.uint8)
        for store, *_ in self.segments:
            own = (places >= 0) & (places < len(store))
            codes[own], places = self.codes_in(store, places[own]), places - len(store)
        return codes

    def codes_in(self, store: Store, rows: np.ndarray) -> np.ndarray:
        if store.offsets is None:
            return store.codes[rows]
        cells = store.offsets.searchsorted(rows, "right") - 1
        return self.model.quantizer.join_cells(store.codes[rows], cells)

    def updated(self, gone: np.ndarray = NO_ROWS, new: Batch | None = None) -> Snapshot:
        """Return the snapshot without the rows of the distinct labels `gone`, and then with `new`."""
        segments = [
            segment.without(segment.rows_of(gone)) if len(gone) else segment
            for segment in self.segments
        ]
        segments = [
            segment
            if segment.store.sealed or 2 * segment.live >= len(segment.store)
            else Segment.of(self._joined([segment]))
            for segment in segments
            if segment.live
        ]
        if new is not None:
            first, size = len(segments), len(new.codes)
            shards = sum(segment.store.sealed for segment in segments)
            while first > shards and segments[first - 1].live < max(SMALL_SEGMENT, GROWTH * size):
                first -= 1
                size += segments[first].live
            segments[first:] = [Segment.of(self._joined(segments[first:], new))]
        long_rows, recent = (
            own.only(~np.isin(own.labels, gone)) if own and len(gone) else own
            for own in (self.long_rows, self.recent)
        )
        in_order = self.in_order and not len(gone)
        return replace(
            self, segments=tuple(segments), long_rows=long_rows, recent=recent, in_order=in_order
        )

    def whole(self) -> Store:
        """Return all rows as one Store, which is a copy unless it has just that."""
        store = self.segments[0].store if len(self.segments) == 1 else None
        if store and self.count == len(store) and not store.shift:
            return replace(store, sealed=False, path=None) if store.sealed else store
        nothing = Batch(np.empty((0, self.model.code_size), np.uint8), NO_ROWS, NO_ROWS)
        return self._joined(list(self.segments), None if self.segments else nothing)

    def holding(self, store: Store) -> Snapshot:
        """Return the snapshot with the rows and the cells of `store` in place of its own."""
        return replace(self, segments=(Segment.of(store),) if len(store) else (), cells=store.cells)

    def compacted(self) -> Snapshot:
        """Return the same rows as one segment, without removed rows or the names that they had."""
        store, names, outliers = self.whole(), self.names, self.long_rows
        if self.id_kind == "str" and len(names.by_label) != len(store):
            kept, labels = np.unique(store.all_labels(), return_inverse=True)
            outliers = outliers and replace(outliers, labels=kept.searchsorted(outliers.labels))
            store, names = replace(store, labels=as_stored(labels)), Names(names.look_up(kept))
        return replace(self, names=names, long_rows=outliers, recent=None).holding(store)

    def _joined(self, segments: list[Segment], new: Batch | None = None) -> Store:
        batches = [segment.store.batch(segment.left()) for segment in segments] + (
            [new] if new else []
        )
        return Store.of(batches, self.cells, self.model.quantizer)
