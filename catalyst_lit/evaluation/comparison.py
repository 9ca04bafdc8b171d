"""An Index beside Faiss, on a user's own rows and metric."""

from __future__ import annotations

import functools
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError, one_of
from catalyst_lit.evaluation.methods import Result, Transform, identity, score
from catalyst_lit.evaluation.recall import OVERLAP, RANKS, TOP, RetrievalSet
from catalyst_lit.model.space import Space
from catalyst_lit.neighbours.cache import true_neighbours
from catalyst_lit.quantizers.base import Quantizer, QuantizerFactory
from catalyst_lit.quantizers.faiss_codecs import LSQ, OPQ, PLSQ, PQ, PRQ, RQ, FastScanPQ
from catalyst_lit.quantizers.faiss_rotated import EDEN, RaBitQ, TurboQuant
from catalyst_lit.search.index import Index
from catalyst_lit.vectors.arrays import as_floats, map_blocks, sample

# PQ and OPQ are timed too, so they search as Faiss's indexes do, without scaling.
BASELINES: dict[str, QuantizerFactory] = {
    "pq": functools.partial(PQ, scaled=False),
    "opq": functools.partial(OPQ, scaled=False),
    "pq4fs": FastScanPQ,
    "rq": RQ,
    "lsq": LSQ,
    "prq": PRQ,
    "plsq": PLSQ,
    "rabitq": RaBitQ,
    "eden": EDEN,
    "turboquant": TurboQuant,
}
BY_PRODUCTS = ("pq", "rabitq", "eden")  # for "ip", these do best on the plain inner product
BASELINE_ROWS, OWN_QUERIES = 100_000, 500


def _rows_of(found: np.ndarray, ids: np.ndarray) -> np.ndarray:
    rows, order, there = np.full(found.shape, -1), ids.argsort(), found != -1
    rows[there] = order[ids[order].searchsorted(found[there])]
    return rows


def _in_true_order(space: Space, base: np.ndarray) -> tuple[Space, np.ndarray]:
    """Return a space like `space` that holds every row of `base`, and the rows as it maps them."""
    if space.metric == "ip":  # only rows up to `max_norm` keep their true order
        space = max(space, Space.around(base, "ip"), key=lambda each: each.max_norm)
    return space, base if space.metric == "l2" else map_blocks(space.stored, base)


def baseline_for(
    name: str, make: QuantizerFactory, dim: int, space: Space
) -> tuple[Transform, Quantizer]:
    """Return a baseline's transform, and its codec from `make`, for mapped rows of dimension `dim`."""
    if space.metric == "ip" and name in BY_PRODUCTS:
        return space.original, make(dim - space.extra_dims, inner_product=True)
    return identity, make(dim)


def score_baseline(
    name: str, space: Space, bits: int, train: np.ndarray, task: RetrievalSet, **settings: Any
) -> Result:
    """Score a Faiss codec with those `settings`. `train` and `task` are mapped by `space`."""
    make = functools.partial(BASELINES[name], bits=bits, **settings)
    return score(name, *baseline_for(name, make, train.shape[1], space), train, task)


def compare(
    index: Index,
    train: np.ndarray,
    base: np.ndarray,
    queries: np.ndarray,
    baselines: Sequence[str],
    ids: np.ndarray | None = None,
    nprobe: int | None = None,
    recall: float | None = None,
    settings: Mapping[str, Any] | None = None,
    **baseline_settings: Any,
) -> list[Result]:
    """Recall and search time of `index`, which holds `base` under `ids`, and of Faiss's `baselines`.

    `settings` are further ones of its search. With `rerank`, the originals get a result of their own.
    """
    space, baselines = index.model.space, [one_of("peers", name, BASELINES) for name in baselines]
    queries = as_floats(queries, "queries", index.dim)
    train = as_floats(sample(train, baseline_settings.get("train_rows", BASELINE_ROWS)), "vectors")
    space, stored = _in_true_order(space, base)
    task, results = RetrievalSet.of(stored, space.query(queries)), []
    usual: dict[str, Any] = dict(settings or {}, nprobe=nprobe, recall=recall)
    originals = {name: usual.pop(name, None) for name in ("rerank", "rerank_ids")}
    searches: dict[str, Any] = {"": {"decoder": False}}
    searches |= {"+rerank": {}} if index.model.decoder is not None else {}
    searches |= {"+originals": originals} if originals["rerank"] is not None else {}
    for suffix, own in searches.items():
        search: Any = functools.partial(index.search, queries, **usual, **own)
        start = time.perf_counter()
        most = search(max(RANKS))[1]
        seconds = time.perf_counter() - start
        found = (rows if ids is None else _rows_of(rows, ids) for rows in (search(TOP)[1], most))
        results.append(
            {
                "method": index.model.method + suffix,
                "bits": index.bits,
                **task.figures(*found),
                "search_s": seconds,
            }
        )
    return results + [
        score_baseline(name, space, index.bits, space.stored(train), task, **baseline_settings)
        for name in dict.fromkeys(baselines)
    ]


def close_overlap(index: Index, base: np.ndarray, queries: np.ndarray) -> float:
    """Measure `RetrievalSet.close_overlap` for an index that holds `base` and has numbered it."""
    space, stored = _in_true_order(index.model.space, base)
    task = RetrievalSet.of(stored, space.query(as_floats(queries, "queries")))
    return task.close_overlap(index.search(queries, TOP)[1])


def overlap_among_itself(index: Index, base: np.ndarray, ids: Any) -> tuple[float, int]:
    """Return the overlap when some rows of `base`, which `index` holds, look for the others; and their number."""
    space, stored = _in_true_order(index.model.space, base)
    asked = np.arange(len(base))[:: -(-len(base) // OWN_QUERIES)]
    queries = as_floats(base[asked], "vectors")
    mapped = space.query(queries)
    nearest = true_neighbours(mapped, stored, TOP + 2)
    found = index.search(queries, TOP + 1)[1]
    found = found if ids is None else _rows_of(found, np.array(ids, found.dtype))
    nearest, found = (
        np.take_along_axis(rows, (rows == asked[:, None]).argsort(1, "stable"), 1)[:, :-1]
        for rows in (nearest, found)
    )
    if not nearest.size:
        return 1.0, len(asked)
    task = RetrievalSet(stored, mapped, nearest[:, 0], nearest)
    return float(task.overlaps(found).mean()), len(asked)


def check_same_rows(index: Index, base: np.ndarray, ids: np.ndarray, name: str) -> None:
    """Refuse a `base` that the index does not hold, since a comparison on other rows would mean nothing."""
    try:
        if len(base) != len(index):
            raise CatalystError("the counts differ")
        index.search(base[:: max(1, len(base) // 16)], 1, rerank=base, rerank_ids=ids, shortlist=1)
    except CatalystError as error:
        raise CatalystError(
            f"{name} ({len(base)} rows) is not what the index ({len(index)} rows) holds. "
            "Give the vectors that were added, in their order."
        ) from error


def describe(result: Result) -> str:
    shown = " / ".join(f"{result[f'recall@{k}']:.1%}" for k in RANKS)
    # The reports in older model files have no overlap.
    overlap = f", top-10 overlap {result[OVERLAP]:.1%}" if OVERLAP in result else ""
    return f"{result['method']:<24} recall@1/10/100 {shown}{overlap}"
