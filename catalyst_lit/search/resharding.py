"""Joining the rows of several indexes, and cutting an index's rows into shards.

Without lists, a shard is a run of rows. With lists it is a run of them, with all their rows. A probed
list then lies in one place, and a search of many shards costs what a search of one file does.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.search.drift import Drift
from catalyst_lit.search.ids import LARGEST_ID, Names
from catalyst_lit.search.outliers import Outliers
from catalyst_lit.search.snapshot import Snapshot
from catalyst_lit.search.store import Batch, Store, as_stored

SHARD_ROWS = 5_000_000  # by default. To make one takes about 100 bytes of memory for each row


def joined(snapshots: Sequence[Snapshot], sources: Sequence[str]) -> Snapshot:
    """Join snapshots that share a model and its cells, and have no unused names. `sources` name them in errors.

    If all have numbered their rows, each one's numbers go on from those of the one before.
    """
    first = snapshots[0]
    filled = {
        source: snapshot
        for source, snapshot in zip(sources, snapshots, strict=True)
        if snapshot.count
    }
    kinds = {snapshot.id_kind: source for source, snapshot in filled.items()}
    if "str" in kinds and len(kinds) > 1:
        raise CatalystError(
            f"The ids of {kinds.pop('str')} are strings, and those of {kinds.popitem()[1]} are "
            "integers. Give all rows ids of one kind."
        )
    kind = "str" if "str" in kinds else "int" if "int" in kinds else "auto"
    steps = [
        {"str": snapshot.count, "auto": snapshot.next_id, "int": 0}[kind] for snapshot in snapshots
    ]
    *shifts, total = itertools.accumulate(steps, initial=0)
    if total > LARGEST_ID:
        raise CatalystError("There are no larger ids left to number the rows with. Give ids.")
    if kind != "auto":
        _check_distinct(filled, kind)
    segments, long_rows = [], []
    for snapshot, shift in zip(snapshots, shifts, strict=True):
        for segment in snapshot.segments:
            store = replace(segment.store, shift=segment.store.shift + shift, cells=first.cells)
            segments.append(segment._replace(store=store))
        if own := snapshot.long_rows:
            long_rows.append(replace(own, labels=own.labels + shift))
    in_order = all(snapshot.in_order for snapshot in filled.values())
    if kind == "int" and first.cells:
        ends = [(own.min(), own.max()) for own in map(Snapshot.labels, filled.values())]
        in_order &= all(earlier[1] < later[0] for earlier, later in itertools.pairwise(ends))
    return Snapshot(
        first.model,
        tuple(segments),
        first.cells,
        kind,
        Names(name for snapshot in filled.values() for name in snapshot.names.by_label),
        total if kind == "auto" else max(snapshot.next_id for snapshot in snapshots),
        Outliers.joined(*long_rows),
        Drift.joined([snapshot.drift for snapshot in snapshots]),
        in_order,
    )


def _check_distinct(filled: dict[str, Snapshot], kind: str) -> None:
    if kind == "str":
        seen: set[str] = set()
        for source, snapshot in filled.items():
            for name in filter(seen.__contains__, snapshot.names.by_label):
                raise _twice(name, source)
            seen.update(snapshot.names.by_label)
        return
    ends = sorted((int(own.min()), int(own.max())) for own in map(Snapshot.labels, filled.values()))
    if all(earlier[1] < later[0] for earlier, later in itertools.pairwise(ends)):
        return
    labels = np.concatenate([snapshot.labels() for snapshot in filled.values()])
    labels.sort()
    for label in labels[1:][labels[1:] == labels[:-1]][:1]:
        holders = [source for source, snapshot in filled.items() if label in snapshot.labels()]
        raise _twice(int(label), holders[-1])


def _twice(row_id: object, source: str) -> CatalystError:
    return CatalystError(
        f"The id {row_id!r:.60} of {source} is also that of an earlier row. Give each vector its own."
    )


def shards_for(rows: int) -> int:
    return max(1, -(-rows // SHARD_ROWS))


def regrouped(snapshot: Snapshot, count: int) -> Iterator[Store]:
    """Return at most `count` shards of about one size, without the removed rows."""
    starts = np.cumsum([0, *(len(segment.store) for segment in snapshot.segments)])
    borders = starts[-1] * np.arange(count + 1) // count
    if snapshot.cells and snapshot.segments:
        offsets: list[Any] = [segment.store.offsets for segment in snapshot.segments]
        cells = sum(offsets).searchsorted(borders)  # type: ignore[union-attr]
        rows = np.array([own[cells] for own in offsets])
    else:
        rows = (borders - starts[:-1, None]).clip(0, np.diff(starts)[:, None])
    for begins, ends in itertools.pairwise(rows.T.tolist()):
        batches = [
            segment.store.batch(slice(begin, end)).only(left)
            for segment, begin, end in zip(snapshot.segments, begins, ends, strict=False)
            if (left := segment.has(np.arange(begin, end))).any()
        ]
        if batches:
            yield _shard_of(snapshot, batches)


def _shard_of(snapshot: Snapshot, batches: list[Batch]) -> Store:
    store = replace(Store.of(batches, snapshot.cells, snapshot.model.quantizer), sealed=True)
    if not snapshot.cells and store.labels is not None:  # numbered rows need no labels
        first = int(store.labels[0])
        if as_stored(store.all_labels() - first) is None:
            return replace(store, labels=None, shift=first)
    return store
