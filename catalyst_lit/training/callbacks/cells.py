"""Training through residual codes, whose cells have to follow the outputs as they move."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytorch_lightning as pl

from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.quantizers.trellis.residual import ResidualTrellis, fair_residuals
from catalyst_lit.search.cells import centres_of
from catalyst_lit.vectors.arrays import sample

ROWS_PER_CELL, LEAST_ROWS = 8, 2048
STEPS_PER_ROW = 0.01  # between two fits, which then take a few percent of the time
FIRST_ROUNDS, LATER_ROUNDS = 5, 2


class FollowCells(pl.Callback):
    """Makes the module's quantizer a ResidualTrellis with `steps`, and fits it again and again."""

    def __init__(self, steps: np.ndarray, count: int) -> None:
        self.steps, self.count = steps, count
        self._rows = max(LEAST_ROWS, ROWS_PER_CELL * count)
        self._centres: np.ndarray | None = None

    def on_train_batch_start(
        self, trainer: pl.Trainer, pl_module: Any, batch: Any, batch_idx: int
    ) -> None:
        if trainer.global_step % round(STEPS_PER_ROW * self._rows) == 0:
            self._fit(trainer, pl_module)

    def on_validation_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self._fit(trainer, pl_module)

    def _fit(self, trainer: Any, pl_module: Any) -> None:
        outputs = pl_module.embed(sample(trainer.datamodule.rows, self._rows, trainer.global_step))
        if not np.isfinite(outputs).all():  # the guard names the cause
            return
        rounds = FIRST_ROUNDS if self._centres is None else LATER_ROUNDS
        self._centres = centres_of(outputs, self.count, rounds, self._centres)
        variances = fair_residuals(self._centres, outputs).var(axis=0)
        trellis = Trellis.for_steps(self.steps, variances)
        pl_module.quantizer = ResidualTrellis(trellis, self._centres)
