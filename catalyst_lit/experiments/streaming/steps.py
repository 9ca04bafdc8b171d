"""What is done with each part of the base. A step may run on any machine of a cluster."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.evaluation.methods import Transform
from catalyst_lit.evaluation.recall import RANKS, TOP
from catalyst_lit.experiments.streaming.tally import Finding
from catalyst_lit.model.space import Space
from catalyst_lit.neighbours.knn import nearest_rows
from catalyst_lit.quantizers.base import Quantizer, register, train_codec
from catalyst_lit.search.index import Index
from catalyst_lit.search.shards import Build
from catalyst_lit.vectors.arrays import as_floats, blocks, check_finite, map_blocks
from catalyst_lit.vectors.formats.common import Rows
from catalyst_lit.vectors.streamed import LocalRows, RemoteRows

TRUE_NEIGHBOURS = 2 * TOP  # those beyond the first ten may tie with them

_trained: dict[str, tuple[Quantizer, float]] = {}  # by key, in each process


@dataclass
class TrueNeighbours:
    queries: np.ndarray
    metric: str
    backend: str
    device: str

    def __call__(self, rows: np.ndarray, span: tuple[int, int]) -> Finding:
        space, start = Space.around(rows, self.metric), time.perf_counter()
        stored = rows if self.metric == "l2" else map_blocks(space.stored, rows)
        queries = space.query(self.queries)
        ids = nearest_rows(queries, stored, TRUE_NEIGHBOURS, self.backend, self.device)
        if self.metric == "ip":  # each part has a space of its own, so its distances would not do
            distances = [-(rows[own] * self.queries).sum(axis=1, dtype=float) for own in ids.T]
        else:
            distances = [np.square(stored[own] - queries, dtype=float).sum(axis=1) for own in ids.T]
        return Finding(np.transpose(distances), ids + span[0], 0, time.perf_counter() - start)


@dataclass
class Scanning:
    """A codec that no index holds. Its codes are scanned at once, and not kept.

    Faiss's trained objects do not all travel, so each process trains its own, from the same rows.
    """

    key: str
    make: Callable[[], Quantizer]
    transform: Transform
    space: Space
    training_rows: np.ndarray  # mapped
    queries: np.ndarray

    def trained(self) -> tuple[Quantizer, float]:
        """Return the trained codec, and the seconds that its training took."""
        if self.key not in _trained:
            quantizer, start = self.make(), time.perf_counter()
            train_codec(quantizer, map_blocks(self.transform, self.training_rows))
            _trained[self.key] = quantizer, time.perf_counter() - start
        return _trained[self.key]

    def __call__(self, rows: np.ndarray, span: tuple[int, int]) -> Finding:
        quantizer, start = self.trained()[0], time.perf_counter()
        parts = [quantizer.encode(self.transform(self.space.stored(b))) for b in blocks(rows)]
        codes, encoded = np.concatenate(parts), time.perf_counter()
        queries = self.transform(self.space.query(self.queries))
        distances, ids = quantizer.search(codes, queries, max(RANKS))
        if getattr(quantizer, "inner_product", False):
            distances = -distances
        ids = np.where(ids < 0, -1, ids + span[0])
        return Finding(distances, ids, encoded - start, time.perf_counter() - encoded)


@dataclass
class Encoding:
    """A model of ours. Its codes become a folder of shards, which is searched once it is whole."""

    build: Build
    base: tuple[Any, ...]  # the identity of the rows

    def __call__(self, rows: np.ndarray, span: tuple[int, int]) -> Finding:
        start = time.perf_counter()
        self.build.encode((*self.base, *span), Rows(rows, None))
        return Finding.nothing(time.perf_counter() - start)


Step = TrueNeighbours | Scanning | Encoding


def go_through(
    shared: tuple[LocalRows | RemoteRows, dict[str, Step]], job: tuple[tuple[int, int], list[str]]
) -> list[Finding]:
    """Read one part of the base, and take the steps that it still needs."""
    (base, steps), (span, keys) = shared, job
    rows = base.read(*span)
    try:
        check_finite(rows, "it")
        return [steps[key](rows, span) for key in keys]
    except CatalystError as error:
        raise CatalystError(f"{base.source}, from row {span[0]:,} on: {error}") from None


def search_shards(
    shared: tuple[Build, np.ndarray, int, int | None], job: tuple[int, int]
) -> Finding:
    """Search all rows for some of the queries. The distances are the results' ranks."""
    build, queries, k, nprobe = shared
    register(type(build.empty.model.quantizer))  # a worker has not imported a user's own kind
    index, start = Index.load(build.folder, verify=False), time.perf_counter()
    ids = index.search(as_floats(queries[slice(*job)], "queries"), k, nprobe=nprobe)[1]
    return Finding(np.broadcast_to(np.arange(k), ids.shape), ids, 0, time.perf_counter() - start)
