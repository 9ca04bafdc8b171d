"""The time and the memory of building a multi-vector index from an iterator, and from one ten times as long.

    OMP_NUM_THREADS=1 python -m benchmarks.tokens.building

It streams the documents of scripts/build_tokens.py from their file. Each further pass turns every
token a little, so no two are the same. A build is a fit, an add and a save, in a process of its own.
"""

from __future__ import annotations

import multiprocessing
import resource
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import announce, parser
from catalyst_lit import MultiVectorIndex
from catalyst_lit.console import print_table
from catalyst_lit.multivector.tokens import checked
from catalyst_lit.vectors.arrays import unit_rows

NOISE = 0.02  # in each dimension


def stream(path: Path, passes: int) -> Iterator[np.ndarray]:
    random = np.random.default_rng(0)
    for turn in range(passes):
        for tokens in checked(path):
            noise = NOISE * random.standard_normal(tokens.shape, np.float32)
            yield unit_rows(tokens + noise) if turn else tokens


def build(path: Path, passes: int) -> list[float]:
    """Return the tokens in millions, the seconds, and the MB of the file and of the peak beyond it."""
    start = time.perf_counter()
    index = MultiVectorIndex.fit(stream(path, passes), verbose=False)
    index.add(stream(path, passes))
    with tempfile.TemporaryDirectory() as folder:
        index.save(saved := Path(folder, "tokens.index"))
        size, peak = saved.stat().st_size, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return [
        index.info()["tokens"] / 1e6,
        time.perf_counter() - start,
        size / 1e6,
        (peak - size) / 1e6,
    ]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--data", type=Path, default=Path("data/tokens"))
    path = arguments.parse_args().data / "base.parquet"
    announce()
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        small, large = (pool.apply(build, (path, passes)) for passes in (1, 10))
    rows = {"once": small, "ten times": large, "ratio": list(np.divide(large, small))}
    cells = [[name, *(f"{value:.2f}" for value in row)] for name, row in rows.items()]
    print_table("Building", ["", "M tokens", "seconds", "MB saved", "MB beyond"], cells)


if __name__ == "__main__":
    main()
