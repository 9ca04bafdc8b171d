"""A search step by step, through the model's own methods. It serves every kind of quantizer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from catalyst_lit.quantizers.matches import NO_DISTANCE
from catalyst_lit.quantizers.planes import bits_at
from catalyst_lit.quantizers.probing import probed
from catalyst_lit.quantizers.staged import StagedCode
from catalyst_lit.quantizers.staged.searching import Query
from catalyst_lit.search import ranking
from catalyst_lit.search.kinds import Request, Results, kind_of
from catalyst_lit.search.model import Model
from catalyst_lit.search.ranking import Shortlist
from catalyst_lit.search.snapshot import Segment, Snapshot
from catalyst_lit.search.store import Store
from catalyst_lit.vectors.arrays import as_floats, raw_blocks

ROWS_AT_ONCE = 1 << 16  # that are gathered for a scan


def find(snapshot: Snapshot, queries: np.ndarray, request: Request) -> Results:
    model = snapshot.model
    queries = as_floats(queries, "queries", model.dim)
    mapped = model.space.query(queries)
    outputs = model.embed_queries(mapped)
    if isinstance(model.quantizer, StagedCode):
        scans = [Scan(snapshot, segment, request) for segment in snapshot.scanned]
        return _in_two_stages(snapshot, scans, queries, outputs, request)
    chosen = probed_cells(snapshot, mapped, outputs, request)
    return finished(model, mapped, shortlist(snapshot, queries, outputs, chosen, request), request)


def probed_cells(
    snapshot: Snapshot, mapped: np.ndarray, outputs: np.ndarray, request: Request
) -> list[np.ndarray] | None:
    """Return the cells that each query probes among codes of one stage. None stands for all."""
    if not (cells := snapshot.cells) or request.nprobe >= len(cells) or not len(mapped):
        return None
    orders = snapshot.model.nearest_cells(
        cells, mapped, outputs, len(cells), queries=True, first=request.nprobe
    )
    scans = [Scan(snapshot, segment, request) for segment in snapshot.scanned]
    return _probed(orders, scans, request, _beyond_nprobe(request, len(cells)))


def shortlist(
    snapshot: Snapshot,
    queries: np.ndarray,
    outputs: np.ndarray,
    chosen: list[np.ndarray] | None,
    request: Request,
) -> Shortlist:
    size, first = snapshot.model.quantizer.code_size, 0
    short = Shortlist.empty(len(queries), request.n_candidates, size)
    for segment in snapshot.scanned:
        own = Scan(snapshot, segment, request).shortlist(queries, outputs, chosen).after(first)
        short, first = (
            Shortlist.merged([short, own], request.n_candidates),
            first + len(segment.store),
        )
    return short


def finished(model: Model, mapped: np.ndarray, short: Shortlist, request: Request) -> Results:
    """Turn a shortlist into results. One of two stages is in the order of the first, and has the distances of both."""
    if request.decode:
        return Results(*ranking.reranked(model, mapped, short, request.k, request.early_stop), None)
    distances, labels, places = short.distances, short.labels, short.rows
    if not kind_of(model).is_exact:
        order = np.lexsort((labels, distances, labels == -1))[:, : request.n_candidates]
        distances, labels, places = (
            np.take_along_axis(each, order, axis=1) for each in (distances, labels, places)
        )
    places = ranking.best_of(distances, places, request.k, ordered=True)[1]
    return Results(*ranking.best_of(distances, labels, request.k, ordered=True), places)


def _beyond_nprobe(request: Request, cells: int) -> np.ndarray:
    """Count the cells to order. A search that finds too few rows in its first cells goes on to the usual number."""
    return request.usual_rows * (np.arange(cells) >= request.nprobe)


def _probed(
    orders: np.ndarray, scans: list[Scan], request: Request, wanted: np.ndarray
) -> list[np.ndarray]:
    """Return each query's cells, from its order of them all and the rows that it has `wanted` after each."""
    left = np.zeros(orders.shape[1], np.int64)
    for scan in scans if request.least_rows else ():
        offsets: Any = scan.store.offsets
        left += np.diff(scan.left(np.arange(len(scan.store))).searchsorted(offsets))
    wanted = np.broadcast_to(np.maximum(wanted, request.least_rows), orders.shape)
    return [
        probed(order, left, request.nprobe, rows)
        for order, rows in zip(orders, wanted, strict=True)
    ]


