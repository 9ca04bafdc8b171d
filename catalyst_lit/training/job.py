"""A Job: one network to train, in a form that can be sent to other processes."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pytorch_lightning as pl
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import ClusterEnvironment

Log = Callable[[dict[str, float]], None]
States = dict[str, Any]  # a checkpoint, or its "state_dict" and "callbacks"


@dataclass(frozen=True)
class Factory:
    """Builds a user's part anew for each network and on each rank.

    `settings` say what it builds. They stand for it in the keys of checkpoints.
    """

    build: Callable[..., Any] = field(compare=False)
    settings: Mapping[str, Any]

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.build(*arguments, **named)

    def __str__(self) -> str:
        return json.dumps(self.settings, sort_keys=True, default=str)

    @property
    def __name__(self) -> str:
        return str(self.settings.get("_target_", "part"))


class Parts(NamedTuple):
    module: pl.LightningModule
    data: pl.LightningDataModule
    callbacks: list[pl.Callback]


class Follower(NamedTuple):
    """What a rank above 0 needs besides the job. It reads no file."""

    environment: ClusterEnvironment
    resumed: States | None


@dataclass
class Job:
    """One network to train. It is sent to each further rank, where `build` must give the same."""

    label: str
    build: Callable[[], Parts]
    trainer: dict[str, Any]  # the Trainer's arguments; a Factory among them is called
    seed: int
    key: str = ""  # identifies the data and the recipe
    checkpoint: Path | None = None
    loggers: Sequence[Logger] = ()
    log: Log | None = None  # also gets each epoch's figures
    shared: bool = False  # other runs use the checkpoint too: lock it, and log its past epochs
    replaceable: bool = False  # a checkpoint with another key is put aside, and not refused
    follower: Follower | None = None
