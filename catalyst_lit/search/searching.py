"""What a search asks of the engine: how far to probe, how much to rescore, and when to look further."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.errors import CatalystError, whole_number
from catalyst_lit.quantizers.matches import NO_DISTANCE
from catalyst_lit.quantizers.planes import bits_at
from catalyst_lit.quantizers.staged.calibration import LISTINGS_PER_ROW, checked_recall
from catalyst_lit.search.engine import Engine
from catalyst_lit.search.filters import IdFilter
from catalyst_lit.search.kinds import DEEPER, Budget, Request, Results
from catalyst_lit.search.model import SHORTLIST
from catalyst_lit.search.outliers import Outliers
from catalyst_lit.search.snapshot import Snapshot

ORIGINALS_SHORTLIST = 100
FIRST_IN_RANGE = 256  # results that an exact range search asks for at first
WIDENING = 4  # of those results, whenever they were too few

Rescore = Callable[[np.ndarray, Results], np.ndarray]  # from queries and their results to distances


class Scope(NamedTuple):
    """A search's settings for where to look, checked."""

    wanted: IdFilter | None = None
    nprobe: int | None = None
    recall: float | None = None

    @classmethod
    def of(
        cls,
        snapshot: Snapshot,
        ids: Any,
        nprobe: int | None,
        recall: float | None,
        queries: int = 1,
    ) -> Scope:
        """Make the scope of a search. Ids that are not prepared are looked for in every cell."""
        if nprobe is not None:
            nprobe = whole_number("nprobe", nprobe, 1)
        if recall is not None:
            snapshot.kind.check_recall(recall := checked_recall(recall))
            if nprobe is not None:
                raise CatalystError(
                    "recall chooses the cells to probe. Leave out nprobe, or recall."
                )
        if ids is None:
            return cls(None, nprobe, recall)
        wanted = ids if isinstance(ids, IdFilter) else IdFilter(ids, queries)
        snapshot.check_ids(wanted.strings)
        return cls(wanted, nprobe if wanted is ids else snapshot.cell_count or 1, recall)

    def budget(self, snapshot: Snapshot, shortlist: int | None = None) -> Budget:
        stored = passing = sum(len(store) for store, *_ in snapshot.segments)
        if self.wanted is not None:
            passing = sum(
                self.wanted.passing(store, snapshot.names).rows for store, *_ in snapshot.segments
            )
        share = min(1, max(1, passing) / max(1, stored))
        settings = self.nprobe, self.recall, shortlist
        return Budget(
            snapshot.cells, snapshot.count, min(passing, snapshot.count), share, *settings
        )

    def request(
        self, snapshot: Snapshot, k: int, n_candidates: int, rescored: int | None = None
    ) -> Request:
        """Plan a search for the best k of `n_candidates` candidates. A second stage reads `rescored` rows."""
        every_list = Request(k, n_candidates, snapshot.cell_count, self.wanted)
        return snapshot.kind.plan(every_list, self.budget(snapshot, rescored))

    def search(
        self, snapshot: Snapshot, k: int, decoder: bool, rerank: bool, shortlist: int | None
    ) -> Request:
        """Return the request for `Index.search`. However few cells were asked for, it goes on to k rows."""
        if shortlist is not None:
            shortlist = whole_number("shortlist", shortlist, 1)
        if rerank:
            n_candidates = min(max(k, shortlist or ORIGINALS_SHORTLIST), snapshot.count) or 1
            request = self.request(snapshot, k, n_candidates)._replace(k=n_candidates, places=True)
        elif decoder and snapshot.model.decoder is not None:
            request = self.request(
                snapshot, k, min(max(k, shortlist or SHORTLIST), snapshot.count) or 1
            )
            early_stop = 0.0 if shortlist else snapshot.model.shortcuts.early_stop
            request = request._replace(decode=True, early_stop=early_stop)
        else:
            request = self.request(snapshot, k, min(k, snapshot.count) or 1, shortlist)
        if request.nprobe == snapshot.cell_count:
            return request
        return request._replace(least_rows=max(request.least_rows, min(k, snapshot.count)))


