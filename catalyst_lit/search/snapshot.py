"""An index at one moment. An update makes a new Snapshot that shares nearly all with the old one.

The rows lie in a few parts, each many times as large as the next. New rows become a last part, which
is joined to the one before it once they are of a like size. A removed row is only marked, until its
part is next copied. The first parts may be the shards of a folder, which no update copies.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.forking import cached_property
from catalyst_lit.quantizers.planes import as_bitmap, bits_at
from catalyst_lit.search.cells import Cells
from catalyst_lit.search.drift import Drift
from catalyst_lit.search.ids import Names
from catalyst_lit.search.long_rows import NO_ROWS, LongRows
from catalyst_lit.search.model import Model
from catalyst_lit.search.store import Batch, Store

GROWTH = 8  # a part is at least this many times as large as the next, so a search meets few
SMALL_PART = 256  # rows; copying so few costs less than searching one more part
# Removed rows wait in a list, which is quick to copy, until it is so long that it pays to copy the
# bitmap of all the part's rows.
MOST_RECENT = 2048


class Part(NamedTuple):
    """A Store, less some of its rows."""

    store: Store
    live: int  # rows that are left
    removed: np.ndarray | None = None  # a bitmap
    recent: np.ndarray = NO_ROWS  # sorted rows that are removed too

    @classmethod
    def of(cls, store: Store) -> Part:
        return cls(store, len(store))

    def has(self, rows: np.ndarray) -> np.ndarray:
        """Whether each of those rows is left."""
        left = np.ones(len(rows), bool) if self.removed is None else ~bits_at(self.removed, rows)
        if len(self.recent):
            left &= self.recent.take(self.recent.searchsorted(rows), mode="clip") != rows
        return left

    def rows_of(self, labels: np.ndarray) -> np.ndarray:
        rows = self.store.rows_of(labels)
        return rows[self.has(rows)] if len(rows) else rows

    def without(self, rows: np.ndarray) -> Part:
        """`rows` are distinct, and still there."""
        if not len(rows):
            return self
        live, recent = self.live - len(rows), np.concatenate([self.recent, rows])
        if len(recent) <= MOST_RECENT:
            return Part(self.store, live, self.removed, np.sort(recent, kind="stable"))
        bits = as_bitmap(recent, len(self.store))
        return Part(self.store, live, bits if self.removed is None else bits | self.removed)

    def gone(self) -> np.ndarray:
        """The rows that are removed."""
        if self.removed is None:
            return self.recent
        rows = (64 * np.flatnonzero(self.removed)[:, None] + np.arange(64)).ravel()
        return np.concatenate([rows[bits_at(self.removed, rows)], self.recent])

    def left(self) -> np.ndarray | slice:
        """An index for the rows that are left."""
        count = len(self.store)
        return slice(None) if self.live == count else self.has(np.arange(count))

    def in_order_of_adding(self) -> np.ndarray:
        rows = self.store.in_order_of_adding()
        return rows[self.has(rows)]


class Moves(NamedTuple):
    """An upsert puts a row with an integer id last. A user's originals may keep it in its place."""

    labels: tuple[int, ...]  # of some such rows, which tell the two orders apart
    rising: bool  # whether the ids rose when they were first added, so that they give those places


class LastSearch:
    """The one thing in a snapshot that changes. Threads share it, so one value holds each whole."""

    # The search's settings, an `engine.Repeat` for them, and the long rows that pass its filter.
    ready: tuple[Any, Any, Any] = (), None, None
    checked: Any = None  # the originals that passed their check


