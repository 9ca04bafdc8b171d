"""fit: from a user's vectors to a trained, empty Index."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

from catalyst_lit.console import note, verbosity
from catalyst_lit.errors import real_number, whole_number
from catalyst_lit.evaluation.comparison import compare, describe
from catalyst_lit.experiments.catalyzer_job import train_catalyzer
from catalyst_lit.experiments.decoder_job import decoder_job, decoder_result
from catalyst_lit.experiments.recipe import (
    DecoderSettings,
    EvaluationSettings,
    ModelSettings,
    Recipe,
)
from catalyst_lit.experiments.width import choose_dout
from catalyst_lit.model.rank_losses import LossSettings
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.lattice import SphereLattice
from catalyst_lit.quantizers.lattice.counting import MAX_BITS
from catalyst_lit.search.index import Index
from catalyst_lit.search.model import Model
from catalyst_lit.training.train import train
from catalyst_lit.training.training_data import MIN_ROWS, TrainingData, held_out_sizes
from catalyst_lit.vectors.arrays import as_floats, as_matrix, check_finite, sample
from catalyst_lit.vectors.reading import read_vectors

MAX_TRAINING_VALUES = 80_000_000
ANCHORS = 700_000  # seen in a default run at width 128: some minutes on two cores


def default_epochs(rows: int, width: int) -> int:
    """As many as fit a fixed budget; small sets stop before they are learnt by heart."""
    cost = (width + 512) / (128 + 512)
    return max(2, min(12, round(ANCHORS / (rows * cost))))


def fit(
    vectors: Any,
    bits: int = 64,
    metric: str = "l2",
    *,
    dout: int | None = None,
    lambda_koleo: float | None = None,
    epochs: int | None = None,
    hidden: int = 512,
    decoder: bool = True,
    refine: bool = True,
    max_rows: int = 200_000,
    accelerator: str = "auto",
    seed: int = 0,
    verbose: bool = True,
) -> Index:
    """Train on (a sample of `max_rows` of) `vectors`, an array or a file, and return an empty index.

    `metric` is "l2", "cosine" or "ip". `dout`, `lambda_koleo` and `epochs` are chosen from the bits
    and the data unless given. `decoder` adds the network that re-ranks results, and `refine` lets
    `add` look for the code that it decodes best: more recall, slower adding. Recall on held-out
    rows, beside Faiss PQ's, is in `index.report` and, if `verbose`, on stderr.
    """
    vectors = as_matrix(
        read_vectors(vectors) if isinstance(vectors, str | os.PathLike) else vectors, "vectors"
    )
    bits, seed = whole_number("bits", bits, 8, MAX_BITS), whole_number("seed", seed, 0, 2**32)
    held_out_sizes(len(vectors))  # refuses too few
    count = min(
        whole_number("max_rows", max_rows, MIN_ROWS), MAX_TRAINING_VALUES // vectors.shape[1]
    )
    model_settings = ModelSettings(dout=dout, hidden=hidden)
    decoder_settings = DecoderSettings(refine=refine)
    lattice = None if dout is None else SphereLattice.for_bits(dout, bits)
    if epochs is not None:
        whole_number("epochs", epochs, 1)
    if lambda_koleo is not None:
        real_number("lambda_koleo", lambda_koleo)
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
        lattice = lattice or SphereLattice.for_bits(choose_dout(data, bits), bits)
        recipe = Recipe(
            model=model_settings,
            decoder=decoder_settings,
            # The paper's best λ falls with the width about like this.
            loss=LossSettings(
                lambda_koleo=0.02 * (24 / max(lattice.dim, 12)) ** 2.5
                if lambda_koleo is None
                else lambda_koleo
            ),
            evaluation=EvaluationSettings(every_n_epochs=1, quantizers=["lattice"]),
            trainer={
                "max_epochs": epochs or default_epochs(*train_rows.shape),
                "accelerator": accelerator,
            },
        )
        model = Model(train_catalyzer(data, recipe, lattice, seed).network, lattice, space)
        if decoder:
            states = train(decoder_job(data, recipe, model, seed))
            model = decoder_result(data, recipe, model, states)[0]
            if model.decoder_weight == 0:  # it does not help on this data
                model = replace(model, decoder=None)
        index = Index(model)
        index.add(held)
        results = compare(index, train_rows, held, test_queries, ["pq"])
        model.report = {
            "train_rows": len(train_rows),
            "held_out_base": len(held),
            "held_out_queries": len(test_queries),
            "lambda_koleo": recipe.loss.lambda_koleo,
            "results": [
                {k: v for k, v in result.items() if not k.endswith("_s")} for result in results
            ],
        }
        note(
            f"On {len(test_queries)} held-out queries among {len(held)} held-out rows, at {math.ceil(bits / 8)} bytes:"
        )
        for result in results:
            note(f"  {describe(result)}")
    return Index(model)
