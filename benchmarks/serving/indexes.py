"""The indexes that are compared, ours and Faiss's. A folder keeps them, as they are slow to make."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import faiss
import numpy as np

from catalyst_lit import Index, fit
from catalyst_lit.files import atomic_write
from catalyst_lit.vectors.arrays import as_floats, fingerprint
from catalyst_lit.vectors.splits import Splits

CENTRE_ROWS, CODEBOOK_ROWS = 200_000, 100_000  # `fit` takes the first of these
RQ_BEAM = 16  # for encoding, as in the recall tables
RABITQ_SIDE_BYTES = 8


def text_baselines(dim: int, size: int, cells: int) -> dict[str, list[str]]:
    """Each family's factory strings of `size` bytes."""
    kept, parts = 8 * (size - RABITQ_SIDE_BYTES), 2 * size
    turn = "RR" if kept == dim else f"PCAR{kept}"
    widths = [width for each in (2, 3, 4) if (width := each * parts) <= dim]
    return {
        "IVF,RaBitQfs": [f"{turn},IVF{cells},RaBitQfs"],
        "OPQ,IVF,PQx4fsr": [f"OPQ{parts}_{width},IVF{cells},PQ{parts}x4fsr" for width in widths],
    }


class Shelf:
    """Indexes that hold the base rows of one data set."""

    def __init__(self, splits: Splits, folder: Path) -> None:
        self.splits, self._folder = splits, folder / fingerprint(splits.train, splits.base)[:8]
        self._rows = as_floats(splits.train[:CENTRE_ROWS], "train")
        self._shared: dict[
            str, Any
        ] = {}  # rotations and centroids, by their part of a factory string

    def path_of_ours(self, **settings: Any) -> Path:
        """The file of an index from `fit(**settings)`."""
        path = self._path("-".join(f"{k}-{v}" for k, v in sorted(settings.items())), "index")
        if not path.exists():
            index = fit(self.splits.train, **settings)
            index.add(self.splits.base)
            index.save(path)
        return path

    def ours(self, **settings: Any) -> Index:
        return Index.load(self.path_of_ours(**settings))

    def baseline(self, description: str, metric: int = faiss.METRIC_L2) -> Any:
        """The index of that factory string."""
        path = self._path(f"{description}-{metric}", "faiss")
        if not path.exists():
            index = self._trained(description, metric)
            index.add(as_floats(self.splits.base, "base"))
            with atomic_write(path) as file:
                file.write(faiss.serialize_index(index).data)
        return faiss.read_index(str(path))

    def _path(self, name: str, suffix: str) -> Path:
        return self._folder / f"{re.sub('[^A-Za-z0-9]', '-', name)}.{suffix}"

    def _trained(self, description: str, metric: int) -> Any:
        first, rest = description.split(",", 1)
        if first.startswith("OPQ"):
            turn = self._rotation(first)
            index = faiss.IndexPreTransform(turn, faiss.index_factory(turn.d_out, rest, metric))
        else:
            index = faiss.index_factory(self.splits.dim, description, metric)
        if first.startswith("IVF"):
            index.quantizer.add(self._centroids(first, index.nlist))
        if rest.startswith("RQ"):
            index.rq.max_mem_distances = 1 << 28
        index.train(self._rows[:CODEBOOK_ROWS])
        if rest.startswith("RQ"):
            index.rq.max_beam_size, index.rq.use_beam_LUT = RQ_BEAM, 1
        return index

    def _rotation(self, name: str) -> Any:
        if name not in self._shared:
            parts, width = map(int, name.removeprefix("OPQ").split("_"))
            turn = self._shared[name] = faiss.OPQMatrix(self.splits.dim, parts, width)
            four_bits = faiss.ProductQuantizer(width, parts, 4)
            turn.pq = four_bits  # by default it would suit the rotation to 8-bit codes
            turn.train(self._rows)
            turn.pq = None
        return self._shared[name]

    def _centroids(self, name: str, count: int) -> np.ndarray:
        if name not in self._shared:
            kmeans = faiss.Kmeans(self.splits.dim, count, niter=15, min_points_per_centroid=1)
            kmeans.train(self._rows)
            self._shared[name] = kmeans.centroids
        return self._shared[name]
