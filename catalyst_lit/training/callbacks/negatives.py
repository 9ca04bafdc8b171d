"""Mining negatives in output space, every epoch."""

from __future__ import annotations

from typing import Any

import pytorch_lightning as pl
import torch

from catalyst_lit.training.datamodule import NeighbourDataModule


class MineNegatives(pl.Callback):
    """Before each epoch, MineNegatives finds each row's k_neg nearest rows in output space.

    It gives them to `data`, which is the Trainer's data module unless named here.
    """

    def __init__(self, data: NeighbourDataModule | None = None) -> None:
        self._named, self.epoch = data, -1
        self.data: Any = data

    def setup(self, trainer: pl.Trainer, pl_module: Any, stage: str) -> None:
        self.data = self._named or trainer.datamodule  # type: ignore[attr-defined]

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        # A run that resumes within an epoch gets no on_train_epoch_start for it.
        self.on_train_epoch_start(trainer, pl_module)

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        mined_for, self.epoch = self.epoch, trainer.current_epoch
        if self.data.negatives is None or mined_for not in (-1, self.epoch):
            self.data.mine_negatives(pl_module)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self.data.negatives = None

    def state_dict(self) -> dict[str, Any]:
        """Within an epoch they cannot be mined again: the weights have moved on."""
        if self.data is None or self.data.negatives is None:
            return {}
        return {"negatives": torch.from_numpy(self.data.negatives), "epoch": self.epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # An earlier release may have had more rows, as it left no outliers out.
        if len(negatives := state_dict["negatives"].cpu().numpy()) == self.data.count:
            self.data.negatives = negatives
        self.epoch = state_dict["epoch"]
