"""What `fit` says of its model: the recall on queries that it has held out, at a search's defaults."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from catalyst_lit.building.held_out import HeldOut
from catalyst_lit.building.nprobe import with_nprobe
from catalyst_lit.building.staged.fit import MISS_GROWTH
from catalyst_lit.console import note, progress
from catalyst_lit.errors import warn, without_warnings
from catalyst_lit.evaluation.comparison import BASELINE_ROWS, close_overlap, compare, describe
from catalyst_lit.evaluation.methods import Result, undertrained
from catalyst_lit.evaluation.recall import OVERLAP, RANKS, TOP
from catalyst_lit.model.space import lengths_of
from catalyst_lit.search.drift import with_baseline
from catalyst_lit.search.index import Index
from catalyst_lit.search.kinds import kind_of
from catalyst_lit.search.model import Model
from catalyst_lit.search.outliers import REACH
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import blocks

# Beside these, PQ learns from only so many values, or it would take longer than the fit.
QUICK_METHODS = "pca+trellis", "kmeans+trellis"
QUICK_PQ_VALUES, QUICK_PQ_ROWS, QUICK_PQ_ITERATIONS = 6_000_000, 4000, 10
# A report searches at most so many rows. For more, it follows the trend from FEWER times fewer.
MOST_ROWS, MOST_QUERIES, FEWER = 100_000, 1000, 4
LEAST_GROWTH = 1.25  # below it, the trend adds more error than it removes
BEYOND = 2.0  # times the farthest training row's distance from the mean: no code serves there
# Two stages also learn from the held-out rows. After a fit on n rows, new ones have about
# 1 + OVERFIT_COEFFICIENT / n times their error.
OVERFIT_COEFFICIENT = 130
SHARES = (OVERLAP, *(f"recall@{k}" for k in RANKS))
FAR_BELOW = 0.1  # of the overlap, and a standard error of chance on top
DOMINANT, VARIANCE_ROWS = 0.5, 4000  # the share of one column, among so many rows


def with_limits(model: Model, data: TrainingData) -> Model:
    """Record in the model's report which rows it suits, so that an index can tell others, and its nprobe."""
    if model.front.keeps_distances and model.space.metric == "l2":
        farthest = max(lengths_of(rows - model.catalyzer.mean).max() for rows in blocks(data.rows))
        model = replace(model, report=model.report | {REACH: float(f"{BEYOND * farthest:.3g}")})
    growth = 1 + OVERFIT_COEFFICIENT / len(data.rows) if kind_of(model).stages == 2 else 1.0
    return with_nprobe(with_baseline(model, data.validation.base, growth), data)


