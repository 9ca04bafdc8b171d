"""A callback of your own: it logs how unevenly the outputs use their dimensions.

python train.py +callbacks.balance._target_=examples.own_callback.Balance
"""

from typing import Any

import numpy as np
import pytorch_lightning as pl


class Balance(pl.Callback):
    """Logs the outputs' smallest variance along any direction, divided by the largest."""

    def __init__(self, rows: int = 2000) -> None:
        self.rows = rows

    def on_train_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        outputs = pl_module.embed(trainer.datamodule.rows[: self.rows])
        variances = np.linalg.eigvalsh(np.cov(outputs.T))
        pl_module.log("train/balance", variances[0] / variances[-1])
