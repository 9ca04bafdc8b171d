"""What `fit` says of its model: the recall on queries that it has held out, at a search's defaults."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from catalyst_lit.building.held_out import HeldOut
from catalyst_lit.console import note, progress
from catalyst_lit.evaluation.comparison import PEER_ROWS, compare, describe
from catalyst_lit.evaluation.methods import Result
from catalyst_lit.search.index import Index
from catalyst_lit.search.model import Model

# Beside pca+trellis, PQ learns from only so many values, or it would take longer than the fit.
QUICK_PQ_VALUES, QUICK_PQ_ROWS, QUICK_PQ_ITERATIONS = 6_000_000, 4000, 10
# What probing finds depends on how full the cells are, so training rows help to fill them.
ROWS_IN_CELLS, QUERIES_IN_CELLS = 100_000, 1000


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
            warnings.warn(f"{lost} failed, but the model is whole: {error}", stacklevel=4)
    return []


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
    return {
        "train_rows": len(held.train),
        "held_out_base": len(base),
        "held_out_queries": len(queries),
        **({} if held.sample is None else {"sample_queries": len(held.sample)}),
        **model.report,
        "results": [{k: v for k, v in each.items() if not k.endswith("_s")} for each in results],
    }
