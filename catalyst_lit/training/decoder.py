"""Training the decoder, a network that maps a code's point back to its vector."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from catalyst_lit.model.catalyzer import Perceptron
from catalyst_lit.search.model import Model
from catalyst_lit.training.batches import ShuffledRows
from catalyst_lit.training.callbacks.guard import Guard
from catalyst_lit.training.callbacks.history import History
from catalyst_lit.training.job import Job
from catalyst_lit.training.keys import decoder_key
from catalyst_lit.training.module import STATISTICS_ROWS
from catalyst_lit.training.recipe import Recipe
from catalyst_lit.training.run import Run, TrainingResult
from catalyst_lit.training.scheduled import MEAN_OVER_EPOCH, ScheduledModule
from catalyst_lit.training.settings import OptimSettings
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import map_blocks, sample

OPTIM = OptimSettings(lr=0.008, weight_decay=0.02, batch_size=512)
DRAFT_EPOCHS = 0.5  # of a decoder's


class DecoderModule(ScheduledModule):
    """A DecoderModule trains `decoder` from quantized outputs back to standardised inputs, on squared error."""

    def __init__(self, decoder: Perceptron) -> None:
        super().__init__(OPTIM)
        self.decoder = decoder

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        points, targets = (rows.to(self.dtype) for rows in batch)
        loss = nn.functional.mse_loss(self.decoder(points), targets)
        self.log("train/loss", loss, prog_bar=True, **MEAN_OVER_EPOCH)
        self.log("train/lr", self.current_lr, **MEAN_OVER_EPOCH)
        return loss


class PairDataModule(ShuffledRows):
    """A data module of matching rows of `inputs` and `targets`."""

    def __init__(self, inputs: np.ndarray, targets: np.ndarray, batch_size: int, seed: int) -> None:
        super().__init__(len(inputs), batch_size, seed)
        self.inputs, self.targets = inputs, targets

    def gather(self, rows: np.ndarray, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        return torch.from_numpy(self.inputs[rows]), torch.from_numpy(self.targets[rows])


def train_decoder(
    name: str, model: Model, data: TrainingData, recipe: Recipe, run: Run, draft: bool
) -> TrainingResult:
    """Train or resume the decoder of `model`. A `draft` trains half as long."""
    settings = recipe.trainer_for(recipe.decoder.epochs_ratio * (DRAFT_EPOCHS if draft else 1))
    settings.pop("val_check_interval", None)  # it has no validation, and fewer batches
    label = "a draft of the decoder" if draft else "the decoder"
    job = Job(run, name, label, decoder_key(data, recipe, model), settings, replaceable=True)
    if job.id in run.made:
        return run.made[job.id]
    sizes = model.quantizer.dim, model.catalyzer.din, recipe.decoder.hidden, recipe.decoder.depth
    with job.started(recipe.seed):
        module = DecoderModule(Perceptron(*sizes, bfloat16=recipe.model.bfloat16))
        if not job.is_finished:
            datamodule = _pairs(module.decoder, model, data, recipe.seed)
            callbacks = [Guard(), History(label), *job.last_callbacks()]
            arguments: dict[str, Any] = {"logger": job.loggers} | job.trainer_arguments(callbacks)
            with job.fitting(trainer := pl.Trainer(**arguments, callbacks=callbacks)):
                trainer.fit(module, datamodule=datamodule, ckpt_path=job.resume_from)
        module.float().load_state_dict(job.state["state_dict"])
    history = job.state["callbacks"]["History"]
    run.made[job.id] = TrainingResult(
        module.decoder.freeze(), history["records"], history["seconds"]
    )
    return run.made[job.id]


def _pairs(decoder: Perceptron, model: Model, data: TrainingData, seed: int) -> PairDataModule:
    """Pair each row's point with the row, and start `decoder` as their least-squares map."""

    def points_of(rows: np.ndarray) -> np.ndarray:
        if model.refinement:  # by the draft
            return model.quantizer.reconstruct(model.encode(rows))
        return model.quantizer.quantize(model.embed(rows))

    points, targets = map_blocks(points_of, data.rows), model.standardized(data.rows)
    decoder.scale.fill_(1 / math.sqrt(model.quantizer.dim))
    linear = np.linalg.lstsq(sample(points, STATISTICS_ROWS), sample(targets, STATISTICS_ROWS))[0]
    decoder.start_linear(torch.tensor(linear.T) * decoder.scale)
    return PairDataModule(points, targets, min(OPTIM.batch_size, max(64, len(points) // 16)), seed)
