"""Our index and its baselines, behind one interface. Each library is imported only in its own process."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

K = 10
OURS, SYMPHONY = "catalyst-lit", "SymphonyQG"
# Probes, or the breadth of a graph's search: each about a quarter above the one before.
EFFORTS = sorted({round(4 * 1.25**step) for step in range(28)})
RECALLS = (0.8, 0.85, 0.9, 0.92, 0.94, 0.95, 0.96, 0.97, 0.98, 0.985, 0.99, 0.992, 0.994)

Search = Callable[[np.ndarray], Any]  # from a (1, dim) query to the ids
Sweep = Iterable[tuple[str, Search]]  # named settings, by rising effort


class Entry(ABC):
    """One way to build an index."""

    family: str
    module: str  # that it needs

    @property
    @abstractmethod
    def name(self) -> str: ...

    @abstractmethod
    def build(self, base: np.ndarray, metric: str, threads: int) -> Callable[[str], Any]:
        """Returns the function that saves it."""

    @abstractmethod
    def sweeps(self, path: str) -> Iterator[Sweep]:
        """Of the saved index, on one thread."""

    def size(self, path: Path) -> int:
        return path.stat().st_size


def cells_for(base: np.ndarray, per_root: float) -> int:
    return min(len(base) // 40, 2 ** round(math.log2(per_root * math.sqrt(len(base)))))


@dataclass
class Ours(Entry):
    recall: float
    family, module = OURS, "catalyst_lit"

    @property
    def name(self) -> str:
        return f"fit(recall={self.recall})"

    def build(self, base: np.ndarray, metric: str, threads: int) -> Callable[[str], Any]:
        from catalyst_lit import fit

        index = fit(base, metric=metric, recall=self.recall, verbose=False)
        index.add(base)
        return index.save

    def sweeps(self, path: str) -> Iterator[Sweep]:
        from catalyst_lit import Index

        index = Index.load(path)

        def at(recall: float | None) -> Search:
            return lambda query: index.search(query, K, recall=recall)[1]

        yield [("default", at(None))]
        yield [(f"recall={r}", at(r)) for r in RECALLS if r <= index.info()["highest_recall"]]


@dataclass
class RaBitQ(Entry):
    """The three indexes of RaBitQ's own library. `size_setting` is a graph's degree or cells / √n."""

    kind: str
    bits: int
    size_setting: int
    module = "rabitqlib"

    def __post_init__(self) -> None:
        self.family = {"Ivf": "RaBitQ IVF", "Hnsw": "RaBitQ HNSW", "Symqg": SYMPHONY}[self.kind]

    @property
    def name(self) -> str:
        setting = {"Ivf": "about {}√n cells", "Hnsw": "M={}", "Symqg": "degree {}"}[self.kind]
        return f"{self.bits} bits, {setting.format(self.size_setting)}"

    def build(self, base: np.ndarray, metric: str, threads: int) -> Callable[[str], Any]:
        import rabitqlib

        own = {
            "Ivf": {"num_clusters": cells_for(base, self.size_setting)},
            "Hnsw": {"M": self.size_setting},
            "Symqg": {"max_degree": self.size_setting},
        }[self.kind]
        index = getattr(rabitqlib, f"{self.kind}Index")(
            base.shape[1], nbits=self.bits, seed=0, **own
        )
        index.add(base, num_threads=threads)
        return index.save

    def sweeps(self, path: str) -> Iterator[Sweep]:
        import rabitqlib

        index = getattr(rabitqlib, f"{self.kind}Index").load(path)

        def at(effort: int, **more: Any) -> Search:
            search = functools.partial(index.search, **more) if more else index.search
            return lambda query: search(query, K, effort)[0]

        if self.kind != "Ivf":
            yield [(f"ef={effort}", at(effort)) for effort in EFFORTS if effort >= K]
            return
        for fine in (False, True):
            yield [
                (f"nprobe={n}, high_accuracy={fine}", at(n, high_accuracy=fine)) for n in EFFORTS
            ]


@dataclass
class Faiss(Entry):
    """Fast scan with `dims` dimensions in each half byte, then 8-bit rows."""

    dims: int
    cells_per_root: int
    family, module = "Faiss fast scan", "faiss"

    @property
    def name(self) -> str:
        return f"PQ(d/{self.dims})x4fsr, Refine(SQ8), about {self.cells_per_root}√n cells"

    def build(self, base: np.ndarray, metric: str, threads: int) -> Callable[[str], Any]:
        import faiss

        cells, dim = cells_for(base, self.cells_per_root), base.shape[1]
        index = faiss.index_factory(
            dim,
            f"IVF{cells},PQ{dim // self.dims}x4fsr,Refine(SQ8)",
            faiss.METRIC_L2 if metric == "l2" else faiss.METRIC_INNER_PRODUCT,
        )
        index.train(base)
        index.add(base)
        return functools.partial(faiss.write_index, index)

    def sweeps(self, path: str) -> Iterator[Sweep]:
        import faiss

        index = faiss.read_index(path)
        lists = faiss.extract_index_ivf(index)

        def sweep(factor: int) -> Sweep:
            for effort in EFFORTS:  # setting these is faster than passing them with each call
                index.k_factor, lists.nprobe = factor, effort
                yield f"nprobe={effort}, k_factor={factor}", lambda q: index.search(q, K)[1]

        return map(sweep, (2, 4, 10))


@dataclass
class ScaNN(Entry):
    """With two cells for a row (SOAR), `dims` dimensions in each half byte, then finer rows."""

    dims: int
    cells_per_root: int
    finer: str  # one of its ReorderType
    family, module = "ScaNN", "scann"

    @property
    def name(self) -> str:
        return f"AH{self.dims}, {self.finer.lower()}, about {self.cells_per_root}√n cells"

    def build(self, base: np.ndarray, metric: str, threads: int) -> Callable[[str], Any]:
        import scann

        products = metric != "l2"  # it has SOAR and its anisotropic loss only for those
        builder = scann.scann_ops_pybind.builder(
            base, K, "dot_product" if products else "squared_l2"
        ).tree(
            cells_for(base, self.cells_per_root),
            1,
            training_sample_size=len(base),
            spherical=products,
            quantize_centroids=True,
            soar_lambda=1.5 if products else None,
        )
        builder = builder.score_ah(self.dims, 0.2 if products else math.nan)
        builder = builder.reorder(K, quantize=scann.ReorderType[self.finer])
        builder.set_n_training_threads(threads)
        searcher = builder.build()

        def save(path: str) -> None:
            Path(path).mkdir(exist_ok=True)
            searcher.serialize(path, relative_path=True)

        return save

    def sweeps(self, path: str) -> Iterator[Sweep]:
        import scann

        search = scann.scann_ops_pybind.load_searcher(path).search

        def at(leaves: int, shortlist: int) -> Search:
            return lambda query: search(query[0], K, shortlist, leaves)[0]

        for shortlist in (20, 40, 100):
            yield [(f"leaves={n}, reorder={shortlist}", at(n, shortlist)) for n in EFFORTS]

    def size(self, path: Path) -> int:
        """Its files give each half byte a byte of its own, which its memory does not."""
        files = path.iterdir()
        return sum(f.stat().st_size // (2 if "hashed_dataset" in f.name else 1) for f in files)


# With 4 dimensions in a half byte, Faiss and ScaNN are slower on text, or find too little.
ENTRIES: list[Entry] = [
    Ours(0.9),
    Ours(0.95),
    Ours(0.99),
    RaBitQ("Symqg", 32, 32),
    RaBitQ("Symqg", 32, 64),
    RaBitQ("Symqg", 8, 32),
    RaBitQ("Hnsw", 5, 16),
    RaBitQ("Hnsw", 8, 16),
    RaBitQ("Hnsw", 8, 32),
    RaBitQ("Ivf", 5, 3),
    RaBitQ("Ivf", 8, 3),
    RaBitQ("Ivf", 8, 10),
    Faiss(2, 3),
    ScaNN(2, 3, "INT8"),
    ScaNN(2, 6, "BFLOAT16"),
]
