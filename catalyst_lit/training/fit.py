"""Training a catalyzer: the data module, the module, the callbacks, the loggers and Trainer.fit."""

from __future__ import annotations

import contextlib
import copy
from typing import Any, NamedTuple

import pytorch_lightning as pl
from torch import nn

from catalyst_lit.errors import CatalystError
from catalyst_lit.model.catalyzer import Catalyzer
from catalyst_lit.model.freezing import NotFreezable, Unfrozen, freeze
from catalyst_lit.model.frozen import differ_by_rounding
from catalyst_lit.quantizers.base import FixedQuantizer, Quantizer, is_learned, kinds
from catalyst_lit.quantizers.faiss_codecs import CENTROIDS, OPQ
from catalyst_lit.quantizers.learned import served_copy
from catalyst_lit.quantizers.sign import SignQuantizer
from catalyst_lit.search.cells import trained_through
from catalyst_lit.search.model import Model
from catalyst_lit.training.callbacks.cells import FollowCells
from catalyst_lit.training.callbacks.evaluation import ValidateRecall
from catalyst_lit.training.callbacks.guard import Guard
from catalyst_lit.training.callbacks.history import History
from catalyst_lit.training.callbacks.negatives import MineNegatives
from catalyst_lit.training.datamodule import NeighbourDataModule
from catalyst_lit.training.job import Job
from catalyst_lit.training.keys import catalyzer_key
from catalyst_lit.training.module import STATISTICS_ROWS, CatalyzerModule
from catalyst_lit.training.pairs import LabelledDataModule
from catalyst_lit.training.recipe import Recipe
from catalyst_lit.training.run import Run, TrainingResult
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import sample


class CatalyzerSetup(NamedTuple):
    """A CatalyzerSetup says which catalyzer to train. `building.networks.setup_for` makes it from a Spec."""

    name: str  # of its checkpoint's folder, and in front of its metrics
    recipe: Recipe
    quantizer: Any  # the FixedQuantizer that it is trained for
    cells: int | None = None  # it is trained through so many centroids and the quantizer's steps
    is_trial: bool = False  # it never counts as the run's first network


def train_catalyzer(setup: CatalyzerSetup, data: TrainingData, run: Run) -> TrainingResult:
    """Train or resume a catalyzer, unless `run` has it already, and return its best epoch."""
    name, recipe, quantizer, cells, is_trial = setup
    key, label = catalyzer_key(data, recipe, quantizer, cells), f"the catalyzer for {quantizer}"
    job = Job(run, name, label, key, recipe.trainer, may_be_first=not is_trial)
    if job.id in run.made:
        return run.made[job.id]

    with job.started(recipe.seed):
        if not job.is_finished:
            quantizer = copy.deepcopy(quantizer) if is_learned(quantizer) else quantizer
            batches = LabelledDataModule if data.pairs else NeighbourDataModule
            datamodule = batches(data, mining=recipe.mining, seed=recipe.seed)
            module = CatalyzerModule(
                _new_network(data, setup),
                loss=recipe.rank_loss() if recipe.rank_loss else recipe.loss,
                optim=recipe.optim,
                quantizer=quantizer,
                lambda_koleo=recipe.loss.lambda_koleo,
                end_to_end=recipe.loss.end_to_end,
                regularizer=recipe.regularizer() if recipe.regularizer else None,
                optimizer=recipe.optimizer,
                standardize=recipe.model.standardize,
            )
            validated = {} if cells else _validated_quantizers(recipe, quantizer, len(data.rows))
            validate = ValidateRecall(quantizers=validated)
            # Guard is first and the checkpoint last, so that a bad epoch is never saved.
            callbacks = [Guard(), MineNegatives()]
            if cells:
                followed = trained_through(cells, len(data.rows))
                callbacks.append(FollowCells(quantizer.steps, followed))
            callbacks += [validate, *job.users_callbacks({quantizer.kind, *validated})]
            callbacks += [History(label, validate), *job.last_callbacks()]

            every = (
                1 if "val_check_interval" in recipe.trainer else recipe.evaluation.every_n_epochs
            )
            arguments: dict[str, Any] = {"logger": job.loggers, "check_val_every_n_epoch": every}
            trainer = pl.Trainer(
                **arguments | job.trainer_arguments(callbacks), callbacks=callbacks
            )
            with job.fitting(trainer):
                trainer.fit(module, datamodule=datamodule, ckpt_path=job.resume_from)
        run.made[job.id] = _best_epoch(job, setup, data)
    return run.made[job.id]


def _new_network(data: TrainingData, setup: CatalyzerSetup) -> nn.Module:
    din, dout, model = data.rows.shape[1], setup.quantizer.dim, setup.recipe.model
    if setup.recipe.network is None:
        return Catalyzer(din, dout, model.hidden, model.depth, model.skip, model.bfloat16)
    network = setup.recipe.network(din=din, dout=dout)
    if not isinstance(network, nn.Module):
        raise CatalystError("model._target_ must build a torch.nn.Module. Check what it names.")
    return network


def _validated_quantizers(recipe: Recipe, own: FixedQuantizer, rows: int) -> dict[str, Quantizer]:
    """Return the quantizer that the network is for, and then the others whose recall is logged."""
    if isinstance(own, SignQuantizer):
        return {own.kind: own}
    dout, bits = own.dim, recipe.evaluation.bits
    quantizers: dict[str, Quantizer] = {own.kind: own.for_bits(dout, bits) if bits else own}
    for name in recipe.evaluation.quantizers:
        if name == "opq" and rows >= CENTROIDS:
            quantizers[name] = OPQ(dout, bits or own.bits, rounds=3, iterations=6, start="random")
        elif name not in ("opq", own.kind) and not is_learned(kinds()[name]):
            length = dout if name == SignQuantizer.kind else bits or own.bits
            with contextlib.suppress(CatalystError):  # there is none of this dimension and length
                quantizers[name] = kinds()[name].for_bits(dout, length)
    return quantizers


def _best_epoch(job: Job, setup: CatalyzerSetup, data: TrainingData) -> TrainingResult:
    """Freeze the weights of the best epoch. A network that cannot be frozen stays in torch."""
    best, history = (job.state["callbacks"][name] for name in ("ValidateRecall", "History"))
    (catalyzer := _new_network(data, setup)).load_state_dict(best["weights"])
    try:
        network = freeze(catalyzer)
    except NotFreezable as reason:
        network = Unfrozen(catalyzer, sample(data.rows, STATISTICS_ROWS), str(reason))
    # torch's square root rounds differently from CPU to CPU, so freezing a checkpoint again can
    # change the weights' last bits. The decoder's key holds every bit, so the saved weights stay.
    if (path := job.run.model_file) and path.is_file():
        with contextlib.suppress(CatalystError):  # a damaged model is written again
            saved = Model.load(path).catalyzer
            network = saved if differ_by_rounding(network, saved) else network
    records, seconds, quantizer = history["records"], history["seconds"], setup.quantizer
    learned = served_copy(quantizer, best["quantizer"]) if is_learned(quantizer) else None
    return TrainingResult(
        network, records, seconds, best["epoch"], best["recall"], best["figures"], learned
    )
