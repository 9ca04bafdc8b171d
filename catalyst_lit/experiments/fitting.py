"""fit: from a user's vectors to a trained, empty Index."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from catalyst_lit.console import note, verbosity
from catalyst_lit.errors import CatalystError, one_of, real_number, whole_number
from catalyst_lit.evaluation.comparison import compare, describe
from catalyst_lit.experiments.catalyzer_job import train_catalyzer
from catalyst_lit.experiments.decoder_job import decoder_job, decoder_result, needs_draft
from catalyst_lit.experiments.linear_fit import fit_linear, linear_width
from catalyst_lit.experiments.plan import parse_method, variant_of
from catalyst_lit.experiments.recipe import (
    DecoderSettings,
    EvaluationSettings,
    ModelSettings,
    Recipe,
)
from catalyst_lit.experiments.residual_fit import train_through_cells
from catalyst_lit.experiments.shortcuts import with_shortcuts
from catalyst_lit.experiments.width import check_length, choose_dout, choose_trellis
from catalyst_lit.model.rank_losses import LossSettings
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.base import FixedQuantizer
from catalyst_lit.quantizers.lattice import SphereLattice
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.quantizers.trellis.tables import check_bits
from catalyst_lit.search.cells import default_cells
from catalyst_lit.search.index import Index
from catalyst_lit.search.model import Model
from catalyst_lit.training.train import train
from catalyst_lit.training.training_data import MIN_ROWS, TrainingData, held_out_sizes
from catalyst_lit.vectors.arrays import as_floats, as_matrix, check_finite, sample
from catalyst_lit.vectors.reading import read_vectors

MAX_ROWS, MAX_TRAINING_VALUES = 200_000, 80_000_000
# Training rows for a centre. With fewer than the first, new rows lie far from every centre.
LEAST_ROWS_PER_CELL, ENOUGH_ROWS_PER_CELL = 4, 20
ANCHORS = 700_000  # seen in a default run at width 128: some minutes on two cores
LINEAR = "pca+trellis"
METHODS = (
    "catalyst+lattice", "catalyst+lattice+rerank", "catalyst+trellis", "catalyst+trellis+rerank",
    LINEAR,
)  # fmt: skip


@dataclass(frozen=True)
class NetworkSettings:
    """Those of `fit`'s arguments that shape the networks, checked, with the same defaults."""

    dout: int | None = None
    lambda_koleo: float | None = None
    epochs: int | None = None
    hidden: int = 512
    decoder: bool = True
    refine: bool = True
    accelerator: str = "auto"

    def __post_init__(self) -> None:
        ModelSettings(dout=self.dout, hidden=self.hidden)
        DecoderSettings(refine=self.refine)
        if self.epochs is not None:
            whole_number("epochs", self.epochs, 1)
        if self.lambda_koleo is not None:
            real_number("lambda_koleo", self.lambda_koleo)


def default_epochs(rows: int, width: int) -> int:
    """As many as fit a fixed budget; small sets stop before they are learnt by heart."""
    cost = (width + 512) / (128 + 512)
    return max(2, min(12, round(ANCHORS / (rows * cost))))


def _check_method(method: str, bits: int, din: int, settings: NetworkSettings) -> None:
    """Refuse what can be refused before the rows are read."""
    kind = SphereLattice if parse_method(method)[1] == SphereLattice.kind else Trellis
    check_length("bits", bits, 8, kind)
    if method == LINEAR:
        linear_width(din, bits, settings.dout)
        for name in ("lambda_koleo", "epochs", "hidden", "accelerator"):
            if getattr(settings, name) != getattr(NetworkSettings, name):
                raise CatalystError(
                    f"{LINEAR} trains no network, so it takes no {name}. Leave it out."
                )
    elif settings.dout is not None:
        kind.for_bits(settings.dout, bits)
    elif kind is Trellis:
        check_bits(Trellis.max_dim, bits)
    if variant_of(method) and not settings.decoder:
        raise CatalystError(f"{method} needs the decoder. Leave out decoder=False, or +rerank.")


