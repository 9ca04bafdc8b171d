"""catalyst-train, or python train.py."""

from __future__ import annotations

import contextlib
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from catalyst_lit.cli import run_folder
from catalyst_lit.cli.errors import command
from catalyst_lit.cli.hydra_app import Config, plain, program, run_hydra
from catalyst_lit.console import print_table, verbosity
from catalyst_lit.errors import CatalystError, Stopped

if TYPE_CHECKING:
    from catalyst_lit.training.experiment import Experiment


def carry_out(
    experiment: Experiment, config: Config, folder: Path, run_id: str, test: bool = True
) -> dict[str, Any]:
    """Run with the config's logger, print the tables, and return the metrics."""
    from catalyst_lit.cli.assembly import tracker_of
    from catalyst_lit.training.run import run_experiment, tables_of

    plan, shown = experiment.plan, config
    experiment.bench  # noqa: B018  its checks come before a logger starts
    if plan.needs_lattice and len(plan.lengths) == 1:  # dashboards get the chosen width, not null
        shown = config | {
            "model": config["model"] | {"dout": experiment.lattice(plan.lengths[0]).dim}
        }
    experiment.tracker, failed = tracker_of(shown, folder, run_id), True
    try:
        metrics = run_experiment(experiment, folder, config["figures"], shown, test)
        failed = False
    finally:
        experiment.tracker.close(failed)
    for table in tables_of(metrics):
        print_table(*table)
    return metrics


def train(cfg: DictConfig, folder: Path, overrides: Sequence[str] = ()) -> float:
    """One run in `folder`, or in `cfg.resume`. Returns the best validation recall."""
    config = plain(cfg)
    if resuming := config["resume"] is not None:
        folder = Path(str(config["resume"])).expanduser()
        run = run_folder.read_run(folder)
        config, run_id = (
            run_folder.anchored(run_folder.with_overrides(run["config"], overrides, cfg)),
            run["id"],
        )
    else:
        config = run_folder.anchored(config)
        folder.mkdir(parents=True, exist_ok=True)
        # A new folder can be resumed from now on. An old run is not moved until the input is good.
        run_id = (
            "" if (folder / run_folder.RUN_FILE).exists() else run_folder.start_run(folder, config)
        )
    try:
        from catalyst_lit.cli.assembly import experiment_of  # torch takes seconds to import
        from catalyst_lit.training.networks import Storage

        experiment = experiment_of(config, Storage(folder / "checkpoints"))
        run_id = run_id or run_folder.start_run(folder, config)
        metrics = carry_out(experiment, config, folder, run_id)
        run_folder.record_run(folder, config, run_id)
    except CatalystError:
        if not resuming:
            run_folder.discard_run(folder)
        raise
    except (KeyboardInterrupt, Stopped):
        resume = shlex.join(
            [
                override("resume", str(folder)),
                *(o for o in overrides if resuming and not o.startswith("resume=")),
            ]
        )
        print(
            f"\nStopped. To go on:\n  {program('catalyst-train', 'train.py')} {resume}",
            file=sys.stderr,
        )
        raise
    print(f"Kernel: {metrics['machine']['kernel']}. Run folder: {folder}")
    return metrics["summary"].get("best_val_recall", 0.0)


def override(key: str, text: str) -> str:
    """key=text, quoted where Hydra's grammar needs it."""
    simple = text.isascii() and all(c.isalnum() or c in "/_-.+" for c in text)
    return f"{key}={text}" if simple else '{}="{}"'.format(key, text.replace('"', '\\"'))


def task(cfg: DictConfig) -> float:
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    try:
        # Alone, errors end the process here, before Hydra adds lines of its own to them.
        with command() if hydra.mode == RunMode.RUN else verbosity(True):
            return train(cfg, folder, hydra.overrides.task)
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()  # Hydra's new folder stays empty when another is resumed


def main(arguments: Sequence[str] | None = None) -> None:
    with command():
        run_hydra(task, "train", sys.argv[1:] if arguments is None else arguments)
