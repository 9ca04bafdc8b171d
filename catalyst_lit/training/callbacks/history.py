"""Each epoch's figures: shown, logged and remembered."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable
from typing import Any

import pytorch_lightning as pl

from catalyst_lit.console import note, progress


class History(pl.Callback):
    """Closes the module's record at the end of each epoch and hands it to `log`."""

    def __init__(self, label: str, log: Callable[[dict[str, float]], None] | None = None) -> None:
        self.label, self.log_record = label, log
        self.records: list[dict[str, float]] = []
        self.seconds = 0.0  # of training, over all the processes that have had a part in it
        self._since = time.perf_counter()
        self._bar = contextlib.ExitStack()

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        total = (trainer.max_epochs or 1) * trainer.num_training_batches
        self._advance = self._bar.enter_context(progress(f"Training {self.label}", total))
        self._advance(trainer.global_step)

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        self._advance(1)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        record = pl_module.end_record()
        self.records.append(record)
        if self.log_record:
            self.log_record(record)
        if recalls := [
            f"{k.split('/')[1]} {v:.1%}" for k, v in record.items() if k.endswith("/recall@10")
        ]:
            note(
                f"  epoch {trainer.current_epoch + 1}/{trainer.max_epochs}: loss "
                f"{record['train/loss']:.4f}, validation recall@10: {', '.join(recalls)}"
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
