"""Validation recall during training, and the best weights by it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytorch_lightning as pl

from catalyst_lit.evaluation.recall import Task, recalls
from catalyst_lit.evaluation.uniformity import neighbour_distances, overlap
from catalyst_lit.quantizers.base import Quantizer
from catalyst_lit.vectors.arrays import map_blocks

CHOSEN_BY = "recall@10"
TRAINING_ROWS = 4096  # for the quantizers that learn; enough to follow a trend


class ValidateRecall(pl.Callback):
    """Records recall for each of `quantizers`; the first one decides which epoch is kept."""

    def __init__(
        self,
        task: Task,
        train: np.ndarray,
        quantizers: dict[str, Quantizer],
        every_n_epochs: int = 1,
    ) -> None:
        self.task, self.quantizers, self.every_n_epochs = task, quantizers, every_n_epochs
        self.train = train[:: max(1, len(train) // TRAINING_ROWS)]
        self.best: dict[str, Any] = {}

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        done = trainer.current_epoch + 1
        last = (
            done == trainer.max_epochs
            or trainer.should_stop
            or trainer.global_step == trainer.max_steps
        )
        if not trainer.is_global_zero or not (last or done % self.every_n_epochs == 0):
            return
        base, train = map_blocks(pl_module.embed, self.task.base), pl_module.embed(self.train)
        queries = pl_module.embed(self.task.queries)
        figures: dict[str, float] = {}
        for name, quantizer in self.quantizers.items():
            quantizer.train(train)
            found = quantizer.search(map_blocks(quantizer.encode, base), queries, 100)[1]
            figures |= {
                f"val/{name}/{key}": value for key, value in recalls(found, self.task.truth).items()
            }
        figures["val/overlap"] = overlap(*neighbour_distances(queries, base))
        pl_module.record |= figures
        recall = figures[f"val/{next(iter(self.quantizers))}/{CHOSEN_BY}"]
        if recall >= self.best.get("recall", 0):
            weights = {
                k: v.detach().cpu().clone() for k, v in pl_module.catalyzer.state_dict().items()
            }
            self.best = {"recall": recall, "epoch": trainer.current_epoch, "weights": weights}

    def state_dict(self) -> dict[str, Any]:
        return self.best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict
