"""A search step by step, through the model's own methods. It serves every kind of quantizer."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from catalyst_lit.quantizers.planes import bits_at
from catalyst_lit.search import ranking
from catalyst_lit.search.filters import IdFilter
from catalyst_lit.search.ranking import Shortlist
from catalyst_lit.search.snapshot import Part, Snapshot
from catalyst_lit.search.store import Store
from catalyst_lit.vectors.arrays import as_floats, raw_blocks

ROWS_AT_ONCE = 1 << 16  # that are gathered for a scan


class Request(NamedTuple):
    k: int
    width: int  # of the shortlist
    nprobe: int  # at most the count of cells; 0 without any
    wanted: IdFilter | None = None
    decode: bool = False  # order the shortlist again with the decoder
    early_stop: float = 0.0
    places: bool = False  # whether the caller needs them; never with `decode`
    cache_decoded: bool = False


class Results(NamedTuple):
    """(nq, k) arrays, nearest first. A label of -1 marks padding."""

    distances: np.ndarray
    labels: np.ndarray
    places: np.ndarray | None  # as `Snapshot.codes_at` takes them


def find(snapshot: Snapshot, queries: np.ndarray, request: Request) -> Results:
    model, cells = snapshot.model, snapshot.cells
    queries = as_floats(queries, "queries", model.dim)
    mapped = model.space.query(queries)
    outputs, probed = model.embed_queries(mapped), None
    if cells and request.nprobe < len(cells) and len(queries):
        probed = model.nearest_cells(cells, mapped, outputs, request.nprobe, queries=True)
    short, first = Shortlist.empty(len(queries), request.width, model.quantizer.code_size), 0
    for part in snapshot.parts:
        own = _Scan(snapshot, part, request).shortlist(queries, outputs, probed)
        own = own._replace(rows=np.where(own.rows < 0, -1, own.rows + first))
        short, first = Shortlist.merged([short, own], request.width), first + len(part.store)
    if request.decode:
        return Results(*ranking.reranked(model, mapped, short, request.k, request.early_stop), None)
    distances, labels = ranking.best_of(short.distances, short.labels, request.k, ordered=True)
    places = ranking.best_of(short.distances, short.rows, request.k, ordered=True)[1]
    return Results(distances, labels, places)


class _Scan:
    """One part. A quantizer's `scan` cannot skip rows, so if some must be, the rest are gathered."""

    def __init__(self, snapshot: Snapshot, part: Part, request: Request) -> None:
        self.snapshot, self.part, self.request = snapshot, part, request
        self.model, self.store, self.width = snapshot.model, part.store, request.width

    def shortlist(
        self, queries: np.ndarray, outputs: np.ndarray, probed: np.ndarray | None
    ) -> Shortlist:
        store, offsets = self.store, self.store.offsets
        spans = None if probed is None or offsets is None else offsets[probed[:, :, None] + (0, 1)]
        if self.part.live == len(store) and not (self.request.wanted or self.model.cells):
            if self.request.cache_decoded and store.decoded is None:
                store.decoded = self.model.quantizer.unpack(store.codes)
            found = self.model.scan(
                store.codes, queries, outputs, k=self.width, spans=spans, cache=store.decoded,
                labels=None if store.labels is None else store.all_labels(),
            )  # fmt: skip
            return Shortlist.of(found, store, self.width)
        if spans is None:
            return self._among(np.arange(len(store)), queries, outputs)
        each = [
            self._among(np.concatenate([np.arange(*span) for span in own]), query, output)
            for own, query, output in zip(spans, queries[:, None], outputs[:, None], strict=True)
        ]
        return Shortlist(*map(np.concatenate, zip(*each, strict=True)))

    def _among(self, all_rows: np.ndarray, queries: np.ndarray, outputs: np.ndarray) -> Shortlist:
        if wanted := self.request.wanted:
            bitmap = wanted.passing(self.store, self.snapshot.names).bitmap
            all_rows = all_rows[bits_at(bitmap, all_rows)]
        short = Shortlist.empty(len(queries), self.width, self.model.quantizer.code_size)
        for rows in filter(len, raw_blocks(all_rows[self.part.has(all_rows)], ROWS_AT_ONCE)):
            some = Store(self.snapshot.codes_in(self.store, rows), self.store.labels_of(rows))
            found = self.model.scan(some.codes, queries, outputs, k=self.width, labels=some.labels)
            own = Shortlist.of(found, some, self.width)
            own = own._replace(rows=np.where(own.rows < 0, -1, rows[own.rows]))
            short = Shortlist.merged([short, own], self.width)
        return short
