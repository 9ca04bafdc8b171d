"""The benchmark's data sets, and what is measured on each."""

from __future__ import annotations

import gzip
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.common import stored_part
from catalyst_lit.building.held_out import HeldOut, sample_size
from catalyst_lit.errors import CatalystError
from catalyst_lit.evaluation.recall import RetrievalSet
from catalyst_lit.files import cache_folder
from catalyst_lit.model.unusual import Usual
from catalyst_lit.vectors.arrays import fingerprint

AUTO, LATTICE, LINEAR = "auto", "catalyst+lattice", "pca+trellis"
LOCAL, NETWORK, BOTH = "kmeans+trellis", "catalyst+trellis+rerank", "catalyst+kmeans+trellis+rerank"
WITH_QUERIES = " with sample queries"
FROM = " from "  # and a count: the method streams so many of the learn rows
MANY_BASE = 500_000  # of photos10m are searched, and the others are its learn rows
CLUSTERS, CLUSTER_WIDTH, CLUSTER_SPREAD = 2000, 128, 0.3  # the centroids' own spread is 1
HEADWORD_BYTES = 32  # only there are the headwords searched too


class Outline(NamedTuple):
    metric: str
    queries: int
    sizes: dict[str, tuple[int, ...]]  # the bytes at which each method is measured


_SHORT = 8, 16, 32, 56
_TEXT = {AUTO: _SHORT, LINEAR: _SHORT, LINEAR + WITH_QUERIES: (HEADWORD_BYTES,), "lsq": (8,)}
_TEXT |= {"plsq": (16,), "prq": _SHORT[1:], "opq": _SHORT, "pq": (32,)}
_PICTURES = {AUTO: (8,), LINEAR: _SHORT[:3], LATTICE: (8,), "catalyst+opq": (8,)}
_PICTURES |= {
    LOCAL: _SHORT[:3],
    "lsq": (8,),
    "lsq_full": (8,),
    "rq": (8,),
    "plsq": (16, 32),
    "prq": (16, 32),
    "opq": _SHORT[:3],
    "pq": _SHORT[:3],
    "turboquant": (32,),
    "eden": (32,),
    "rabitq": (32,),
}
_HEADS = (
    "lsq+trellis@1414cells",
    BOTH,
    "catalyst+lsq+trellis",
    "catalyst+trellis@1414cells",
    "catalyst+lsq+trellis@1414cells",
)
_SINGLES = (LINEAR, "lsq+trellis", LOCAL, "catalyst+trellis", f"{LATTICE}+rerank")
_STREAMED = [f"{LOCAL}{FROM}{rows}" for rows in (50_000, 200_000, 1_000_000, 3_000_000, 9_500_000)]
_STREAMED += [f"{BOTH}{FROM}{rows}" for rows in (200_000, 9_500_000)]
# One-bit RaBitQ takes 56 and 104 bytes at the two widths of text; 37 and 69 are two thirds of those.
# The slowest codecs run at fewer sizes, since each of their rows takes minutes.
OUTLINES = {
    "dictionary": Outline(
        "cosine",
        2000,
        _TEXT
        | {
            LINEAR: (*_SHORT, 37, 104),
            "plsq": (16, 32),
            "rq": (8,),
            "turboquant": (16, 32, 56, 104),
            "eden": (32, 56, 104),
            "rabitq": (32, 56),
            "eden1": (56,),
            "rabitq1": (56,),
        },
    ),
    "dictionary768": Outline(
        "cosine",
        2000,
        _TEXT
        | {
            LINEAR: (*_SHORT, 69, 104, 200),
            "turboquant": (32, 104, 200),
            "eden": (32, 104, 200),
            "rabitq": (32, 104),
            "eden1": (104,),
            "rabitq1": (104,),
        },
    ),
    "photos_full": Outline(
        "l2", 4000, _PICTURES | dict.fromkeys(_HEADS, (8,)) | {NETWORK: _SHORT[:3]}
    ),
    "crops": Outline("l2", 4000, _PICTURES | {"turboquant": (8, 32)}),
    "photos10m": Outline("l2", 10_000, dict.fromkeys(("lsq_full", NETWORK, *_STREAMED), (8,))),
    "clusters": Outline("l2", 4000, dict.fromkeys((AUTO, LINEAR, "opq", "pq"), (8,))),
    "fashion": Outline("l2", 4000, dict.fromkeys((AUTO, *_SINGLES, "opq"), (8,))),
}


def _clusters(part: str) -> np.ndarray:
    centroids = np.random.default_rng(0).standard_normal((CLUSTERS, CLUSTER_WIDTH), np.float32)
    random = np.random.default_rng(list(part.encode()))
    rows = centroids[random.integers(CLUSTERS, size=100_000)]
    return rows + np.float32(CLUSTER_SPREAD) * random.standard_normal(rows.shape, np.float32)


def _fashion(folder: Path, part: str) -> np.ndarray:
    """Fashion-MNIST's pixels. Its training images are cut in two, and its test images are queries."""
    path = folder / f"{'t10k' if part == 'query' else 'train'}-images-idx3-ubyte.gz"
    if not path.is_file():
        raise CatalystError(f"{path} is missing. Debian's dataset-fashion-mnist has that file.")
    rows = np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=16).reshape(-1, 784)
    return rows[30_000:] if part == "base" else rows[:30_000]


class DataSet:
    """Every method trains on the rows that `fit` trains on, and is tuned on those it is tuned on."""

    def __init__(self, name: str, data: Path, rows: int | None = None) -> None:
        self.name, self.outline, self._data, self._rows = name, OUTLINES[name], data, rows

    def part(self, name: str) -> np.ndarray:
        if self.name == "clusters":
            return _clusters(name)[: self._rows]
        if self.name == "fashion":
            return _fashion(self._data / self.name, name)[: self._rows]
        if self.name == "photos10m" and name != "query":
            rows = stored_part(self.name, self._data, "base")
            return (rows[:MANY_BASE] if name == "base" else rows[MANY_BASE:])[: self._rows]
        return stored_part(self.name, self._data, name)[: self._rows]

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(*(self.part(name) for name in ("learn", "base", "query")))

    @cached_property
    def held(self) -> HeldOut:
        learn = self.part("learn")
        return HeldOut.of(learn, Usual.of(learn, self.outline.metric), sample_size(learn))

    @cached_property
    def test(self) -> RetrievalSet:
        return self._among_base("query")

    @cached_property
    def headwords(self) -> RetrievalSet:
        return self._among_base("headwords")

    def has_headwords(self, size: int) -> bool:
        return size == HEADWORD_BYTES and LINEAR + WITH_QUERIES in self.outline.sizes

    def _among_base(self, name: str) -> RetrievalSet:
        queries = self.part(name)[: self.outline.queries]
        return RetrievalSet.of(self.part("base"), queries, cache_folder())
