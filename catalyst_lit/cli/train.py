"""catalyst-train, or python train.py."""

from __future__ import annotations

import contextlib
import shlex
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from catalyst_lit.cli import run_folder
from catalyst_lit.cli.environment import resolved, typed_overrides
from catalyst_lit.cli.errors import command
from catalyst_lit.cli.hydra_app import (
    Config,
    command_line,
    hydra_app,
    program,
    refuse_unread_top_keys,
)
from catalyst_lit.cli.launch import leading
from catalyst_lit.cli.ray_guard import users_proxy
from catalyst_lit.console import print_table, verbosity
from catalyst_lit.errors import CatalystError, Stopped

if TYPE_CHECKING:
    from catalyst_lit.experiments.experiment import Experiment


class Run(NamedTuple):
    experiment: Experiment
    config: Config
    folder: Path
    id: str


def main(arguments: Sequence[str] | None = None) -> None:
    with (
        command(),
        command_line(sys.argv[1:] if arguments is None else arguments),
        leading() as leads,
    ):
        if leads:
            hydra_app(train, "train")()


def train(cfg: DictConfig, folder: Path | None = None, overrides: Sequence[str] = ()) -> float:
    """One run in `folder`, in Hydra's, or in `cfg.resume`. Returns the best validation recall."""
    with users_proxy(), leading() as leads:  # a Hydra launcher may start the ranks here
        if not leads:
            return 0.0
        with _place(folder, overrides) as place, _opened(cfg, *place) as run:
            from catalyst_lit.cli.assembly import logging_to
            from catalyst_lit.experiments.run import run_and_log

            with logging_to(*run) as shown:
                metrics = run_and_log(run.experiment, run.folder, run.config["figures"], shown)
    print_tables(metrics)
    print(f"Kernel: {metrics['machine']['kernel']}. Run folder: {run.folder}")
    return metrics["summary"].get("best_val_recall", 0.0)


def print_tables(metrics: dict[str, Any]) -> None:
    from catalyst_lit.experiments.run import tables_of

    for table in tables_of(metrics):
        print_table(*table)


@contextlib.contextmanager
def _place(folder: Path | None, overrides: Sequence[str]) -> Iterator[tuple[Path, Sequence[str]]]:
    """The given folder and overrides or, without a folder, those of Hydra's job."""
    if folder is not None:
        yield folder, overrides
        return
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    try:
        # Alone, errors end the process here, before Hydra adds lines of its own to them.
        with command() if hydra.mode == RunMode.RUN else verbosity(True):
            yield folder, typed_overrides()
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()  # Hydra's new folder stays empty when another is resumed


@contextlib.contextmanager
def _opened(cfg: DictConfig, folder: Path, overrides: Sequence[str]) -> Iterator[Run]:
    """A new or resumed run with checked settings and data. If it is stopped, say how to go on."""
    config = resolved(cfg)
    refuse_unread_top_keys(cfg)
    if resuming := config["resume"] is not None:
        folder = Path(str(config["resume"])).expanduser()
        stored = run_folder.read_run(folder)
        config = run_folder.anchored(run_folder.with_overrides(stored["config"], overrides, cfg))
        run_id = stored["id"]
        if config["trainer"].get("fast_dev_run"):
            raise CatalystError(
                "trainer.fast_dev_run would replace the run's results. Drop resume=."
            )
        if not _keeps_checkpoints(config):
            raise CatalystError(
                "With trainer.enable_checkpointing=false there is nothing to resume. Start a new run."
            )
    else:
        config = run_folder.anchored(config)
        folder.mkdir(parents=True, exist_ok=True)
        # A new folder can be resumed from now on. An old run is not moved until the input is good.
        used = (folder / run_folder.RUN_FILE).exists()
        run_id = "" if used else run_folder.start_run(folder, config)
    try:
        from catalyst_lit.building.storage import Storage
        from catalyst_lit.cli.assembly import experiment_of  # torch takes seconds to import
        from catalyst_lit.search.model import MODEL_FILE

        storage = Storage(folder / "checkpoints", model=folder / MODEL_FILE)
        experiment = experiment_of(config, storage)
        run_id = run_id or run_folder.start_run(folder, config)
        yield Run(experiment, config, folder, run_id)
        run_folder.record_run(folder, config, run_id)
    except CatalystError:
        if not resuming:
            run_folder.discard_run(folder)
        raise
    except (KeyboardInterrupt, Stopped):
        if not _keeps_checkpoints(config):
            raise
        changes = [o for o in overrides if resuming and not o.startswith("resume=")]
        resume = shlex.join([override("resume", str(folder)), *changes])
        print(
            f"\nStopped. To go on:\n  {program('catalyst-train', 'train.py')} {resume}",
            file=sys.stderr,
        )
        raise


def _keeps_checkpoints(config: Config) -> bool:
    return config["trainer"].get("enable_checkpointing") is not False


def override(key: str, text: str) -> str:
    """key=text, quoted where Hydra's grammar needs it."""
    simple = text.isascii() and all(c.isalnum() or c in "/_-.+" for c in text)
    return f"{key}={text}" if simple else '{}="{}"'.format(key, text.replace('"', '\\"'))
