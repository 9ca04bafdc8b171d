"""An index that is in use: updates, a filter, and searches from two threads."""

from __future__ import annotations

import functools
import statistics
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.common import seconds
from benchmarks.serving.curves import ROUNDS, SINGLES, K, Search, single_times
from catalyst_lit import Index
from catalyst_lit.search.model import Model

THREAD_SECONDS = 0.5  # of a turn


def _ids(numbers: Sequence[int], kind: type) -> list[int] | list[str]:
    return [f"row {n}" for n in numbers] if kind is str else list(numbers)


def _loaded(model: Model, base: np.ndarray, count: int, kind: type, path: Path) -> Index:
    """The base rows over and over, with noise. They are not refined, which would take minutes."""
    index, random = Index(replace(model, refinement=0.0)), np.random.default_rng(0)
    noise = np.float32(0.1 * base[:1000].std())
    for start in range(0, count, step := min(len(base), 100_000)):
        rows = base.take(range(start, min(count, start + step)), axis=0, mode="wrap")
        rows = rows + noise * random.standard_normal(rows.shape, np.float32)
        index.add(rows, _ids(range(start, start + len(rows)), kind))
    index.model = model
    index.save(path)
    return Index.load(path)


def update_times(
    model: Model, base: np.ndarray, queries: np.ndarray, counts: Sequence[int], kind: type
) -> list[tuple[float, float]]:
    """For each count of rows: µs of the first add, search and remove, and the mean of later ones.

    The index is memory-mapped, and the row that goes is one of those in its file.
    """
    with tempfile.TemporaryDirectory() as folder:
        indexes = [_loaded(model, base, n, kind, Path(folder, f"{n}.index")) for n in counts]
        times: list[list[float]] = [[] for _ in counts]
        old = np.random.default_rng(0).permutation(min(counts)).tolist()
        for number, query in enumerate(queries[: min(ROUNDS * SINGLES, len(old) // 4)]):
            for index, count, own in zip(indexes, counts, times, strict=True):
                new, gone, start = (
                    _ids([count + number], kind),
                    _ids([old[number]], kind),
                    _current_snapshot(),
                )
                index.add(query, new)
                index.search(query, K)
                index.remove(gone)
                own.append(_current_snapshot() - start)
    return [(own[0], statistics.mean(own[1:])) for own in times]


def add_times(model: Model, rows: np.ndarray) -> list[float]:
    """µs for each row of a large `add`: as the model codes them, and without refining."""
    indexes = Index(model), Index(replace(model, refinement=0.0))
    return [1e6 * seconds(functools.partial(index.add, rows)) / len(rows) for index in indexes]


def _current_snapshot() -> float:
    return 1e6 * time.perf_counter()


def filter_times(index: Index, queries: np.ndarray, decoder: bool) -> tuple[float, float]:
    """Median µs without a filter, and with a prepared one that passes a random half of the rows."""
    half = index.filter(np.random.default_rng(0).permutation(index.ids)[::2])
    times: tuple[list[float], list[float]] = [], []
    for turn in range(ROUNDS):
        for ids, own in zip((None, half), times, strict=True):
            search = functools.partial(index.search, k=K, ids=ids, decoder=decoder)
            own += single_times(search, np.roll(queries, turn * SINGLES, axis=0)[:SINGLES])
    return statistics.median(times[0]), statistics.median(times[1])


def thread_rates(search: Search, queries: np.ndarray) -> tuple[float, float]:
    """Queries a second from one Python thread, and from two, each with one query at a time."""
    rows = list(queries[:, None])

    def work(first: int) -> float:
        done, start = 0, time.perf_counter()
        while (spent := time.perf_counter() - start) < THREAD_SECONDS:
            search(rows[(first + done) % len(rows)])
            done += 1
        return done / spent

    with ThreadPoolExecutor(2) as pool:
        turns = [
            [sum(pool.map(work, (0, len(rows) // 2)[:threads])) for threads in (1, 2)]
            for _ in range(2 * ROUNDS)
        ]
    one, two = map(statistics.median, zip(*turns, strict=True))
    return one, two
