"""merge: one index of the rows of several."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from catalyst_lit.errors import CatalystError, check_type
from catalyst_lit.search.index import Index
from catalyst_lit.search.model import Model
from catalyst_lit.search.partitioning import partitioned
from catalyst_lit.search.resharding import joined
from catalyst_lit.search.snapshot import Snapshot
from catalyst_lit.search.store import Store


def merge(indexes: Iterable[Index]) -> Index:
    """Return a new index, in memory, with the rows of indexes that share a model. None is encoded again.

    Ids must not repeat. If no index was given ids, each one's numbers go on from those of the one
    before. Lists from `partition()` are kept if all have the same, and else made anew.
    """
    fix = "Give a list of indexes, such as merge([first, second])."
    check_type("indexes", indexes, Iterable, fix)
    if not (given := list(indexes)):
        raise CatalystError(f"There is nothing to merge. {fix}")
    for index in given:
        check_type("An index", index, Index, fix)
    snapshots = [index._copy() for index in given]
    first, sources = snapshots[0], [f"index {n + 1}" for n in range(len(given))]
    for snapshot, source in zip(snapshots, sources, strict=True):
        if snapshot.model is not first.model and _codes_by(snapshot.model) != _codes_by(
            first.model
        ):
            raise CatalystError(
                f"The model of {source} is not that of index 1, so their codes do not go together. "
                "Fit once, and make each index with Index(model)."
            )
    most_cells = max(snapshot.cell_count for snapshot in snapshots)
    if differ := not all(_same_cells(first, snapshot) for snapshot in snapshots):
        snapshots = [_without_cells(snapshot) for snapshot in snapshots]
    together = joined(snapshots, sources)
    if differ and together.count:
        together = partitioned(together, min(most_cells, together.count), None)
    together = together.compacted()
    return Index._holding(together.holding(together.whole().in_memory()))


def _codes_by(model: Model) -> bytes:
    return replace(model, report={}).to_bytes()


def _same_cells(first: Snapshot, second: Snapshot) -> bool:
    if first.cells is None or second.cells is None:
        return first.cells is second.cells
    return np.array_equal(first.cells.centroids, second.cells.centroids)


def _without_cells(snapshot: Snapshot) -> Snapshot:
    store = snapshot.whole()
    batch = store.batch(store.all_labels().argsort() if snapshot.cells else slice(None))
    return snapshot.holding(Store.of([batch], None, snapshot.model.quantizer))
