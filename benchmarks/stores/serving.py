"""One query that returns payloads, and the memory of the process that answers it."""

from __future__ import annotations

import json
import re
import shutil
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.stores.kinds import CHROMA, OURS, PACKAGES, STORES
from benchmarks.stores.task import FILTERS, K, Queries, Search, Setting, apart, payloads_of, verdict
from catalyst_lit import Collection, Index, fit
from catalyst_lit.console import print_table
from catalyst_lit.files import write_json

OVERLAP, MEMORY_SHARE, INDEX_TIMES = 0.95, 0.25, 1.8
ROUNDS, WARMING, GLANCE = 3, 20, 10  # the last two are counts of queries
HOPELESS = 1.5  # times the best so far: such a setting ends its series after a glance


class Measured(NamedTuple):
    seconds: float
    overlap: float


def measured(search: Search, queries: Queries) -> Measured:
    start = time.perf_counter()
    asked = zip(queries.vectors, queries.values, strict=True)
    found = [search(query, queries.field, value) for query, value in asked]
    seconds = (time.perf_counter() - start) / len(found)
    if not all("text" in payload for hits in found for _, payload in hits):
        raise RuntimeError("A store has returned no payloads.")
    pairs = zip(found, queries.truth, strict=True)
    shares = [len({row for row, _ in hits} & true) / len(true) for hits, true in pairs]
    return Measured(seconds, float(np.mean(shares)))


def build(name: str, folder: Path, data: Path, count: int) -> None:
    unfinished = folder.with_name(f"{folder.name}.unfinished")
    shutil.rmtree(unfinished, ignore_errors=True)
    unfinished.mkdir(parents=True)
    STORES[name].build(unfinished, np.load(data / "base.npy")[:count], payloads_of(data, count))


def best_setting(name: str, folder: Path, validation: Queries) -> Setting:
    """The fastest that reaches the overlap on the validation queries."""
    best: tuple[float, Setting] = np.inf, {}
    for series in STORES[name].settings(validation.field):
        for setting in series:
            search = STORES[name].open(folder, setting)
            measured(search, validation.part(slice(-WARMING, None)))
            glances = (measured(search, validation.part(slice(GLANCE))) for _ in range(2))
            if min(glances).seconds > HOPELESS * best[0]:
                break
            if measured(search, validation).overlap >= OVERLAP:
                if (seconds := measured(search, validation).seconds) < best[0]:
                    best = seconds, setting
                break
    return best[1]


def undroppable_bytes() -> int:
    """All of this process that no file backs. Linux only."""
    status = Path("/proc/self/status").read_text()
    return 1024 * sum(map(int, re.findall(r"(?:RssAnon|RssShmem|VmSwap):\s*(\d+)", status)))


def mapped_bytes(folder: Path) -> int:
    """The pages of the folder's files that this process has touched through a map. Linux only."""
    maps = re.findall(r" (/.*)\n(?:\w+:.*\n)*?Rss: *(\d+)", Path("/proc/self/smaps").read_text())
    return 1024 * sum(int(size) for path, size in maps if folder.resolve() in Path(path).parents)


def served(
    name: str, folder: Path, tasks: list[tuple[Setting, Queries, Queries]], most_seconds: float
) -> tuple[list[Measured], int, int]:
    """Each task has a setting, queries that fill the caches for a while, and those that count."""
    results, opened = [], dict[str, Search]()
    for setting, warming, queries in tasks:
        if str(setting) not in opened:
            opened = {str(setting): STORES[name].open(folder, setting)}
        search, end = opened[str(setting)], time.monotonic() + most_seconds
        for start in range(0, len(warming.vectors), WARMING):
            if time.monotonic() < end:
                measured(search, warming.part(slice(start, start + WARMING)))
        results.append(measured(search, queries))
    return results, undroppable_bytes(), mapped_bytes(folder)