@dataclass(frozen=True, eq=False)
class Snapshot:
    model: Model
    parts: tuple[Part, ...] = ()
    cells: Cells | None = None
    id_kind: str = "auto"
    names: Names = field(default_factory=Names)  # shared with later ones, which only add to it
    next_id: int = 0
    long_rows: LongRows | None = None
    drift: Drift = field(default_factory=Drift)
    moves: Moves | None = None
    recent: LongRows | None = None  # the last added originals, for fallback.py. No file has them
    last_search: LastSearch = field(default_factory=LastSearch, init=False, repr=False)

    @cached_property
    def count(self) -> int:
        return sum(part.live for part in self.parts)

    @cached_property
    def scanned(self) -> tuple[Part, ...]:
        """The parts without the long rows, whose codes would take the place of better results."""
        if not self.long_rows:
            return self.parts
        return tuple(part.without(part.rows_of(self.long_rows.labels)) for part in self.parts)

    @cached_property
    def interleaved(self) -> int:
        """How many of the first parts are shards of cells, whose rows were not added shard by shard."""
        return sum(part.store.sealed for part in self.parts) if self.cells else 0

    def labels_rise(self) -> bool:
        """In the order of adding."""
        if self.labels_surely_rise():
            return True
        labels = [batch.labels for batch in self._in_order_of_adding(list(self.parts))]
        return bool((np.diff(np.concatenate([NO_ROWS, *labels])) > 0).all())

    def labels_surely_rise(self) -> bool:
        """As far as it can tell without sorting."""
        return self.cells is not None and _rise(list(self.parts), None)

    def labels(self) -> np.ndarray:
        """In the order that `whole` gives the rows."""
        pieces = [(part.store, part.left()) for part in self.parts]
        labels = np.concatenate([NO_ROWS, *(store.all_labels()[left] for store, left in pieces)])
        members = [own[left] for store, left in pieces if (own := store.members()) is not None]
        return labels[np.concatenate(members).argsort(kind="stable")] if members[1:] else labels

    def ranks(self, labels: np.ndarray, places: np.ndarray, by_id: bool = False) -> np.ndarray:
        """How many rows that are left were added before each of these or, `by_id`, have a smaller one.

        Numbered rows and named ones keep their place through an upsert.
        """
        if self.id_kind == "str" and self.count == len(self.names.by_label):
            return labels
        ranks = np.zeros(len(labels), np.int64)
        if self.id_kind != "int" or by_id:
            for part, gone in zip(self.parts, self._gone_labels, strict=True):
                ranks += part.store.labels_below(labels) - gone.searchsorted(labels)
            return ranks
        first = before = 0
        low, high = places.min(initial=np.iinfo(np.int64).max), places.max(initial=-1)
        for number, (store, live, *_) in enumerate(self.parts):
            if low < first + len(store) and high >= first:
                own = (places >= first) & (places < first + len(store))
                ranks[own] = self._ranks_in(number, places[own] - first, before)
            first, before = first + len(store), before + live
        return ranks

    def _ranks_in(self, number: int, rows: np.ndarray, in_earlier_parts: int) -> Any:
        store, gone = self.parts[number].store, self._gone_turns
        if number >= self.interleaved:
            turns = store.turns_of(rows)
            return in_earlier_parts + turns - gone[number].searchsorted(turns)
        keys = store.keys_of(rows)
        return sum(
            part.store.keys_below(keys) - own.searchsorted(keys)
            for part, own in zip(self.parts[: self.interleaved], gone, strict=False)
        )

    @cached_property
    def _gone_turns(self) -> list[np.ndarray]:
        """Or the keys, for the parts that are interleaved."""
        gone = [(part.store, part.gone()) for part in self.parts]
        return [
            np.sort(store.keys_of(rows) if number < self.interleaved else store.turns_of(rows))
            if len(rows)
            else NO_ROWS
            for number, (store, rows) in enumerate(gone)
        ]

    @cached_property
    def _gone_labels(self) -> list[np.ndarray]:
        return [np.sort(part.store.labels_of(part.gone())) for part in self.parts]

    def present(self, labels: np.ndarray) -> np.ndarray:
        """Those of `labels` that it has."""
        found = (part.store.labels_of(part.rows_of(labels)) for part in self.parts)
        return np.concatenate([NO_ROWS, *found])

    def places_of(self, labels: np.ndarray) -> np.ndarray:
        """Their rows, counted through all parts. A label that it lacks gives -1."""
        wanted, order = np.unique(labels, return_inverse=True)
        places, first = np.full(len(wanted), -1), 0
        for part in self.parts:
            rows = part.rows_of(wanted)
            places[wanted.searchsorted(part.store.labels_of(rows))] = first + rows
            first += len(part.store)
        return places[order]

    def codes_at(self, places: np.ndarray) -> np.ndarray:
        """The quantizer's codes of some rows, counted through all parts. -1 gives zeros."""
        codes = np.zeros((*places.shape, self.model.quantizer.code_size), np.uint8)
        for store, *_ in self.parts:
            own = (places >= 0) & (places < len(store))
            codes[own], places = self.codes_in(store, places[own]), places - len(store)
        return codes

    def codes_in(self, store: Store, rows: np.ndarray) -> np.ndarray:
        if store.offsets is None:
            return store.codes[rows]
        cells = store.offsets.searchsorted(rows, "right") - 1
        return self.model.quantizer.join_cells(store.codes[rows], cells)

    def updated(self, gone: np.ndarray = NO_ROWS, new: Batch | None = None) -> Snapshot:
        """Without the rows of the distinct labels `gone`, and then with `new`."""
        parts = [part.without(part.rows_of(gone)) if len(gone) else part for part in self.parts]
        parts = [
            part
            if part.store.sealed or 2 * part.live >= len(part.store)
            else Part.of(self._joined([part]))
            for part in parts
            if part.live
        ]
        if new is not None:
            first, size = len(parts), len(new.codes)
            shards = sum(part.store.sealed for part in parts)
            while first > shards and parts[first - 1].live < max(SMALL_PART, GROWTH * size):
                first -= 1
                size += parts[first].live
            parts[first:] = [Part.of(self._joined(parts[first:], new))]
        long_rows, recent = (
            own.only(~np.isin(own.labels, gone)) if own and len(gone) else own
            for own in (self.long_rows, self.recent)
        )
        return replace(self, parts=tuple(parts), long_rows=long_rows, recent=recent)

    def whole(self) -> Store:
        """All rows as one Store, which is a copy unless it has just that."""
        store = self.parts[0].store if len(self.parts) == 1 else None
        if store and self.count == len(store) and not store.shift and store.order is None:
            return replace(store, sealed=False, path=None) if store.sealed else store
        nothing = Batch(np.empty((0, self.model.code_size), np.uint8), NO_ROWS, NO_ROWS)
        return self._joined(list(self.parts), None if self.parts else nothing)

    def holding(self, store: Store) -> Snapshot:
        """With the rows and the cells of `store` in place of its own."""
        return replace(self, parts=(Part.of(store),) if len(store) else (), cells=store.cells)

    def _joined(self, parts: list[Part], new: Batch | None = None) -> Store:
        keep_order = self.id_kind == "int" and self.cells is not None and not _rise(parts, new)
        as_they_lie = (part.store.batch(part.left()) for part in parts)
        batches = self._in_order_of_adding(parts) if keep_order else list(as_they_lie)
        batches += [new] if new else []
        return Store.of(batches, self.cells, self.model.quantizer.pack, keep_order)

    def _in_order_of_adding(self, parts: list[Part]) -> list[Batch]:
        rows = [part.in_order_of_adding() for part in parts]
        batches = [part.store.batch(own) for part, own in zip(parts, rows, strict=True)]
        keys = [p.store.keys_of(own) for p, own in zip(parts, rows, strict=True) if p.store.sealed]
        if self.cells and len(keys) > 1:
            order = np.concatenate(keys).argsort()
            batches[: len(keys)] = [Batch.joined(batches[: len(keys)]).only(order)]
        return batches


def _rise(parts: list[Part], new: Batch | None) -> bool:
    """Whether the labels of parts with cells surely rise in the order of adding."""
    if any(part.store.turns is not None or part.store.order is not None for part in parts):
        return False
    ends = [(labels.min(), labels.max()) for labels in (p.store.all_labels() for p in parts)]
    if shards := sum(part.store.sealed for part in parts):  # they rise as a whole
        ends[:shards] = [(np.min(ends[:shards]), np.max(ends[:shards]))]
    labels = np.concatenate([np.array(ends, np.int64).ravel(), new.labels if new else NO_ROWS])
    return bool((labels[1:] >= labels[:-1]).all())
