"""Trackers, the earlier form of a run's logger. Now Lightning's loggers do their work."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger

from catalyst_lit.cli import targets
from catalyst_lit.cli.upgrade import with_current_targets
from catalyst_lit.evaluation.tables import Table
from catalyst_lit.training import loggers, wandb_run


class Tracker(Logger):
    """Takes a run's figures and drops them. A subclass can still be a config's `logger`."""

    tracks_whole_run = True
    name: Any = ""
    version: Any = 0

    def log(self, figures: Mapping[str, float]) -> None:
        """One epoch of one network."""

    def publish(
        self,
        summary: Mapping[str, Any],
        table: Table,
        images: Mapping[str, Path],
        model: Path | None,
    ) -> None:
        """What a finished run has to show."""

    def close(self, failed: bool) -> None:
        """Called once, when the run has ended."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.log(metrics)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """A Tracker gets the config when it is built."""


class LoggerTracker(Tracker):
    """Hands everything to a Lightning logger."""

    def __init__(self, logger: Logger | None) -> None:
        self.logger = logger

    def log(self, figures: Mapping[str, float]) -> None:
        if self.logger:
            self.logger.log_metrics(dict(figures))
            self.logger.save()

    def publish(
        self,
        summary: Mapping[str, Any],
        table: Table,
        images: Mapping[str, Path],
        model: Path | None,
    ) -> None:
        loggers.publish([self.logger] if self.logger else [], summary, table, images, model)

    def close(self, failed: bool) -> None:
        if self.logger:
            loggers.close(self.logger, failed)


class CsvTracker(LoggerTracker):
    def __init__(self, folder: Path, **_: Any) -> None:
        super().__init__(CSVLogger(folder, name="csv"))


class WandbTracker(LoggerTracker):
    def __init__(
        self, folder: Path, run_id: str, config: dict[str, Any], project: str = "catalyst-lit",
        entity: str | None = None, group: str | None = None, name: str | None = None,
        tags: list[str] | None = None, mode: str = "auto", timeout: float = 30,
    ) -> None:  # fmt: skip
        make = partial(
            WandbLogger, project=project, entity=entity, group=group, name=name, tags=tags,
            mode=mode, timeout=timeout,
        )  # fmt: skip
        super().__init__(logger := wandb_run.start(make, folder, run_id, config))
        self.run = logger.experiment if logger else None


def has_wandb_key() -> bool:
    return wandb_run.destination("online").mode == "online"


def tracker_of(config: dict[str, Any], folder: Path, run_id: str) -> Tracker:
    make = targets.bound("logger", with_current_targets(config)["logger"])
    return LoggerTracker(loggers.start_logger(make, folder, run_id, config))
