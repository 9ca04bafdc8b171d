"""The job that trains a model's decoder, and the choice of how the model uses it."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from catalyst_lit.building.choosing import shortlists
from catalyst_lit.building.recipe import Recipe
from catalyst_lit.building.run import TrainingResult
from catalyst_lit.building.storage import Storage, digest, quantizer_key, stored
from catalyst_lit.evaluation.recall import RetrievalSet, tuning_score
from catalyst_lit.model.catalyzer import Perceptron
from catalyst_lit.quantizers.base import FixedQuantizer
from catalyst_lit.search.model import Model
from catalyst_lit.training.batches import PairDataModule
from catalyst_lit.training.callbacks.guard import Guard
from catalyst_lit.training.job import Job, Parts, States
from catalyst_lit.training.module import STATISTICS_ROWS
from catalyst_lit.training.scheduled import DecoderModule
from catalyst_lit.training.settings import OptimSettings
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import map_blocks, sample

DECODER_WEIGHTS = (0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
REFINEMENTS = (0.0, 0.5, 1.0)
DECODER_OPTIM = OptimSettings(lr=0.008, weight_decay=0.02, batch_size=512)
DRAFT_EPOCHS = 0.5  # of a decoder's


def needs_draft(kind: type[FixedQuantizer], recipe: Recipe) -> bool:
    """Whether a first decoder is trained only to refine the codes that the final one learns from."""
    return recipe.decoder.refine and kind.decoder_learns_refined


def _new_decoder(model: Model, recipe: Recipe) -> Perceptron:
    sizes = model.quantizer.dim, model.catalyzer.din, recipe.decoder.hidden, recipe.decoder.depth
    return Perceptron(*sizes, bfloat16=recipe.model.bfloat16)


def _decoder_parts(data: TrainingData, recipe: Recipe, model: Model, seed: int) -> Parts:
    def points_of(rows: np.ndarray) -> np.ndarray:
        if model.refinement:  # by the draft
            return model.quantizer.reconstruct(model.encode(rows))
        return model.quantizer.quantize(model.embed(rows))

    points = map_blocks(points_of, data.rows)
    targets = model.standardized(data.rows)
    decoder = _new_decoder(model, recipe)
    decoder.scale.fill_(1 / math.sqrt(model.quantizer.dim))
    linear = np.linalg.lstsq(sample(points, STATISTICS_ROWS), sample(targets, STATISTICS_ROWS))[0]
    decoder.start_linear(torch.tensor(linear.T) * decoder.scale)
    batch_size = min(DECODER_OPTIM.batch_size, max(64, len(points) // 16))
    return Parts(
        DecoderModule(decoder, DECODER_OPTIM),
        PairDataModule(points, targets, batch_size, seed),
        [Guard()],
    )


def decoder_job(
    data: TrainingData, recipe: Recipe, model: Model, seed: int = 0, storage: Storage | None = None,
    draft: bool = False,
) -> Job:  # fmt: skip
    """Its key holds the catalyzer's weights, so a catalyzer that trains on gets a new decoder."""
    trainer = recipe.trainer_for(recipe.decoder.epochs_ratio * (DRAFT_EPOCHS if draft else 1))
    trainer.pop("val_check_interval", None)  # it has no validation, and fewer batches
    sizes, quantizer = (recipe.decoder.hidden, recipe.decoder.depth), quantizer_key(model.quantizer)
    drafts = [model.decoder.fingerprint()] if model.decoder and model.refinement else []
    key = digest(data.fingerprint, seed, model.catalyzer.fingerprint(), quantizer, sizes, *drafts)
    build = functools.partial(_decoder_parts, data, replace(recipe, quantizer=None), model, seed)
    name = "a draft of the decoder" if draft else "the decoder"
    return stored(Job(name, build, trainer, seed, key, replaceable=True), storage)


def decoder_result(
    data: TrainingData, recipe: Recipe, model: Model, states: States, draft: bool = False
) -> tuple[Model, TrainingResult]:
    """`model` with the decoder, used as validation prefers."""
    with torch.random.fork_rng(devices=[]):
        decoder = _new_decoder(model, recipe)
    decoder.load_state_dict(
        {k.removeprefix("decoder."): v for k, v in states["state_dict"].items()}
    )
    network, history = decoder.freeze(), states["callbacks"]["History"]
    if draft:
        model = replace(model, decoder=network, refinement=1.0)
        return model, TrainingResult(network, history["records"], history["seconds"])
    reaches = REFINEMENTS if recipe.decoder.refine else (0.0,)
    start = time.perf_counter()
    model = _tuned(replace(model, decoder=network), data.validation, reaches)
    seconds = history["seconds"] + time.perf_counter() - start
    return model, TrainingResult(network, history["records"], seconds)


def _tuned(model: Model, task: RetrievalSet, reaches: Sequence[float]) -> Model:
    """`model` with the refinement and the decoder's weight that find the most neighbours."""
    scored = []
    for reach in reaches:
        refining = replace(model, refinement=reach)
        codes = map_blocks(refining.encode, task.base)
        *distances, ids = shortlists(refining, codes, task.queries)
        for weight in DECODER_WEIGHTS if reach else (0.0, *DECODER_WEIGHTS):
            trial = replace(refining, decoder_weight=weight)
            order = trial.blend(*distances).argsort(axis=1, kind="stable")
            scored.append((tuning_score(np.take_along_axis(ids, order, axis=1), task.truth), trial))
    return max(scored, key=lambda pair: pair[0])[1]
