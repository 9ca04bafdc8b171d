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
    """They share a model and its cells, and have no unused names. `sources` name them in errors.

    If all have numbered their rows, each one's numbers go on from those of the one before.
    """
    first = snapshots[0]
    filled = {source: now for source, now in zip(sources, snapshots, strict=True) if now.count}
    kinds = {now.id_kind: source for source, now in filled.items()}
    if "str" in kinds and len(kinds) > 1:
        raise CatalystError(
            f"The ids of {kinds.pop('str')} are strings, and those of {kinds.popitem()[1]} are "
            "integers. Give all rows ids of one kind."
        )
    kind = "str" if "str" in kinds else "int" if "int" in kinds else "auto"
    steps = [{"str": now.count, "auto": now.next_id, "int": 0}[kind] for now in snapshots]
    *shifts, total = itertools.accumulate(steps, initial=0)
    if total > LARGEST_ID:
        raise CatalystError("There are no larger ids left to number the rows with. Give ids.")
    if kind != "auto":
        _check_distinct(filled, kind)
    parts, long_rows = [], []
    for now, shift in zip(snapshots, shifts, strict=True):
        for part in now.parts:
            store = replace(part.store, shift=part.store.shift + shift, cells=first.cells)
            parts.append(part._replace(store=store))
        if own := now.long_rows:
            long_rows.append(replace(own, labels=own.labels + shift))
    in_order = all(now.in_order for now in filled.values())
    if kind == "int" and first.cells:
        ends = [(own.min(), own.max()) for own in map(Snapshot.labels, filled.values())]
        in_order &= all(earlier[1] < later[0] for earlier, later in itertools.pairwise(ends))
    return Snapshot(
        first.model, tuple(parts), first.cells, kind,
        Names(name for now in filled.values() for name in now.names.by_label),
        total if kind == "auto" else max(now.next_id for now in snapshots),
        Outliers.joined(*long_rows),
        Drift.joined([now.drift for now in snapshots]),
        in_order,
    )  # fmt: skip


def _check_distinct(filled: dict[str, Snapshot], kind: str) -> None:
    if kind == "str":
        seen: set[str] = set()
        for source, now in filled.items():
            for name in filter(seen.__contains__, now.names.by_label):
                raise _twice(name, source)
            seen.update(now.names.by_label)
        return
    ends = sorted((int(own.min()), int(own.max())) for own in map(Snapshot.labels, filled.values()))
    if all(earlier[1] < later[0] for earlier, later in itertools.pairwise(ends)):
        return
    labels = np.concatenate([now.labels() for now in filled.values()])
    labels.sort()
    for label in labels[1:][labels[1:] == labels[:-1]][:1]:
        holders = [source for source, now in filled.items() if label in now.labels()]
        raise _twice(int(label), holders[-1])


def _twice(row_id: object, source: str) -> CatalystError:
    return CatalystError(
        f"The id {row_id!r:.60} of {source} is also that of an earlier row. Give each vector its own."
    )


def shards_for(rows: int) -> int:
    return max(1, -(-rows // SHARD_ROWS))


def regrouped(now: Snapshot, count: int) -> Iterator[Store]:
    """At most `count` shards of about one size, without the removed rows."""
    starts = np.cumsum([0, *(len(part.store) for part in now.parts)])
    borders = starts[-1] * np.arange(count + 1) // count
    if now.cells and now.parts:
        offsets: list[Any] = [part.store.offsets for part in now.parts]
        cells = sum(offsets).searchsorted(borders)  # type: ignore[union-attr]
        rows = np.array([own[cells] for own in offsets])
    else:
        rows = (borders - starts[:-1, None]).clip(0, np.diff(starts)[:, None])
    for begins, ends in itertools.pairwise(rows.T.tolist()):
        batches = [
            part.store.batch(slice(begin, end)).only(left)
            for part, begin, end in zip(now.parts, begins, ends, strict=False)
            if (left := part.has(np.arange(begin, end))).any()
        ]
        if batches:
            yield _shard_of(now, batches)


def _shard_of(now: Snapshot, batches: list[Batch]) -> Store:
    store = replace(Store.of(batches, now.cells, now.model.quantizer.pack), sealed=True)
    if not now.cells and store.labels is not None:  # numbered rows need no labels
        first = int(store.labels[0])
        if as_stored(store.all_labels() - first) is None:
            return replace(store, labels=None, shift=first)
    return store
