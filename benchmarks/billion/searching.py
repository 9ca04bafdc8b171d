"""One query at a time among real rows: ours beside Faiss's, and shards beside one file."""

from __future__ import annotations

import functools
import itertools
import math
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.billion.baselines import Baselines, Search
from catalyst_lit import Index, RetrievalSet
from catalyst_lit.console import print_table

SLOWEST_US, LEAST_GAIN = 4000, 0.1  # a sweep ends beyond that time, or once it gains so few points
TIMED_QUERIES, ROUNDS = 1000, 4
LOWEST_RECALL, GOAL, SHARDS = 50, 0.5, 16


class Point(NamedTuple):
    setting: str
    recall: float  # at 10, in %
    us: float


def microseconds(search: Search, queries: np.ndarray) -> float:
    """The mean for one query. It is the process's own time, so other programs count less."""
    start = time.process_time()
    for query in queries[:, None]:
        search(query)
    return 1e6 * (time.process_time() - start) / len(queries)


def swept(run: Iterator[tuple[str, Search]], task: RetrievalSet) -> list[Point]:
    points: list[Point] = []
    for setting, search in run:
        recall = 100 * task.recalls(search(task.queries))["recall@10"]
        us = microseconds(search, task.queries[:TIMED_QUERIES])
        points.append(Point(setting, recall, us))
        if us > SLOWEST_US or (points[2:] and recall < points[-3].recall + LEAST_GAIN):
            break
    return points


def timed_again(
    points: list[Point], run: Iterator[tuple[str, Search]], queries: np.ndarray
) -> list[Point]:
    return [
        point._replace(us=min(point.us, microseconds(search, queries[:TIMED_QUERIES])))
        for point, (_, search) in zip(points, run, strict=False)
    ]


def our_sweeps(index: Index) -> Iterator[Iterator[tuple[str, Search]]]:
    def search(queries: np.ndarray, settings: dict[str, Any]) -> np.ndarray:
        return index.search(queries, 10, **settings)[1]

    probes = [round(2 ** (step / 2)) for step in range(4, 23)]
    for own in ({"decoder": False}, {"shortlist": 16}, {"shortlist": 32}, {"shortlist": 64}):
        every = ({"nprobe": n} | own for n in probes[:: 1 if "decoder" in own else 2])
        yield ((str(each), functools.partial(search, settings=each)) for each in every)


def time_at(runs: list[list[Point]], recall: float) -> float:
    """The least of any run, interpolated between the two settings around that recall."""
    times = [point.us for run in runs for point in run if point.recall >= recall]
    for low, high in (pair for run in runs for pair in itertools.pairwise(run)):
        if low.recall < recall <= high.recall:
            share = (recall - low.recall) / (high.recall - low.recall)
            times.append(low.us * (high.us / low.us) ** share)
    return min(times, default=math.inf)


def beside_faiss(index: Index, baselines: Baselines, task: RetrievalSet) -> None:
    """The indexes take turns, so that a slow minute of the machine's counts against none of them."""
    sweeps = {"ours": functools.partial(our_sweeps, index)}
    sweeps |= {name: functools.partial(baselines.sweeps, name) for name in baselines.names}
    curves = {name: [swept(run, task) for run in runs()] for name, runs in sweeps.items()}
    for _, (name, runs) in itertools.product(range(ROUNDS - 1), sweeps.items()):
        pairs = zip(curves[name], runs(), strict=True)
        curves[name] = [timed_again(points, run, task.queries) for points, run in pairs]
    highest = {name: max(p.recall for run in runs for p in run) for name, runs in curves.items()}
    theirs = [run for name in baselines.names for run in curves[name]]
    their_highest = max(highest[name] for name in baselines.names)
    shown = [30, 40, *range(LOWEST_RECALL, math.ceil(highest["ours"]), 5)]

    def cell(runs: list[list[Point]], recall: float) -> str:
        return "no" if math.isinf(us := time_at(runs, recall)) else f"{us:.0f}"

    print_table(
        f"µs for one query among {len(index):,} rows, by recall@10 of {len(task.queries):,} queries",
        ["index", *map(str, shown), "highest recall@10"],
        [[n, *(cell(runs, r) for r in shown), f"{highest[n]:.1f}"] for n, runs in curves.items()],
    )
    print(f"Our highest recall@10 is {highest['ours'] - their_highest:.1f} points above theirs.")
    reached = np.arange(LOWEST_RECALL, their_highest, 0.1).tolist()
    if ratios := [time_at(curves["ours"], r) / time_at(theirs, r) for r in reached]:
        print(
            f"From {LOWEST_RECALL} up, our time is {min(ratios):.2f} to {max(ratios):.2f} of their best."
        )
        if slow := [r for r, ratio in zip(reached, ratios, strict=True) if ratio > GOAL]:
            print(f"It is above {GOAL} at recalls between {slow[0]:.1f} and {slow[-1]:.1f}.")
    else:
        print(f"No index of Faiss's reaches a recall@10 of {LOWEST_RECALL}.")


def beside_one_file(path: Path, queries: np.ndarray) -> None:
    """The two take turns, and each time is the median of the rounds."""
    rows, queries = [], queries[:TIMED_QUERIES]
    with tempfile.TemporaryDirectory() as folder:
        Index.load(path).save(folder, shards=SHARDS)
        both = Index.load(path), Index.load(folder)
        for settings in ({"nprobe": 8, "decoder": False}, {"decoder": False}, {}):
            searches: list[Search] = [functools.partial(each.search, **settings) for each in both]  # type: ignore
            same = np.mean(searches[0](queries)[1] == searches[1](queries)[1])
            rounds = [[microseconds(search, queries) for search in searches] for _ in range(7)]
            one, many = map(statistics.median, zip(*rounds, strict=True))
            rows.append(
                [
                    str(settings or "defaults"),
                    f"{one:.1f}",
                    f"{many:.1f}",
                    f"{many / one:.2f}",
                    f"{same:.1%}",
                ]
            )
    header = ["search", "one file", f"{SHARDS} shards", "ratio", "same ids"]
    print_table(f"µs for one query among {len(both[0]):,} rows", header, rows)
