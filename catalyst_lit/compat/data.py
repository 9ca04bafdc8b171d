"""The data module with its earlier arguments."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from catalyst_lit.evaluation.recall import RetrievalSet
from catalyst_lit.training import datamodule
from catalyst_lit.training.settings import LossSettings, MiningSettings
from catalyst_lit.training.training_data import TrainingData


class NeighbourDataModule(datamodule.NeighbourDataModule):
    """Trains on all of `rows`. It holds none out, so give ValidateRecall a set of its own."""

    def __init__(
        self,
        rows: np.ndarray,
        mining: MiningSettings,
        loss: LossSettings,
        batch_size: int = 96,
        seed: int = 0,
        cache: Path | None = None,
        inner_product: bool = False,
    ) -> None:
        nothing = RetrievalSet(rows[:0], rows[:0], np.empty(0, np.int64))
        data = TrainingData(rows, nothing, cache, inner_product)
        super().__init__(data, batch_size=batch_size, mining=mining, seed=seed)
        self.loss, self.cache, self.rank_loss = loss, cache, loss.rank_loss()

    def val_dataloader(self) -> Any:
        return []
