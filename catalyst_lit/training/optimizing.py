"""The optimiser's settings, and a learning rate that follows the Trainer's length."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Timer

from catalyst_lit.errors import CatalystError, one_of, real_number, whole_number

FIRST_FACTOR = 0.01  # of the learning rate, at the start of the warm-up


@dataclass(frozen=True)
class OptimSettings:
    """Plain checked values. conf/optim/adamw.yaml explains them."""

    name: str = "adamw"
    lr: float = 0.003
    momentum: float = 0.9
    weight_decay: float = 0.05
    batch_size: int = 96
    warmup: float = 0.05
    steps: list[list[float]] | None = None

    def __post_init__(self) -> None:
        one_of("optim.name", self.name, ("adamw", "sgd"))
        real_number("optim.lr", self.lr, 0, 1e30)
        real_number("optim.momentum", self.momentum, 0, 0.9999)
        real_number("optim.weight_decay", self.weight_decay)
        real_number("optim.warmup", self.warmup, 0, 0.99)
        whole_number("optim.batch_size", self.batch_size, 2)
        for step in self.steps if isinstance(self.steps, list) else filter(None, [self.steps]):
            if not isinstance(step, list) or len(step) != 2:
                raise CatalystError(
                    "optim.steps must be [epoch, factor] pairs, such as [[80,0.5]]."
                )
            for value in step:
                real_number("optim.steps", value)

    def optimizer(self, groups: list[dict[str, Any]], fused: bool) -> torch.optim.Optimizer:
        if self.name == "sgd":
            return torch.optim.SGD(groups, self.lr, self.momentum, weight_decay=self.weight_decay)
        return torch.optim.AdamW(
            groups, self.lr, (self.momentum, 0.999), weight_decay=self.weight_decay, fused=fused
        )

    def factor(self, epoch: float, done: float | None) -> float:
        """The share of `lr` after `epoch` epochs, which are the share `done` of the run.

        A run without an end has no such share. It warms up within its first epoch and stays there.
        """
        if self.steps is not None:
            return max(((e, f) for e, f in self.steps if e <= epoch), default=(0, 1))[1]
        position = epoch if done is None else done
        rising = FIRST_FACTOR + position / self.warmup if self.warmup else 1
        falling = 1 if done is None else (1 - done) / (1 - self.warmup)
        return max(0, min(rising, falling, 1))

    def rate(self, epoch: float, epochs: float) -> float:
        """The learning rate `epoch` epochs into a run; a fraction counts."""
        return self.lr * self.factor(epoch, epoch / epochs)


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
