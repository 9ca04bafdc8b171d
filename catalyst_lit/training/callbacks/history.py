"""The callback that shows progress, and keeps each epoch's metrics for the report."""

from __future__ import annotations

import contextlib
import math
import time
from typing import Any

import pytorch_lightning as pl

from catalyst_lit.console import is_verbose, note, progress, verbosity
from catalyst_lit.evaluation.labels import NDCG
from catalyst_lit.evaluation.recall import RECALL
from catalyst_lit.training.callbacks.evaluation import ValidateRecall


class History(pl.Callback):
    """A History shows a bar and a line for each validation, and saves each epoch's metrics in the checkpoint."""

    def __init__(self, label: str, validate: ValidateRecall | None = None) -> None:
        self.label, self.validate, self.verbose = label, validate, is_verbose()
        self.records: list[dict[str, float]] = []
        self.seconds = 0.0  # of training, over all the processes that have had a part in it
        self._since, self._shown_steps = time.perf_counter(), 0
        self._display = contextlib.ExitStack()

    def setup(self, trainer: pl.Trainer, pl_module: Any, stage: str) -> None:
        self._display.enter_context(verbosity(self.verbose and trainer.is_global_zero))

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        steps = trainer.estimated_stepping_batches
        bar = progress(f"Training {self.label}", steps if math.isfinite(steps) else None)
        has_bar = trainer.progress_bar_callback is not None
        self._advance = None if has_bar else self._display.enter_context(bar)

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        if self._advance:
            self._advance(trainer.global_step - self._shown_steps)
        self._shown_steps = trainer.global_step

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        # Lightning keeps the metrics of the last validation, even if that was in an earlier epoch.
        epoch, validate = trainer.current_epoch, self.validate
        stale = validate.latest if validate and validate.epoch != epoch else {}
        metrics = {k: float(v) for k, v in trainer.callback_metrics.items() if k not in stale}
        self.records.append(
            {"epoch": epoch} | {k: v for k, v in metrics.items() if math.isfinite(v)}
        )
        shown = NDCG if f"val/{NDCG}" in metrics else RECALL
        scores = [
            f"{name} {metrics[key]:.1%} ({bits} bits)"
            for name, bits in (validate.bits if validate else {}).items()
            if (key := f"val/{name}/{shown}") in metrics
        ]
        if scores:
            of = f"/{trainer.max_epochs}" if (trainer.max_epochs or 0) > 0 else ""
            loss = f"loss {metrics.get('train/loss', math.nan):.4f}"
            note(f"  epoch {epoch + 1}{of}: {loss}, validation {shown}: {', '.join(scores)}")

    def teardown(self, *_: Any, **__: Any) -> None:
        self._display.close()

    on_exception = teardown

    def state_dict(self) -> dict[str, Any]:
        seconds = self.seconds + time.perf_counter() - self._since
        return {"records": self.records, "seconds": seconds}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.records, self.seconds = state_dict["records"], state_dict["seconds"]
