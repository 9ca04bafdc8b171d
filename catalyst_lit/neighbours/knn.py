"""The k nearest rows by Euclidean distance, from whichever back end the machine has."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from catalyst_lit.console import progress
from catalyst_lit.errors import CatalystError, one_of
from catalyst_lit.vectors.arrays import blocks, raw_blocks, sample

BACKENDS = ("auto", "faiss-cpu", "faiss-gpu", "torch")
GPU_MAX_K = 2048
EXACT_UP_TO = 10_000  # rows; inverted lists gain nothing below this
CELL_ROWS = 256
GRAPH_FROM_CELLS = 4096  # from here a graph finds the cells, which keeps the cost near linear

Searcher = Callable[[np.ndarray, int], np.ndarray]


def choose_backend(name: str = "auto", k: int = 1) -> str:
    if one_of("mining.backend", name, BACKENDS) == "torch":
        return name
    if name == "auto" and sys.platform == "darwin":
        return "torch"  # there, the OpenMP libraries of torch and Faiss crash each other
    import faiss

    faiss_gpu = faiss.get_num_gpus() > 0 and k <= GPU_MAX_K
    if name == "faiss-gpu" and not faiss_gpu:
        raise CatalystError(
            f"mining.backend=faiss-gpu needs a GPU build of Faiss, a GPU, and k up to {GPU_MAX_K}. "
            "Use mining.backend=auto."
        )
    if name != "auto":
        return name
    if faiss_gpu:
        return "faiss-gpu"
    torch = sys.modules.get("torch")
    return "torch" if torch and torch.cuda.is_available() else "faiss-cpu"


def _exact(base: np.ndarray, backend: str) -> Searcher:
    if backend == "torch":
        return _torch_searcher(base)
    import faiss

    if backend == "faiss-cpu":
        return lambda queries, k: faiss.knn(queries, base, k)[1]
    index = faiss.index_cpu_to_all_gpus(faiss.IndexFlatL2(base.shape[1]))
    index.add(base)
    return lambda queries, k: index.search(queries, k)[1]


def _torch_searcher(base: np.ndarray) -> Searcher:
    import torch

    rows = torch.tensor(base, device="cuda" if torch.cuda.is_available() else "cpu")
    norms = rows.square().sum(dim=1)

    def search(queries: np.ndarray, k: int) -> np.ndarray:
        parts = torch.tensor(queries, device=rows.device).split(max(1, (1 << 25) // len(rows)))
        found = [
            torch.addmm(norms, part, rows.T, alpha=-2).topk(k, largest=False)[1] for part in parts
        ]
        return torch.cat(found).cpu().numpy()

    return search


def nearest_rows(
    queries: np.ndarray, base: np.ndarray, k: int, backend: str = "auto"
) -> np.ndarray:
    """(nq, k) ids of the exact nearest rows, ties by id. `base` may be larger than memory.

    Each block's shortlist is scored again in float64: the matrix product that finds it rounds.
    """
    backend = choose_backend(backend, k + 8)
    queries = np.asarray(queries, np.float32)
    centre = queries.mean(axis=0)  # far from the origin, that rounding would swamp the distances
    best_ids: np.ndarray = np.empty((len(queries), 0), np.int64)
    best: np.ndarray = np.empty((len(queries), 0))
    start = 0
    with progress("Finding true neighbours", len(base)) as advance:
        for block in blocks(base, rows=max(1024, (1 << 24) // base.shape[1])):
            ids = _exact(block - centre, backend)(queries - centre, min(k + 8, len(block)))
            exact = [np.square(block[c] - queries, dtype=np.float64).sum(axis=1) for c in ids.T]
            best_ids, best = (
                np.hstack([best_ids, ids + start]),
                np.hstack([best, np.transpose(exact)]),
            )
            order = np.lexsort((best_ids, best))[:, :k]
            best_ids, best = (np.take_along_axis(a, order, axis=1) for a in (best_ids, best))
            start += len(block)
            advance(len(block))
    return best_ids


def _inverted_lists(base: np.ndarray, probes: int) -> Any:
    import faiss

    cells = len(base) // CELL_ROWS
    graph = "_HNSW32" if cells >= GRAPH_FROM_CELLS else ""
    index = faiss.index_factory(base.shape[1], f"IVF{cells}{graph},Flat")
    if graph:
        faiss.downcast_index(index.quantizer).hnsw.efSearch = max(32, 2 * probes)
        index.quantizer_trains_alone = 0  # k-means assigns through the graph too
    index.cp.niter, index.cp.min_points_per_centroid, index.nprobe = 5, 1, probes
    index.train(sample(base, 32 * cells))
    index.add(base)
    return index


def other_rows(
    rows: np.ndarray,
    k: int,
    *,
    queries: np.ndarray | None = None,
    part: slice = slice(None),
    probes: int | None = None,
    backend: str = "auto",
) -> np.ndarray:
    """(n, k) int32: for each row in `part`, its k nearest other rows, nearest first.

    `queries`, if given, holds the form that each row takes as a query. With `probes`, Faiss on the
    CPU looks only into that many cells of some 256 rows; otherwise the search is exact.
    """
    backend = choose_backend(backend, k + 1)
    own = np.arange(len(rows))[part]
    centre = rows.mean(axis=0)
    rows, queries = rows - centre, (rows if queries is None else queries)[part] - centre
    search = exact = _exact(rows, backend)
    order = np.arange(len(own))
    if probes and backend == "faiss-cpu" and len(rows) > EXACT_UP_TO:
        index = _inverted_lists(rows, max(probes, 4 * k // CELL_ROWS))
        order = index.quantizer.assign(queries, 1)[:, 0].argsort(kind="stable")  # for the cache

        def search(block: np.ndarray, count: int) -> np.ndarray:
            ids = index.search(block, count)[1]
            if (short := ids[:, -1] < 0).any():  # the probed cells held too few rows
                ids[short] = exact(block[short], count)
            return ids

    found = np.empty((len(own), k), np.int32)
    with progress("Mining neighbours", len(own)) as advance:
        for these in raw_blocks(order, 8192):
            ids = search(queries[these], k + 1)
            itself = ids == own[these, None]
            itself[:, -1] |= ~itself.any(axis=1)  # among duplicates a row may not find itself
            found[these] = ids[~itself].reshape(-1, k)
            advance(len(these))
    return found
