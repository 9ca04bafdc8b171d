"""The W&B run behind Lightning's WandbLogger. Trouble with W&B never stops a run."""

from __future__ import annotations

import contextlib
import inspect
import os
import shlex
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pytorch_lightning.loggers import WandbLogger

from catalyst_lit.console import note
from catalyst_lit.errors import CatalystError, one_of, real_number
from catalyst_lit.evaluation.tables import Table
from catalyst_lit.runtime import environment

PROJECT = "catalyst-lit"  # unless the config or wandb's settings name one
MODES = ("auto", "online", "offline", "disabled")
NO_REPORTS = {"WANDB_ERROR_REPORTING": "false"}
STEP = "trainer/global_step"  # what WandbLogger calls the step


class Destination(NamedTuple):
    mode: str  # "online", "offline" or "disabled"
    host: str
    project: str
    name: str | None
    reason: str = ""  # why it is offline, if the user did not ask for that


def destination(mode: str = "auto") -> Destination:
    """Where a run goes by wandb's own settings: its files, its variables and its key.

    A `mode` other than "auto" replaces theirs. This contacts no server.
    """
    with environment(NO_REPORTS):
        from wandb.errors import Error
        from wandb.sdk import wandb_setup
        from wandb.sdk.lib import wbauth

        try:
            settings = wandb_setup.singleton().settings
        except (Error, ValueError) as error:
            raise CatalystError(f"Mend W&B's settings, or set logger=csv: {error}") from error
        if one_of("logger.mode", mode, MODES) == "auto":
            mode = "disabled" if settings._noop else "offline" if settings._offline else "online"
        host, reason = settings.base_url, ""
        if mode == "online":
            try:
                if not wbauth.authenticate_session(
                    host=host, source=PROJECT, prompt=False, update_session=False
                ):
                    reason = f"there is no key for {host}; `wandb login` adds one"
            except Error as error:
                reason = _first_line(error)
    project = settings.project or PROJECT
    return Destination("offline" if reason else mode, host, project, settings.run_name, reason)


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0][:200]


@contextlib.contextmanager
def _guarded(action: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        note(f"W&B could not {action} ({_first_line(error)}). The run goes on.")


def _init(
    where: Destination, run_id: str, timeout: float, own: Mapping[str, Any], **arguments: Any
) -> Any:
    """The run: online if it may be and the server answers, else offline. None if both fail."""
    import wandb

    for mode in ["online", "offline"] if where.mode == "online" else [where.mode]:
        with _guarded(f"start {mode}"):
            settings = {
                "silent": True,  # we print one line
                "console": "off",
                "init_timeout": timeout,
                "login_timeout": timeout,
                "finish_timeout": 4 * timeout,
            }
            chosen: dict[str, Any] = {
                "resume": "allow" if mode == "online" else None,
                # The run of a program that calls us stays its own.
                "reinit": "create_new" if wandb.run else None,
                "allow_val_change": True,
            }
            return wandb.init(
                # W&B keeps the id of a failed start taken for as long as the process lives.
                id=run_id if mode == where.mode else f"{run_id}-offline",
                mode=mode,  # type: ignore[arg-type]
                settings=settings | dict(own),
                **chosen | arguments,
            )
    return None


def describe(run: Any, reason: str = "") -> str:
    """The one line that a run prints about W&B."""
    if run.disabled:
        return "W&B is disabled: nothing is logged."
    if not run.offline:
        return f"W&B run: {run.url}"
    why = f" ({reason})" if reason else ""
    return (
        f"W&B is offline{why}. To upload the run: wandb sync {shlex.quote(run.settings.sync_dir)}"
    )


def start(
    make: partial[Any], folder: Path, run_id: str, config: dict[str, Any]
) -> WandbLogger | None:
    """`make` is WandbLogger or a subclass, with its settings and our `mode` and `timeout`."""
    given = {name: value for name, value in make.keywords.items() if value not in (None, [])}
    timeout = real_number("logger.timeout", given.pop("timeout", 30), 1)
    mode = given.pop("mode", "auto")
    where = destination("offline" if given.pop("offline", False) else mode)
    if where.mode != "online":
        os.environ.update(NO_REPORTS | dict(os.environ))
    run_id = given.pop("id", given.pop("version", run_id))
    folder = Path(given.pop("dir", given.pop("save_dir", folder))).absolute()
    own_settings, config = given.pop("settings", {}), config | given.pop("config", {})
    for_init = {name: given.pop(name) for name in [*given] if name in init_arguments()}
    defaults = {"project": where.project, "name": where.name or folder.name}
    run = _init(
        where, run_id, timeout, own_settings, dir=folder, config=config, **defaults | for_init
    )
    if run is None:
        return None
    note(describe(run, where.reason))
    logger = make.func(
        experiment=run, save_dir=folder, project=run.project, name=run.name, id=run.id, **given
    )
    logger.log_metrics = _guarded("log")(logger.log_metrics)
    with _guarded("set the charts' axis"):
        run.define_metric("*", step_metric=STEP, step_sync=True)
    return logger


def init_arguments() -> list[str]:
    """The settings that WandbLogger hands on to `wandb.init`."""
    with environment(NO_REPORTS):
        import wandb

    return list(inspect.signature(wandb.init).parameters)


def publish(
    logger: WandbLogger,
    summary: Mapping[str, Any],
    table: Table | None,
    images: Mapping[str, Path],
    model: Path | None,
) -> None:
    import wandb

    run = logger.experiment
    with _guarded("store the results"):
        run.summary.update(dict(summary))
        run.log({f"figures/{name}": wandb.Image(str(path)) for name, path in images.items()})
        if table:
            run.log({"results": wandb.Table(columns=list(table.header), data=list(table.rows))})
        if model:
            artifact = wandb.Artifact(f"model-{run.id}", type="model")
            artifact.add_file(str(model))
            run.log_artifact(artifact)


def finish(logger: WandbLogger, failed: bool) -> None:
    with _guarded("finish"):
        logger.experiment.finish(exit_code=int(failed))
