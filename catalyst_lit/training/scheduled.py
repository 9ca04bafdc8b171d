"""The optimiser of our Lightning modules, with a learning rate that follows the Trainer's length."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Timer
from torch import nn

from catalyst_lit.training.process_state import end_gloo_at_exit
from catalyst_lit.training.settings import OptimSettings

MEAN_OVER_EPOCH: dict[str, Any] = {
    "on_step": False,
    "on_epoch": True,
    "sync_dist": True,
    "batch_size": 1,
}
OptimizerFactory = Callable[[list[dict[str, Any]]], torch.optim.Optimizer]


class Schedule(torch.optim.lr_scheduler.LRScheduler):
    """A Schedule reads its position from `trainer` at each step, so it has no state to save.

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
        """Restore nothing, since `start` does the work."""


class ScheduledModule(pl.LightningModule):
    """The base of the catalyzer's and the decoder's modules. It configures their optimiser."""

    def __init__(self, optim: OptimSettings, optimizer: OptimizerFactory | None = None) -> None:
        super().__init__()
        self.optim, self.make_optimizer = optim, optimizer
        self._given_lr = False

    @property
    def lr(self) -> float:
        """Return the schedule's highest rate. Lightning's Tuner sets it."""
        return self.optim.lr

    @lr.setter
    def lr(self, rate: float) -> None:
        self.optim, self._given_lr = replace(self.optim, lr=float(rate)), True
        if "optim" in self.hparams:
            self.hparams["optim"] = self.hparams["optim"] | {"lr": self.lr}
        for schedule in self._schedules() if self._trainer else ():
            schedule.base_lrs = [self.lr] * len(schedule.base_lrs)

    @property
    def current_lr(self) -> float:
        return self.trainer.optimizers[0].param_groups[0]["lr"]

    def _schedules(self) -> list[Schedule]:
        schedulers = (config.scheduler for config in self.trainer.lr_scheduler_configs)
        return [each for each in schedulers if isinstance(each, Schedule)]

    def undecayed_parameters(self) -> list[nn.Parameter]:
        """Return the parameters that weight decay leaves alone."""
        return list(self.parameters(recurse=False))

    def setup(self, stage: str) -> None:
        if self.trainer.world_size > 1:
            end_gloo_at_exit()

    def configure_optimizers(self) -> Any:
        undecayed = self.undecayed_parameters()
        layers = [p for p in self.parameters() if not any(p is q for q in undecayed)]
        groups: list[dict[str, Any]] = [
            {"params": layers},
            {"params": undecayed, "weight_decay": 0.0},
        ]
        if self.make_optimizer:
            optimizer = self.make_optimizer([group for group in groups if group["params"]])
            for group in optimizer.param_groups if self._given_lr else ():
                group["lr"] = self.lr
        else:
            # Lightning cannot clip gradients for a fused optimiser under mixed precision.
            fused = self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
            optimizer = self.optim.optimizer(groups, fused)
        schedule = Schedule(optimizer, self.optim, self.trainer)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        for schedule in self._schedules():
            schedule.start()
