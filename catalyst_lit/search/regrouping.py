"""Cutting an index's rows into shards, one at a time, so that they need never be in memory together.

Without cells, a shard is a run of rows. With cells it is a run of cells, with all their rows. A
probed cell then lies in one place, and a search of many shards costs what a search of one file does.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from catalyst_lit.search.snapshot import Snapshot
from catalyst_lit.search.store import Batch, Store, as_stored

SHARD_ROWS = 5_000_000  # by default. To make one takes about 100 bytes of memory for each row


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
    needs_order = bool(now.cells) and now.id_kind == "int" and not now.labels_surely_rise()
    for begins, ends in itertools.pairwise(rows.T.tolist()):
        batches, orders = [], []
        for part, start, begin, end in zip(now.parts, starts, begins, ends, strict=False):
            if not (left := part.has(numbers := np.arange(begin, end))).any():
                continue
            batch = part.store.batch(slice(begin, end))
            batches.append(batch if left.all() else batch.only(left))
            if needs_order:
                orders.append(now.ranks(batches[-1].labels, start + numbers[left]))
        if batches:
            yield _shard_of(now, batches, orders)


def _shard_of(now: Snapshot, batches: list[Batch], orders: list[np.ndarray]) -> Store:
    store = replace(Store.of(batches, now.cells, now.model.quantizer.pack), sealed=True)
    if orders:
        members: Any = Batch.joined(batches).cells
        store.order = np.concatenate(orders)[members.argsort(kind="stable")]
    if not now.cells and store.labels is not None:  # numbered rows need no labels
        first = int(store.labels[0])
        if as_stored(store.all_labels() - first) is None:
            return replace(store, labels=None, shift=first)
    return store
