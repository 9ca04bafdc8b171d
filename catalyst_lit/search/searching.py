"""What a search asks of the engine: how many cells to probe, and when to look further."""

from __future__ import annotations

import math

import numpy as np

from catalyst_lit.errors import whole_number
from catalyst_lit.quantizers.matches import NO_DISTANCE
from catalyst_lit.quantizers.planes import bits_at
from catalyst_lit.search import ranking
from catalyst_lit.search.engine import Engine
from catalyst_lit.search.filters import IdFilter
from catalyst_lit.search.long_rows import LongRows
from catalyst_lit.search.model import SHORTLIST
from catalyst_lit.search.snapshot import Snapshot
from catalyst_lit.search.stepwise import Request, Results

FIRST_IN_RANGE = 256  # results that a range search without the decoder asks for at first
WIDENING = 4  # of the cells or the results, whenever they were too few


def probes_for(snapshot: Snapshot, nprobe: int | None, wanted: IdFilter | None) -> int:
    """A filter thins out the cells, so it gets more: by the root of how much it thins them."""
    if nprobe is not None:
        nprobe = whole_number("nprobe", nprobe, 1)
    if (cells := snapshot.cells) is None:
        return 0
    nprobe = nprobe or cells.default_nprobe
    if wanted is not None:
        stored = passing = 0
        for store, *_ in snapshot.parts:
            stored += len(store)
            passing += wanted.passing(store, snapshot.names).rows
        nprobe = max(nprobe, round(min(nprobe, len(cells)) * math.sqrt(stored / max(1, passing))))
    return min(nprobe, len(cells))


def long_rows_for(snapshot: Snapshot, wanted: IdFilter | None) -> LongRows | None:
    if not (long_rows := snapshot.long_rows) or wanted is None:
        return long_rows
    bitmap = wanted.passing(long_rows.store, snapshot.names).bitmap
    return long_rows.only(bits_at(bitmap, np.arange(len(long_rows))))


def nearest(engine: Engine, snapshot: Snapshot, queries: np.ndarray, request: Request) -> Results:
    """With a filter, a query that finds fewer than k rows looks again in more cells."""
    found, cells = engine.find(snapshot, queries, request), snapshot.cells
    if request.wanted is None or cells is None or request.nprobe == len(cells):
        return found
    if -1 in found.labels[:, -1].tolist():
        lacking = found.labels[:, -1] == -1
        wider = request._replace(nprobe=min(len(cells), WIDENING * request.nprobe))
        for old, new in zip(found, nearest(engine, snapshot, queries[lacking], wider), strict=True):
            if old is not None:
                old[lacking] = new
    return found


def shortlist_of(snapshot: Snapshot, found: Results) -> ranking.Shortlist:
    """From results that have their places. Its scores only keep the order."""
    assert found.places is not None
    order = np.broadcast_to(-np.arange(found.labels.shape[1]), found.labels.shape)
    codes = snapshot.codes_at(found.places)
    return ranking.Shortlist(order, found.distances, found.labels, found.places, codes)


def within(
    engine: Engine, snapshot: Snapshot, queries: np.ndarray, radius: float, request: Request
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(limits, distances, labels). Each query asks for more results until the last lie outside."""
    model, decode, bound = snapshot.model, request.decode, min(radius, float(NO_DISTANCE))
    hits = [(np.empty(0, np.float32), np.empty(0, np.int64))] * (len(queries) + 1)
    open_queries, width = np.arange(len(queries)), 2 * SHORTLIST if decode else FIRST_IN_RANGE
    while len(open_queries):
        some = queries[open_queries]
        found = engine.find(
            snapshot, some, request._replace(k=width, width=width, decode=False, places=decode)
        )
        distances = found.distances
        if decode:
            short = shortlist_of(snapshot, found)
            distances = ranking.by_decoder(model, model.space.query(some), short)
        inside = (distances < bound) & (found.labels != -1)
        for q, near, labels, keep in zip(
            open_queries, distances, found.labels, inside, strict=True
        ):
            order = np.lexsort((labels[keep], near[keep])) if decode else slice(None)
            hits[q + 1] = near[keep][order], labels[keep][order]
        more = inside[:, width // 2 if decode else -1 :].any(axis=1) & (width < snapshot.count)
        open_queries, width = open_queries[more], min(WIDENING * width, snapshot.count)
    if long_rows := long_rows_for(snapshot, request.wanted):
        own = zip(*long_rows.nearest(model, queries, len(long_rows), decode), strict=True)
        for at, (long_distances, long_labels) in enumerate(own, 1):
            near, labels = hits[at]
            coded, inside = ~np.isin(labels, long_labels), long_distances < bound
            near = np.concatenate([near[coded], long_distances[inside]])
            labels = np.concatenate([labels[coded], long_labels[inside]])
            order = np.lexsort((labels, near))
            hits[at] = near[order], labels[order]
    distances, labels = map(np.concatenate, zip(*hits, strict=True))
    return np.cumsum([len(near) for near, _ in hits]), distances, labels
