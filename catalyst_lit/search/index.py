"""Index: codes with ids, to add to, search, save and load."""

from __future__ import annotations

import contextlib
import functools
import operator
import os
import threading
import weakref
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any, Self

import numpy as np

from catalyst_lit.errors import CatalystError, flag, real_number, warn, whole_number
from catalyst_lit.files import FolderLock, PathLike, existing, expanded
from catalyst_lit.forking import in_every_child
from catalyst_lit.quantizers.kernels import get_kernel
from catalyst_lit.quantizers.matches import check_k
from catalyst_lit.search import codes as coding
from catalyst_lit.search import ranking, searching
from catalyst_lit.search.adding import NewRows, Update
from catalyst_lit.search.engine import Engine
from catalyst_lit.search.filters import IdFilter
from catalyst_lit.search.ids import Ids, Names, check_unique, id_list, id_set, parse_ids
from catalyst_lit.search.io import folder
from catalyst_lit.search.io.contents import check_serves, load_contents, save_contents
from catalyst_lit.search.io.index_file import FORMAT_VERSION, signature_of
from catalyst_lit.search.io.runs import model_of_run
from catalyst_lit.search.kinds import Results
from catalyst_lit.search.model import Model, check_model
from catalyst_lit.search.partitioning import partitioned
from catalyst_lit.search.rerank import GivenIds, Originals
from catalyst_lit.search.searching import Scope
from catalyst_lit.search.snapshot import Snapshot
from catalyst_lit.spec import Spec
from catalyst_lit.vectors.arrays import as_floats, as_matrix

UNUSED_NAMES = 1024  # of removed rows are let go, once they also outnumber the rest

NOT_COPIED = ("_snapshot", "_lock", "_engine", "_rerank_ids", "_filters", "_last_iterator")

_indexes: weakref.WeakSet[Index] = weakref.WeakSet()


