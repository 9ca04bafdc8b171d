"""A learning rate that follows the Trainer's length."""

from __future__ import annotations

import math
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Timer

from catalyst_lit.training.settings import OptimSettings


class Schedule(torch.optim.lr_scheduler.LRScheduler):
    """Reads its position from `trainer` at each step, so it has no state to save.

    The run's length is the Trainer's own estimate of its steps. Where only `max_time` ends the
    run, the position comes from the clock.
    """

    def __init__(
        self, optimizer: torch.optim.Optimizer, settings: OptimSettings, trainer: pl.Trainer
    ) -> None:
        self.settings, self.trainer = settings, trainer
        self.steps_in_all: float | None = None  # known once training starts
        super().__init__(optimizer)

    def start(self) -> None:
        """Take the Trainer's length and position, which resuming may have changed."""
        self.steps_in_all = self.trainer.estimated_stepping_batches
        for group, rate in zip(self.optimizer.param_groups, self.get_lr(), strict=True):
            group["lr"] = rate

    def get_lr(self) -> list[Any]:
        trainer, factor = self.trainer, 1.0
        if self.steps_in_all is not None:
            per_epoch = math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches)
            factor = self.settings.factor(trainer.global_step / per_epoch, self._done())
        return [rate * factor for rate in self.base_lrs]

    def _done(self) -> float | None:
        if self.steps_in_all and math.isfinite(self.steps_in_all):
            return self.trainer.global_step / self.steps_in_all
        for timer in self.trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(timer, Timer) and (left := timer.time_remaining()) is not None:
                spent = timer.time_elapsed()
                return self.trainer.strategy.broadcast(spent / max(spent + left, 1e-9))
        return None

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """`start` does the work."""
