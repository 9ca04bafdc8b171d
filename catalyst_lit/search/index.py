"""Index: codes with ids, to add to, search, save and load."""

from __future__ import annotations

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
from catalyst_lit.search.runs import model_of_run
from catalyst_lit.search.snapshot import Snapshot
from catalyst_lit.search.stepwise import Request
from catalyst_lit.search.store import Batch, Store
from catalyst_lit.spec import MAX_CELLS, Spec
from catalyst_lit.vectors.arrays import as_floats, as_matrix, blocks, raw_blocks, sample
from catalyst_lit.vectors.reading import read_vectors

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
        own = {n: v for n, v in vars(self).items() if n not in ("_snapshot", "_lock", "_engine")}
        return own | {"_contents": contents._replace(store=store, names=names)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock(), _engine=None)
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
        cells = self._snapshot.cells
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
            "nprobe": cells.default_nprobe if cells else None,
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
            rows = sample(source, ROWS_PER_CELL * count)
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
            batch = Batch(
                store.codes[order], store.all_labels()[order], np.concatenate(members)[order]
            )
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
    ) -> tuple[np.ndarray, np.ndarray]:
        """(distances, ids), each (nq, k), nearest first and padded with an id of -1.

        `ids` limits the search to those vectors; `filter` prepares them for many searches. The best
        `shortlist` codes are ordered again by the original vectors in `rerank` (an array or a
        file), or else by the model's decoder, unless `decoder` is false. `rerank_ids` are the ids
        of `rerank`'s rows, for when those are not simply the added rows in order.
        """
        now, settings = self._snapshot, (k, ids, nprobe, decoder, rerank, shortlist)
        earlier, repeat = now.last_search.ready
        if repeat and all(map(operator.is_, settings, earlier)) and (same := repeat(queries)):
            return same[0], labelling.ids_of(now, same[1])
        model, queries = now.model, _as_queries(queries, now.model.dim)
        k, early_stop = check_k(k, len(queries)), 0.0
        if shortlist is not None:
            shortlist = whole_number("shortlist", shortlist, 1)
        elif rerank is None:
            shortlist, early_stop = SHORTLIST, model.shortcuts.early_stop
        nprobe, wanted = _scope(now, ids, nprobe)
        decode = bool(decoder) and model.decoder is not None and rerank is None
        width = max(k, shortlist or ORIGINALS_SHORTLIST) if decode or rerank is not None else k
        width = min(width, now.count) or 1
        request = Request(k, width, nprobe, wanted, decode, early_stop, False, self._cache_decoded)
        engine, long_rows = self._engine_for(model), searching.long_rows_for(now, wanted)
        if rerank is None:
            distances, labels, _ = searching.nearest(engine, now, queries, request)
            if long_rows:
                distances, labels = long_rows.merged(model, queries, distances, labels, decode)
            elif len(queries) == 1 and wanted is ids and (repeat := engine.repeat(now, request)):
                now.last_search.ready = settings, repeat
            return distances, labelling.ids_of(now, labels)
        request = request._replace(k=check_k(width, len(queries)), places=True)
        found = searching.nearest(engine, now, queries, request)
        short = searching.shortlist_of(now, found)
        originals = read_vectors(rerank) if isinstance(rerank, str | os.PathLike) else rerank
        originals = as_matrix(originals, "rerank", self.dim)
        positions = labelling.positions(now, short.labels, len(originals), rerank_ids)
        distances = ranking.by_originals(model, queries, short, originals, positions)
        distances, labels = ranking.best_of(distances, short.labels, k)
        if long_rows:
            distances, labels = long_rows.merged(model, queries, distances, labels, False, True)
        return distances, labelling.ids_of(now, labels)

    def range_search(
        self,
        queries: Any,
        radius: float,
        *,
        ids: Any = None,
        nprobe: int | None = None,
        decoder: bool = True,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(limits, distances, ids) of what lies below `radius`, in the distances of `search`.

        Query i's results are [limits[i]:limits[i + 1]], nearest first, as in Faiss. They are
        complete with decoder=False; with the decoder the shortlist grows until its far half
        adds nothing.
        """
        now = self._snapshot
        model, queries = now.model, as_floats(queries, "queries", now.model.dim)
        radius = real_number("radius", radius, model.least_distance)
        decode = bool(decoder) and model.decoder is not None
        request = Request(1, 1, *_scope(now, ids, nprobe), decode, 0, False, self._cache_decoded)
        limits, distances, labels = searching.within(
            self._engine_for(model), now, queries, radius, request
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
        codes, members = _encoded(before, vectors)
        long_rows = LongRows.among(before.model.space, vectors)
        with self._lock:
            now = self._snapshot
            if now.cells is not before.cells:  # another thread partitioned meanwhile
                codes, members = _encoded(now, vectors)
            self._snapshot, replaced = labelling.with_rows(
                now, codes, members, given, replacing, long_rows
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


def _scope(now: Snapshot, ids: Any, nprobe: int | None) -> tuple[int, IdFilter | None]:
    """The cells to probe, and the filter. Ids that are not prepared are looked for in every cell."""
    if ids is None:
        return searching.probes_for(now, nprobe, None), None
    wanted = ids if isinstance(ids, IdFilter) else IdFilter(ids)
    labelling.check_kind(now, wanted.strings)
    nprobe = searching.probes_for(now, nprobe, wanted)
    return nprobe if wanted is ids or now.cells is None else len(now.cells), wanted


def _encoded(now: Snapshot, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The codes as they are stored, and their cells."""
    model, cells, codes, members = now.model, now.cells, [], []
    with progress("Encoding", len(vectors)) as advance:
        for block in blocks(vectors):
            mapped = model.space.stored(block)
            if cells and not cells.residual:
                stored = model.encode(mapped, outputs := model.embed(mapped))
                nearest: Any = model.nearest_cells(cells, mapped, outputs, 1, queries=False)[:, 0]
            else:
                stored, nearest = model.quantizer.split_cells(model.encode(mapped))
            codes.append(stored)
            members.append(nearest)
            advance(len(block))
    return np.concatenate(codes), np.concatenate(members) if cells else None
