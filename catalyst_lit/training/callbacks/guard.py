"""Stopping a run that has gone wrong, before it overwrites the last good checkpoint."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch

from catalyst_lit.errors import CatalystError

COLLAPSED_SPREAD = 1e-3  # on the unit sphere, where an even spread is 1
WATCHED_ROWS = 2048


def on_any_rank(trainer: pl.Trainer, condition: bool) -> bool:
    """Tell every rank whether the condition holds on any, so that all of them stop together."""
    return trainer.strategy.reduce_boolean_decision(condition, all=False)


class Guard(pl.Callback):
    """A Guard watches for NaN, and for outputs that have collapsed to one point.

    It looks at the outputs for some of `rows`, which are the data module's unless given.
    """

    def __init__(self, rows: np.ndarray | None = None) -> None:
        self.rows = rows

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if on_any_rank(trainer, not torch.isfinite(outputs["loss"]).item()):
            raise self._diverged(trainer)

    def on_validation_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if not trainer.sanity_checking:
            self._check_weights(trainer, pl_module)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self._check_weights(trainer, pl_module)

    def _check_weights(self, trainer: pl.Trainer, pl_module: Any) -> None:
        finite = all(torch.isfinite(value).all() for value in pl_module.state_dict().values())
        data = getattr(trainer, "datamodule", None)
        rows, spread = getattr(data, "rows", None) if self.rows is None else self.rows, 1.0
        if rows is not None and finite:
            outputs = pl_module.embed(rows[:: max(1, len(rows) // WATCHED_ROWS)])
            spread = float(np.sqrt(outputs.var(axis=0).sum()))
        if on_any_rank(trainer, not (finite and np.isfinite(spread))):
            raise self._diverged(trainer)
        if on_any_rank(trainer, spread < COLLAPSED_SPREAD):
            raise CatalystError(
                f"The outputs collapsed to one point in epoch {trainer.current_epoch}. The likely "
                "cause is too little KoLeo or too large a step: raise loss.lambda_koleo or lower "
                "optim.lr. Any earlier checkpoint is kept."
            )

    @staticmethod
    def _diverged(trainer: pl.Trainer) -> CatalystError:
        return CatalystError(
            f"The loss or the weights became NaN or infinite in epoch {trainer.current_epoch}. The "
            "likely cause is too large a step: lower optim.lr or loss.lambda_koleo, or set "
            "model.standardize=true. Any earlier checkpoint is kept."
        )
