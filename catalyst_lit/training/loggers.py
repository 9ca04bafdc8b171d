"""A run's Lightning loggers: starting them, sharing them among networks, and closing them."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger

from catalyst_lit.console import note
from catalyst_lit.errors import CatalystError
from catalyst_lit.evaluation.tables import Table
from catalyst_lit.training import wandb_run
from catalyst_lit.training.settings import check_package


class Prefixed(Logger):
    """Passes figures on to `logger` under `prefix`, so that several networks can share it."""

    def __init__(self, logger: Logger, prefix: str) -> None:
        super().__init__()
        self.logger, self.prefix = logger, prefix

    @property
    def name(self) -> str | None:
        return self.logger.name

    @property
    def version(self) -> int | str | None:
        return self.logger.version

    @property
    def save_dir(self) -> str | None:
        return self.logger.save_dir

    @property
    def experiment(self) -> Any:
        return getattr(self.logger, "experiment", None)

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.logger.log_metrics({self.prefix + k: value for k, value in metrics.items()}, step)

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """The run has logged its config."""

    def save(self) -> None:
        self.logger.save()


def is_wandb(target: Any) -> bool:
    return isinstance(target, type) and issubclass(target, WandbLogger)


def is_tracker(logger: Any) -> bool:
    """Whether it, or its class, is a Tracker: the earlier form of a logger."""
    return hasattr(logger, "tracks_whole_run")


def start_logger(
    make: partial[Any], folder: Path, run_id: str, config: dict[str, Any]
) -> Logger | None:
    """`make` is a logger's class with its settings. It writes in `folder` unless they say otherwise."""
    if is_wandb(make.func):
        return wandb_run.start(make, folder, run_id, config)
    if is_tracker(make.func):
        return make(folder=folder, run_id=run_id, config=config)
    unset = (
        "save_dir" in inspect.signature(make.func).parameters and "save_dir" not in make.keywords
    )
    try:
        logger = make(save_dir=str(folder)) if unset else make()
        check_package("The logger", logger)
        if not isinstance(logger, Logger):
            raise TypeError(f"{type(logger).__name__} is not a Lightning Logger")
        logger.log_hyperparams(config)
    except (ImportError, TypeError, ValueError) as error:
        raise CatalystError(f"The logger cannot start: {error}. Check logger.*.") from error
    where = logger.log_dir or logger.save_dir
    note(f"Logging with {type(logger).__name__}" + (f" to {where}." if where else "."))
    return logger


@contextlib.contextmanager
def opened(starts: Sequence[Callable[[], Logger | None]]) -> Iterator[list[Logger]]:
    """The started loggers. They are closed after the block, with its success or failure."""
    loggers, failed = [], True
    try:
        for start in starts:
            if (logger := start()) is not None:
                loggers.append(logger)
        yield loggers
        failed = False
    finally:
        for logger in loggers:
            close(logger, failed)


def close(logger: Logger, failed: bool) -> None:
    logger.finalize("failed" if failed else "success")
    if isinstance(logger, WandbLogger):
        wandb_run.finish(logger, failed)
    elif is_tracker(logger):
        logger.close(failed)  # type: ignore[attr-defined]


def publish(
    loggers: Sequence[Logger],
    summary: Mapping[str, Any],
    table: Table | None = None,
    images: Mapping[str, Path] | None = None,
    model: Path | None = None,
) -> None:
    """What a finished run has to show. W&B takes it all, and others the summary's numbers."""
    for logger in loggers:
        if isinstance(logger, WandbLogger):
            wandb_run.publish(logger, summary, table, images or {}, model)
        elif is_tracker(logger):
            logger.publish(summary, table, images or {}, model)  # type: ignore[attr-defined]
        elif not isinstance(logger, CSVLogger):  # its rows are epochs; metrics.json lies beside it
            logger.log_metrics({k: v for k, v in summary.items() if isinstance(v, int | float)})
