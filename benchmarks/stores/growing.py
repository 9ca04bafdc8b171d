"""A durable write, an update, a page, and the time from opening to the first answer, at two sizes."""

from __future__ import annotations

import os
import resource
import shutil
import statistics
import time
from pathlib import Path

import numpy as np

from benchmarks.stores.task import K, apart, payloads_of, verdict
from catalyst_lit import Collection
from catalyst_lit.console import print_table
from catalyst_lit.files import atomic_write
from catalyst_lit.vectors.arrays import unit_rows

MOST_GROWTH, PAGE_GROWTH, OPEN_SHARE = 1.5, 2, 0.1
ROUNDS, BATCH = 5, 20_000


def rows_from(real: np.ndarray, start: int, count: int) -> np.ndarray:
    """The real rows and, beyond them, blends of two."""
    rows = np.arange(start, start + count)
    others = real[np.random.default_rng(start).integers(len(real), size=count)]
    return unit_rows(
        real[rows % len(real)] + others * np.float32(0.7) * (rows >= len(real))[:, None]
    )


def build(folder: Path, data: Path, real_rows: int, count: int) -> None:
    """Beside the collection, the originals as one plain file."""
    real, payloads = np.load(data / "base.npy")[:real_rows], payloads_of(data, count)
    shutil.rmtree(folder, ignore_errors=True)
    with (
        atomic_write(folder.with_suffix(".floats")) as file,
        Collection(folder, "cosine", background=False) as rows,
    ):
        for start in range(0, count, BATCH):
            block = rows_from(real, start, min(BATCH, count - start))
            rows.upsert(block, range(start, start + len(block)), payloads[start : start + BATCH])
            file.write(block.tobytes())
        rows.optimize()


def writes(folder: Path, data: Path, count: int, each: int, turn: int) -> tuple[float, float]:
    """Seconds for one upsert, and CPU seconds of the background for one. Every second replaces a row."""
    vectors, payloads = np.load(data / "learn.npy", mmap_mode="r"), payloads_of(data, 20_000)
    with Collection(folder) as rows:
        random = np.random.default_rng(size := len(rows))
        ids = np.where(
            np.arange(each) % 2, random.integers(count, size=each), size + np.arange(each)
        )
        new = np.array(vectors[(turn * each + np.arange(each)) % len(vectors)])
        chosen = [payloads[at] for at in random.integers(len(payloads), size=each)]
        start = time.perf_counter()
        for vector, row_id, payload in zip(new, ids.tolist(), chosen, strict=True):
            rows.upsert(vector, [row_id], [payload])
        seconds = time.perf_counter() - start
    return seconds / each, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) / each


def updates_and_pages(folder: Path, count: int, each: int) -> tuple[float, float]:
    """Seconds for the update of one row, and for the rows of a page of 100 among the last tenth."""
    random = np.random.default_rng()
    with Collection(folder) as rows:
        start = time.perf_counter()
        for row_id in random.integers(count, size=each).tolist():
            rows.update([row_id], [{"tenant": int(random.integers(1 << 40))}])
        middle = time.perf_counter()
        for last in random.integers(count - count // 10 - 101, count - 100, size=each).tolist():
            assert len(rows.get(rows.find(limit=100, after=last))) == 100
        return (middle - start) / each, (time.perf_counter() - middle) / each


def first_answer(folder: Path, query: np.ndarray) -> float:
    start = time.perf_counter()
    with Collection(folder, background=False) as rows:
        hits, seconds = rows.search(query, K), time.perf_counter() - start
    assert len(hits) == K
    return seconds


def reading(path: Path) -> float:
    start = time.perf_counter()
    np.fromfile(path, np.float32)
    return time.perf_counter() - start


def _uncache(*paths: Path) -> None:
    for path in filter(Path.is_file, paths):
        with path.open("rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def compare(data: Path, out: Path, counts: list[int], each: int) -> None:
    folders = {count: out / f"growing-{count}" for count in counts}
    for count, folder in folders.items():
        if not folder.with_suffix(".floats").exists():
            apart(build, folder, data, counts[0], count)
    times: dict[int, list[tuple[float, ...]]] = {count: [] for count in counts}
    for turn in range(ROUNDS):
        for count, folder in folders.items():
            upserts = apart(writes, folder, data, count, each, turn)
            times[count].append((*upserts, *apart(updates_and_pages, folder, count, each)))
    means = {count: np.mean(own, axis=0) for count, own in times.items()}
    print_table(
        f"µs for one call, the mean of {ROUNDS * each:,}",
        ["rows", "upsert", "its CPU in the background", "update", "page"],
        [[f"{count:,}", *(f"{1e6 * s:,.0f}" for s in own)] for count, own in means.items()],
    )
    growth = means[counts[-1]] / means[counts[0]]
    for name, at, most in (
        ("upsert", 0, MOST_GROWTH),
        ("update", 2, PAGE_GROWTH),
        ("page", 3, PAGE_GROWTH),
    ):
        print(f"{name}: {growth[at]:.2f} times, at most {most}: {verdict(growth[at] <= most)}")

    folder, queries = folders[counts[-1]], np.load(data / "query.npy")[:ROUNDS]
    with Collection(folder, background=False) as rows:
        rows.optimize()
        rows.add(np.load(data / "learn.npy", mmap_mode="r")[:500])  # half of the most without codes
    files = [originals := folder.with_suffix(".floats"), *folder.rglob("*")]
    for cache in ("cold", "warm"):
        pairs = []
        for query in queries:
            if cache == "cold":
                _uncache(*files)
            else:
                apart(first_answer, folder, query)
            pairs.append((apart(first_answer, folder, query), apart(reading, originals)))
        ours, whole = map(statistics.median, zip(*pairs, strict=True))
        print(
            f"first answer, {cache} cache: {1e3 * ours:.0f} ms against {1e3 * whole:.0f} ms to read the "
            f"originals, {ours / whole:.3f}, under {OPEN_SHARE}: {verdict(ours < OPEN_SHARE * whole)}"
        )
