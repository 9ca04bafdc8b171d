"""Training one network, as it was called earlier."""

from __future__ import annotations

from dataclasses import replace

from catalyst_lit.building import width
from catalyst_lit.building.catalyzer import catalyzer_job, catalyzer_result
from catalyst_lit.building.decoder import decoder_job, decoder_result
from catalyst_lit.building.recipe import Recipe
from catalyst_lit.building.run import TrainingResult
from catalyst_lit.building.storage import Storage
from catalyst_lit.quantizers.base import FixedQuantizer
from catalyst_lit.quantizers.sign import SignQuantizer
from catalyst_lit.search.model import Model
from catalyst_lit.training.job import Log
from catalyst_lit.training.train import train
from catalyst_lit.training.training_data import TrainingData

Bench, Trained = TrainingData, TrainingResult


def choose_dout(bench: TrainingData, bits: int) -> int:
    return width.choose_dout(bench, bits)


def train_catalyzer(
    bench: TrainingData, recipe: Recipe, target: FixedQuantizer | int, seed: int = 0,
    storage: Storage | None = None, log: Log | None = None,
) -> TrainingResult:  # fmt: skip
    """The best epoch's network for a quantizer or, given a number, for that many sign bits."""
    quantizer = target if isinstance(target, FixedQuantizer) else SignQuantizer(target, target)
    states = train(replace(catalyzer_job(bench, recipe, quantizer, seed, storage), log=log))
    return catalyzer_result(bench, recipe, quantizer, states)


def add_decoder(
    bench: TrainingData, recipe: Recipe, model: Model, seed: int = 0,
    storage: Storage | None = None, log: Log | None = None,
) -> tuple[Model, TrainingResult]:  # fmt: skip
    states = train(replace(decoder_job(bench, recipe, model, seed, storage), log=log))
    return decoder_result(bench, recipe, model, states)