def deeper(
    snapshot: Snapshot, k: int, level: int, results: int, wanted: IdFilter | None = None
) -> Request:
    """Plan a search of two-stage codes for the best k, with DEEPER times the effort for each level."""
    scope, times = Scope(wanted), DEEPER**level
    usual = scope.request(snapshot, k, min(results, snapshot.count) or 1)
    request = usual._replace(k=usual.n_candidates, rescored=usual.rescored * times)
    if request.nprobe == snapshot.cell_count:
        return request
    rows = times * max(usual.least_rows, usual.usual_rows)
    if LISTINGS_PER_ROW * rows >= scope.budget(snapshot).passing:
        return request._replace(nprobe=snapshot.cell_count, least_rows=0, usual_rows=0)
    if not usual.usual_rows:
        return request._replace(least_rows=rows)
    return request._replace(least_rows=max(rows // DEEPER, usual.n_candidates), usual_rows=rows)


def usual_nprobe(snapshot: Snapshot) -> int:
    return snapshot.kind.usual_nprobe(Scope().request(snapshot, 10, 10), Scope().budget(snapshot))


def long_rows_for(snapshot: Snapshot, wanted: IdFilter | None) -> Outliers | None:
    if not (long_rows := snapshot.long_rows) or wanted is None:
        return long_rows
    bitmap = wanted.passing(long_rows.store, snapshot.names).bitmap
    return long_rows.only(bits_at(bitmap, np.arange(len(long_rows))))


def by_decoder(snapshot: Snapshot, queries: np.ndarray, found: Results) -> np.ndarray:
    """Rescore results with the decoder. Once it has its snapshot, this is a Rescore."""
    assert found.places is not None
    model, codes = snapshot.model, snapshot.codes_at(found.places)
    return model.blend(found.distances, model.decoder_distances(model.space.query(queries), codes))


def in_range(
    engine: Engine,
    snapshot: Snapshot,
    queries: np.ndarray,
    radius: float,
    scope: Scope,
    rescore: Rescore | None,
    exact: bool,
    cache_decoded: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (limits, distances, labels) within the radius.

    Each query asks for more results until the last lie outside.

    Where the engine's order is only rough, the whole far half must. `exact` says that `rescore`
    gives true distances.
    """
    model, bound = snapshot.model, min(radius, float(NO_DISTANCE))
    rough = bool(rescore) or not snapshot.kind.is_exact
    hits = [(np.empty(0, np.float32), np.empty(0, np.int64))] * (len(queries) + 1)
    open_queries, n_candidates = np.arange(len(queries)), 2 * SHORTLIST if rough else FIRST_IN_RANGE
    while len(open_queries):
        some, request = queries[open_queries], scope.request(snapshot, n_candidates, n_candidates)
        request = request._replace(places=bool(rescore), cache_decoded=cache_decoded)
        found = engine.find(snapshot, some, request)
        distances = rescore(some, found) if rescore else found.distances
        inside = (distances < bound) & (found.labels != -1)
        for q, near, labels, keep in zip(
            open_queries, distances, found.labels, inside, strict=True
        ):
            order = np.lexsort((labels[keep], near[keep])) if rescore else slice(None)
            hits[q + 1] = near[keep][order], labels[keep][order]
        more = inside[:, n_candidates // 2 if rough else -1 :].any(axis=1) & (
            n_candidates < snapshot.count
        )
        open_queries, n_candidates = (
            open_queries[more],
            min(WIDENING * n_candidates, snapshot.count),
        )
    if long_rows := long_rows_for(snapshot, scope.wanted):
        for at, query in enumerate(queries[:, None], 1):
            own = long_rows.nearest(model, query, len(long_rows), bool(rescore), exact)
            inside = own[0] < bound
            near = np.append(hits[at][0], own[0][inside])
            labels = np.append(hits[at][1], own[1][inside])
            order = np.lexsort((labels, near))
            hits[at] = near[order], labels[order]
    distances, labels = map(np.concatenate, zip(*hits, strict=True))
    return np.cumsum([len(near) for near, _ in hits]), distances, labels
