"""Mining negatives in output space, every epoch."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from catalyst_lit.training.data import NeighbourDataModule


class MineNegatives(pl.Callback):
    """Gives `data` each row's k_neg nearest rows in output space; for triplets only the last."""

    def __init__(self, data: NeighbourDataModule) -> None:
        self.data = data

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        # A run that resumes within an epoch gets no on_train_epoch_start for it.
        self.on_train_epoch_start(trainer, pl_module)

    def on_train_epoch_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        data, mining = self.data, self.data.mining
        if data.negatives is not None:
            return
        if trainer.world_size > 1:  # BatchNorm's statistics drift apart after the last step
            for buffer in pl_module.buffers():
                torch.distributed.broadcast(buffer, 0)

        def outputs(rows: np.ndarray) -> np.ndarray:
            return data.joined(pl_module.embed(rows[data.share]))

        queries = None if data.queries is None else outputs(data.queries)
        found = data.mine(
            outputs(data.rows),
            queries,
            mining.k_neg,
            None if mining.exact else mining.negative_probes,
        )
        data.negatives = data.joined(
            found if data.loss.rank == "listwise" else found[:, -1:].copy()
        )

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self.data.negatives = None

    def state_dict(self) -> dict[str, Any]:
        """Within an epoch they cannot be mined again: the weights have moved on."""
        return (
            {}
            if self.data.negatives is None
            else {"negatives": torch.from_numpy(self.data.negatives)}
        )

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.data.negatives = state_dict["negatives"].numpy()
