"""The nearest rows, from Faiss."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from catalyst_lit.faiss_process import uses_faiss
from catalyst_lit.vectors.arrays import sample

GRAPH_FROM_CELLS = 1024  # from here a graph finds the cells, which keeps the cost near linear
ROWS_PER_CENTRE, ROUNDS = 32, 5  # of k-means


@uses_faiss
def gpu_count() -> int:
    import faiss

    return faiss.get_num_gpus()


@uses_faiss
def squared_gaps(queries: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each query's squared distance from the nearest of `rows`."""
    import faiss

    return faiss.knn(queries, rows, 1)[0][:, 0]


class Exact:
    def __init__(self, base: np.ndarray, on_gpus: bool = False) -> None:
        self.base, self.on_gpus = base, on_gpus

    @cached_property
    def _gpu_index(self) -> Any:
        import faiss

        index = faiss.index_cpu_to_all_gpus(faiss.IndexFlatL2(self.base.shape[1]))
        index.add(self.base)
        return index

    @uses_faiss
    def search(self, queries: np.ndarray, k: int) -> np.ndarray:
        import faiss

        if self.on_gpus:
            return self._gpu_index.search(queries, k)[1]
        return faiss.knn(queries, self.base, k)[1]


class Lists:
    """Looks into the `probes` nearest of so many `cells`. Results that it lacks are -1."""

    queries_at_once = 8192

    def __init__(self, base: np.ndarray, cells: int, probes: int) -> None:
        self.base, self.cells, self.probes = base, cells, probes

    @cached_property
    def _index(self) -> Any:
        import faiss

        graph = "_HNSW32" if self.cells >= GRAPH_FROM_CELLS else ""
        index = faiss.index_factory(self.base.shape[1], f"IVF{self.cells}{graph},Flat")
        if graph:
            faiss.downcast_index(index.quantizer).hnsw.efSearch = max(32, 2 * self.probes)
            index.quantizer_trains_alone = 0  # k-means assigns through the graph too
        index.cp.niter, index.cp.min_points_per_centroid, index.nprobe = ROUNDS, 1, self.probes
        index.train(sample(self.base, ROWS_PER_CENTRE * self.cells))
        index.add(self.base)
        return index

    @uses_faiss
    def cells_of(self, queries: np.ndarray) -> np.ndarray:
        return self._index.quantizer.assign(queries, 1)[:, 0]

    @uses_faiss
    def search(self, queries: np.ndarray, k: int) -> np.ndarray:
        return self._index.search(queries, k)[1]
