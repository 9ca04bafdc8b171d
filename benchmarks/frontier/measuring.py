"""Building one index, and timing its searches. Each call has a process of its own."""

from __future__ import annotations

import importlib
import multiprocessing
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.frontier.indexes import OURS, Entry, K, Search
from benchmarks.frontier.sets import Rows
from catalyst_lit.runtime import environment

WARMING_QUERIES = 200
# A sweep ends above this overlap, beyond this time in µs, or when two steps gain less than this.
ENOUGH_OVERLAP, MOST_TIME, LEAST_GAIN = 99.2, 800, 0.05

Point = dict[str, Any]  # a setting, its overlap in percent, and its mean µs


def apart(threads: int, function: Callable[..., Any], *arguments: Any) -> Any:
    with (
        environment({"OMP_NUM_THREADS": str(threads)}),
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        return pool.submit(function, *arguments).result()


def path_of(entry: Entry, rows: Rows, out: Path) -> Path:
    return out / rows.folder / re.sub(r"\W+", "-", f"{entry.family} {entry.name}", flags=re.ASCII)


def _build(entry: Entry, base: np.ndarray, metric: str, path: Path, threads: int) -> float:
    importlib.import_module(entry.module)
    start = time.perf_counter()
    save = entry.build(base, metric, threads)
    seconds = time.perf_counter() - start
    save(str(path))
    return seconds


def built(entry: Entry, rows: Rows, out: Path, threads: int) -> dict[str, Any]:
    """Its bytes for a row. A baseline that is in `out` already is kept, and then has no seconds."""
    path, seconds = path_of(entry, rows, out), None
    if entry.family == OURS or not path.with_suffix(".done").is_file():
        path.parent.mkdir(parents=True, exist_ok=True)
        seconds = apart(threads, _build, entry, rows.base, rows.metric, path, threads)
        path.with_suffix(".done").touch()
    size = entry.size(path) / len(rows.base)
    return {"family": entry.family, "name": entry.name, "bytes": size, "build_s": seconds}


def _point(setting: str, search: Search, rows: Rows) -> Point:
    queries = list(rows.queries[:, None])
    for query in queries[-WARMING_QUERIES:]:
        search(query)
    start = time.perf_counter()
    results = [search(query) for query in queries]
    micros = 1e6 * (time.perf_counter() - start) / len(queries)
    found = np.full((len(queries), K), -1)
    for row, ids in zip(found, results, strict=True):
        row[: ids.size] = ids.ravel()
    found[found >= len(rows.base)] = -1
    return {"setting": setting, "overlap": 100 * rows.task.overlaps(found).mean(), "us": micros}


def _swept(entry: Entry, rows: Rows, path: Path) -> list[list[Point]]:
    sweeps: list[list[Point]] = []
    for sweep in entry.sweeps(str(path)):
        sweeps.append(points := [])
        for setting, search in sweep:
            points.append(last := _point(setting, search, rows))
            level = len(points) > 2 and last["overlap"] - points[-3]["overlap"] < LEAST_GAIN
            if level or last["overlap"] > ENOUGH_OVERLAP or last["us"] > MOST_TIME:
                break
    return sweeps


def swept(entry: Entry, rows: Rows, out: Path) -> list[list[Point]]:
    """Every query is asked on its own, on one thread."""
    return apart(1, _swept, entry, rows, path_of(entry, rows, out))
