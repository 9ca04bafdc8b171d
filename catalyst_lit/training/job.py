"""A Job is what surrounds one call of Trainer.fit: the network's checkpoint, loggers and ranks."""

from __future__ import annotations

import contextlib
import os
import re
import tempfile
from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint, LambdaCallback, ModelCheckpoint, ProgressBar

from catalyst_lit.console import note
from catalyst_lit.errors import CatalystError
from catalyst_lit.files import expanded, locked, write_error
from catalyst_lit.training import ranks
from catalyst_lit.training.callbacks.checkpoint import (
    STAMP,
    SafeCheckpointIO,
    SaveLast,
    is_finished,
    read_checkpoint,
)
from catalyst_lit.training.keys import digest
from catalyst_lit.training.loggers import Prefixed
from catalyst_lit.training.process_state import contained, is_plugged_in, seeded, silence
from catalyst_lit.training.run import Run
from catalyst_lit.training.settings import Factory, check_package, limits_of


class Job:
    """One network of a run. The first has the run's folder and loggers; others go below its name.

    A checkpoint with another `key` is refused or, if the network is `replaceable`, put aside.
    """

    def __init__(
        self,
        run: Run,
        name: str,
        label: str,
        key: str,
        settings: dict[str, Any],
        may_be_first: bool = False,
        replaceable: bool = False,
    ) -> None:
        self.run, self.label, self.key, self.settings = run, label, key, settings
        self.id, self.replaceable = digest(name, key, settings), replaceable
        run.first_name = run.first_name or (name if may_be_first else None)
        self.is_first = name == run.first_name
        self.loggers = [own if self.is_first else Prefixed(own, f"{name}/") for own in run.loggers]
        self.checkpoint: Path | None = None
        saves = (
            not settings.get("fast_dev_run") and settings.get("enable_checkpointing") is not False
        )
        if run.checkpoints is not None and saves:
            below = "" if self.is_first else name
            if run.shared:
                below = digest(key, settings, *filter(None, [run.code]))
            self.checkpoint = expanded(run.checkpoints).absolute() / below / "last.ckpt"
        self.state: dict[str, Any] = {}  # the checkpoint to go on from, and later the final one

    @property
    def is_finished(self) -> bool:
        return bool(self.state) and is_finished(self.state, self.settings)

    @property
    def resume_from(self) -> Path | None:
        return self.checkpoint if self.state else None

    @contextlib.contextmanager
    def started(self, seed: int) -> Iterator[None]:
        """Read the checkpoint, and seed torch. Leaving the block restores the process's state."""
        self._seed, run = seed, self.run
        with contained(self.settings), contextlib.ExitStack() as stack:
            probe = ranks.probe_trainer(self.settings, run.cluster)
            self._spawns = ranks.spawns(probe)
            self._arguments = ranks.trainer_arguments(self.settings, run.cluster, self._spawns)
            if self.checkpoint and run.writes:
                try:
                    self.checkpoint.parent.mkdir(parents=True, exist_ok=True)
                except OSError as error:
                    raise write_error(self.checkpoint.parent, error) from error
                if run.shared:
                    stack.enter_context(locked(self.checkpoint.parent))
                self.state = self._read(self.checkpoint) if self.checkpoint.exists() else {}
            if probe.world_size > 1 and not self._spawns:
                self.state = ranks.from_rank_0(probe, self.state)
            self._last = self.checkpoint
            if self._spawns and not self.checkpoint:  # spawned ranks return their state in a file
                self._last = Path(stack.enter_context(tempfile.TemporaryDirectory()), "last.ckpt")
            torch.default_generator.manual_seed(seed)
            yield

    def _read(self, path: Path) -> dict[str, Any]:
        checkpoint = read_checkpoint(path)
        if (key := checkpoint[STAMP].get("key")) != self.key:
            if not self.replaceable:
                raise CatalystError(
                    f"{path} was trained on other data or with other settings. "
                    "Restore them, or start a new run without resume=."
                )
            aside = path.replace(path.with_name(f"earlier-{str(key)[:8].replace('/', '')}.ckpt"))
            note(f"Training {self.label} again, as what it depends on has changed. See {aside}.")
            return {}
        epochs = limits_of(self.settings)["max_epochs"]
        if epochs and checkpoint["epoch"] >= epochs and not is_finished(checkpoint, self.settings):
            raise CatalystError(f"{path} is already past trainer.max_epochs={epochs}. Raise it.")
        steps_an_epoch = checkpoint["global_step"] / (checkpoint["epoch"] + 1)
        # Another trial may have trained those epochs, so this trial's loggers lack them.
        for logger in self.loggers if self.run.shared else ():
            for record in checkpoint["callbacks"]["History"]["records"]:
                logger.log_metrics(record, round((record["epoch"] + 1) * steps_an_epoch) - 1)
            logger.save()
        return checkpoint

    def users_callbacks(self, validated: Collection[str]) -> list[pl.Callback]:
        """Build the user's callbacks for a catalyzer that logs the recall of those quantizers."""
        callbacks = []
        for given in ranks.as_list(self.settings.get("callbacks")):
            callback = given() if isinstance(given, Factory) else given
            check_callback(type(callback))
            name = type(callback).__name__
            if (
                isinstance(callback, Checkpoint)
                and self.settings.get("enable_checkpointing") is False
            ):
                raise CatalystError(
                    f"trainer.enable_checkpointing=false forbids {name}. Leave one out."
                )
            if (monitor := getattr(callback, "monitor", None)) and not self.is_first:
                watched = re.fullmatch("val/(.+)/.+", monitor)
                # One object would remember the first network's best value.
                if callback is given or (watched and watched[1] not in validated):
                    continue
            if isinstance(callback, ModelCheckpoint) and self.checkpoint:
                if not callback.dirpath:
                    callback.dirpath = str(self.checkpoint.parent / "kept")
                elif not self.is_first and callback is not given:  # or the files would mix
                    callback.dirpath = os.path.join(callback.dirpath, self.checkpoint.parent.name)
            callbacks.append(callback)
        return callbacks

    def last_callbacks(self) -> list[pl.Callback]:
        """Return the callbacks that keep spawned ranks quiet and that write the checkpoint."""
        callbacks: list[pl.Callback] = []
        if self._spawns:
            callbacks.append(LambdaCallback(setup=partial(silence, is_plugged_in(self.settings))))
        if self._last:
            callbacks.append(SaveLast(self._last, self.key, limits_of(self.settings), self._spawns))
        return callbacks

    def trainer_arguments(self, callbacks: list[pl.Callback]) -> dict[str, Any]:
        """Return the arguments of a Trainer that adds no bar or checkpoint to `callbacks`."""
        defaults = {
            "enable_progress_bar": any(isinstance(c, ProgressBar) for c in callbacks),
            "default_root_dir": self.checkpoint and self.checkpoint.parent,
        }
        io = SafeCheckpointIO({self.checkpoint: self.state} if self.checkpoint else {})
        return {
            **defaults,
            **self._arguments,
            "enable_checkpointing": any(isinstance(c, Checkpoint) for c in callbacks),
            "plugins": [io, *self._arguments["plugins"]],
        }

    @contextlib.contextmanager
    def fitting(self, trainer: Any) -> Iterator[None]:
        """Call `trainer.fit` inside this block. It leaves the final checkpoint in `state`."""
        if self._spawns and self._last:
            with ranks.spawned(trainer, self.run.loggers):
                yield
            self.state = read_checkpoint(self._last)
            return
        with seeded(trainer.strategy.root_device, self._seed):
            yield
        callbacks = {callback.state_key: callback.state_dict() for callback in trainer.callbacks}
        weights = trainer.lightning_module.cpu().state_dict()
        # BatchNorm's statistics differ between a cluster's ranks.
        self.state = trainer.strategy.broadcast({"state_dict": weights, "callbacks": callbacks})


def check_callback(kind: type) -> None:
    check_package("A callback", kind)
    if not issubclass(kind, pl.Callback):
        raise CatalystError(
            f"{kind.__name__} is not a Lightning Callback. Check callbacks.*._target_."
        )
