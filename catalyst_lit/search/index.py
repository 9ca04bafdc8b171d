"""Index: codes with ids, to add to, search, save and load."""

from __future__ import annotations

import os
import threading
from typing import Any

import numpy as np

from catalyst_lit.console import progress
from catalyst_lit.errors import CatalystError, real_number, whole_number
from catalyst_lit.files import PathLike
from catalyst_lit.quantizers.matches import Matches, check_k
from catalyst_lit.search import ranking
from catalyst_lit.search.cells import MAX_CELLS, ROWS_PER_CELL, Cells, default_cells
from catalyst_lit.search.contents import Contents, load_contents, save_contents, version_of
from catalyst_lit.search.ids import LARGEST_ID, Names, check_unique, parse_ids, repeated
from catalyst_lit.search.model import SHORTLIST, Model
from catalyst_lit.search.store import Batch, Store
from catalyst_lit.vectors.arrays import as_floats, as_matrix, blocks, raw_blocks, sample
from catalyst_lit.vectors.reading import read_vectors

ORIGINALS_SHORTLIST = 100


class Index:
    """Make one with `fit`, `Index.from_run` or `Index.load`. All methods are safe across threads.

    Smaller distances are nearer, for every metric; docs/index.md says what they measure.
    Set `cache_decoded` to keep a lattice's codes decoded in memory, for faster single queries.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.cache_decoded = False
        self._lock = threading.RLock()
        self._store = Store(
            model.quantizer.pack(np.empty((0, model.quantizer.code_size), np.uint8))
        )
        self._pending: list[Batch] = []  # joined to the store when it is next read
        self._id_kind, self._names, self._next_id = "auto", Names(), 0
        self._format_version = version_of(self._store)

    @classmethod
    def from_run(cls, path: PathLike) -> Index:
        """An empty index from the folder of a finished train.py run, or from its model file."""
        return cls(Model.load(path))

    @classmethod
    def load(cls, path: PathLike, *, verify: bool = True) -> Index:
        """Open a saved index, memory-mapped. Without `verify`, codes and ids are not read now."""
        contents, version = load_contents(path, verify)
        index = cls(contents.model)
        _, index._store, index._id_kind, index._names, index._next_id = contents
        index._format_version = version
        return index

    def save(self, path: PathLike) -> None:
        with self._lock:
            save_contents(
                path,
                Contents(self.model, self._current(), self._id_kind, self._names, self._next_id),
            )

    def __len__(self) -> int:
        with self._lock:
            return len(self._store) + sum(len(batch.codes) for batch in self._pending)

    def __repr__(self) -> str:
        return (
            f"Index({len(self)} vectors, dim={self.dim}, bits={self.bits}, metric={self.metric!r})"
        )

    @property
    def dim(self) -> int:
        return self.model.dim

    @property
    def bits(self) -> int:
        """Bits stored for each vector: whole bytes."""
        return 8 * self.model.quantizer.code_size

    @property
    def metric(self) -> str:
        return self.model.space.metric

    @property
    def report(self) -> dict[str, Any]:
        """The recall that `fit` measured on held-out rows, beside Faiss PQ's."""
        return self.model.report

    @property
    def ids(self) -> np.ndarray:
        with self._lock:
            return self._ids_of(self._current().all_labels().copy())

    def info(self) -> dict[str, Any]:
        cells = self._store.cells
        known = {
            "count": len(self),
            "dim": self.dim,
            "bits": self.bits,
            "metric": self.metric,
            "format_version": self._format_version,
            "method": self.model.method,
            "dout": self.model.quantizer.dim,
            "quantizer": self.model.quantizer.kind,
            "ids": self._id_kind,
            "decoder": self.model.decoder is not None,
            "refinement": self.model.refinement,
            "cells": len(cells) if cells else 0,
            "nprobe": cells.default_nprobe if cells else None,
        }
        return known | self.model.quantizer.facts() | known | {"report": self.report}

    def add(self, vectors: Any, ids: Any = None) -> None:
        """Add all rows or, on an error, none. Without `ids` they are numbered on from the last."""
        vectors = as_matrix(vectors, "vectors", self.dim)
        given = None if ids is None else parse_ids(ids)
        if given is not None and len(given) != len(vectors):
            raise CatalystError(
                f"There are {len(given)} ids for {len(vectors)} vectors. Give one each."
            )
        if not len(vectors):
            return
        if given is not None:
            check_unique(given)
        with self._lock:
            self._check_kind(isinstance(given, list))
            cells = self._store.cells
        codes, members = self._encode(vectors, cells)
        with self._lock:
            if self._store.cells is not cells:  # another thread partitioned meanwhile
                codes, members = self._encode(vectors, self._store.cells)
            labels = self._new_labels(given, len(codes))  # may replace the pending list
            self._pending.append(Batch(codes, labels, members))

    def remove(self, ids: Any) -> int:
        """Remove the vectors with these ids; return how many there were."""
        with self._lock:
            store = self._current()
            gone = np.isin(store.all_labels(), self._labels_for(ids))
            if gone.any():
                if self._id_kind == "str":
                    self._names.forget(store.all_labels()[gone])
                self._store = self._store_of([store.batch(~gone)], store.cells)
            return int(gone.sum())

    def partition(self, cells: int | None = None, *, vectors: Any = None) -> None:
        """Group the codes into inverted lists, so that a search scans only `nprobe` of them.

        The cells come from the codes that are there (default: about 2 sqrt(n) cells). An empty
        index can instead take `vectors`, and then has its cells in input space.
        """
        with self._lock:
            store, quantizer = self._current(), self.model.quantizer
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
            self._store = self._store_of(
                [Batch(store.codes[:], store.all_labels(), np.concatenate(members))], trained
            )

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

        `ids` limits the search to those vectors. The best `shortlist` codes are ordered again by
        the original vectors in `rerank` (an array or a file), or else by the model's decoder,
        unless `decoder` is false. `rerank_ids` are the ids of `rerank`'s rows, for when those are
        not simply the added rows in order.
        """
        queries = as_floats(queries, "queries", self.dim)
        k, mapped = check_k(k, len(queries)), self.model.space.query(queries)
        decoder = decoder and self.model.decoder is not None
        if shortlist is None:
            shortlist = ORIGINALS_SHORTLIST if rerank is not None else SHORTLIST
        shortlist = whole_number("shortlist", shortlist, 1)
        whole, store = self._searched(ids)
        outputs = self.model.embed(mapped)
        if rerank is None and not decoder:
            found = self._scan(store, queries, mapped, outputs, nprobe, k=k)
            labels = store.labels_of(found.padded(found.rows, k, -1))
            return found.padded(found.distances, k, ranking.NO_DISTANCE), self._ids_of(labels)
        width = check_k(max(1, min(max(k, shortlist), len(store))), len(queries))
        short = ranking.Shortlist.of(
            self._scan(store, queries, mapped, outputs, nprobe, k=width), store, width
        )
        if rerank is None:
            distances = ranking.by_decoder(self.model, mapped, short)
        else:
            originals = read_vectors(rerank) if isinstance(rerank, str | os.PathLike) else rerank
            originals = as_matrix(originals, "rerank", self.dim)
            positions = self._positions(whole, short.labels, len(originals), rerank_ids)
            distances = ranking.by_originals(self.model, queries, short, originals, positions)
        distances, labels = ranking.best_of(distances, short.labels, k)
        return distances, self._ids_of(labels)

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
        queries = as_floats(queries, "queries", self.dim)
        radius = real_number("radius", radius, self.model.least_distance)
        mapped, store = self.model.space.query(queries), self._searched(ids)[1]
        outputs = self.model.embed(mapped)
        if not decoder or self.model.decoder is None:
            found = self._scan(store, queries, mapped, outputs, nprobe, radius=radius)
            return found.limits, found.distances, self._ids_of(store.labels_of(found.rows))
        hits = [(np.empty(0, np.float32), np.empty(0, np.int64))] * (len(mapped) + 1)
        open_queries, width = np.arange(len(mapped)), 2 * SHORTLIST
        while len(open_queries):
            rows = mapped[open_queries]
            found = self._scan(
                store, queries[open_queries], rows, outputs[open_queries], nprobe, k=width
            )
            short = ranking.Shortlist.of(found, store, width)
            distances = ranking.by_decoder(self.model, rows, short)
            inside = (distances < radius) & (short.labels != -1)
            for q, near, labels, keep in zip(
                open_queries, distances, short.labels, inside, strict=True
            ):
                order = np.lexsort((labels[keep], near[keep]))
                hits[q + 1] = near[keep][order], labels[keep][order]
            more = inside[:, width // 2 :].any(axis=1) & (width < len(store))
            open_queries, width = open_queries[more], min(4 * width, len(store))
        distances, labels = map(np.concatenate, zip(*hits, strict=True))
        return np.cumsum([len(near) for near, _ in hits]), distances, self._ids_of(labels)

    def _encode(
        self, vectors: np.ndarray, cells: Cells | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        codes, members = [], []
        with progress("Encoding", len(vectors)) as advance:
            for block in blocks(vectors):
                mapped = self.model.space.stored(block)
                outputs = self.model.embed(mapped) if cells else None
                codes.append(self.model.encode(mapped, outputs))
                if cells and outputs is not None:
                    nearest = self.model.nearest_cells(cells, mapped, outputs, 1, queries=False)
                    members.append(nearest[:, 0])
                advance(len(block))
        return np.concatenate(codes), np.concatenate(members) if cells else None

    def _store_of(self, batches: list[Batch], cells: Cells | None) -> Store:
        return Store.of(batches, cells, self.model.quantizer.pack)

    def _current(self) -> Store:
        with self._lock:
            if self._pending:
                self._store = self._store_of(
                    [self._store.batch(), *self._pending], self._store.cells
                )
                self._pending = []
            if not self.cache_decoded:
                self._store.decoded = None
            return self._store

    def _searched(self, ids: Any) -> tuple[Store, Store]:
        """All rows, and those to scan. A set of ids is scanned whole, whatever its cells."""
        with self._lock:
            store = self._current()
            if ids is None:
                if self.cache_decoded and store.decoded is None:
                    store.decoded = self.model.quantizer.unpack(store.codes)
                return store, store
            wanted = self._labels_for(ids)
        return store, store.only(np.isin(store.all_labels(), wanted))

    def _scan(
        self,
        store: Store,
        queries: np.ndarray,
        mapped: np.ndarray,
        outputs: np.ndarray,
        nprobe: int | None,
        **limit: Any,
    ) -> Matches:
        spans, nprobe = None, None if nprobe is None else whole_number("nprobe", nprobe, 1)
        if store.cells and store.offsets is not None:
            nprobe = nprobe or store.cells.default_nprobe
            if nprobe < len(store.cells):
                probed = self.model.nearest_cells(
                    store.cells, mapped, outputs, nprobe, queries=True
                )
                spans = store.offsets[probed[:, :, None] + (0, 1)]
        return self.model.scan(
            store.codes, queries, outputs, labels=store.labels, spans=spans, cache=store.decoded,
            **limit,
        )  # fmt: skip

    def _check_kind(self, strings: bool) -> None:
        if len(self) and strings != (self._id_kind == "str"):
            kind = "strings" if self._id_kind == "str" else "integers"
            raise CatalystError(f"This index's ids are {kind}. Give ids that are {kind}.")

    def _new_labels(self, given: np.ndarray | list[str] | None, count: int) -> np.ndarray:
        self._check_kind(isinstance(given, list))
        if isinstance(given, list):
            labels = self._names.add(given)
            self._id_kind = "str"
            return labels
        if given is None and self._next_id + count > LARGEST_ID:
            raise CatalystError("There are no larger ids left to number the rows with. Give ids.")
        labels = np.arange(self._next_id, self._next_id + count) if given is None else given
        if labels.min() < self._next_id:
            for taken in labels[np.isin(labels, self._current().all_labels())]:
                raise repeated(int(taken))
        if given is not None or self._id_kind == "str":
            self._id_kind = "int"
        self._next_id = max(self._next_id, int(labels.max()) + 1)
        return labels

    def _labels_for(self, ids: Any) -> np.ndarray:
        """Unknown strings become -1, which no row has."""
        parsed = parse_ids(ids)
        if len(parsed):
            self._check_kind(isinstance(parsed, list))
        if isinstance(parsed, list):
            return np.array([self._names.labels.get(name, -1) for name in parsed], np.int64)
        return parsed

    def _ids_of(self, labels: np.ndarray) -> np.ndarray:
        return self._names.look_up(labels) if self._id_kind == "str" else labels

    def _positions(
        self, store: Store, labels: np.ndarray, count: int, rerank_ids: Any
    ) -> np.ndarray:
        """Where each label's vector is among `count` originals."""
        if rerank_ids is None and self._id_kind == "auto" and labels.max(initial=-1) < count:
            return labels
        if rerank_ids is not None:
            with self._lock:
                order = self._labels_for(rerank_ids)
        else:
            order = np.sort(store.all_labels()) if self._id_kind == "str" else store.all_labels()
        if len(order) == count > 0:
            sorter = order.argsort()
            positions = sorter[np.searchsorted(order, labels, sorter=sorter).clip(max=count - 1)]
            if ((order[positions] == labels) | (labels == -1)).all():
                return positions
        raise CatalystError(
            f"rerank has {count} rows, which do not cover the index's {len(store)} vectors. Give "
            "every added row in order, or one id for each of its rows with rerank_ids."
        )