def quick_pq(dim: int) -> dict[str, Any]:
    rows = min(BASELINE_ROWS, max(QUICK_PQ_ROWS, QUICK_PQ_VALUES // dim))
    return {"train_rows": rows, "iterations": QUICK_PQ_ITERATIONS}


def _log_odds(share: float) -> float:
    return math.log((share + 0.001) / (1.001 - share))


def projected(share: float, growth: float, trend: tuple[float, float]) -> float:
    """Estimate a share among `growth` times the rows. Its log-odds fall evenly with their logarithm.

    `trend` has the close overlap among 1 / FEWER of the rows, and among all. The nearest few of a
    small set are as near as the ten of a large one, so they foretell it better than its own ten do.
    """
    fall = max(0, _log_odds(trend[0]) - _log_odds(trend[1])) * math.log(growth, FEWER)
    return max(0, 1.002 / (1 + math.exp(fall - _log_odds(share))) - 0.001)


def index_bytes(filled: Index, rows: int) -> int:
    """Return the size of an index like `filled` with so many rows, if it numbers them itself."""
    now, empty = filled._snapshot, Index(filled.model)._snapshot.whole()
    store, floats = now.whole(), now.long_rows.rows.nbytes if now.long_rows else 0
    labels = 0 if store.labels is None else store.labels.nbytes
    each = (len(store.data) - len(empty.data) + labels + floats) / len(store)
    return round(rows * each) + len(empty.data) + len(filled.model.to_bytes())


def megabytes(count: int) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def index_with(model: Model, base: np.ndarray) -> Index:
    """Return a new index that holds those original vectors."""
    with without_warnings():  # the user's own add gives them
        (index := Index(model)).add(base)
    return index


def _results(
    index: Index,
    train: np.ndarray,
    base: np.ndarray,
    queries: np.ndarray,
    rows: int,
    baseline: bool,
) -> list[Result]:
    """Measure `index`, which holds `base`, as if it had so many `rows`. No failure here loses the model."""
    model, growth = index.model, rows / len(base)
    pq = {"scaled": None} | (quick_pq(model.dim) if model.method in QUICK_METHODS else {})

    def measured(baselines: list[str]) -> list[Result]:
        results = compare(index, train, base, queries, baselines, **pq)
        if growth < LEAST_GROWTH:
            return results
        if not baseline:  # its searches grow with the rows, so only its codes miss more
            more = growth**MISS_GROWTH
            return [r | {n: max(0, 1 - (1 - r[n]) * more) for n in SHARES} for r in results]
        some = base[: len(base) // FEWER]
        fewer = close_overlap(index_with(model, some), some, queries)
        trend = fewer, close_overlap(index, base, queries)
        return [r | {n: projected(r[n], growth, trend) for n in SHARES} for r in results]

    tries: list[tuple[list[str], str]] = [(["pq"], "The comparison with Faiss")] if baseline else []
    for baselines, lost in [*tries, ([], "Measuring the recall")]:
        try:
            with progress(f"Measuring the recall{' beside Faiss PQ' if baselines else ''}"):
                return measured(baselines)
        except Exception as error:
            warn(f"{lost} failed, but the model is whole: {error}")
    return []


def _tell_if_far_below(
    model: Model, train: np.ndarray, queries: int, results: list[Result]
) -> None:
    if not results or results[-1]["method"] != "pq":
        return
    ours, pq = max(each[OVERLAP] for each in results[:-1]), results[-1][OVERLAP]
    if ours >= pq - FAR_BELOW - math.sqrt(ours * (1 - ours) / (TOP * queries)):
        return
    problem = (
        f"On held-out rows, {model.method} has a top-10 overlap of {ours:.0%}, far below the "
        f"{pq:.0%} of Faiss PQ at the same size."
    )
    variances = train[:VARIANCE_ROWS].var(axis=0, dtype=float)
    if variances.max() > DOMINANT * variances.sum():
        problem += (
            f" Column {variances.argmax()} holds {variances.max() / variances.sum():.0%} of the variance. "
            "If it is not meant to decide the neighbours, scale the columns alike or leave it out."
        )
    auto = "" if "tried" in model.report else 'method="auto", '
    warn(f"{problem} Try {auto}more bits, more rows to fit on, or a fit for a recall.")


def report_of(
    model: Model, held: HeldOut, rows: int, filled: tuple[Index, np.ndarray] | None = None
) -> dict[str, Any]:
    """Measure what an index of so many `rows` will find and take, and prints that.

    Faiss PQ stands beside it, unless an index is `filled` already, with the rows that come with it.
    """
    if filled:
        index, base = filled
    else:
        count = max(0, min(MOST_ROWS, rows) - len(held.base))
        # Local axes suit their own training rows best, so those get no larger share than in the index.
        if (seen := model.report.get("train_rows", rows)) < rows:
            count = min(count, len(held.base) * seen // (rows - seen))
        index = index_with(model, base := np.vstack([held.base, held.train[:count]]))
    queries, size = held.queries[:MOST_QUERIES], index_bytes(index, rows)
    results = _results(index, held.train, base, queries, rows, baseline=not filled)
    how = "Projected from" if rows >= LEAST_GROWTH * len(base) else "Measured on"
    note(
        f"An index of {rows:,} rows will take {megabytes(size)}, with codes of {model.code_size} "
        f"bytes. {how} {len(queries):,} held-out queries"
        f"{'' if held.sample is None else ' of your sample'} among {len(base):,} rows, a search's "
        "defaults find:"
    )
    for result in results:
        note(f"  {describe(result)}")
    if unfair := undertrained(results):
        note(f"  {unfair}")
    _tell_if_far_below(model, held.train, len(queries), results)
    return {
        "train_rows": len(held.train),
        "held_out_base": len(base),
        "held_out_queries": len(queries),
        "rows": rows,
        "index_bytes": size,
        **({} if held.sample is None else {"sample_queries": len(held.sample)}),
        **model.report,
        "results": [{k: v for k, v in each.items() if not k.endswith("_s")} for each in results],
    }