class Index:
    """A searchable set of codes, from `fit`, `Index.from_run` or `Index.load`. It is safe across threads.

    Smaller distances are nearer, for every metric; docs/index.md says what they measure.
    Set `cache_decoded` to keep a lattice's codes decoded in memory, for faster single queries.
    """

    _save_contents: Any = staticmethod(save_contents)
    _load_contents: Any = staticmethod(load_contents)

    def __init__(self, model: Model) -> None:
        check_model(model)
        self._snapshot = Snapshot(model, cells=model.cells)  # a search reads it once
        self._cache_decoded = False
        self._mapped: str | None = None  # the file that it was loaded from
        self._format_version = FORMAT_VERSION
        self._seen: dict[str, object] = {}  # what each place held at our last load or save
        self._start()

    def _start(self) -> None:
        """Make what belongs to this object alone, and is left out of a copy."""
        self._lock = threading.RLock()  # for one update at a time; no search takes it
        self._engine: Engine | None = None
        self._rerank_ids: GivenIds | None = None
        self._filters: weakref.WeakKeyDictionary[IdFilter, None] = weakref.WeakKeyDictionary()
        self._last_iterator: tuple[Any, Any] = None, None  # of ids, and what it held
        self._has_warned = False
        _indexes.add(self)

    def _current_snapshot(self) -> Snapshot:
        """Return the snapshot, for a call that reads its rows."""
        snapshot = self._snapshot
        if snapshot.segments and (file := snapshot.segments[0].store.file):
            file.check()
        return snapshot

    @classmethod
    def from_run(cls, path: PathLike, method: str | Spec | None = None) -> Index:
        """Make an empty index from the folder of a finished train.py run, or from a model's file.

        `method` names a row of the run's table. Without it you get the run's main model.
        """
        return cls(model_of_run(path, method))

    @classmethod
    def load(cls, path: PathLike, *, verify: bool = True, mmap: bool = True) -> Self:
        """Open an index's file, or its folder of shards. Without `verify`, codes and ids are not read now.

        It is memory-mapped. With mmap=False it is read into memory, and needs its files no more.
        """
        verify, mmap = flag("verify", verify), flag("mmap", mmap)
        place = os.path.realpath(existing(path))
        seen = _version_at(place)  # first, so that a save in between is not taken for our own
        load = folder.load_folder if os.path.isdir(place) else cls._load_contents
        snapshot, version = load(path, verify, mmap)
        index = cls._holding(snapshot)
        index._format_version = version
        index._mapped, index._seen = place if mmap else None, {place: seen}
        return index

    @classmethod
    def _holding(cls, snapshot: Snapshot) -> Self:
        index = cls(snapshot.model)
        index._snapshot = snapshot
        return index

    def _copy(self) -> Snapshot:
        """Return the rows as one segment, with names of their own that no later update adds to."""
        with self._lock:
            snapshot = self._current_snapshot().compacted()
            return replace(snapshot, names=Names(snapshot.names.by_label))

    def save(self, path: PathLike, *, shards: int | None = None, overwrite: bool = False) -> None:
        """Write the index as one file, or as a folder of `shards`. The space of removed rows is won back.

        With `shards`, with a path that ends in "/", or with the path of a folder of shards, it
        writes such a folder. One that it was loaded from gets only the changes, while they are few.

        If another has saved there since this index loaded or saved there, it refuses to undo that,
        unless you give `overwrite`.
        """
        place, overwrite = os.path.realpath(expanded(path)), flag("overwrite", overwrite)
        if shards is not None or folder.is_folder(path):
            shards = None if shards is None else whole_number("shards", shards, 1)
            with self._lock, folder.alone_in(path) as there, self._saving_to(place, overwrite):
                folder.check_free(there)
                self._swap_snapshot(
                    folder.save_folder(there, self._current_snapshot(), shards, bool(self._mapped))
                )
                self._format_version = folder.MANIFEST_VERSION
            return
        with self._lock, FolderLock(os.path.dirname(place)), self._saving_to(place, overwrite):
            store = (snapshot := self._current_snapshot().compacted()).whole()
            if self._mapped == place:  # Windows cannot replace that
                # Segments that were joined just now are a copy already.
                store, self._mapped = store.in_memory() if store.file else store, None
            self._swap_snapshot(snapshot := snapshot.holding(store))
            self._save_contents(path, snapshot, store)
            self._format_version = FORMAT_VERSION

    @contextlib.contextmanager
    def _saving_to(self, place: str, overwrite: bool) -> Iterator[None]:
        """Call it while no other can save there."""
        seen, found = self._seen.get(place), _version_at(place)
        if seen and found and seen != found and not overwrite:
            raise CatalystError(
                f"Another has saved to {place} since this index was loaded or saved there, and this "
                "save would undo that. Load it again and repeat your changes, or give overwrite=True."
            )
        yield
        self._seen = self._seen | {place: _version_at(place)}

    def __getstate__(self) -> dict[str, Any]:
        """Give pickle and deepcopy the rows, without the lock, the engine or a mapped file."""
        store = (snapshot := self._copy()).whole()
        own = {name: value for name, value in vars(self).items() if name not in NOT_COPIED}
        return own | {"_rows": snapshot.holding(replace(store, decoded=None))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._snapshot = vars(self).pop("_rows")
        self._start()

    def _swap_snapshot(self, after: Snapshot) -> None:
        """Swap in a snapshot of the same rows in other segments, after preparing what searches had ready."""
        if self._snapshot.names.has_labels:
            _ = after.names.labels
        for reference in self._filters.keyrefs():  # a list, which other threads cannot change
            if wanted := reference():
                for store, *_ in after.segments:
                    wanted.passing(store, after.names)
        self._snapshot = after

    def _after_fork(self) -> None:
        """Another thread of the parent may have been within an update, which is then left undone."""
        interrupted, self._lock = not self._lock.acquire(blocking=False), threading.RLock()
        if interrupted and (snapshot := self._snapshot).id_kind == "str":
            self._snapshot = replace(snapshot, names=snapshot.names.only(snapshot.labels()))
        elif interrupted:
            self._snapshot = replace(snapshot, names=Names())

    def __contains__(self, row_id: Any) -> bool:
        snapshot, given = self._current_snapshot(), parse_ids(row_id)
        if len(given) != 1:
            raise CatalystError("`in` takes one id. For several, use np.isin(ids, index.ids).")
        if isinstance(given, list) != (snapshot.id_kind == "str"):
            return False
        labels = snapshot.names.every_label(given) if isinstance(given, list) else given
        return bool(len(snapshot.present(labels)))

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
        check_model(model)
        with self._lock:
            snapshot = self._current_snapshot()
            if snapshot.segments or (snapshot.cells and not snapshot.cells.residual):
                check_serves(
                    model,
                    snapshot.segments[0].store if snapshot.segments else snapshot.whole(),
                    self.dim,
                )
            else:
                snapshot = replace(snapshot, cells=model.cells)
            self._snapshot = replace(snapshot, model=model)

    @property
    def cache_decoded(self) -> bool:
        return self._cache_decoded

    @cache_decoded.setter
    def cache_decoded(self, wanted: bool) -> None:
        self._cache_decoded, self._engine = flag("cache_decoded", wanted), None
        self._snapshot.last_search.ready = (), None, None
        for store, *_ in () if wanted else self._snapshot.segments:
            store.decoded = None

    @property
    def dim(self) -> int:
        return self.model.dim

    @property
    def bits(self) -> int:
        """Count the bits that are stored for each vector, in whole bytes."""
        return 8 * self.model.code_size

    @property
    def metric(self) -> str:
        return self.model.space.metric

    @property
    def report(self) -> dict[str, Any]:
        """Return the recall that `fit` measured on held-out rows, beside Faiss PQ's."""
        return self.model.report

    @property
    def ids(self) -> np.ndarray:
        snapshot = self._current_snapshot()
        return snapshot.ids_of(snapshot.labels())

    def info(self) -> dict[str, Any]:
        snapshot = self._snapshot
        cells, kept = snapshot.cells, snapshot.long_rows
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
            "nprobe": searching.usual_nprobe(snapshot) if cells else None,
            "shards": sum(segment.store.sealed for segment in snapshot.segments) or 1,
            "stages": snapshot.kind.stages,
            "residuals": self.model.cells is not None,
            "long_rows": len(kept.rows) if kept else 0,
            "zero_rows": len(kept.zeros) if kept else 0,
            **snapshot.drift.facts(),
            **asdict(self.model.shortcuts),
        }
        return known | self.model.quantizer.facts() | known | {"report": self.report}

    def add(self, vectors: Any, ids: Any = None) -> None:
        """Add all rows or, on an error, none. Without `ids` they are numbered on from the last."""
        self._put(vectors, None if ids is None else id_list(ids), replacing=False)

    def upsert(self, vectors: Any, ids: Any) -> int:
        """Add rows, of which each replaces the row that has its id. Return how many did."""
        return self._put(vectors, id_list(ids), replacing=True)

    def remove(self, ids: Any) -> int:
        """Remove the vectors with these ids; return how many there were."""
        given = id_set(ids)
        with self._lock:
            snapshot = self._current_snapshot()
            gone = snapshot.present(np.unique(snapshot.labels_for(given)))
            if len(gone):
                self._snapshot = snapshot.updated(gone)
                if snapshot.id_kind == "str":
                    snapshot.names.forget(gone)
                    if len(snapshot.names.by_label) - len(self) > max(UNUSED_NAMES, len(self)):
                        self._swap_snapshot(self._snapshot.compacted())
            return len(gone)

    def filter(self, ids: Any) -> IdFilter:
        """Prepare these ids for many calls of `search(ids=...)`. It stays right through updates."""
        wanted, snapshot = IdFilter(ids), self._current_snapshot()
        snapshot.check_ids(wanted.strings)
        wanted.prepare()
        for store, *_ in snapshot.segments:
            wanted.passing(store, snapshot.names)
        self._filters[wanted] = None
        return wanted

    def partition(self, cells: int | None = None, *, vectors: Any = None) -> None:
        """Group the codes into inverted lists, so that a search scans only `nprobe` of them.

        The cells come from the codes that are there (default: about 2 sqrt(n) cells). An empty
        index can instead take `vectors`, and then has its cells in input space. An index from
        `fit(cells=n)` has its lists already, and keeps them.
        """
        with self._lock:
            self._snapshot = partitioned(self._current_snapshot(), cells, vectors)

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
        """Return (distances, ids), each (nq, k), nearest first and padded with an id of -1.

        `ids` limits the search to those vectors; `filter` prepares them for many searches. The best
        `shortlist` codes are ordered again by the original vectors in `rerank` (an array or a
        file), or else by their second stage, or by the model's decoder unless `decoder` is false.
        `rerank_ids` are the ids of `rerank`'s rows, for when those are not simply the added rows in
        order. After `fit(recall=...)`, a lower `recall` gives a faster search.
        """
        snapshot, settings = (
            self._current_snapshot(),
            (k, ids, nprobe, decoder, rerank is None, shortlist),
        )
        earlier, repeat, long_rows = snapshot.last_search.ready
        if (
            repeat
            and all(map(operator.is_, settings, earlier))
            and (recall is earlier[-1] or (type(recall) is float and recall == earlier[-1]))
            and (found := repeat(queries))
        ):
            if rerank is None and rerank_ids is None and long_rows is None:
                return found[0], snapshot.ids_of(found[1])
            queries = queries.reshape(1, -1)
        else:
            queries = _as_queries(queries, snapshot.model.dim)
            scope = self._scope(snapshot, ids, nprobe, recall, len(queries))
            k, decoder = check_k(k, len(queries)), flag("decoder", decoder)
            request = scope.search(snapshot, k, decoder, rerank is not None, shortlist)
            request = request._replace(cache_decoded=self._cache_decoded)
            check_k(request.k, len(queries))
            engine = self._engine_for(snapshot.model)
            found = engine.find(snapshot, queries, request)
            long_rows = searching.long_rows_for(snapshot, scope.wanted)
            if len(queries) == 1 and scope.wanted is ids:
                snapshot.last_search.ready = (
                    (*settings, recall),
                    engine.repeat(snapshot, request),
                    long_rows,
                )
        distances, labels = found[:2]
        if rescore := self._rescorer(snapshot, rerank, rerank_ids):
            distances, labels = ranking.best_of(rescore(queries, Results(*found)), labels, k)
        if long_rows:
            decode = bool(decoder and snapshot.model.decoder)
            distances, labels = long_rows.merged(
                snapshot.model, queries, distances, labels, decode, bool(rescore)
            )
        return distances, snapshot.ids_of(labels)

    def _scope(
        self, snapshot: Snapshot, ids: Any, nprobe: int | None, recall: float | None, queries: int
    ) -> Scope:
        """Work out which rows a search covers. An iterator that is given again stands for what it held."""
        if isinstance(ids, Iterator):
            if (last := self._last_iterator)[0] is not ids:
                last = self._last_iterator = ids, id_set(ids)
            ids = last[1]
        return Scope.of(snapshot, ids, nprobe, recall, queries)

    def _rescorer(
        self, snapshot: Snapshot, rerank: Any, rerank_ids: Any
    ) -> searching.Rescore | None:
        if rerank is None:
            if rerank_ids is not None:
                raise CatalystError("rerank_ids names the rows of rerank. Give both, or neither.")
            return None
        originals = Originals(snapshot, rerank, rerank_ids, self._rerank_ids)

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
        """Return (limits, distances, ids) of what lies below `radius`, in the distances of `search`.

        Query i's results are [limits[i]:limits[i + 1]], nearest first, as in Faiss. With
        decoder=False and one stage, they are complete within the probed cells. With the decoder,
        two stages or `rerank`, the shortlist grows until its far half adds nothing.
        """
        snapshot, exact = self._current_snapshot(), rerank is not None
        model, queries = snapshot.model, as_floats(queries, "queries", snapshot.model.dim)
        least = -np.inf if exact and model.space.metric == "ip" else model.least_distance
        radius = real_number("radius", radius, least)
        scope = self._scope(snapshot, ids, nprobe, recall, len(queries))
        rescore = self._rescorer(snapshot, rerank, rerank_ids)
        if flag("decoder", decoder) and model.decoder is not None and not exact:
            rescore = functools.partial(searching.by_decoder, snapshot)
        limits, distances, labels = searching.in_range(
            self._engine_for(model),
            snapshot,
            queries,
            radius,
            scope,
            rescore,
            exact,
            self._cache_decoded,
        )
        return limits, distances, snapshot.ids_of(labels)

    def encode(self, vectors: Any) -> np.ndarray:
        """Return the codes that `add` would store, to keep in any database, as (n, bytes) uint8.

        Only this index's model can read them. After `fit(cells=n)`, each ends in 4 more bytes that
        name its cell.
        """
        return coding.encode(self.model, vectors)

    def decode(self, codes: Any) -> np.ndarray:
        """Return the vectors that those codes stand for, as nearly as they tell, as (n, dim) float32.

        `codes` is what `encode` gave, or a list with each code as `bytes`.
        """
        return coding.decode(self.model, coding.as_codes(self.model, codes))

    def reconstruct(self, ids: Any) -> np.ndarray:
        """Decode the stored vectors that have these ids, in their order."""
        return coding.reconstruct(
            self._current_snapshot(), id_list(ids.ravel() if hasattr(ids, "ravel") else ids)
        )

    def distances(self, query: Any, codes: Any, *, decoder: bool = True) -> np.ndarray:
        """Return the distance that `search` would give from one query to each of n codes, as (n,).

        A matrix of queries gives (nq, n). `codes` are then shared, or of shape (nq, n, bytes).
        """
        model = self.model
        return coding.distances(
            self._engine_for(model), model, query, codes, flag("decoder", decoder)
        )

    def _engine_for(self, model: Model) -> Engine:
        engine, kernel = self._engine, get_kernel()
        if engine is None or not engine.serves(model, kernel):
            engine = self._engine = self._new_engine(model, kernel)
        return engine

    def _new_engine(self, model: Model, kernel: str) -> Engine:
        return Engine(model, kernel)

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
        before = self._current_snapshot()
        before.check_ids(isinstance(given, list))
        new = NewRows.of(before, vectors)
        with self._lock:
            snapshot = self._current_snapshot()
            if snapshot.cells is not before.cells:  # another thread partitioned meanwhile
                new = NewRows.of(snapshot, vectors)
            update = new.added_to(
                snapshot, self._engine_for(snapshot.model), vectors, given, replacing
            )
            return self._apply(update)

    def _apply(self, update: Update) -> int:
        """Make an add take effect, under the lock. Return how many rows it has replaced."""
        if update.misfit and not self._has_warned:
            warn(update.misfit)  # where warnings are errors, nothing is added
            self._has_warned = True
        if update.names:
            self._snapshot.names.add(update.names)
        self._snapshot = update.snapshot
        return update.replaced


def _version_at(place: str) -> object:
    """Return a value that changes with every save of other contents there. It is None if no index is there."""
    with contextlib.suppress(CatalystError):
        return folder.Manifest.of(place).files if os.path.isdir(place) else signature_of(place)
    return None


def _after_fork() -> None:
    for index in list(_indexes):
        index._after_fork()


in_every_child(_after_fork)


def _as_queries(queries: Any, dim: int) -> np.ndarray:
    """Check queries. The usual array is passed on as it is, since the engine checks its values."""
    if type(queries) is np.ndarray and queries.dtype == np.float32 and queries.flags.carray:
        if queries.shape == (dim,):
            return queries[None]
        if queries.shape[1:] == (dim,):
            return queries
    return as_floats(queries, "queries", dim)
