"""last.ckpt: written after every epoch and on Ctrl-C or SIGTERM, and read without unpickling."""

from __future__ import annotations

import copy
import io
import math
import os
import signal
import threading
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO

from catalyst_lit import migrations
from catalyst_lit.errors import CatalystError, Stopped
from catalyst_lit.files import atomic_write, check_version
from catalyst_lit.training.callbacks.evaluation import is_last_epoch
from catalyst_lit.training.callbacks.guard import on_any_rank
from catalyst_lit.training.process_state import STOP_SIGNALS, random_state, set_random_state
from catalyst_lit.training.settings import limits_of

CHECKPOINT_VERSION = 3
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
    migrations.checkpoint(checkpoint, checkpoint[STAMP])
    return checkpoint


def is_finished(checkpoint: Mapping[str, Any], trainer: Mapping[str, Any]) -> bool:
    """Tell whether a checkpoint's run ended, with limits that these Trainer arguments do not raise."""
    stamp, asked = checkpoint[STAMP], limits_of(trainer)
    if not stamp["finished_epochs"]:
        return False
    reached = asked | stamp["limits"]
    return asked["max_time"] == reached["max_time"] and all(
        (asked[name] or math.inf) <= (reached[name] or math.inf)
        for name in ("max_epochs", "max_steps")
    )


class SafeCheckpointIO(TorchCheckpointIO):
    """SafeCheckpointIO writes whole files or none. `known` holds checkpoints, by path, that need no reading."""

    def __init__(self, known: dict[Path, dict[str, Any]]) -> None:
        self.known = known

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        buffer = io.BytesIO()  # torch would turn a full disk into an unreadable RuntimeError
        torch.save(checkpoint, buffer)
        with atomic_write(path) as file:
            file.write(buffer.getbuffer())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        # Spawned ranks get its tensors in shared memory, and their optimisers update them in place.
        known = copy.deepcopy(self.known.pop(Path(path), None))
        return known or torch.load(path, "cpu", weights_only=True)


class SaveLast(Checkpoint):
    """A SaveLast saves to `path` after each epoch. On Ctrl-C or SIGTERM it ends the step, saves and stops.

    Lightning's ModelCheckpoint would lose the steps since its last save. `key` identifies the data
    and the recipe, so that nothing else resumes from the file. `limits` are those of `limits_of`.
    """

    def __init__(self, path: Path, key: str, limits: Mapping[str, Any], spawned: bool) -> None:
        self.path, self.key, self.limits, self.spawned = path, key, limits, spawned
        self.signalled, self._finished = 0, False

    def setup(self, trainer: pl.Trainer, pl_module: Any, stage: str) -> None:
        self._handlers: dict[int, Any] = dict.fromkeys(STOP_SIGNALS, self._on_signal)
        if "SUBMITIT_EXECUTOR" in os.environ:  # it ignores the SIGTERM before a preemption
            self._handlers[signal.SIGTERM] = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        # Lightning has set its own handler by now. `contained` restores the caller's.
        if threading.current_thread() is threading.main_thread():
            for number, handler in self._handlers.items():
                signal.signal(number, handler)

    def _on_signal(self, number: int, frame: Any) -> None:
        # A second signal does not wait for the step. A spawned rank gets each Ctrl-C twice.
        if self.signalled and not self.spawned:
            raise Stopped.by(number)
        self.signalled = number

    def _agreed_signal(self, trainer: pl.Trainer) -> int:
        """Return the signal that any rank has had, or 0. All ranks get the same answer."""
        if not on_any_rank(trainer, bool(self.signalled)):
            return 0
        return next(n for n in STOP_SIGNALS if on_any_rank(trainer, self.signalled == n))

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        # A checkpoint holds no gradients, so it waits for the optimiser to use them.
        stepped = not (batch_idx + 1) % trainer.accumulate_grad_batches
        ending = trainer.is_last_batch or trainer.global_step == trainer.max_steps
        if stepped and not ending and (number := self._agreed_signal(trainer)):
            trainer.save_checkpoint(self.path, weights_only=False)
            raise Stopped.by(number)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        self._finished = is_last_epoch(trainer)
        trainer.save_checkpoint(self.path, weights_only=False)
        if number := self._agreed_signal(trainer):
            raise Stopped.by(number)

    def on_save_checkpoint(
        self, trainer: pl.Trainer, pl_module: Any, checkpoint: dict[str, Any]
    ) -> None:
        epochs = max(trainer.max_epochs or 0, trainer.current_epoch + 1)
        checkpoint[STAMP] = {
            "format_version": CHECKPOINT_VERSION,
            "key": self.key,
            "finished_epochs": epochs if self._finished else 0,
            "limits": self.limits,
            "random": torch.get_rng_state(),  # for a user's network with dropout
        }
        if (state := random_state(device := trainer.strategy.root_device)) is not None:
            checkpoint[STAMP][f"random_{device.type}"] = state

    def on_load_checkpoint(
        self, trainer: pl.Trainer, pl_module: Any, checkpoint: dict[str, Any]
    ) -> None:
        if (random := checkpoint.get(STAMP, {}).get("random")) is not None:
            torch.set_rng_state(random)
        device = trainer.strategy.root_device
        set_random_state(device, checkpoint.get(STAMP, {}).get(f"random_{device.type}"))
