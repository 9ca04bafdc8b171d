"""Running a job, as it was called earlier."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pytorch_lightning as pl

from catalyst_lit.training import trainer
from catalyst_lit.training.job import Job, Log, States
from catalyst_lit.training.ranks import LocalRanks
from catalyst_lit.training.train import train

OWN_TRAINER_SETTINGS = trainer.DEFAULTS | {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
}


def make_trainer(
    settings: dict[str, Any], callbacks: list[pl.Callback], rank: int = 0, port: int = 0
) -> pl.Trainer:
    return trainer.plain_trainer(settings, callbacks, LocalRanks(rank, port))


def run_job(job: Job, log: Log | None = None, replay: bool = False) -> States:
    return train(replace(job, log=log or job.log, shared=replay or job.shared))
