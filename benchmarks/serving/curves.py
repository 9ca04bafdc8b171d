"""Accuracy against time: one point for each way to search an index."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import faiss
import numpy as np

from catalyst_lit import Index

K = 10
PROBES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256)
ROUNDS, SINGLES, BATCH = 5, 300, 1000  # queries of a round: one by one, and in one call

Search = Callable[[np.ndarray], Any]


def single_times(search: Search, queries: np.ndarray) -> list[float]:
    """Microseconds for each."""
    times, clock = [], time.perf_counter
    for query in queries[:, None]:
        start = clock()
        search(query)
        times.append(1e6 * (clock() - start))
    return times


@dataclass
class Point:
    family: str
    setting: str
    nprobe: int
    ready: Callable[[], Search]
    accuracy: float = math.nan  # in percent
    singles: list[float] = field(default_factory=list)
    batches: list[float] = field(default_factory=list)

    @property
    def single(self) -> float:
        return float(np.median(self.singles))

    @property
    def p99(self) -> float:
        return float(np.quantile(self.singles, 0.99))

    @property
    def batch(self) -> float:
        return float(np.median(self.batches))


def _probes(cells: int) -> list[int]:
    return [n for n in PROBES if n <= cells]


def our_points(
    family: str, setting: str, index: Index, decoder: bool, shortlist: int | None = None
) -> list[Point]:
    def ready(nprobe: int) -> Callable[[], Search]:
        return lambda: (
            lambda queries: index.search(
                queries, K, nprobe=nprobe, decoder=decoder, shortlist=shortlist
            )
        )

    return [Point(family, setting, n, ready(n)) for n in _probes(index.info()["cells"])]


def baseline_points(family: str, setting: str, index: Any) -> list[Point]:
    lists = faiss.extract_index_ivf(index)

    def ready(nprobe: int) -> Callable[[], Search]:
        def with_nprobe() -> Search:
            lists.nprobe = nprobe  # faster than passing it with each call
            return lambda queries: index.search(queries, K)

        return with_nprobe

    return [Point(family, setting, n, ready(n)) for n in _probes(lists.nlist)]


def measure(points: list[Point], queries: np.ndarray, judge: Callable[[np.ndarray], float]) -> None:
    """Accuracy on all queries, then times. The points take turns, so a busy spell slows all alike."""
    # In batches, since Faiss's fast scan crashes once the tables of one call pass 2 GiB.
    batches = np.split(queries, range(BATCH, len(queries), BATCH))
    for point in points:
        point.accuracy = 100 * judge(np.vstack([point.ready()(some)[1] for some in batches]))
    for turn in range(ROUNDS):
        some = np.roll(queries, -turn * BATCH, axis=0)[:BATCH]
        for point in points:
            search, start = point.ready(), time.perf_counter()
            search(some)
            point.batches.append(1e6 * (time.perf_counter() - start) / len(some))
            point.singles += single_times(search, np.roll(queries, turn * SINGLES, 0)[-SINGLES:])


def frontier(points: Iterable[Point], speed: str) -> Iterator[Point]:
    """Those that no faster one matches. `speed` is "single" or "batch"."""
    best = -math.inf
    for point in sorted(points, key=lambda point: getattr(point, speed)):
        if point.accuracy > best:
            best = point.accuracy
            yield point


def fastest_at(points: Iterable[Point], accuracy: float, speed: str) -> Point | None:
    return next((p for p in frontier(points, speed) if p.accuracy >= accuracy), None)


def time_at(points: Iterable[Point], accuracy: float) -> float:
    """A single query's time, interpolated between the best points. It is infinite beyond the last."""
    accuracies, times = zip(
        *((p.accuracy, p.single) for p in frontier(points, "single")), strict=True
    )
    return float(np.interp(accuracy, accuracies, times, right=math.inf))


def leads(ours: list[Point], baselines: list[Point], speed: str) -> list[tuple[float, float]]:
    """For each of the baselines' best points: its accuracy, and its time over ours for as much or more."""
    found = []
    for baseline in frontier(baselines, speed):
        own = fastest_at(ours, baseline.accuracy, speed)
        found.append(
            (baseline.accuracy, getattr(baseline, speed) / getattr(own, speed) if own else 0.0)
        )
    return found