def compare(names: list[str], data: Path, out: Path, count: int, queries: int) -> None:
    base, asked = np.load(data / "base.npy")[:count], np.load(data / "query.npy")
    validation = {n: Queries.of(base, asked[:queries], field) for n, field in FILTERS.items()}
    tests = {n: Queries.of(base, asked[-queries:], field) for n, field in FILTERS.items()}
    entries: dict[tuple[str, str], tuple[Path, dict[str, Setting]]] = {}
    for name in names:
        if not (folder := out / f"{re.sub(r'[^A-Za-z0-9]+', '-', name)}-{count}").exists():
            apart(build, name, folder, data, count)
            folder.with_name(f"{folder.name}.unfinished").rename(folder)
        entries[name, "default"] = folder, {each: {} for each in FILTERS}
        if name in PACKAGES:
            if not (kept := folder / f"best-{queries}.json").exists():
                best = {n: apart(best_setting, name, folder, validation[n]) for n in FILTERS}
                write_json(kept, best)
            entries[name, "best"] = folder, json.loads(kept.read_bytes())
            print(f"{name}'s best: {entries[name, 'best'][1]}", flush=True)

    rounds: dict[tuple[str, str], list[tuple[list[Measured], int, int]]] = {
        key: [] for key in entries
    }
    for turn in range(ROUNDS):  # the stores take turns, so that all meet the same machine
        own = slice(turn * queries // ROUNDS, (turn + 1) * queries // ROUNDS)
        for key, (folder, settings) in entries.items():
            tasks = [(settings[n], validation[n], tests[n].part(own)) for n in FILTERS]
            rounds[key].append(apart(served, key[0], folder, tasks, 2.0))
    figures = {key: np.mean([each for each, *_ in own], axis=0) for key, own in rounds.items()}
    memory = {key: max(size for _, size, _ in own) for key, own in rounds.items()}
    sizes = {
        key: (
            memory[key],
            max(n for *_, n in rounds[key]),
            STORES[key[0]].disk(folder, own["none"]),
        )
        for key, (folder, own) in entries.items()
    }
    print_table(
        f"µs for one query among {count:,} rows (overlap in %), by the share that the filter passes",
        ["store", "settings", *FILTERS, "private MB", "mapped MB", "disk MB"],
        [
            [
                *key,
                *(f"{1e6 * s:,.0f} ({100 * o:.1f})" for s, o in own),
                *(f"{size / 1e6:.0f}" for size in sizes[key]),
            ]
            for key, own in figures.items()
        ],
    )
    _judge(figures, memory)
    if OURS in names:
        apart(beside_index, entries[OURS, "default"][0], base, asked)


def beside_index(folder: Path, base: np.ndarray, asked: np.ndarray) -> None:
    """Time the collection and an index, whose recall gives the same overlap on validation queries."""
    validation, tests = (Queries.of(base, own, None) for own in (asked[:2000], asked[-2000:]))
    index: Index = fit(base, metric="cosine", recall=0.99, verbose=False)
    index.add(base)
    ours = STORES[OURS].open(folder, {})

    def overlap(recall: float, queries: Queries) -> float:
        found = index.search(queries.vectors, K, recall=recall)[1].tolist()
        return (
            np.mean([len(true & {*own}) for true, own in zip(queries.truth, found, strict=True)])
            / K
        )

    wanted = measured(ours, validation).overlap
    recalls = (np.arange(950, 991) / 1000).tolist()
    recall = min(recalls, key=lambda own: abs(overlap(own, validation) - wanted))
    rows, times = Collection(folder), []
    calls = lambda q: rows.search(q, K), lambda q: index.search(q, K, recall=recall)
    for call in calls * 6:
        start = time.perf_counter()
        for query in tests.vectors:
            call(query)
        times.append((time.perf_counter() - start) / len(tests.vectors))
    own, theirs = np.median(np.reshape(times, (-1, 2))[1:], axis=0)
    print(
        f"the collection takes {1e6 * own:.0f} µs at an overlap of {100 * measured(ours, tests).overlap:.1f}, and "
        f"an index {1e6 * theirs:.0f} µs at {100 * overlap(recall, tests):.1f}: {own / theirs:.2f} times, at most "
        f"{INDEX_TIMES}: {verdict(own <= INDEX_TIMES * theirs)}"
    )


def _judge(figures: dict[tuple[str, str], np.ndarray], memory: dict[tuple[str, str], int]) -> None:
    """A baseline counts even if it falls short of the overlap on these queries. Ours does not."""
    if (ours := figures.get((OURS, "default"))) is None:
        return
    for baseline in (name for name in PACKAGES if (name, "best") in figures):
        fastest = np.minimum(figures[baseline, "default"][:, 0], figures[baseline, "best"][:, 0])
        for name, (seconds, overlap), theirs in zip(FILTERS, ours, fastest, strict=True):
            result = verdict(seconds < theirs and overlap >= OVERLAP)
            print(
                f"time beside {baseline}, filter {name}: {seconds / theirs:.3f}, under 1: {result}"
            )
    if (CHROMA, "best") in memory:
        share = memory[OURS, "default"] / min(memory[CHROMA, s] for s in ("default", "best"))
        result = verdict(share <= MEMORY_SHARE)
        print(f"memory beside Chroma: {share:.2f}, at most {MEMORY_SHARE}: {result}")
