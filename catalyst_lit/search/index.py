"""Index: codes with ids, to add to, search, save and load."""

from __future__ import annotations

import functools
import operator
import os
import threading
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from catalyst_lit.console import progress
from catalyst_lit.errors import CatalystError, real_number, whole_number
from catalyst_lit.files import PathLike, existing, expanded
from catalyst_lit.quantizers.kernels import get_kernel
from catalyst_lit.quantizers.matches import check_k
from catalyst_lit.search import codes as coding
from catalyst_lit.search import labelling, ranking, searching
from catalyst_lit.search.cells import ROWS_PER_CELL, Cells, default_cells
from catalyst_lit.search.contents import (
    Contents,
    check_serves,
    closed_up,
    load_contents,
    save_contents,
    version_of,
)
from catalyst_lit.search.engine import Engine
from catalyst_lit.search.filters import IdFilter
from catalyst_lit.search.ids import Ids, Names, check_unique, parse_ids
from catalyst_lit.search.long_rows import LongRows
from catalyst_lit.search.model import SHORTLIST, Model
from catalyst_lit.search.originals import GivenIds, Originals
from catalyst_lit.search.runs import model_of_run
from catalyst_lit.search.searching import Scope
from catalyst_lit.search.snapshot import NO_ROWS, Snapshot
from catalyst_lit.search.stepwise import Request, Results
from catalyst_lit.search.store import Batch, Store
from catalyst_lit.spec import MAX_CELLS, Spec
from catalyst_lit.vectors.arrays import as_floats, as_matrix, blocks, raw_blocks, sample

ORIGINALS_SHORTLIST = 100


