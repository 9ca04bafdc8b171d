"""The earlier steps of a search, on top of today's."""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from catalyst_lit.search import labelling, searching
from catalyst_lit.search.engine import Engine
from catalyst_lit.search.filters import IdFilter
from catalyst_lit.search.long_rows import LongRows
from catalyst_lit.search.model import Model
from catalyst_lit.search.originals import Originals, are_aligned, misaligned, true_distances
from catalyst_lit.search.ranking import Shortlist
from catalyst_lit.search.snapshot import Snapshot
from catalyst_lit.search.stepwise import Request, Results


def probes_for(snapshot: Snapshot, nprobe: int | None, wanted: IdFilter | None) -> int:
    return searching.Scope.of(snapshot, wanted, nprobe, None).request(snapshot, 1, 1).nprobe


def nearest(engine: Engine, snapshot: Snapshot, queries: np.ndarray, request: Request) -> Results:
    rows = request.width if request.wanted else 0
    return engine.find(snapshot, queries, request._replace(least_rows=rows))


def shortlist_of(snapshot: Snapshot, found: Results) -> Shortlist:
    assert found.places is not None
    order = np.broadcast_to(-np.arange(found.labels.shape[1]), found.labels.shape)
    codes = snapshot.codes_at(found.places)
    return Shortlist(order, found.distances, found.labels, found.places, codes)


def within(
    engine: Engine, snapshot: Snapshot, queries: np.ndarray, radius: float, request: Request
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rescore = functools.partial(searching.by_decoder, snapshot) if request.decode else None
    scope = searching.Scope(request.wanted, request.nprobe)
    return searching.in_range(
        engine, snapshot, queries, radius, scope, rescore, False, request.cache_decoded
    )


def positions(now: Snapshot, labels: np.ndarray, count: int, rerank_ids: Any) -> np.ndarray:
    rows = np.broadcast_to(np.float32(0), (count, now.model.dim))
    found, there = labels.copy(), labels != -1
    own = labels[there]
    found[there] = Originals(now, rows, rerank_ids, None).positions(own, now.places_of(own))
    return found


def check_alignment(model: Model, originals: np.ndarray, codes: np.ndarray) -> None:
    if not are_aligned(model, originals, codes):
        raise misaligned()


def by_originals(
    model: Model, queries: np.ndarray, shortlist: Shortlist, originals: np.ndarray,
    positions: np.ndarray,
) -> np.ndarray:  # fmt: skip
    there = shortlist.labels != -1
    check_alignment(model, originals[positions[there][:16]], shortlist.codes[there][:16])
    return true_distances(model.space, queries, originals, positions[there], there)


def with_rows(
    now: Snapshot, codes: np.ndarray, cells: np.ndarray | None, ids: Any, replacing: bool,
    long_rows: LongRows | None = None,
) -> tuple[Snapshot, int]:  # fmt: skip
    update = labelling.update_with(now, codes, cells, ids, replacing)
    after = update.snapshot
    if long_rows:
        added = replace(long_rows, labels=update.labels[long_rows.labels])
        after = replace(after, long_rows=LongRows.joined(after.long_rows, added))
    if update.names:
        now.names.add(update.names)
    return after, update.replaced
