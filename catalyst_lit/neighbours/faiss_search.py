"""The nearest rows, from Faiss."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from catalyst_lit.faiss_process import uses_faiss
from catalyst_lit.forking import cached_property
from catalyst_lit.neighbours.kmeans import faiss_kmeans


@uses_faiss
def gpu_count() -> int:
    import faiss

    return faiss.get_num_gpus()


class FaissFlat:
    def __init__(self, base: np.ndarray, on_gpus: bool = False, gpu: int = 0) -> None:
        """Index `base`, on the GPU of that number alone: the others may be other ranks'."""
        self.base, self.on_gpus, self.gpu = base, on_gpus, gpu

    @cached_property
    def _gpu_index(self) -> Any:
        import faiss

        index = faiss.index_cpu_to_gpus_list(faiss.IndexFlatL2(self.base.shape[1]), gpus=[self.gpu])
        index.add(self.base)
        return index

    @uses_faiss
    def search(self, queries: np.ndarray, k: int) -> np.ndarray:
        import faiss

        if self.on_gpus:
            return self._gpu_index.search(queries, k)[1]
        return faiss.knn(queries, self.base, k)[1]


class FaissIVF:
    """An inverted file in Faiss. `members` has each row's cell."""

    queries_at_once = 8192

    def __init__(self, base: np.ndarray, members: np.ndarray, cells: int) -> None:
        self.base, self.members, self.cells = base, members, cells

    @cached_property
    def _index(self) -> Any:
        import faiss
        from faiss.contrib.ivf_tools import add_preassigned

        index = faiss.index_factory(self.base.shape[1], f"IVF{self.cells},Flat")
        index.is_trained = True  # it never has to find a cell
        add_preassigned(index, self.base, self.members.astype(np.int64))
        return index

    @uses_faiss
    def search(self, queries: np.ndarray, probed: np.ndarray, k: int) -> np.ndarray:
        """Search each query's `probed` cells. Results that it lacks are -1."""
        self._index.nprobe = probed.shape[1]
        gaps = np.zeros(probed.shape, np.float32)
        return self._index.search_preassigned(queries, k, probed.astype(np.int64), gaps)[1]


@dataclass(frozen=True)
class FaissBackend:
    on_gpus: bool = False
    gpu: int = 0

    def exact(self, base: np.ndarray) -> FaissFlat:
        return FaissFlat(base, self.on_gpus, self.gpu)

    def lists(self, base: np.ndarray, members: np.ndarray, cells: int) -> FaissIVF:
        return FaissIVF(base, members, cells)

    def centroids(self, rows: np.ndarray, count: int, rounds: int) -> np.ndarray:
        return faiss_kmeans(rows, count, rounds, seed=1234)  # stored runs have mined with it
