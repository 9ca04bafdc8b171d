"""fit: from a user's vectors to a trained, empty Index."""

from __future__ import annotations

import os
import warnings
from typing import Any

import numpy as np

from catalyst_lit.console import note, progress, verbosity
from catalyst_lit.errors import whole_number
from catalyst_lit.evaluation.comparison import PEER_ROWS, compare, describe
from catalyst_lit.evaluation.methods import Result
from catalyst_lit.experiments.auto import Auto
from catalyst_lit.experiments.fit_settings import (
    AUTO,
    ENOUGH_ROWS_PER_CELL,
    LINEAR,
    NetworkSettings,
    check_method,
    checked_cells,
    default_method,
)
from catalyst_lit.experiments.head_fit import fit_kmeans_head, fit_lsq_head
from catalyst_lit.experiments.held_out import MAX_ROWS, HeldOut, sample_size, training_rows
from catalyst_lit.experiments.linear_fit import LinearFit
from catalyst_lit.quantizers.trellis.head import KMEANS, LSQ
from catalyst_lit.search.cells import default_cells
from catalyst_lit.search.index import Index
from catalyst_lit.search.long_rows import usual_space
from catalyst_lit.search.model import Model
from catalyst_lit.training.training_data import MIN_ROWS, held_out_sizes
from catalyst_lit.vectors.arrays import as_matrix, check_finite
from catalyst_lit.vectors.reading import read_vectors

# Beside pca+trellis, PQ learns from only so many values, or it would take longer than the fit.
QUICK_PQ_VALUES, QUICK_PQ_ROWS, QUICK_PQ_ITERATIONS = 6_000_000, 4000, 10


def cells_for(vectors: np.ndarray) -> int:
    """A good `cells` for an index of all those rows, if `fit` has its default `max_rows`."""
    rows = training_rows(sample_size(vectors))
    return min(default_cells(len(vectors)), rows // ENOUGH_ROWS_PER_CELL)


def quick_pq(dim: int) -> dict[str, Any]:
    rows = min(PEER_ROWS, max(QUICK_PQ_ROWS, QUICK_PQ_VALUES // dim))
    return {"train_rows": rows, "iterations": QUICK_PQ_ITERATIONS}


def as_rows(source: Any, name: str, width: int | None = None) -> np.ndarray:
    """From an array or a file."""
    rows = read_vectors(source) if isinstance(source, str | os.PathLike) else source
    return as_matrix(rows, name, width)


def _model(
    held: HeldOut, method: str, bits: int, cells: int | None, settings: NetworkSettings, seed: int
) -> Model:
    data = held.data
    if method.startswith("catalyst"):
        from catalyst_lit.experiments.network_fit import fit_networks

        return fit_networks(data, method, bits, cells, settings, seed)
    linear = LinearFit(data.rows, data.validation, data.space, held.sample)
    if method == AUTO:
        return Auto(data, linear, bits, cells, settings, seed).model()
    with progress(f"Fitting {method}"):
        best = linear.best(bits, settings.dout, cells)  # it also settles whether rows are scaled
        heads = {LSQ: fit_lsq_head, KMEANS: fit_kmeans_head}
        return (best if method == LINEAR else heads[method](linear, bits)).model


def _results(model: Model, held: HeldOut, cells: int | None) -> list[Result]:
    """Whatever fails here, the model is not lost."""
    pq = {"scaled": None} | (quick_pq(model.dim) if model.method == LINEAR else {})
    for peers, lost in ((["pq"], "The comparison with Faiss"), ([], "Measuring the recall")):
        try:
            with progress(f"Measuring the recall{' beside Faiss PQ' * bool(peers)}"):
                index = Index(model)
                index.add(held.base)
                return compare(index, held.train, held.base, held.queries, peers, None, cells, **pq)
        except Exception as error:
            warnings.warn(f"{lost} failed, but the model is whole: {error}", stacklevel=4)
    return []


def _report(model: Model, held: HeldOut, cells: int | None) -> dict[str, Any]:
    """Measures the model beside Faiss PQ, and prints that."""
    results = _results(model, held, cells)
    note(
        f"On {len(held.queries)} held-out queries{'' if held.sample is None else ' of your sample'} "
        f"among {len(held.base)} held-out rows, at {model.code_size} bytes"
        + (", with every cell probed:" if cells else ":")
    )
    for result in results:
        note(f"  {describe(result)}")
    return {
        "train_rows": len(held.train),
        "held_out_base": len(held.base),
        "held_out_queries": len(held.queries),
        **({} if held.sample is None else {"sample_queries": len(held.sample)}),
        **model.report,
        "results": [{k: v for k, v in each.items() if not k.endswith("_s")} for each in results],
    }


def fit(
    vectors: Any,
    bits: int = 64,
    metric: str = "l2",
    *,
    method: str | None = None,
    queries: Any = None,
    cells: int | None = None,
    dout: int | None = None,
    lambda_koleo: float | None = None,
    epochs: int | None = None,
    hidden: int = 512,
    decoder: bool = True,
    refine: bool = True,
    max_rows: int = MAX_ROWS,
    accelerator: str = "auto",
    seed: int = 0,
    verbose: bool = True,
) -> Index:
    """Train on (a sample of `max_rows` of) `vectors`, an array or a file, and return an empty index.

    `metric` is "l2", "cosine" or "ip". `method="auto"` fits "pca+trellis" in seconds, and spends
    minutes on "lsq+trellis", "kmeans+trellis" or "catalyst+trellis" only if a short trial says
    that it will gain. Each of these can be named too. Without `method` you get the paper's
    "catalyst+lattice", or "auto" if you give more than 512 bits, `queries` or `cells`.

    `queries` is a sample of real ones, for when they differ from the rows, as questions do from
    passages. With `cells`, the index has so many inverted lists and codes each row's residual from
    its cell's centre: faster searches and more recall. About 2 sqrt(n) suits n rows.

    `dout`, `lambda_koleo` and `epochs` are chosen from the bits and the data unless given.
    `decoder` gives a catalyzer the network that re-ranks results, and keeps it if it helps, or if
    the method ends in "+rerank". `refine` lets `add` look for the code that it decodes best: more
    recall, slower adding. Recall on held-out rows, beside Faiss PQ's, is in `index.report` and, if
    `verbose`, on stderr.
    """
    vectors = as_rows(vectors, "vectors")
    settings = NetworkSettings(dout, lambda_koleo, epochs, hidden, decoder, refine, accelerator)
    method = default_method(bits, queries, cells) if method is None else method
    check_method(method, bits, vectors.shape[1], settings)
    bits, seed = int(bits), whole_number("seed", seed, 0, 2**32)
    held_out_sizes(len(vectors))  # refuses too few
    count = sample_size(vectors, whole_number("max_rows", max_rows, MIN_ROWS))
    cells = None if cells is None else checked_cells(cells, method, count)
    if queries is not None:
        check_finite(queries := as_rows(queries, "queries", vectors.shape[1]), "queries")
    check_finite(vectors, "vectors")
    space = usual_space(vectors, metric)

    with verbosity(verbose):
        held = HeldOut.of(vectors, space, count, seed, queries)
        model = _model(held, method, bits, cells, settings, seed)
        model.report = _report(model, held, cells)
    return Index(model)
