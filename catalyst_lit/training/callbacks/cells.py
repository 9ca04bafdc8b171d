"""Training through residual codes, whose cells have to follow the outputs as they move."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from catalyst_lit.quantizers.trellis.summed import SummedCode
from catalyst_lit.search.cells import TRIAL_ROUNDS, fit_centroids, quick_code
from catalyst_lit.vectors.arrays import sample

ROWS_PER_CELL, LEAST_ROWS = 8, 2048
STEPS_PER_ROW = 0.01  # between two fits, which then take a few percent of the time
FIRST_ROUNDS, LATER_ROUNDS = TRIAL_ROUNDS, 2


class FollowCells(pl.Callback):
    """FollowCells makes the module's quantizer cells and a trellis of `steps`, and fits it again and again."""

    def __init__(self, steps: np.ndarray, count: int) -> None:
        self.steps, self.count = steps, count
        self._code: SummedCode | None = None

    @property
    def _rows(self) -> int:
        return max(LEAST_ROWS, ROWS_PER_CELL * self.count)

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        pl_module.quantizer = self._code or pl_module.quantizer  # a resumed run has one already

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
        rounds, start = (LATER_ROUNDS, self._code.centroids) if self._code else (FIRST_ROUNDS, None)
        fitted = fit_centroids(outputs, self.count, rounds, start)
        pl_module.quantizer = self._code = quick_code(self.steps, *fitted)

    def state_dict(self) -> dict[str, Any]:
        settings = self._code.settings() if self._code else {}
        return {
            k: torch.from_numpy(v) if isinstance(v, np.ndarray) else v for k, v in settings.items()
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        settings = {k: v.cpu().numpy() if torch.is_tensor(v) else v for k, v in state_dict.items()}
        self._code = SummedCode.from_settings(settings["centres"].shape[1], settings)
        self.count = len(settings["centres"])  # an earlier release may have trained through more
