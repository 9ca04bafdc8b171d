"""What a search asks of the engine: how far to probe, how much to rescore, and when to look further."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.errors import CatalystError, whole_number
from catalyst_lit.quantizers.matches import NO_DISTANCE
from catalyst_lit.quantizers.planes import bits_at
from catalyst_lit.quantizers.staged.ladder import LISTINGS_PER_ROW, Ladder, checked_recall
from catalyst_lit.search import labelling
from catalyst_lit.search.cells import Cells
from catalyst_lit.search.engine import Engine
from catalyst_lit.search.filters import IdFilter
from catalyst_lit.search.long_rows import LongRows
from catalyst_lit.search.model import SHORTLIST
from catalyst_lit.search.snapshot import Snapshot
from catalyst_lit.search.stepwise import Request, Results
from catalyst_lit.spec import RECALL_WITH_ONE_STAGE, refusal

ORIGINALS_SHORTLIST = 100
FIRST_IN_RANGE = 256  # results that an exact range search asks for at first
WIDENING = 4  # of those results, whenever they were too few
THOROUGH_SHORTLIST = 512  # where every cell is asked for; beside that scan, it costs little
# With one stage: if the usual cells hold less than this share of the rows that they should, a search
# goes on until it has seen as many as a usual one does.
SPARSE = 0.7
DEEPER = 4
USUAL_SHARE, HARD_QUERY = 0.25, 1.5  # see `probing`

Rescore = Callable[[np.ndarray, Results], np.ndarray]  # from queries and their results to distances


class Scope(NamedTuple):
    """A search's settings for where to look, checked."""

    wanted: IdFilter | None = None
    nprobe: int | None = None
    recall: float | None = None

    @classmethod
    def of(
        cls, now: Snapshot, ids: Any, nprobe: int | None, recall: float | None, queries: int = 1
    ) -> Scope:
        """Ids that are not prepared are looked for in every cell."""
        if nprobe is not None:
            nprobe = whole_number("nprobe", nprobe, 1)
        if recall is not None:
            recall = _within_reach(checked_recall(recall), now.model.ladder)
            if nprobe is not None:
                raise CatalystError(
                    "recall chooses the cells to probe. Leave out nprobe, or recall."
                )
        if ids is None:
            return cls(None, nprobe, recall)
        wanted = ids if isinstance(ids, IdFilter) else IdFilter(ids, queries)
        labelling.check_kind(now, wanted.strings)
        return cls(wanted, nprobe if wanted is ids else len(now.cells or "-"), recall)

    def request(self, now: Snapshot, k: int, width: int, rescored: int | None = None) -> Request:
        """For the best k of a shortlist of `width`. Two stages read so many `rescored` rows whole."""
        stored = passing = sum(len(store) for store, *_ in now.parts)
        if self.wanted is not None:
            passing = sum(self.wanted.passing(store, now.names).rows for store, *_ in now.parts)
        count, ladder, cells = min(passing, now.count), now.model.ladder, now.cells
        request = Request(k, width, len(cells or ()), self.wanted)
        if ladder:
            rung = ladder.rung_for(
                ladder.highest if self.nprobe else self.recall or ladder.recall, k, count
            )
            thorough = THOROUGH_SHORTLIST if self.nprobe and self.nprobe >= request.nprobe else 0
            request = request._replace(rescored=rescored or max(rung.shortlist, thorough))
            if cells and cells.residual and not self.nprobe:
                usual = count >= USUAL_SHARE * ladder.rows and not self.wanted
                return probing(request, rung.scanned, count, usual)
        if not cells or (self.recall and not self.nprobe):  # no ladder knows partition()'s cells
            return request
        return self._by_nprobe(request, cells, now.count, min(1, max(1, passing) / max(1, stored)))

    def search(
        self, now: Snapshot, k: int, decoder: bool, rerank: bool, shortlist: int | None
    ) -> Request:
        """The request for `Index.search`. However few cells were asked for, it goes on to k rows."""
        if shortlist is not None:
            shortlist = whole_number("shortlist", shortlist, 1)
        if rerank:
            width = min(max(k, shortlist or ORIGINALS_SHORTLIST), now.count) or 1
            request = self.request(now, k, width)._replace(k=width, places=True)
        elif decoder and now.model.decoder is not None:
            request = self.request(now, k, min(max(k, shortlist or SHORTLIST), now.count) or 1)
            early_stop = 0.0 if shortlist else now.model.shortcuts.early_stop
            request = request._replace(decode=True, early_stop=early_stop)
        else:
            request = self.request(now, k, min(k, now.count) or 1, shortlist)
        if request.nprobe == len(now.cells or ()):
            return request
        return request._replace(least_rows=max(request.least_rows, min(k, now.count)))

    def _by_nprobe(self, request: Request, cells: Cells, count: int, share: float) -> Request:
        """A filter passes that `share` of the rows. It thins out the cells, so it gets more."""
        nprobe = min(self.nprobe or cells.default_nprobe, len(cells))
        usual_rows = 0 if self.nprobe else nprobe * count // len(cells)
        rows = (
            0 if self.nprobe else max(request.width, round(SPARSE * usual_rows * math.sqrt(share)))
        )
        if self.wanted is not None:
            nprobe, rows = (
                min(round(nprobe / math.sqrt(share)), len(cells)),
                max(rows, 2 * request.width),
            )
        return request._replace(nprobe=nprobe, least_rows=rows, usual_rows=usual_rows)