def _in_two_stages(
    snapshot: Snapshot,
    scans: list[Scan],
    queries: np.ndarray,
    outputs: np.ndarray,
    request: Request,
) -> Results:
    model: Any = snapshot.model
    asked, cells = [Query(model.quantizer, output) for output in outputs], snapshot.cells
    chosen: Sequence[np.ndarray | None] = [None] * len(queries)
    if cells and request.nprobe < len(cells) and len(queries):
        wanted = _beyond_nprobe(request, len(cells))
        if cells.residual:
            orders, wanted = np.array(
                [q.cells_in_order(request.usual_rows) for q in asked]
            ).swapaxes(0, 1)
        else:
            mapped = model.space.query(queries)
            orders = model.nearest_cells(
                cells, mapped, outputs, len(cells), queries=True, first=request.nprobe
            )
        chosen = [
            None if len(own) == len(cells) else own
            for own in _probed(orders, scans, request, wanted)
        ]
    shape, (offsets, slopes) = (len(queries), request.k), model.front.line(queries)
    found = np.full(shape, NO_DISTANCE), np.full(shape, -1), np.full(shape, -1)
    for q in range(len(queries) if scans else 0):
        scores, labels, places = _rescored(asked[q], scans, chosen[q], request)
        best = np.lexsort((labels, -scores))[: min(request.k, request.n_candidates)]
        distances = (offsets[q] - slopes[q] * scores).clip(model.least_distance)
        for array, values in zip(found, (distances, labels, places), strict=True):
            array[q, : len(best)] = values[best]
    return Results(*found)


def _rescored(
    query: Query, scans: list[Scan], cells: np.ndarray | None, request: Request
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the scores, labels and places of the rows that are best by their first stage."""
    starts, scores, places = np.cumsum([0] + [len(scan.store) for scan in scans]), [], []
    for scan, start in zip(scans, starts, strict=False):
        own, rows = query.scanned(scan.store.codes, scan.store.offsets, cells)
        scores.append(own[there := scan.may_find(rows)])
        places.append(rows[there] + start)
    ordered = np.concatenate(places)[np.argsort(-np.concatenate(scores), kind="stable")]
    distinct = ordered[np.sort(np.unique(ordered, return_index=True)[1])]
    short, scores, labels = np.sort(distinct[: max(request.n_candidates, request.rescored)]), [], []
    by_segment = np.split(short, short.searchsorted(starts[1:-1]))
    for scan, own, start in zip(scans, by_segment, starts, strict=False):
        scores.append(query.rescored(scan.store.codes, own - start))
        labels.append(scan.store.labels_of(own - start))
    return np.concatenate(scores), np.concatenate(labels), short


class Scan:
    """The scan of one segment. A quantizer's `scan` cannot skip rows, so if some must be, the rest are gathered."""

    def __init__(self, snapshot: Snapshot, segment: Segment, request: Request) -> None:
        self.snapshot, self.segment, self.request = snapshot, segment, request
        self.model, self.store, self.n_candidates = (
            snapshot.model,
            segment.store,
            request.n_candidates,
        )

    def left(self, rows: np.ndarray) -> np.ndarray:
        return rows[self.may_find(rows)]

    def may_find(self, rows: np.ndarray) -> np.ndarray:
        if not (wanted := self.request.wanted):
            return self.segment.has(rows)
        bitmap = wanted.passing(self.store, self.snapshot.names).bitmap
        return self.segment.has(rows) & bits_at(bitmap, rows)

    def shortlist(
        self, queries: np.ndarray, outputs: np.ndarray, chosen: list[np.ndarray] | None
    ) -> Shortlist:
        store, spans = self.store, None
        if chosen is not None and store.offsets is not None:
            spans = np.zeros((len(chosen), max(map(len, chosen)), 2), np.int64)
            for own, cells in zip(spans, chosen, strict=True):
                own[: len(cells)] = store.offsets[cells[:, None] + (0, 1)]
        if self.segment.live == len(store) and not (self.request.wanted or self.model.cells):
            if self.request.cache_decoded and store.decoded is None:
                store.decoded = self.model.quantizer.unpack(store.codes)
            found = self.model.scan(
                store.codes,
                queries,
                outputs,
                k=self.n_candidates,
                spans=spans,
                cache=store.decoded,
                labels=None if store.labels is None else store.all_labels(),
            )
            return Shortlist.of(found, store, self.n_candidates)
        if spans is None:
            return self._among(np.arange(len(store)), queries, outputs)
        each = [
            self._among(np.concatenate([np.arange(*span) for span in own]), query, output)
            for own, query, output in zip(spans, queries[:, None], outputs[:, None], strict=True)
        ]
        return Shortlist(*map(np.concatenate, zip(*each, strict=True)))

    def _among(self, all_rows: np.ndarray, queries: np.ndarray, outputs: np.ndarray) -> Shortlist:
        short = Shortlist.empty(len(queries), self.n_candidates, self.model.quantizer.code_size)
        for rows in filter(len, raw_blocks(self.left(all_rows), ROWS_AT_ONCE)):
            some = Store(self.snapshot.codes_in(self.store, rows), self.store.labels_of(rows))
            found = self.model.scan(
                some.codes, queries, outputs, k=self.n_candidates, labels=some.labels
            )
            own = Shortlist.of(found, some, self.n_candidates)
            own = own._replace(rows=np.where(own.rows < 0, -1, rows[own.rows]))
            short = Shortlist.merged([short, own], self.n_candidates)
        return short
