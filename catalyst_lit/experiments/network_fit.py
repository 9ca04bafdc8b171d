"""Fitting the methods that have a catalyzer. Of all that `fit` may do, only this needs torch."""

from __future__ import annotations

from dataclasses import replace

from catalyst_lit.experiments.catalyzer_job import train_catalyzer
from catalyst_lit.experiments.decoder_job import decoder_job, decoder_result, needs_draft
from catalyst_lit.experiments.fit_settings import CATALYZER, RERANK, NetworkSettings, default_epochs
from catalyst_lit.experiments.recipe import (
    DecoderSettings,
    EvaluationSettings,
    ModelSettings,
    Recipe,
)
from catalyst_lit.experiments.residual_fit import train_through_cells
from catalyst_lit.experiments.shortcuts import with_shortcuts
from catalyst_lit.experiments.width import choose_dout, choose_trellis
from catalyst_lit.model.rank_losses import LossSettings
from catalyst_lit.quantizers.base import FixedQuantizer
from catalyst_lit.quantizers.lattice import SphereLattice
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.search.model import Model
from catalyst_lit.training.train import train
from catalyst_lit.training.training_data import TrainingData


def fit_networks(
    data: TrainingData, method: str, bits: int, cells: int | None, settings: NetworkSettings,
    seed: int,
) -> Model:  # fmt: skip
    """A catalyzer and, if it helps or the method names it, a decoder."""
    quantizer: FixedQuantizer
    if method.startswith(CATALYZER):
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
    if settings.decoder:
        for draft in (True, False) if needs_draft(type(quantizer), recipe) else (False,):
            states = train(decoder_job(data, recipe, model, seed, draft=draft))
            model = decoder_result(data, recipe, model, states, draft)[0]
        if not (model.decoder_weight or method.endswith(RERANK)):
            model = replace(model, decoder=None)
    # A lattice model's file has no place for shortcuts.
    return with_shortcuts(model, data.validation) if method.startswith(CATALYZER) else model
