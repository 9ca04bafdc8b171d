"""The job that trains one catalyzer from data and a recipe, and what comes out of it."""

from __future__ import annotations

import contextlib
import functools
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from catalyst_lit.building.recipe import Recipe
from catalyst_lit.building.run import TrainingResult
from catalyst_lit.building.storage import Storage, digest, keyed, quantizer_key, stored
from catalyst_lit.errors import CatalystError
from catalyst_lit.model.catalyzer import Catalyzer
from catalyst_lit.model.freezing import NotFreezable, Unfrozen, freeze
from catalyst_lit.quantizers.base import FixedQuantizer, Quantizer, kinds
from catalyst_lit.quantizers.faiss_codecs import CENTROIDS, OPQ
from catalyst_lit.quantizers.sign import SignQuantizer
from catalyst_lit.search.cells import trained_through
from catalyst_lit.training.callbacks.cells import FollowCells
from catalyst_lit.training.callbacks.evaluation import ValidateRecall
from catalyst_lit.training.callbacks.guard import Guard
from catalyst_lit.training.callbacks.negatives import MineNegatives
from catalyst_lit.training.datamodule import NeighbourDataModule
from catalyst_lit.training.job import Job, Parts, States
from catalyst_lit.training.module import STATISTICS_ROWS, CatalyzerModule
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import sample


def _new_network(din: int, dout: int, recipe: Recipe) -> nn.Module:
    if recipe.network is None:
        model = recipe.model
        return Catalyzer(din, dout, model.hidden, model.depth, model.skip, model.bfloat16)
    network = recipe.network(din=din, dout=dout)
    if not isinstance(network, nn.Module):
        raise CatalystError("model._target_ must build a torch.nn.Module. Check what it names.")
    return network


def _validated_by(recipe: Recipe, own: FixedQuantizer, rows: int) -> dict[str, Quantizer]:
    """The quantizer that the network is for, then the others that are logged."""
    if isinstance(own, SignQuantizer):
        return {own.kind: own}
    dout, bits = own.dim, recipe.evaluation.bits
    quantizers: dict[str, Quantizer] = {own.kind: own.for_bits(dout, bits) if bits else own}
    for name in recipe.evaluation.quantizers:
        if name == "opq" and rows >= CENTROIDS:
            quantizers[name] = OPQ(dout, bits or own.bits, rounds=3, iterations=6, start="random")
        elif name not in ("opq", own.kind):
            length = dout if name == SignQuantizer.kind else bits or own.bits
            with contextlib.suppress(CatalystError):  # there is none of this width and length
                quantizers[name] = kinds()[name].for_bits(dout, length)
    return quantizers


def catalyzer_parts(
    data: TrainingData, recipe: Recipe, quantizer: Any, seed: int, cells: int | None = None
) -> Parts:
    """With `cells`, it is trained through so many centres and a trellis of the quantizer's steps."""
    module = CatalyzerModule(
        _new_network(data.rows.shape[1], quantizer.dim, recipe),
        recipe.rank_loss() if recipe.rank_loss else recipe.loss,
        recipe.optim,
        quantizer,
        lambda_koleo=recipe.loss.lambda_koleo,
        end_to_end=recipe.loss.end_to_end,
        optimizer=recipe.optimizer,
        standardize=recipe.model.standardize,
    )
    validating = (
        [FollowCells(quantizer.steps, trained_through(cells, len(data.rows))), ValidateRecall()]
        if cells
        else [ValidateRecall(quantizers=_validated_by(recipe, quantizer, len(data.rows)))]
    )
    rows = NeighbourDataModule(data, mining=recipe.mining, seed=seed)
    return Parts(module, rows, [Guard(), MineNegatives(), *validating])


def catalyzer_job(
    data: TrainingData,
    recipe: Recipe,
    quantizer: FixedQuantizer,
    seed: int = 0,
    storage: Storage | None = None,
    cells: int | None = None,
) -> Job:
    # A quantizer's settings shape the network only through the loss, or the choice of the epoch.
    shaping = quantizer_key(quantizer, recipe.loss.end_to_end or not recipe.evaluation.bits)
    groups = replace(recipe.model, dout=quantizer.dim), recipe.loss, recipe.mining, recipe.optim
    added = filter(None, (recipe.network, recipe.rank_loss, recipe.optimizer, cells))
    key = digest(
        data.fingerprint, seed, shaping, recipe.evaluation.bits, *map(keyed, groups), *added
    )
    build = functools.partial(
        catalyzer_parts, data, replace(recipe, quantizer=None), quantizer, seed, cells
    )
    job = stored(Job(f"the catalyzer for {quantizer}", build, recipe.trainer, seed, key), storage)
    # Added after the folder is named, as that name is a hash of the Trainer's arguments.
    every = 1 if "val_check_interval" in recipe.trainer else recipe.evaluation.every_n_epochs
    return replace(job, trainer={"check_val_every_n_epoch": every} | job.trainer)


def catalyzer_result(
    data: TrainingData, recipe: Recipe, quantizer: FixedQuantizer, states: States
) -> TrainingResult:
    """The best epoch's network. One that cannot be frozen stays in torch."""
    best, history = states["callbacks"]["ValidateRecall"], states["callbacks"]["History"]
    with torch.random.fork_rng(devices=[]):
        catalyzer = _new_network(data.rows.shape[1], quantizer.dim, recipe)
    catalyzer.load_state_dict(best["weights"])
    try:
        network = freeze(catalyzer)
    except NotFreezable as reason:
        network = Unfrozen(catalyzer, sample(data.rows, STATISTICS_ROWS), str(reason))
    figures = best.get("figures") or {  # version 1 of checkpoints has them only in the history
        name: value
        for record in history["records"]
        for name, value in record.items()
        if record["epoch"] == best["epoch"] and name.startswith("val/")
    }
    return TrainingResult(
        network, history["records"], history["seconds"], best["epoch"], best["recall"], figures
    )
