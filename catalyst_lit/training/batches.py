"""Batches that are a function of the seed and their position, so that resuming is exact."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pytorch_lightning as pl


class Steps:
    """A loader that only counts. Its empty state tells Lightning that it can be resumed."""

    def __init__(self, count: int, rows: int = 0) -> None:
        self.count, self.dataset = count, range(rows or count)  # a Tuner's batch size ends there

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.count))

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore nothing, since the data module keeps the position."""


class ShuffledRows(pl.LightningDataModule):
    """A ShuffledRows deals out row numbers, a fresh permutation each epoch, in whole batches only.

    The loader just counts. Rows are gathered when a batch is about to be used, in the training
    process, so no worker or prefetch can hold on to last epoch's negatives.
    """

    def __init__(self, count: int, batch_size: int, seed: int) -> None:
        super().__init__()
        self.count, self.batch_size, self.seed = count, batch_size, seed
        self.epoch, self.step = -1, 0
        self._order: tuple[int, np.ndarray] = (-1, np.empty(0))

    @property
    def rank(self) -> int:
        return self.trainer.global_rank if self.trainer else 0

    @property
    def ranks(self) -> int:
        return self.trainer.world_size if self.trainer else 1

    @property
    def rows_per_batch(self) -> int:
        return min(self.batch_size, max(2, self.count // self.ranks))

    def setup(self, stage: str = "fit") -> None:
        self.epoch, self.step = -1, 0  # for a second Trainer; a checkpoint is read after this

    def train_dataloader(self) -> Steps:
        return Steps(max(1, self.count // (self.rows_per_batch * self.ranks)), self.count)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if self.trainer and not self.trainer.training:
            return batch
        epoch = self.trainer.current_epoch if self.trainer else 0
        if epoch != self.epoch:
            self.epoch, self.step = epoch, 0
        if self._order[0] != epoch:
            self._order = epoch, np.random.default_rng([self.seed, epoch]).permutation(self.count)
        number = self.step * self.ranks + self.rank
        self.step += 1
        rows = self._order[1].take(
            number * self.rows_per_batch + np.arange(self.rows_per_batch), mode="wrap"
        )
        return self.gather(rows, np.random.default_rng([self.seed, epoch, number + 1]))

    def gather(self, rows: np.ndarray, random: np.random.Generator) -> Any:
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        return {"epoch": self.epoch, "step": self.step}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.epoch, self.step = state_dict["epoch"], state_dict["step"]
