"""last.ckpt: written after every epoch and on Ctrl-C or SIGTERM, and read without unpickling."""

from __future__ import annotations

import io
import signal
import threading
import zipfile
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.io import TorchCheckpointIO

from catalyst_lit.errors import CatalystError, Stopped
from catalyst_lit.files import atomic_write
from catalyst_lit.search.model import check_version
from catalyst_lit.training.callbacks.guard import on_any_rank

CHECKPOINT_VERSION = 1
STAMP = "catalyst_lit"


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip():  # torch writes checksums but does not check them
                raise ValueError("a checksum is wrong")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version = int(checkpoint[STAMP]["format_version"])
    except Exception as error:
        raise CatalystError(
            f"{path} is cut off, damaged or not a catalyst-lit checkpoint. "
            "Restore it from a copy, or delete it to train from the start."
        ) from error
    check_version(path, version, CHECKPOINT_VERSION)
    return checkpoint


class SafeCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        buffer = io.BytesIO()  # torch would turn a full disk into an unreadable RuntimeError
        torch.save(checkpoint, buffer)
        with atomic_write(path) as file:
            file.write(buffer.getbuffer())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


class SaveLast(pl.Callback):
    """`key` identifies the data and the recipe, so that nothing else resumes from the file."""

    def __init__(self, path: Path, key: str) -> None:
        self.path, self.key = path, key
        self.signalled = 0
        self._finished = False

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        # This replaces Lightning's SIGTERM handler; the caller of `fit` restores both signals.
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, self._on_signal)

    def _on_signal(self, number: int, frame: Any) -> None:
        if self.signalled:  # asked twice: do not wait for the end of the step
            raise Stopped(number)
        self.signalled = number

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        if not trainer.is_last_batch and on_any_rank(trainer, bool(self.signalled)):
            trainer.save_checkpoint(self.path)
            raise Stopped(self.signalled or signal.SIGTERM)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        done = trainer.current_epoch + 1 == trainer.max_epochs
        self._finished = done or trainer.should_stop or trainer.global_step == trainer.max_steps
        trainer.save_checkpoint(self.path)
        if on_any_rank(trainer, bool(self.signalled)):
            raise Stopped(self.signalled or signal.SIGTERM)

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: Any, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint[STAMP] = {
            "format_version": CHECKPOINT_VERSION,
            "key": self.key,
            "finished_epochs": trainer.max_epochs if self._finished else 0,
        }