def _sample_size(vectors: np.ndarray, max_rows: int) -> int:
    return min(len(vectors), max_rows, MAX_TRAINING_VALUES // vectors.shape[1])


def _training_rows(count: int) -> int:
    n_queries, n_base = held_out_sizes(count)
    return count - 2 * n_queries - n_base


def cells_for(vectors: np.ndarray) -> int:
    """A good `cells` for an index of all those rows, if `fit` has its default `max_rows`."""
    rows = _training_rows(_sample_size(vectors, MAX_ROWS))
    return min(default_cells(len(vectors)), rows // ENOUGH_ROWS_PER_CELL)


def _checked_cells(cells: Any, method: str, count: int) -> int:
    if parse_method(method)[1] != Trellis.kind:
        raise CatalystError(
            f"cells is for a trellis, and {method} cannot code residuals. Use "
            'method="catalyst+trellis", or call partition() after add().'
        )
    rows = _training_rows(count)
    if whole_number("cells", cells, 1) > (most := rows // LEAST_ROWS_PER_CELL):
        raise CatalystError(
            f"cells={cells} is too many for {rows} training rows. Use at most {most}, "
            "or train on more rows."
        )
    return int(cells)


def _trained_model(
    data: TrainingData, method: str, bits: int, cells: int | None, settings: NetworkSettings,
    seed: int,
) -> Model:  # fmt: skip
    """A catalyzer and, if it helps or the method names it, a decoder."""
    quantizer: FixedQuantizer
    if parse_method(method)[1] == Trellis.kind:
        quantizer = choose_trellis(data, bits, settings.dout, cells)
    else:
        quantizer = SphereLattice.for_bits(settings.dout or choose_dout(data, bits), bits)
    lambda_koleo = settings.lambda_koleo
    if lambda_koleo is None:  # the paper's best λ falls with the width about like this
        lambda_koleo = 0.02 * (24 / max(quantizer.dim, 12)) ** 2.5
    recipe = Recipe(
        model=ModelSettings(dout=settings.dout, hidden=settings.hidden),
        decoder=DecoderSettings(refine=settings.refine),
        loss=LossSettings(lambda_koleo=lambda_koleo),
        evaluation=EvaluationSettings(every_n_epochs=1, quantizers=[]),
        trainer={
            "max_epochs": settings.epochs or default_epochs(*data.rows.shape),
            "accelerator": settings.accelerator,
        },
    )
    if cells and isinstance(quantizer, Trellis):
        network, quantizer = train_through_cells(data, recipe, quantizer, cells, seed)
    else:
        network = train_catalyzer(data, recipe, quantizer, seed).network
    model = Model(network, quantizer, data.space, report={"lambda_koleo": lambda_koleo})
    if not settings.decoder:
        return model
    for draft in (True, False) if needs_draft(type(quantizer), recipe) else (False,):
        states = train(decoder_job(data, recipe, model, seed, draft=draft))
        model = decoder_result(data, recipe, model, states, draft)[0]
    return model if model.decoder_weight or variant_of(method) else replace(model, decoder=None)


def fit(
    vectors: Any,
    bits: int = 64,
    metric: str = "l2",
    *,
    method: str = METHODS[0],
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

    `metric` is "l2", "cosine" or "ip". `method` is "catalyst+lattice", "catalyst+trellis", which
    is far faster for one query, or "pca+trellis", which also fits in seconds and has no networks.
    With `cells`, a trellis method makes so many inverted lists and codes each row's residual from
    its cell's centre: faster searches and more recall. About 2 sqrt(n) suits n rows.

    `dout`, `lambda_koleo` and `epochs` are chosen from the bits and the data unless given.
    `decoder` adds the network that re-ranks results, and keeps it if it helps, or if the method
    ends in "+rerank". `refine` lets `add` look for the code that it decodes best: more recall,
    slower adding. Recall on held-out rows, beside Faiss PQ's, is in `index.report` and, if
    `verbose`, on stderr.
    """
    vectors = as_matrix(
        read_vectors(vectors) if isinstance(vectors, str | os.PathLike) else vectors, "vectors"
    )
    settings = NetworkSettings(dout, lambda_koleo, epochs, hidden, decoder, refine, accelerator)
    _check_method(one_of("method", method, METHODS), bits, vectors.shape[1], settings)
    bits, seed = int(bits), whole_number("seed", seed, 0, 2**32)
    held_out_sizes(len(vectors))  # refuses too few
    count = _sample_size(vectors, whole_number("max_rows", max_rows, MIN_ROWS))
    cells = None if cells is None else _checked_cells(cells, method, count)
    check_finite(vectors, "vectors")
    space = Space.around(vectors, metric)

    with verbosity(verbose):
        rows = as_floats(sample(vectors, count, seed), "vectors")
        rows = rows[np.random.default_rng(seed).permutation(len(rows))]
        # Two sets of queries: one chooses the settings, the other is only ever reported on.
        n_queries, n_base = held_out_sizes(len(rows))
        sizes = np.cumsum([n_queries, n_queries, n_base])
        val_queries, test_queries, held, train_rows = np.split(rows, sizes)
        data = TrainingData.mapped(space, train_rows, held, val_queries)
        if method == LINEAR:
            model: Model = fit_linear(data.rows, data.validation, space, bits, dout, cells)
        else:
            model = _trained_model(data, method, bits, cells, settings, seed)
        if method.startswith("catalyst+trellis"):  # a lattice model's file has no place for them
            model = with_shortcuts(model, data.validation)
        index = Index(model)
        index.add(held)
        results = compare(index, train_rows, held, test_queries, ["pq"], nprobe=cells)
        model.report = {
            "train_rows": len(train_rows),
            "held_out_base": len(held),
            "held_out_queries": len(test_queries),
            **model.report,
            "results": [
                {k: v for k, v in result.items() if not k.endswith("_s")} for result in results
            ],
        }
        note(
            f"On {len(test_queries)} held-out queries among {len(held)} held-out rows, at {math.ceil(bits / 8)} bytes"
            + (", with every cell probed:" if cells else ":")
        )
        for result in results:
            note(f"  {describe(result)}")
    return Index(model)
