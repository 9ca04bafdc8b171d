"""A Job: one network to train, in a form that can be sent to other processes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pytorch_lightning as pl
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import ClusterEnvironment

Log = Callable[[dict[str, float]], None]
States = dict[str, Any]  # a checkpoint, or its "state_dict" and "callbacks"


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
    further: bool = False  # not the run's first network, which a user's callbacks are written for