class Index:
    """Make one with `fit`, `Index.from_run` or `Index.load`. All methods are safe across threads.

    Smaller distances are nearer, for every metric; docs/index.md says what they measure.
    Set `cache_decoded` to keep a lattice's codes decoded in memory, for faster single queries.
    """

    def __init__(self, model: Model) -> None:
        self._snapshot = Snapshot(model, cells=model.cells)  # a search reads it once
        self._lock = threading.RLock()  # for one update at a time; no search takes it
        self._engine: Engine | None = None
        self._rerank_ids: GivenIds | None = None
        self._cache_decoded = False
        self._mapped: str | None = None  # the file that it was loaded from
        self._format_version = version_of(self._snapshot.whole())

    @classmethod
    def from_run(cls, path: PathLike, method: str | Spec | None = None) -> Index:
        """An empty index from the folder of a finished train.py run, or from a model's file.

        `method` names a row of the run's table. Without it you get the run's main model.
        """
        return cls(model_of_run(path, method))

    @classmethod
    def load(cls, path: PathLike, *, verify: bool = True) -> Index:
        """Open a saved index, memory-mapped. Without `verify`, codes and ids are not read now."""
        contents, version = load_contents(path, verify)
        index = cls(contents.model)
        index._hold(contents)
        index._format_version, index._mapped = version, os.path.realpath(existing(path))
        return index

    def save(self, path: PathLike) -> None:
        """Write one file. The space of removed rows is won back, there and in memory."""
        with self._lock:
            contents = self._contents()
            if self._mapped == os.path.realpath(expanded(path)):  # Windows cannot replace that
                # Parts that were joined just now are a copy already.
                if any(part.store.codes is contents.store.codes for part in self._snapshot.parts):
                    contents = contents._replace(store=contents.store.in_memory())
                self._mapped = None
            self._hold(contents)
            save_contents(path, contents)
            self._format_version = version_of(contents.store)

    def __getstate__(self) -> dict[str, Any]:
        """For pickle and deepcopy: the rows, without the lock, the engine or a mapped file."""
        with self._lock:
            contents = self._contents()
            store, names = replace(contents.store, decoded=None), Names(contents.names.by_label)
        left_out = "_snapshot", "_lock", "_engine", "_rerank_ids"
        own = {name: value for name, value in vars(self).items() if name not in left_out}
        return own | {"_contents": contents._replace(store=store, names=names)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock(), _engine=None, _rerank_ids=None)
        self._hold(vars(self).pop("_contents"))

    def _contents(self) -> Contents:
        now = self._snapshot
        if (store := now.whole()).long_rows is not now.long_rows:
            store = replace(store, long_rows=now.long_rows)
        return closed_up(Contents(now.model, store, now.id_kind, now.names, now.next_id))

    def _hold(self, contents: Contents) -> None:
        model, store, id_kind, names, next_id = contents
        empty = Snapshot(model, (), None, id_kind, names, next_id, store.long_rows)
        self._snapshot = empty.holding(store)

    def __len__(self) -> int:
        return self._snapshot.count

    def __repr__(self) -> str:
        return (
            f"Index({len(self)} vectors, dim={self.dim}, bits={self.bits}, metric={self.metric!r})"
        )

    @property
    def model(self) -> Model:
        return self._snapshot.model

    @model.setter
    def model(self, model: Model) -> None:
        with self._lock:
            now = self._snapshot
            if now.parts or (now.cells and not now.cells.residual):
                check_serves(model, now.parts[0].store if now.parts else now.whole(), self.dim)
            else:
                now = replace(now, cells=model.cells)
            self._snapshot = replace(now, model=model)

    @property
    def cache_decoded(self) -> bool:
        return self._cache_decoded

    @cache_decoded.setter
    def cache_decoded(self, wanted: bool) -> None:
        self._cache_decoded, self._engine = wanted, None
        self._snapshot.last_search.ready = (), None
        for store, *_ in () if wanted else self._snapshot.parts:
            store.decoded = None

    @property
    def dim(self) -> int:
        return self.model.dim

    @property
    def bits(self) -> int:
        """Bits stored for each vector: whole bytes."""
        return 8 * self.model.code_size

    @property
    def metric(self) -> str:
        return self.model.space.metric

    @property
    def report(self) -> dict[str, Any]:
        """The recall that `fit` measured on held-out rows, beside Faiss PQ's."""
        return self.model.report

    @property
    def ids(self) -> np.ndarray:
        now = self._snapshot
        return labelling.ids_of(now, now.labels())

    def info(self) -> dict[str, Any]:
        now = self._snapshot
        cells, usual = now.cells, Scope().request(now, 10, 10)
        known = {
            "count": len(self),
            "dim": self.dim,
            "bits": self.bits,
            "metric": self.metric,
            "format_version": self._format_version,
            "method": self.model.method,
            "dout": self.model.quantizer.dim,
            "quantizer": self.model.quantizer.kind,
            "ids": self._snapshot.id_kind,
            "decoder": self.model.decoder is not None,
            "refinement": self.model.refinement,
            "cells": len(cells) if cells else 0,
            "nprobe": _usual_nprobe(now, usual) if cells else None,
            "stages": 2 if now.model.ladder else 1,
            "residuals": self.model.cells is not None,
            "long_rows": len(self._snapshot.long_rows or ()),
            **asdict(self.model.shortcuts),
        }
        return known | self.model.quantizer.facts() | known | {"report": self.report}

    def add(self, vectors: Any, ids: Any = None) -> None:
        """Add all rows or, on an error, none. Without `ids` they are numbered on from the last."""
        self._put(vectors, None if ids is None else parse_ids(ids), replacing=False)

    def upsert(self, vectors: Any, ids: Any) -> int:
        """`add`, but a row whose id is there takes its place. Returns how many did."""
        return self._put(vectors, parse_ids(ids), replacing=True)

    def remove(self, ids: Any) -> int:
        """Remove the vectors with these ids; return how many there were."""
        given = parse_ids(ids)
        with self._lock:
            now = self._snapshot
            gone = now.present(np.unique(labelling.labels_for(now, given)))
            if len(gone):
                self._snapshot = now.updated(gone)
                if now.id_kind == "str":
                    now.names.forget(gone)
            return len(gone)

    def filter(self, ids: Any) -> IdFilter:
        """These ids, prepared for many calls of `search(ids=...)`. It stays right through updates."""
        wanted, now = IdFilter(ids), self._snapshot
        labelling.check_kind(now, wanted.strings)
        wanted.prepare()
        for store, *_ in now.parts:
            wanted.passing(store, now.names)
        return wanted

    def partition(self, cells: int | None = None, *, vectors: Any = None) -> None:
        """Group the codes into inverted lists, so that a search scans only `nprobe` of them.

        The cells come from the codes that are there (default: about 2 sqrt(n) cells). An empty
        index can instead take `vectors`, and then has its cells in input space. An index from
        `fit(cells=n)` has its lists already, and keeps them.
        """
        if fitted := self.model.cells:
            if vectors is None and cells in (None, len(fitted)):
                return
            raise CatalystError(
                f"This index's codes are residuals from the {len(fitted)} cells that it "
                "was fitted with. For other cells, call fit(cells=...) and add the vectors again."
            )
        with self._lock:
            store, quantizer = self._snapshot.whole(), self.model.quantizer
            if (vectors is None) == (len(store) == 0):
                raise CatalystError(
                    "Call partition() after add(), or partition(vectors=...) before it."
                )
            source: Any = (
                store.codes if vectors is None else as_matrix(vectors, "vectors", self.dim)
            )
            count = whole_number(
                "cells", default_cells(len(source)) if cells is None else cells, 1, MAX_CELLS
            )
            rows = sample(source, ROWS_PER_CELL * count)[:]
            if vectors is not None:
                trained = Cells.train(
                    self.model.space.stored(as_floats(rows, "vectors")), count, "input"
                )
                members = [np.empty(0, np.int32)]
            else:
                trained = Cells.train(quantizer.reconstruct(rows), count, "output")
                points = map(quantizer.reconstruct, raw_blocks(source, 1 << 16))
                members = [trained.nearest(part, part, 1)[:, 0] for part in points]
            keep_order = self._snapshot.id_kind == "int"
            order = store.in_order_of_adding() if keep_order else slice(None)
            batch = store.batch(order)._replace(cells=np.concatenate(members)[order])
            store = Store.of([batch], trained, quantizer.pack, keep_order)
            self._snapshot = self._snapshot.holding(store)

    def search(
        self,
        queries: Any,
        k: int = 10,
        *,
        ids: Any = None,
        nprobe: int | None = None,
        decoder: bool = True,
        rerank: Any = None,
        rerank_ids: Any = None,
        shortlist: int | None = None,
        recall: float | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """(distances, ids), each (nq, k), nearest first and padded with an id of -1.

        `ids` limits the search to those vectors; `filter` prepares them for many searches. The best
        `shortlist` codes are ordered again by the original vectors in `rerank` (an array or a
        file), or else by their second stage, or by the model's decoder unless `decoder` is false.
        `rerank_ids` are the ids of `rerank`'s rows, for when those are not simply the added rows in
        order. After `fit(recall=...)`, a lower `recall` gives a faster search.
        """
        now, settings = self._snapshot, (k, ids, nprobe, decoder, rerank is None, shortlist)
        earlier, repeat = now.last_search.ready
        if (
            repeat
            and all(map(operator.is_, settings, earlier))
            and (recall is earlier[-1] or (type(recall) is float and recall == earlier[-1]))
            and (found := repeat(queries))
        ):
            if rerank is None:
                return found[0], labelling.ids_of(now, found[1])
            queries, long_rows = queries.reshape(1, -1), None
        else:
            queries, scope = _as_queries(queries, now.model.dim), Scope.of(now, ids, nprobe, recall)
            k = check_k(k, len(queries))
            request = self._request(now, scope, k, bool(decoder), rerank is not None, shortlist)
            check_k(request.k, len(queries))
            engine = self._engine_for(now.model)
            found = engine.find(now, queries, request)
            long_rows = searching.long_rows_for(now, scope.wanted)
            if len(queries) == 1 and scope.wanted is ids and not long_rows:
                now.last_search.ready = (*settings, recall), engine.repeat(now, request)
        distances, labels = found[:2]
        if exact := rerank is not None:
            true = self._rescorer(now, rerank, rerank_ids)(queries, Results(*found))
            distances, labels = ranking.best_of(true, labels, k)
        if long_rows:
            merged = long_rows.merged(now.model, queries, distances, labels, request.decode, exact)
            distances, labels = merged
        return distances, labelling.ids_of(now, labels)

    def _request(
        self,
        now: Snapshot,
        scope: Scope,
        k: int,
        decoder: bool,
        rerank: bool,
        shortlist: int | None,
    ) -> Request:
        if shortlist is not None:
            shortlist = whole_number("shortlist", shortlist, 1)
        if rerank:
            width = min(max(k, shortlist or ORIGINALS_SHORTLIST), now.count) or 1
            request = scope.request(now, k, width)._replace(k=width, places=True)
        elif decoder and now.model.decoder is not None:
            request = scope.request(now, k, min(max(k, shortlist or SHORTLIST), now.count) or 1)
            early_stop = 0.0 if shortlist else now.model.shortcuts.early_stop
            request = request._replace(decode=True, early_stop=early_stop)
        else:
            request = scope.request(now, k, min(k, now.count) or 1, shortlist)
        return request._replace(cache_decoded=self._cache_decoded)

    def _rescorer(self, now: Snapshot, rerank: Any, rerank_ids: Any) -> searching.Rescore:
        originals = Originals(now, rerank, rerank_ids, self._rerank_ids)

        def true_distances(queries: np.ndarray, found: Results) -> np.ndarray:
            distances = originals.distances(queries, found)
            self._rerank_ids = originals.ids
            return distances

        return true_distances

    def range_search(
        self,
        queries: Any,
        radius: float,
        *,
        ids: Any = None,
        nprobe: int | None = None,
        decoder: bool = True,
        rerank: Any = None,
        rerank_ids: Any = None,
        recall: float | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(limits, distances, ids) of what lies below `radius`, in the distances of `search`.

        Query i's results are [limits[i]:limits[i + 1]], nearest first, as in Faiss. With
        decoder=False and one stage, they are complete within the probed cells. With the decoder,
        two stages or `rerank`, the shortlist grows until its far half adds nothing.
        """
        now, exact = self._snapshot, rerank is not None
        model, queries = now.model, as_floats(queries, "queries", now.model.dim)
        least = -np.inf if exact and model.space.metric == "ip" else model.least_distance
        radius, scope = real_number("radius", radius, least), Scope.of(now, ids, nprobe, recall)
        rescore = self._rescorer(now, rerank, rerank_ids) if exact else None
        if decoder and model.decoder is not None and not exact:
            rescore = functools.partial(searching.by_decoder, now)
        limits, distances, labels = searching.in_range(
            self._engine_for(model),
            now,
            queries,
            radius,
            scope,
            rescore,
            exact,
            self._cache_decoded,
        )
        return limits, distances, labelling.ids_of(now, labels)

    def encode(self, vectors: Any) -> np.ndarray:
        """(n, bytes) uint8: the codes that `add` would store, to keep in any database.

        Only this index's model can read them. After `fit(cells=n)`, each ends in 4 more bytes that
        name its cell.
        """
        return coding.encode(self.model, vectors)

    def decode(self, codes: Any) -> np.ndarray:
        """(n, dim) float32: the vectors that those codes stand for, as nearly as they tell.

        `codes` is what `encode` gave, or a list with each code as `bytes`.
        """
        return coding.decode(self.model, coding.as_codes(self.model, codes))

    def reconstruct(self, ids: Any) -> np.ndarray:
        """`decode` for the stored vectors that have these ids, in their order."""
        now = self._snapshot
        return coding.reconstruct(now, parse_ids(ids))

    def distances(self, query: Any, codes: Any, *, decoder: bool = True) -> np.ndarray:
        """(n,): the distance that `search` would give from one query to each of n codes.

        A matrix of queries gives (nq, n). `codes` are then shared, or of shape (nq, n, bytes).
        """
        model = self.model
        return coding.distances(self._engine_for(model), model, query, codes, bool(decoder))

    def _engine_for(self, model: Model) -> Engine:
        engine, kernel = self._engine, get_kernel()
        if engine is None or not engine.serves(model, kernel):
            engine = self._engine = Engine(model, kernel)
        return engine

    def _put(self, vectors: Any, given: Ids | None, replacing: bool) -> int:
        vectors = as_matrix(vectors, "vectors", self.dim)
        if given is not None and len(given) != len(vectors):
            raise CatalystError(
                f"There are {len(given)} ids for {len(vectors)} vectors. Give one each."
            )
        if not len(vectors):
            return 0
        if given is not None:
            check_unique(given)
        before = self._snapshot
        labelling.check_kind(before, isinstance(given, list))
        new = _encoded(before, vectors)
        long_rows = LongRows.among(before.model.space, vectors)
        with self._lock:
            now = self._snapshot
            if now.cells is not before.cells:  # another thread partitioned meanwhile
                new = _encoded(now, vectors)
            self._snapshot, replaced = labelling.with_rows(
                now, new.codes, new.cells, given, replacing, long_rows, new.listings
            )
        return replaced


def _as_queries(queries: Any, dim: int) -> np.ndarray:
    """The usual array is passed on as it is: the engine checks its values."""
    if type(queries) is np.ndarray and queries.dtype == np.float32 and queries.flags.carray:
        if queries.shape == (dim,):
            return queries[None]
        if queries.shape[1:] == (dim,):
            return queries
    return as_floats(queries, "queries", dim)


def _usual_nprobe(now: Snapshot, request: Request) -> int:
    """The cells that `request` probes, if they are of the mean size."""
    cells = len(now.cells or ())
    if not (now.model.ladder and now.count):
        return request.nprobe
    return min(
        cells,
        max(request.nprobe, round(cells * max(request.least_rows, request.usual_rows) / now.count)),
    )


def _encoded(now: Snapshot, vectors: np.ndarray) -> Batch:
    """The rows as they are stored, still without labels."""
    model, cells, batches = now.model, now.cells, []
    with progress("Encoding", len(vectors)) as advance:
        for block in blocks(vectors):
            mapped = model.space.stored(block)
            if cells and not cells.residual:
                codes = stored = model.encode(mapped, outputs := model.embed(mapped))
                nearest: Any = model.nearest_cells(cells, mapped, outputs, 1, queries=False)[:, 0]
            else:
                stored, nearest = model.quantizer.split_cells(codes := model.encode(mapped))
            batches.append(Batch(stored, NO_ROWS, nearest, model.quantizer.listings(codes)))
            advance(len(block))
    return Batch.joined(batches)
