"""catalyst-train, or python train.py."""

from __future__ import annotations

import contextlib
import shlex
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from catalyst_lit.cli import run_folder
from catalyst_lit.cli.environment import resolved
from catalyst_lit.cli.errors import command
from catalyst_lit.cli.hydra_app import (
    CONF,
    Config,
    command_line,
    launcher_cluster,
    program,
    refuse_unread_top_keys,
)
from catalyst_lit.cli.invocation import Invocation, noting_keys, written
from catalyst_lit.cli.ray_guard import users_proxy
from catalyst_lit.console import print_table, verbosity
from catalyst_lit.errors import CatalystError, Stopped

if TYPE_CHECKING:
    from catalyst_lit.experiments.experiment import Experiment


def main(arguments: Sequence[str] | None = None) -> None:
    with command(), command_line(sys.argv[1:] if arguments is None else arguments, noting_keys):
        hydra.main(str(CONF), "train", version_base="1.3")(train)()


def train(cfg: DictConfig) -> float:
    """Train the config's catalyzers, score its methods, and return the best validation score."""
    with _hydra_job() as folder, _opened(cfg, folder) as (experiment, config, folder):
        # These load torch, which takes seconds. So --help and a mistyped key do not wait for it.
        from catalyst_lit.experiments.run import score_and_report
        from catalyst_lit.experiments.summary import BEST_NDCG, BEST_RECALL
        from catalyst_lit.training.fit import train_catalyzer

        for setup in experiment.catalyzers():
            train_catalyzer(setup, experiment.data, experiment.run)
        metrics = score_and_report(experiment, folder, config)
    if metrics is None:
        return 0.0
    print_tables(metrics)
    if command_for_paper := metrics.get("recipe", {}).get("papers_command"):
        print(f"The paper's recipe: {command_for_paper}")
    print(f"Kernel: {metrics['machine']['kernel']}. Run folder: {folder}")
    return metrics["summary"].get(BEST_NDCG, metrics["summary"].get(BEST_RECALL, 0.0))


@contextlib.contextmanager
def _hydra_job() -> Iterator[Path]:
    """Yield the folder of Hydra's job, which a launcher may run in another process."""
    settings = HydraConfig.get()
    folder = Path(settings.runtime.output_dir)
    try:
        # Alone, errors end the process here, before Hydra adds lines of its own to them.
        with users_proxy(), command() if settings.mode == RunMode.RUN else verbosity(True):
            yield folder
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()  # Hydra's new folder stays empty when another is resumed


@contextlib.contextmanager
def _opened(cfg: DictConfig, folder: Path) -> Iterator[tuple[Experiment, Config, Path]]:
    """Start or resume a run, with checked data and started loggers. If it stops, say how to go on."""
    config, cluster = resolved(cfg), launcher_cluster()
    now = asked = Invocation.of_job()  # a resumed run keeps the name that it was first given
    refuse_unread_top_keys(cfg)
    writes, run_id = cluster is None or cluster.global_rank() == 0, ""
    if resuming := config["resume"] is not None:
        folder = Path(str(config["resume"])).expanduser()
        config, run_id, asked = run_folder.resumed(folder, now.overrides, cfg)
    config = run_folder.anchored(config)
    # A new folder can be resumed from now on. An old run is not moved until the input is good.
    if writes and not (folder / run_folder.RUN_FILE).exists():
        run_id = run_folder.start_run(folder, config, asked)
    try:
        from catalyst_lit.cli.assembly import experiment_of, logging_to
        from catalyst_lit.search.model import MODEL_FILE
        from catalyst_lit.training.run import Run

        run = Run(folder / "checkpoints")
        run.model_file, run.cluster = folder / MODEL_FILE, cluster
        with verbosity(writes):
            experiment = experiment_of(config, run, now)
            if writes and not run_id:
                run_id = run_folder.start_run(folder, config, asked)
            with logging_to(experiment, config, folder, run_id, asked) as shown:
                yield experiment, shown, folder
        if writes:
            run_folder.record_run(folder, config, run_id, asked)
    except CatalystError:
        if writes and not resuming:
            run_folder.discard_run(folder)
        raise
    except (KeyboardInterrupt, Stopped):
        if writes and config["trainer"].get("enable_checkpointing") is not False:
            changes = [o for o in now.overrides if resuming and not o.startswith("resume=")]
            resume = shlex.join([f"resume={written(str(folder))}", *changes])
            again = f"{program('catalyst-train', 'train.py')} {resume}"
            print(f"\nStopped. To go on:\n  {again}", file=sys.stderr)
        raise


def print_tables(metrics: dict[str, Any]) -> None:
    from catalyst_lit.experiments.run import tables_of

    for table in tables_of(metrics):
        print_table(*table)
