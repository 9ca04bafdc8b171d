"""Faiss's indexes for a billion rows, at 8 bytes a code. Each is built once, and kept in a file.

The graph's cells serve all four IVF indexes: OPQ keeps every dimension, so it only turns them. Its
rotation learns from the residuals that it will code, from the better of two starts.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import faiss
import numpy as np
from faiss.contrib.ivf_tools import add_preassigned

from catalyst_lit.files import atomic_write
from catalyst_lit.forking import cached_property
from catalyst_lit.neighbours.kmeans import grouped_kmeans
from catalyst_lit.quantizers.faiss_codecs import _by_matrix_products
from catalyst_lit.quantizers.trellis.groups import CentroidGroups
from catalyst_lit.vectors.arrays import as_floats, blocks, sample

CODES = {"PQ16x4fsr": (16, 4), "PQ8": (8, 8)}  # parts, and the bits of each
EXACT_ROUNDS = 2  # of Faiss's k-means, after our ten
THOROUGH = 32  # a row's cell is looked for in as many groups as so many cells would be
CHECKED_ROWS = 20_000
CODEBOOK_ROWS, ROTATION_ROWS, ROTATION_ROUNDS = 200_000, 32_768, 20
Search = Callable[[np.ndarray], np.ndarray]  # from one query, as a matrix, to ten ids


def rotation_for(rows: np.ndarray, parts: int, bits: int) -> Any:
    rows, tried = as_floats(sample(rows, ROTATION_ROWS), "rows"), []
    for start in (np.eye(dim := rows.shape[1], dtype=np.float32), None):
        rotation, trainer = faiss.OPQMatrix(dim, parts), faiss.ProductQuantizer(dim, parts, bits)
        rotation.pq, rotation.niter = trainer, ROTATION_ROUNDS
        if start is not None:
            faiss.copy_array_to_vector(start.ravel(), rotation.A)
        rotation.train(rows)
        rotation.pq, turned = None, rotation.apply(rows - rows.mean(axis=0))
        error = np.square(trainer.decode(trainer.compute_codes(turned)) - turned).sum()
        tried.append((error, rotation))
    return min(tried, key=lambda pair: pair[0])[1]


class Baselines:
    def __init__(self, learn: np.ndarray, base: np.ndarray, cells: int, folder: Path) -> None:
        self.learn, self.base, self.cells, self.folder = learn, base, cells, folder
        self.half_bits = max(2, round(math.log2(cells) / 2) + 3)  # 10 for 16,384 cells
        lists = [f"IVF{cells}_HNSW32,{code}" for code in CODES] + [f"IMI2x{self.half_bits},PQ8"]
        self.names = [opq + name for name in lists for opq in ("", "OPQ,")]

    def index(self, name: str) -> Any:
        if not (path := self.folder / f"{name}-{len(self.base)}.faiss").exists():
            build = self._multi_index if "IMI" in name else self._graph_index
            with atomic_write(path) as file, _by_matrix_products(faiss):
                file.write(faiss.serialize_index(build(name)).data)
        return faiss.read_index(str(path))

    def sweeps(self, name: str) -> Iterator[Iterator[tuple[str, Search]]]:
        """Runs of settings. Each run gets slower, and finds more."""
        index, space = self.index(name), faiss.ParameterSpace()

        def searches(settings: list[str]) -> Iterator[tuple[str, Search]]:
            for setting in settings:
                space.set_index_parameters(index, setting)
                yield setting, lambda query: index.search(query, 10)[1]

        probes = sorted({round(2 ** (step / 2)) for step in range(4, 30)})
        if "IMI" in name:
            yield searches([f"nprobe={n}" for n in probes if 32 <= n <= 4**self.half_bits])
            return
        for factor in (1, 2):
            yield searches(
                [
                    f"nprobe={n},quantizer_efSearch={max(16, n) * factor}"
                    for n in probes
                    if n <= self.cells
                ]
            )

    def _graph(self, centroids: np.ndarray) -> Any:
        graph = faiss.IndexHNSWFlat(centroids.shape[1], 32)
        graph.add(centroids)
        return graph

    @cached_property
    def _lists(self) -> tuple[np.ndarray, np.ndarray]:
        """The centroids, and each row's cell. Our groups do the bulk, to spare Faiss most of an hour."""
        learn = as_floats(self.learn, "learn")
        start, sizes, _ = grouped_kmeans(learn, self.cells, CentroidGroups)
        k_means = faiss.Kmeans(learn.shape[1], self.cells, niter=EXACT_ROUNDS)
        k_means.train(learn, init_centroids=start)
        centroids, groups = k_means.centroids, CentroidGroups(k_means.centroids, sizes)
        cells = np.concatenate([groups.nearest(b, 1, THOROUGH)[:, 0] for b in blocks(self.base)])
        some = as_floats(self.base[:CHECKED_ROWS], "base")
        true, own = faiss.knn(some, centroids, 1)[1], self._graph(centroids).search(some, 1)[1]
        print(
            f"{np.mean(cells[: len(some)] == true[:, 0]):.1%} of Faiss's rows are in their nearest "
            f"cell. Its own graph would put {np.mean(own == true):.1%} there."
        )
        return centroids, cells.astype(np.int64)

    def _graph_index(self, name: str) -> Any:
        (centroids, cells), (parts, bits) = self._lists, CODES[name.rpartition(",")[2]]
        rows, rotation = as_floats(sample(self.learn, CODEBOOK_ROWS), "learn"), None
        if name.startswith("OPQ"):
            homes = self._graph(centroids).search(rows, 1)[1][:, 0]
            rotation = rotation_for(rows - centroids[homes], parts, bits)
        turn = rotation.apply if rotation else np.asarray
        index = faiss.IndexIVFPQ(
            self._graph(turn(centroids)), rows.shape[1], self.cells, parts, bits
        )
        index.pq.cp.max_points_per_centroid = len(rows)
        index.train(turn(rows))
        for block in blocks(self.base):
            add_preassigned(index, turn(block), cells[index.ntotal :][: len(block)])
        if bits == 4:
            index, slow = faiss.IndexIVFPQFastScan(index), index
            index.referenced_objects = [slow]
        return faiss.IndexPreTransform(rotation, index) if rotation else index

    def _multi_index(self, name: str) -> Any:
        index = faiss.index_factory(self.learn.shape[1], name.removeprefix("OPQ,"))
        index.do_polysemous_training = (
            False  # it serves only searches that filter by Hamming distance
        )
        if name.startswith("OPQ"):
            index = faiss.IndexPreTransform(rotation_for(self.learn, *CODES["PQ8"]), index)
        index.train(as_floats(self.learn, "learn"))
        for block in blocks(self.base):
            index.add(block)
        return index
