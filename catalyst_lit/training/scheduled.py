"""What the catalyzer's and the decoder's modules share, and the decoder's module."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from catalyst_lit.model.catalyzer import Perceptron
from catalyst_lit.training.optimizing import Schedule
from catalyst_lit.training.settings import OptimSettings

OptimizerFactory = Callable[[list[dict[str, Any]]], torch.optim.Optimizer]


class ScheduledModule(pl.LightningModule):
    """Schedules the learning rate, and logs each epoch's figures in one row."""

    def __init__(self, optim: OptimSettings, optimizer: OptimizerFactory | None = None) -> None:
        super().__init__()
        self.optim, self.make_optimizer = optim, optimizer
        self.record: dict[str, float] = {}  # callbacks add figures here for the epoch's row
        self.logged_already: set[str] = set()  # those of `record` that the row leaves out
        self.own_names: set[str] = set()  # of the figures that `log_figures` has logged
        self._given_lr = False
        self._sums: dict[str, Any] = {}
        self._steps = 0

    @property
    def lr(self) -> float:
        """The schedule's highest rate. Lightning's Tuner sets it."""
        return self.optim.lr

    @lr.setter
    def lr(self, rate: float) -> None:
        self.optim, self._given_lr = replace(self.optim, lr=float(rate)), True
        if "optim" in self.hparams:
            self.hparams["optim"] = self.hparams["optim"] | {"lr": self.lr}
        for schedule in self._schedules() if self._trainer else ():
            schedule.base_lrs = [self.lr] * len(schedule.base_lrs)

    def _schedules(self) -> list[Schedule]:
        schedulers = (config.scheduler for config in self.trainer.lr_scheduler_configs)
        return [each for each in schedulers if isinstance(each, Schedule)]

    def undecayed_parameters(self) -> list[nn.Parameter]:
        """Those that weight decay leaves alone."""
        return list(self.parameters(recurse=False))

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
        self.end_record()  # of a Tuner's trial
        for schedule in self._schedules():
            schedule.start()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        self._steps += 1
        self.tally(lr=self.trainer.optimizers[0].param_groups[0]["lr"])

    def tally(self, **figures: Tensor | float) -> None:
        """Log each figure's mean over the epoch, as train/NAME.

        It is cheaper than `self.log` on every step, which costs a tenth of a step on a CPU.
        """
        for name, value in figures.items():
            self._sums[name] = self._sums.get(name, 0) + (
                value.detach() if isinstance(value, Tensor) else value
            )

    def epoch_figures(self) -> dict[str, float]:
        """The means of this epoch's steps so far, and what callbacks have added."""
        means = {f"train/{name}": float(total) / self._steps for name, total in self._sums.items()}
        return means | self.record

    def end_record(self) -> dict[str, float]:
        """The epoch's number and figures. The next epoch's start from nothing."""
        record = {"epoch": self.current_epoch, **self.epoch_figures()}
        self.record, self._sums, self._steps = {}, {}, 0
        return record

    def on_train_epoch_end(self) -> None:
        left_out, self.logged_already = {"epoch", *self.logged_already}, set()
        self.log_figures({k: v for k, v in self.end_record().items() if k not in left_out})

    def log_figures(self, figures: Mapping[str, float], logger: bool = True) -> None:
        """`self.log` for each, in float64, so that a logged recall is exactly the one reported."""
        dtype = torch.float32 if self.device.type == "mps" else torch.float64
        for name, value in figures.items():
            self.own_names.add(name)
            self.log(
                name,
                torch.tensor(value / self.trainer.world_size, dtype=dtype, device=self.device),
                prog_bar=name in ("train/loss", "val/recall@10"),
                logger=None if logger else False,  # True would warn if there is no logger
                reduce_fx="sum",  # not every backend can average over ranks
                sync_dist=True,
                batch_size=1,
            )


class DecoderModule(ScheduledModule):
    """Trains `decoder` from quantized outputs back to standardised inputs, on squared error."""

    def __init__(self, decoder: Perceptron, optim: OptimSettings) -> None:
        super().__init__(optim)
        self.decoder = decoder

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        points, targets = (rows.to(self.dtype) for rows in batch)
        loss = nn.functional.mse_loss(self.decoder(points), targets)
        self.tally(loss=loss)
        return loss