def probing(every_cell: Request, scanned: int, count: int, usual: bool = True) -> Request:
    """The request that scans so many of `count` rows of two stages, for a usual query.

    Under a filter or among far fewer rows than at the fit, the cells' scores do not tell which
    queries are easy. All then count as somewhat hard.
    """
    scanned = max(scanned if usual else round(HARD_QUERY * scanned), every_cell.width)
    if LISTINGS_PER_ROW * scanned >= count:
        return every_cell
    if not usual:
        return every_cell._replace(nprobe=1, least_rows=scanned)
    return every_cell._replace(nprobe=1, least_rows=every_cell.width, usual_rows=scanned)


def deeper(
    now: Snapshot, k: int, level: int, results: int, wanted: IdFilter | None = None
) -> Request:
    """For two stages: a search for the best k, with DEEPER times the effort for each `level`."""
    usual, times = Scope(wanted).request(now, k, min(results, now.count) or 1), DEEPER**level
    request = usual._replace(k=usual.width, rescored=usual.rescored * times)
    if request.nprobe == len(now.cells or ()):
        return request
    rows = times * max(usual.least_rows, usual.usual_rows)
    count = sum(wanted.passing(s, now.names).rows for s, *_ in now.parts) if wanted else now.count
    if LISTINGS_PER_ROW * rows >= count:
        return request._replace(nprobe=len(now.cells or ()), least_rows=0, usual_rows=0)
    if not usual.usual_rows:
        return request._replace(least_rows=rows)
    return request._replace(least_rows=max(rows // DEEPER, usual.width), usual_rows=rows)


def usual_nprobe(now: Snapshot) -> int:
    """The cells that a search with the defaults probes, if they are of the mean size."""
    cells, request = len(now.cells or ()), Scope().request(now, 10, 10)
    if not (now.model.ladder and now.count):
        return request.nprobe
    rows = max(request.least_rows, request.usual_rows)
    return min(cells, max(request.nprobe, round(cells * rows / now.count)))


def _within_reach(recall: float, ladder: Ladder | None) -> float:
    if ladder is None:
        raise refusal(RECALL_WITH_ONE_STAGE, f"search(recall={recall})")
    if recall > ladder.highest:
        raise CatalystError(
            f"recall={recall} is more than this index's codes reach, which is {ladder.highest}. "
            f"Ask for less, or fit with recall={recall}."
        )
    return recall


def long_rows_for(snapshot: Snapshot, wanted: IdFilter | None) -> LongRows | None:
    if not (long_rows := snapshot.long_rows) or wanted is None:
        return long_rows
    bitmap = wanted.passing(long_rows.store, snapshot.names).bitmap
    return long_rows.only(bits_at(bitmap, np.arange(len(long_rows))))


def by_decoder(snapshot: Snapshot, queries: np.ndarray, found: Results) -> np.ndarray:
    """A Rescore, once it has its snapshot."""
    assert found.places is not None
    model, codes = snapshot.model, snapshot.codes_at(found.places)
    return model.blend(found.distances, model.decoder_distances(model.space.query(queries), codes))


def in_range(
    engine: Engine, snapshot: Snapshot, queries: np.ndarray, radius: float, scope: Scope,
    rescore: Rescore | None, exact: bool, cache_decoded: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """(limits, distances, labels). Each query asks for more results until the last lie outside.

    Where the engine's order is only rough, the whole far half must. `exact` says that `rescore`
    gives true distances.
    """
    model, bound = snapshot.model, min(radius, float(NO_DISTANCE))
    rough = bool(rescore or model.ladder)
    hits = [(np.empty(0, np.float32), np.empty(0, np.int64))] * (len(queries) + 1)
    open_queries, width = np.arange(len(queries)), 2 * SHORTLIST if rough else FIRST_IN_RANGE
    while len(open_queries):
        some, request = queries[open_queries], scope.request(snapshot, width, width)
        request = request._replace(places=bool(rescore), cache_decoded=cache_decoded)
        found = engine.find(snapshot, some, request)
        distances = rescore(some, found) if rescore else found.distances
        inside = (distances < bound) & (found.labels != -1)
        for q, near, labels, keep in zip(
            open_queries, distances, found.labels, inside, strict=True
        ):
            order = np.lexsort((labels[keep], near[keep])) if rescore else slice(None)
            hits[q + 1] = near[keep][order], labels[keep][order]
        more = inside[:, width // 2 if rough else -1 :].any(axis=1) & (width < snapshot.count)
        open_queries, width = open_queries[more], min(WIDENING * width, snapshot.count)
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
