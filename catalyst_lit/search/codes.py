"""Codes that are kept outside an index: making them, reading them, and distances to them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Set
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.quantizers.kernels import get_kernel
from catalyst_lit.search.engine import Engine
from catalyst_lit.search.ids import Ids
from catalyst_lit.search.kinds import Request, Results, kind_of
from catalyst_lit.search.model import Model
from catalyst_lit.search.searching import Scope
from catalyst_lit.search.snapshot import Snapshot
from catalyst_lit.search.store import Store
from catalyst_lit.vectors.arrays import (
    as_floats,
    as_matrix,
    blocks,
    is_one_vector,
    raw_blocks,
    unit_rows,
)

BYTES = (bytes, bytearray, memoryview)  # as databases return them
DECODED_AT_ONCE, DISTANCES_AT_ONCE = 4096, 1 << 20


def encode(model: Model, vectors: Any) -> np.ndarray:
    rows = blocks(as_matrix(vectors, "vectors", model.dim))
    return np.concatenate([model.encode(model.space.stored(block)) for block in rows])


def as_codes(model: Model, codes: Any, stacked: bool = False) -> np.ndarray:
    """Check codes as (n, code_size) uint8 or, if they may be `stacked`, as (nq, n, code_size)."""
    size = model.quantizer.code_size
    wrong = CatalystError(
        f"This index's codes have {size} bytes. Give what its encode() returned: uint8 of shape "
        f"(n, {size}), or a list with each code as bytes."
    )
    if isinstance(codes, BYTES):
        codes = [codes]
    elif isinstance(codes, Mapping | Set):  # their order would not be that of the results
        raise wrong
    elif isinstance(codes, Iterator):
        codes = list(codes)
    try:
        if (getattr(codes, "dtype", object) == np.dtype(object)) and all(
            isinstance(code, BYTES) for code in codes
        ):
            each = [bytes(code) for code in codes]
            if any(len(code) != size for code in each):
                raise wrong
            return np.frombuffer(b"".join(each), np.uint8).reshape(-1, size)
        array = np.atleast_2d(codes)
    except (ValueError, TypeError):
        raise wrong from None
    if array.dtype != np.uint8 or array.shape[-1] != size or array.ndim > 2 + stacked:
        raise wrong
    return np.ascontiguousarray(array)


def decode(model: Model, codes: np.ndarray) -> np.ndarray:
    return np.concatenate([model.vectors_of(part) for part in raw_blocks(codes, DECODED_AT_ONCE)])


def reconstruct(snapshot: Snapshot, ids: Ids) -> np.ndarray:
    vectors = decode(snapshot.model, stored_under(snapshot, ids))
    if kept := snapshot.long_rows:
        labels = snapshot.labels_for(ids)
        floats = unit_rows(kept.rows) if snapshot.model.space.metric == "cosine" else kept.rows
        rows = dict(zip(kept.labels.tolist(), floats, strict=False))
        vectors[np.isin(labels, kept.zeros)] = 0
        for place, label in enumerate(labels.tolist()):
            vectors[place] = rows.get(label, vectors[place])
    return vectors


def stored_under(snapshot: Snapshot, ids: Ids) -> np.ndarray:
    """Return the codes that have these ids."""
    return snapshot.codes_at(snapshot.places_under(ids))


def distances(engine: Engine, model: Model, query: Any, codes: Any, decoder: bool) -> np.ndarray:
    """See `Index.distances`."""
    query = list(query) if isinstance(query, Iterator) else query
    queries, codes = as_floats(query, "query", model.dim), as_codes(model, codes, stacked=True)
    if codes.ndim == 2:
        found = _by_searching(engine, model, queries, codes, decoder)
    elif len(codes) == len(queries):
        found = np.empty(codes.shape[:2], np.float32)
        for q, own in enumerate(codes):
            found[q] = _by_searching(engine, model, queries[q : q + 1], own, decoder)
    else:
        raise CatalystError(
            f"There are {len(codes)} lists of codes for {len(queries)} queries. Give one each."
        )
    return found[0] if len(queries) == 1 and is_one_vector(query) else found


def _as_index(model: Model, codes: np.ndarray) -> Snapshot:
    """Make the codes an index of their own for a moment, so that no second formula can drift."""
    batch = kind_of(model).batch_of(codes, spill=False)._replace(labels=np.arange(len(codes)))
    return Snapshot(model).holding(Store.of([batch], model.cells, model.quantizer))


def nearest_codes(model: Model, queries: np.ndarray, codes: np.ndarray, k: int) -> Results:
    """Return each query's best k, in every cell and without the decoder. A label is a code's number."""
    snapshot = _as_index(model, codes)
    request = Scope(nprobe=snapshot.cell_count or 1).request(snapshot, k, min(k, len(codes)))
    return Engine(model, get_kernel()).find(snapshot, as_floats(queries, "queries"), request)


def _by_searching(
    engine: Engine, model: Model, queries: np.ndarray, codes: np.ndarray, decoder: bool
) -> np.ndarray:
    count = len(codes)
    table = np.empty((len(queries), count), np.float32)
    if not table.size:
        return table
    snapshot, step = _as_index(model, codes), max(1, DISTANCES_AT_ONCE // count)
    decode = decoder and model.decoder is not None
    request = Request(count, count, snapshot.cell_count, decode=decode)
    for start in range(0, len(queries), step):
        found = engine.find(snapshot, queries[start : start + step], request)
        np.put_along_axis(table[start : start + step], found.labels, found.distances, axis=1)
    return table
