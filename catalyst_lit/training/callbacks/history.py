"""Each epoch's figures: shown and remembered."""

from __future__ import annotations

import contextlib
import math
import re
import time
from collections.abc import Callable
from typing import Any

import pytorch_lightning as pl

from catalyst_lit.console import note, progress


class History(pl.Callback):
    """Shows progress, and keeps each epoch's figures in the checkpoint. `log` also gets them."""

    def __init__(self, label: str, log: Callable[[dict[str, float]], None] | None = None) -> None:
        self.label, self.log_record = label, log
        self.records: list[dict[str, float]] = []
        self.seconds = 0.0  # of training, over all the processes that have had a part in it
        self._since = time.perf_counter()
        self._bar, self._shown_steps = contextlib.ExitStack(), 0
        self._advance: Callable[[float], None] = lambda steps: None

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if trainer.progress_bar_callback is None:
            steps = trainer.estimated_stepping_batches
            bar = progress(f"Training {self.label}", steps if math.isfinite(steps) else None)
            self._advance = self._bar.enter_context(bar)

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        self._advance(trainer.global_step - self._shown_steps)
        self._shown_steps = trainer.global_step

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        record = {"epoch": trainer.current_epoch, **pl_module.epoch_figures()}
        record |= {
            name: float(value)
            for name, value in trainer.callback_metrics.items()  # what a user's parts have logged
            if name not in {*record, *pl_module.own_names} and math.isfinite(value)
        }
        self.records.append(record)
        if self.log_record:
            self.log_record(record)
        if recalls := [
            f"{found[1]} {value:.1%}"
            for name, value in record.items()
            if (found := re.fullmatch("val/(.+)/recall@10", name))
        ]:
            of = f"/{trainer.max_epochs}" if (trainer.max_epochs or 0) > 0 else ""
            note(
                f"  epoch {trainer.current_epoch + 1}{of}: loss "
                f"{record.get('train/loss', math.nan):.4f}, "
                f"validation recall@10: {', '.join(recalls)}"
            )

    def on_train_end(self, *_: Any, **__: Any) -> None:
        self._bar.close()

    def on_exception(self, *_: Any, **__: Any) -> None:
        self._bar.close()

    def state_dict(self) -> dict[str, Any]:
        return {
            "records": self.records,
            "seconds": self.seconds + time.perf_counter() - self._since,
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.records, self.seconds = state_dict["records"], state_dict["seconds"]
