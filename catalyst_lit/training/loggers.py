"""Starting a run's Lightning loggers, sharing them among its networks, and closing them."""

from __future__ import annotations

import contextlib
import inspect
import os
import shlex
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import CSVLogger, Logger, WandbLogger

from catalyst_lit.console import note
from catalyst_lit.errors import CatalystError, one_of, real_number
from catalyst_lit.training.settings import check_package

PROJECT = "catalyst-lit"  # unless the config or wandb's settings name one
WANDB_MODES = ("auto", "online", "offline", "disabled")


class Prefixed(Logger):
    """A Prefixed passes metrics on to `logger` under `prefix`, so that several networks can share it."""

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
        """Log nothing, since the run has logged its config."""

    def save(self) -> None:
        self.logger.save()

    def finalize(self, status: str) -> None:
        self.logger.finalize(status)


def is_wandb(target: Any) -> bool:
    return isinstance(target, type) and issubclass(target, WandbLogger)


def import_wandb() -> Any:
    """Import wandb with its reports to Sentry off, so that an offline run contacts no host."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    return wandb


def _start_wandb(
    make: partial[Any], folder: Path, run_id: str, config: dict[str, Any], names: Mapping[str, str]
) -> Logger:
    """Start a WandbLogger. It goes on offline if there is no key, or the server does not answer."""
    wandb = import_wandb()
    given = {name: value for name, value in make.keywords.items() if value not in (None, [])}
    timeout = real_number("logger.timeout", given.pop("timeout", 30), 1)
    mode, reason = one_of("logger.mode", given.pop("mode", "auto"), WANDB_MODES), ""
    try:
        users = wandb.setup().settings
        mode = "offline" if given.pop("offline", False) else users.mode if mode == "auto" else mode
        if mode == users.mode == "online" and not wandb.login(prompt=False, verify=False):
            mode, reason = (
                "offline",
                f" (there is no key for {users.base_url}; `wandb login` adds one)",
            )
    except (wandb.Error, ValueError) as error:
        raise CatalystError(f"Mend W&B's settings, or set logger=csv: {error}") from error
    quiet = {"silent": True, "console": "off", "finish_timeout": 4 * timeout}
    own = {"name": users.run_name, "group": users.run_group, "job_type": users.run_job_type}
    arguments = {
        "save_dir": given.pop("dir", folder.absolute()),
        "id": given.pop("version", run_id),
        "project": users.project or PROJECT,
        "name": folder.name,
        **names,
        **{key: name for key, name in own.items() if name},
        "allow_val_change": True,
        **given,
        "config": config | given.get("config", {}),
        "settings": quiet
        | {"init_timeout": timeout, "login_timeout": timeout}
        | given.get("settings", {}),
    }
    try:
        run = (logger := make.func(**arguments, mode=mode)).experiment
    except wandb.Error as error:
        note(f"W&B could not start online ({str(error).splitlines()[0][:200]}). The run goes on.")
        # W&B keeps the id of a failed start taken for as long as the process lives.
        arguments["id"] = f"{arguments['id']}-offline"
        run = (logger := make.func(**arguments, mode="offline")).experiment
    note(describe_wandb(run, reason))
    return logger


def describe_wandb(run: Any, reason: str = "") -> str:
    if run.disabled:
        return "W&B is disabled: nothing is logged."
    if not run.offline:
        return f"W&B run: {run.url}"
    return f"W&B is offline{reason}. To upload the run: wandb sync {shlex.quote(run.settings.sync_dir)}"


def _start(make: partial[Any], folder: Path, config: dict[str, Any]) -> Logger:
    takes_folder = (
        "save_dir" in inspect.signature(make.func).parameters.keys() - make.keywords.keys()
    )
    try:
        logger = make(save_dir=str(folder)) if takes_folder else make()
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
def opened_loggers(
    makers: Sequence[partial[Any]],
    folder: Path,
    run_id: str,
    config: dict[str, Any],
    names: Mapping[str, str],
) -> Iterator[list[Logger]]:
    """Start each logger class with its settings, and close it after the block.

    `names` are a W&B run's name, group and job type, unless the user has given others.
    """
    loggers, status = [], "failed"
    try:
        for make in makers:
            if is_wandb(make.func):
                loggers.append(_start_wandb(make, folder, run_id, config, names))
            else:
                loggers.append(_start(make, folder, config))
        yield loggers
        status = "success"
    finally:
        for logger in loggers:
            logger.finalize(status)
            if isinstance(logger, WandbLogger):  # or the next job of a multirun would join its run
                logger.experiment.finish(exit_code=int(status == "failed"))


def publish(
    loggers: Sequence[Logger],
    summary: Mapping[str, Any],
    tables: Mapping[str, Sequence[Mapping[str, Any]]],
    images: Mapping[str, Path],
    model: Path | None = None,
) -> None:
    """Log a finished run's results. W&B takes them all, and other loggers the summary's numbers."""
    for logger in loggers:
        if isinstance(logger, WandbLogger):
            run = logger.experiment
            run.summary.update(dict(summary))
            for name, path in images.items():
                run.log({f"figures/{name}": import_wandb().Image(str(path))})
            for name, rows in tables.items():
                columns = list(dict.fromkeys(column for row in rows for column in row))
                logger.log_table(name, columns, [list(map(row.get, columns)) for row in rows])
            if model:
                run.log_artifact(str(model), f"model-{run.id}", "model")
        elif not isinstance(logger, CSVLogger):  # its rows are epochs; metrics.json lies beside it
            logger.log_metrics({k: v for k, v in summary.items() if isinstance(v, int | float)})
