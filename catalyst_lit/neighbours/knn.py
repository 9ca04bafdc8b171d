"""The k nearest rows by Euclidean distance, from whichever back end the machine has."""

from __future__ import annotations

import sys
from collections.abc import Callable

import numpy as np

from catalyst_lit import light
from catalyst_lit.console import progress
from catalyst_lit.errors import CatalystError, one_of
from catalyst_lit.faiss_process import faiss_is_apart
from catalyst_lit.forking import leave_parents_threads
from catalyst_lit.neighbours import faiss_search
from catalyst_lit.neighbours.devices import usable
from catalyst_lit.neighbours.probing import CELL_ROWS, Backend, Router
from catalyst_lit.vectors.arrays import blocks, raw_blocks

BACKENDS = ("auto", "faiss-cpu", "faiss-gpu", "torch")
GPU_MAX_K = 2048
EXACT_UP_TO = 10_000  # rows; inverted lists gain nothing below this
QUERIES_AT_ONCE = 8192
Searcher = Callable[[np.ndarray, int], np.ndarray]


def choose_backend(name: str = "auto", k: int = 1, device: str = "cpu") -> str:
    """Choose where to search. `device` is torch's name for the Trainer's, and a GPU is used only if it works."""
    if one_of("mining.backend", name, BACKENDS) in ("torch", "faiss-cpu"):
        return name
    if name == "auto" and faiss_is_apart():  # torch must stay out where a user has Faiss loaded
        only_faiss = "faiss" in sys.modules and "torch" not in sys.modules
        return "faiss-cpu" if only_faiss or light.lacking("torch") else "torch"
    if name == "auto" and not usable(device).startswith("cuda"):
        return "faiss-cpu"
    if faiss_search.gpu_count() > 0 and k <= GPU_MAX_K:
        return "faiss-gpu"
    if name == "faiss-gpu":
        raise CatalystError(
            f"mining.backend=faiss-gpu needs a GPU build of Faiss, a GPU, and k up to {GPU_MAX_K}. "
            "Use mining.backend=auto."
        )
    return "torch"


def _backend(name: str, device: str) -> Backend:
    if name != "torch":
        return faiss_search.FaissBackend(name == "faiss-gpu", int(device.partition(":")[2] or 0))
    from catalyst_lit.neighbours.torch_search import TorchBackend

    leave_parents_threads()
    # MPS compiles a graph for each shape of a tensor, and mining has tens of thousands.
    return TorchBackend("cpu" if device.startswith("mps") else usable(device))


def nearest_rows(
    queries: np.ndarray, base: np.ndarray, k: int, backend: str = "auto", device: str = "cpu"
) -> np.ndarray:
    """Return the ids of the exact nearest rows as (nq, k), with ties by id. `base` may be larger than memory.

    Each block's shortlist is scored again in float64: the matrix product that finds it rounds.
    """
    chosen = _backend(choose_backend(backend, k + 8, device), device)
    queries = np.asarray(queries, np.float32)
    centre = queries.mean(axis=0)  # far from the origin, that rounding would swamp the distances
    best_ids: np.ndarray = np.empty((len(queries), 0), np.int64)
    best: np.ndarray = np.empty((len(queries), 0))
    start = 0
    with progress("Finding true neighbours", len(base), minor=True) as advance:
        for block in blocks(base, rows=max(1024, (1 << 24) // base.shape[1])):
            ids = chosen.exact(block - centre).search(queries - centre, min(k + 8, len(block)))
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


def other_rows(
    rows: np.ndarray,
    k: int,
    *,
    queries: np.ndarray | None = None,
    part: slice = slice(None),
    probes: int | None = None,
    backend: str = "auto",
    device: str = "cpu",
) -> np.ndarray:
    """Return the k nearest other rows of each row in `part`, nearest first, as (n, k) int32.

    `queries`, if given, holds the form that each row takes as a query. With `probes`, it looks
    only into that many cells of some 256 rows; otherwise, or with faiss-gpu, the search is exact.
    """
    backend = choose_backend(backend, k + 1, device)
    own, chosen = np.arange(len(rows))[part], _backend(backend, device)
    as_rows, centre = queries is None and len(own) == len(rows), rows.mean(axis=0)
    rows, queries = rows - centre, (rows if queries is None else queries)[part] - centre
    found, order, exact = np.empty((len(own), k), np.int32), np.arange(len(own)), chosen.exact(rows)
    lists, at_once = None, QUERIES_AT_ONCE
    with progress("Mining neighbours", len(own), minor=True) as advance:
        if probes and backend != "faiss-gpu" and len(rows) > EXACT_UP_TO:
            router = Router(chosen, rows)
            probed = router.nearest(queries, max(probes, 4 * k // CELL_ROWS))
            members = (probed if as_rows else router.nearest(rows, 1))[:, 0]
            lists = chosen.lists(rows, members, router.cells)
            order = probed[:, 0].argsort(kind="stable")  # for the CPU's caches
            at_once = lists.queries_at_once
        for these in raw_blocks(order, at_once):
            if lists is None:
                ids = exact.search(queries[these], k + 1)
            else:
                ids = lists.search(queries[these], probed[these], k + 1)
                if (short := ids[:, -1] < 0).any():  # the probed cells held too few rows
                    ids[short] = exact.search(queries[these[short]], k + 1)
            itself = ids == own[these, None]
            itself[:, -1] |= ~itself.any(axis=1)  # among duplicates a row may not find itself
            found[these] = ids[~itself].reshape(-1, k)
            advance(len(these))
    return found
