"""What `fit` says of its model: the recall on queries that it has held out, at a search's defaults."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from catalyst_lit.building.held_out import HeldOut
from catalyst_lit.console import note, progress
from catalyst_lit.errors import warn
from catalyst_lit.evaluation.comparison import PEER_ROWS, compare, describe
from catalyst_lit.evaluation.methods import Result, undertrained
from catalyst_lit.evaluation.recall import OVERLAP, TOP
from catalyst_lit.model.space import lengths_of
from catalyst_lit.search.drift import with_baseline
from catalyst_lit.search.index import Index
from catalyst_lit.search.long_rows import REACH
from catalyst_lit.search.model import Model
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import blocks

# Beside pca+trellis, PQ learns from only so many values, or it would take longer than the fit.
QUICK_PQ_VALUES, QUICK_PQ_ROWS, QUICK_PQ_ITERATIONS = 6_000_000, 4000, 10
# What probing finds depends on how full the cells are, so training rows help to fill them.
ROWS_IN_CELLS, QUERIES_IN_CELLS = 100_000, 1000
BEYOND = 2.0  # times the farthest training row's distance from the mean: no code serves there
# Two stages also learn from the held-out rows. After a fit on n rows, new ones have about
# 1 + BY_HEART / n times their error.
BY_HEART = 130
FAR_BELOW = 0.1  # of the overlap, and a standard error of chance on top
PROBED_SHARE = 2 / 3  # of what all cells find; a default search that finds less gets a warning
DOMINANT, VARIANCE_ROWS = 0.5, 4000  # the share of one column, among so many rows


def with_limits(model: Model, data: TrainingData) -> Model:
    """Its report says what rows it suits, so that an index can tell others."""
    if model.front.keeps_distances and model.space.metric == "l2":
        farthest = max(lengths_of(rows - model.catalyzer.mean).max() for rows in blocks(data.rows))
        model = replace(model, report=model.report | {REACH: float(f"{BEYOND * farthest:.3g}")})
    growth = 1 + BY_HEART / len(data.rows) if model.ladder else 1.0
    return with_baseline(model, data.validation.base, growth)


def quick_pq(dim: int) -> dict[str, Any]:
    rows = min(PEER_ROWS, max(QUICK_PQ_ROWS, QUICK_PQ_VALUES // dim))
    return {"train_rows": rows, "iterations": QUICK_PQ_ITERATIONS}


def _results(
    model: Model, train: np.ndarray, base: np.ndarray, queries: np.ndarray, filled: Index | None
) -> list[Result]:
    """Whatever fails here, the model is not lost."""
    pq = {"scaled": None} | (quick_pq(model.dim) if model.method == "pca+trellis" else {})
    tries: list[tuple[list[str], str]] = [([], "Measuring the recall")]
    for peers, lost in [(["pq"], "The comparison with Faiss")] * (filled is None) + tries:
        try:
            with progress(f"Measuring the recall{' beside Faiss PQ' * bool(peers)}"):
                if (index := filled) is None:
                    (index := Index(model)).add(base)
                return compare(index, train, base, queries, peers, **pq)
        except Exception as error:
            warn(f"{lost} failed, but the model is whole: {error}")
    return []


def _tell_if_far_below(
    model: Model, train: np.ndarray, base: np.ndarray, queries: np.ndarray, results: list[Result]
) -> None:
    if not results or results[-1]["method"] != "pq":
        return
    ours, pq = max(each[OVERLAP] for each in results[:-1]), results[-1][OVERLAP]
    enough = pq - FAR_BELOW - math.sqrt(ours * (1 - ours) / (TOP * len(queries)))
    if ours >= enough:
        return
    problem = (
        f"On held-out rows, {model.method} has a top-10 overlap of {ours:.0%}, far below the "
        f"{pq:.0%} of Faiss PQ at the same size."
    )
    if model.cells:
        (index := Index(model)).add(base)
        every = max(
            r[OVERLAP] for r in compare(index, train, base, queries, [], None, len(model.cells))
        )
        if every >= enough:  # PQ scans every row, so some of that loss is the usual price of speed
            tell = warn if ours < PROBED_SHARE * every else note
            tell(
                f"{problem} All cells give {every:.0%}: search with a larger nprobe, or fit with fewer cells."
            )
            return
    variances = train[:VARIANCE_ROWS].var(axis=0, dtype=float)
    if variances.max() > DOMINANT * variances.sum():
        problem += (
            f" Column {variances.argmax()} holds {variances.max() / variances.sum():.0%} of the variance. "
            "If it is not meant to decide the neighbours, scale the columns alike or leave it out."
        )
    auto = "" if "tried" in model.report else 'method="auto", '
    warn(f"{problem} Try {auto}more bits, more rows to fit on, or fit(recall=0.9).")


def report_of(
    model: Model, held: HeldOut, filled: tuple[Index, np.ndarray] | None = None
) -> dict[str, Any]:
    """Measures the model, and prints that. Faiss PQ stands beside it, unless an index is `filled`
    already, with the rows that come with it."""
    index, base, queries, rows = None, held.base, held.queries, "held-out rows"
    if filled or model.cells:
        more = held.train[: max(0, ROWS_IN_CELLS - len(base))]
        index, base = filled or (None, np.vstack([base, more]))
        queries, rows = queries[:QUERIES_IN_CELLS], "rows of the fit"
    results = _results(model, held.train, base, queries, index)
    note(
        f"On {len(queries)} held-out queries{'' if held.sample is None else ' of your sample'} "
        f"among {len(base)} {rows}, at {model.code_size} bytes and a search's defaults:"
    )
    for result in results:
        note(f"  {describe(result)}")
    if unfair := undertrained(results):
        note(f"  {unfair}")
    _tell_if_far_below(model, held.train, base, queries, results)
    return {
        "train_rows": len(held.train),
        "held_out_base": len(base),
        "held_out_queries": len(queries),
        **({} if held.sample is None else {"sample_queries": len(held.sample)}),
        **model.report,
        "results": [{k: v for k, v in each.items() if not k.endswith("_s")} for each in results],
    }
