"""Time and memory as a folder of shards grows. Its rows are real ones plus noise, made as they are read.

Each build and each search has a process of its own. Its memory is what Linux counts as anonymous,
which leaves out the mapped files.
"""

from __future__ import annotations

import functools
import multiprocessing
import os
import re
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from pathlib import Path

import numpy as np

from benchmarks.billion.searching import microseconds
from catalyst_lit import Index, Model
from catalyst_lit.console import print_table
from catalyst_lit.search.io.contents import Shared
from catalyst_lit.search.resharding import shards_for
from catalyst_lit.search.shards import Build, Input
from catalyst_lit.vectors.formats.common import Rows
from catalyst_lit.workers import Workers

ROWS_PER_INPUT, NOISES, LARGEST_NOISE = 1_000_000, 4096, 12
SAMPLING_SECONDS = 0.02


def made_up(seeds: Path, number: int, count: int) -> Rows:
    """`seeds` is a file of bytes, such as SIFT descriptors."""
    real, random = np.load(seeds, mmap_mode="r"), np.random.default_rng(number)
    noises = random.integers(-LARGEST_NOISE, LARGEST_NOISE + 1, (NOISES, real.shape[1]), np.int16)
    rows = np.empty((count, real.shape[1]), np.uint8)
    for own in np.split(rows, range(NOISES, count, NOISES)):
        own[:] = (real[random.integers(len(real), size=len(own))] + noises[: len(own)]).clip(0, 255)
    return Rows(rows, None)


def build(model_file: Path, seeds: Path, count: int, folder: str) -> tuple[float, float]:
    """Its seconds on the clock, and those of the CPU."""
    start, model = (time.perf_counter(), time.process_time()), Model.load(model_file)
    inputs = [
        Input(
            f"part {n}", (n,), functools.partial(made_up, seeds, n, min(ROWS_PER_INPUT, count - at))
        )
        for n, at in enumerate(range(0, count, ROWS_PER_INPUT))
    ]
    Build(Shared(model, model.cells), folder).run(inputs, shards_for(count), Workers())
    return time.perf_counter() - start[0], time.process_time() - start[1]


def search(folder: str, queries: np.ndarray) -> tuple[float, float]:
    """The seconds to open and verify it, and the µs of one query at the defaults."""
    start = time.perf_counter()
    index = Index.load(folder)
    opened = time.perf_counter() - start
    return opened, min(microseconds(index.search, queries) for _ in range(3))  # type: ignore[arg-type]


def with_peak(action: Callable[[], tuple[float, ...]]) -> tuple[float, ...]:
    """What it returns, and then its process's most MB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        status, peak = Path(f"/proc/{pool.submit(os.getpid).result()}/status"), 0
        running = pool.submit(action)
        while True:
            found = re.search(r"RssAnon:\s*(\d+)", status.read_text())
            peak = max(peak, int(found[1]) if found else 0)
            if wait([running], SAMPLING_SECONDS).done:
                return *running.result(), peak * 1024 / 1e6


def grow(model_file: Path, seeds: Path, queries: np.ndarray, counts: Sequence[int]) -> None:
    measured = []
    for count in counts:
        with tempfile.TemporaryDirectory() as folder:
            built = with_peak(functools.partial(build, model_file, seeds, count, folder))
            size = sum(path.stat().st_size for path in Path(folder).iterdir()) / 1e6
            measured.append([*built, size, *with_peak(functools.partial(search, folder, queries))])
    table = [
        [f"{n:,}", *(f"{v:,.1f}" for v in row)] for n, row in zip(counts, measured, strict=True)
    ]
    table.append(["growth", *(f"{v:.2f}" for v in np.divide(measured[-1], measured[0]))])
    header = [
        "rows",
        "build s",
        "of the CPU",
        "peak MB",
        "files MB",
        "open s",
        "query µs",
        "peak MB",
    ]
    print_table("A folder of shards, built and searched", header, table)
