"""Two things that need no baseline: whether fit(recall=) keeps its word, and what rerank= costs."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import stored_part
from catalyst_lit import Index, fit
from catalyst_lit.evaluation.recall import TOP, RetrievalSet
from catalyst_lit.model.space import METRICS, Space
from catalyst_lit.search.searching import ORIGINALS_SHORTLIST
from catalyst_lit.vectors.arrays import as_floats

RECALLS, ALLOWANCE, QUERIES = (0.9, 0.95, 0.99), 0.01, 2000
WIDTH, ROUNDS, TIMED_QUERIES, MOST_RATIO = 64, 5, 300, 1.5


def recalls(name: str, data: Path, fitted: int, added: int) -> Iterator[str]:
    """The index gets rows and queries that its fit has not seen."""
    learn, base, queries = (
        as_floats(stored_part(name, data, part)[:count], part)
        for part, count in (("learn", fitted), ("base", added), ("query", QUERIES))
    )
    for metric in METRICS:
        space = Space.around(base, metric)
        task, cells = RetrievalSet.of(space.stored(base), space.query(queries)), []
        for recall in RECALLS:
            index = fit(learn, metric=metric, recall=recall, expected_rows=len(base), verbose=False)
            index.add(base)
            found = task.overlaps(index.search(queries, TOP)[1]).mean()
            verdict = "" if found >= recall - ALLOWANCE else ", MISSED"
            cells.append(f"{100 * found:.1f} in {index.bits // 8} bytes{verdict}")
        yield f"| {name} | {metric} | {' | '.join(cells)} |"


def _micros(search: Callable[[np.ndarray], object], queries: np.ndarray) -> float:
    search(queries[0])
    start = time.perf_counter()
    for query in queries:
        search(query)
    return 1e6 * (time.perf_counter() - start) / len(queries)


def rerank_lines(count: int) -> list[str]:
    """On made-up rows with string ids, for a short code and for two stages."""
    random, lines = np.random.default_rng(0), []
    rows = random.standard_normal((count + TIMED_QUERIES, WIDTH), np.float32)
    rows /= np.arange(1, WIDTH + 1, dtype=np.float32)
    rows, queries = np.split(rows, [count])
    names = [f"row {number}" for number in range(count)]
    place_of = {name: number for number, name in enumerate(names)}
    for setting in ({"bits": 128, "method": "pca+trellis", "cells": 1024}, {"recall": 0.9}):
        index = fit(rows, **setting, max_rows=50_000, verbose=False)
        index.add(rows, names)

        def by_hand(query: np.ndarray, index: Index = index) -> object:
            ids = index.search(query, ORIGINALS_SHORTLIST)[1][0]
            distances = np.square(rows[[place_of[name] for name in ids]] - query).sum(axis=1)
            return ids[distances.argsort()[:TOP]]

        def with_rerank(query: np.ndarray, index: Index = index) -> object:
            return index.search(query, TOP, rerank=rows)

        def with_ids(query: np.ndarray, index: Index = index) -> object:
            return index.search(query, TOP, rerank=rows, rerank_ids=names)

        ways = by_hand, with_rerank, with_ids
        plain, *times = np.median([[_micros(w, queries) for w in ways] for _ in range(ROUNDS)], 0)
        for name, own in zip(("rerank", "rerank and rerank_ids"), times, strict=True):
            verdict = "holds" if own <= MOST_RATIO * plain else "MISSED"
            lines.append(
                f"{setting}, {name}: {own:.0f} µs, and {plain:.0f} µs by hand. "
                f"{own / plain:.2f}, at most {MOST_RATIO}: {verdict}"
            )
    return lines
