"""catalyst-sweep, or python sweep.py: a Hydra multirun that validates all and tests the winner."""

from __future__ import annotations

import contextlib
import hashlib
import json
import secrets
import shlex
import sys
import traceback
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from catalyst_lit.cli import run_folder
from catalyst_lit.cli.environment import concealed, resolved, typed_overrides
from catalyst_lit.cli.errors import command
from catalyst_lit.cli.hydra_app import (
    CONF,
    Config,
    command_line,
    launcher_cluster,
    program,
    refuse_unread_top_keys,
)
from catalyst_lit.cli.ray_guard import users_proxy
from catalyst_lit.cli.train import print_tables
from catalyst_lit.console import masked, note, print_table, verbosity
from catalyst_lit.errors import CatalystError, Stopped
from catalyst_lit.files import write_json, write_text
from catalyst_lit.migrations import CSV_LOGGER, same_run
from catalyst_lit.vectors.arrays import fingerprint

if TYPE_CHECKING:
    from catalyst_lit.evaluation.tables import Table
    from catalyst_lit.evaluation.trials import Trial

TRIAL_FILE, TRIAL_VERSION = "trial.json", 1


class FindFolder(Callback):
    """A FindFolder tells `main` where Hydra puts the sweep."""

    folder: Path | None = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        FindFolder.folder = Path(config.hydra.sweep.dir).absolute()


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:10]


def _read_trial(folder: Path) -> dict[str, Any]:
    """Empty if there is none that this version can use; the trial then runs again."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        trial = json.loads((folder / TRIAL_FILE).read_bytes())
        if trial["format_version"] == TRIAL_VERSION:
            return trial
    return {}


def _trials(sweep: Path, stamp: str) -> list[Trial]:
    """Return the trials that this invocation of the sweep has been through, best first."""
    from catalyst_lit.evaluation.trials import ranked

    found = {p.parent: _read_trial(p.parent) for p in sweep.rglob(TRIAL_FILE)}
    return ranked(
        {str(p.relative_to(sweep)): t for p, t in found.items() if t.get("stamp") == stamp}
    )


def _run_once(
    config: Config,
    folder: Path,
    sweep: Path,
    lengths: Sequence[int] = (),
) -> dict[str, Any]:
    """Validate `config`, unless that is done. With the sweep's code `lengths`, test it instead."""
    from catalyst_lit.cli.assembly import experiment_of, logging_to
    from catalyst_lit.experiments.figures import baseline_curves
    from catalyst_lit.experiments.run import score_and_report
    from catalyst_lit.training.run import Run

    run = Run(sweep / "networks")
    run.shared, run.cluster = True, launcher_cluster()
    experiment = experiment_of(config, run)
    splits = experiment.splits
    data = fingerprint(
        *splits.arrays().values(), *([] if splits.train_queries is None else [splits.train_queries])
    )

    def key_of(settings: Config) -> str:
        return _digest([settings | {"logger": None}, data, lengths])

    keys, earlier = [key_of(config)], _read_trial(folder)
    with contextlib.suppress(CatalystError):  # an earlier release spelled the same config otherwise
        before = run_folder.read_run(folder)
        keys += [key_of(before["stored"])] if same_run(before["config"], config) else []
    # A cluster's other ranks would wait for this one. Its finished checkpoints spare the training.
    if earlier.get("key") in keys and not (run.cluster and run.cluster.world_size() > 1):
        note(f"Skipping {folder}: it is finished.")
        return {name: earlier[name] for name in ("key", "metrics", "peers")}
    run_id = run_folder.start_run(folder, config) if run.writes else ""
    with logging_to(experiment, config, folder, run_id) as shown:
        metrics = score_and_report(experiment, folder, shown, test=bool(lengths))
        baselines = baseline_curves(experiment, lengths) if lengths else {}
    if metrics:
        print_tables(metrics)
    return {"key": keys[0], "metrics": metrics, "peers": baselines}


def _validate(cfg: DictConfig, config: Config, folder: Path, sweep: Path) -> dict[str, Any]:
    """Train and validate the one method that a trial scores, which is its run's main one."""
    from catalyst_lit.cli.assembly import plan_of

    refuse_unread_top_keys(cfg)
    methods = [plan_of(config).main_method]
    return _run_once(
        config | {"methods": methods, "repeat": {"bits": None, "seeds": 1}}, folder, sweep
    )


def _log_sweep(
    folder: Path, trials: Sequence[Trial], table: Table, images: dict[str, Path]
) -> None:
    """Log one W&B run for the whole sweep, in its trials' group. The same trials are logged only once."""
    from catalyst_lit.cli.assembly import loggers_of
    from catalyst_lit.evaluation.sweep_plots import swept_values
    from catalyst_lit.training.loggers import is_wandb, opened_loggers, publish

    run_id = _digest([str(folder), [[t.config, t.recalls] for t in trials]])
    if any(folder.glob(f"wandb/*-{run_id}*")):
        return
    shown = {"swept": swept_values(trials), "winner": trials[0].overrides}
    named = {"name": folder.name, "job_type": "sweep"}
    config = resolved(OmegaConf.create(trials[0].config))
    makers = [partial(m.func, **m.keywords | named) for m in loggers_of(config) if is_wandb(m.func)]
    with opened_loggers(makers, folder, run_id, shown) as dashboards:
        publish(dashboards, {"best_val_recall": trials[0].recalls[1]}, table, images)


def trial(cfg: DictConfig) -> float:
    """Run one point of the sweep, and return its validation recall@10, or 0 if it fails."""
    job, config = HydraConfig.get(), run_folder.anchored(resolved(cfg))
    folder, sweep = Path(job.runtime.output_dir), config.pop("sweep")
    overrides = [o for o in typed_overrides() if not o.lstrip("+").startswith(("sweep=", "sweep."))]
    record = {
        "format_version": TRIAL_VERSION,
        "stamp": sweep["stamp"],
        "overrides": overrides,
    }
    if "group" in (logger := config.get("logger") or {}):
        logger["group"] = logger["group"] or f"sweep-{sweep['name']}-{sweep['id']}"
        logger["name"] = logger.get("name") or f"{sweep['name']}-{job.job.num}"
    cluster = launcher_cluster()  # Hydra's launcher for Slurm may start several ranks of a trial
    writes = cluster is None or cluster.global_rank() == 0
    with verbosity(writes), users_proxy():
        note(f"\nTrial {job.job.num}: {' '.join(overrides)}")
        try:
            record |= _validate(cfg, config, folder, Path(job.runtime.cwd, job.sweep.dir))
        except Exception as error:  # one trial must not lose the others
            if type(error).__module__.startswith("submitit"):  # a score of 0 would mislead a search
                raise CatalystError(
                    f"Trial {job.job.num} ran out of time ({error}) Raise hydra.launcher.timeout_min "
                    "or max_num_timeout. The same command then goes on from its checkpoint."
                ) from None
            if not isinstance(error, CatalystError):
                write_text(folder / "error.txt", masked(traceback.format_exc()))
            record["error"] = masked(
                str(error)
                if isinstance(error, CatalystError)
                else f"{error!r}; see {folder / 'error.txt'}"
            )
            note(f"Trial {job.job.num} failed: {record['error']}")
    if writes:
        write_json(folder / TRIAL_FILE, record | {"config": concealed(config)})
    return record["metrics"]["results"][0]["recall@10"] if record.get("metrics") else 0.0


def conclude(folder: Path, stamp: str) -> None:
    """Rank this sweep's trials, test the best, and write the tables, the plots and the report."""
    from catalyst_lit.evaluation import plots
    from catalyst_lit.evaluation import trials as ranking
    from catalyst_lit.evaluation.report import write_report
    from catalyst_lit.evaluation.sweep_plots import best_lambda_table, sweep_figures
    from catalyst_lit.evaluation.tables import csv_text
    from catalyst_lit.experiments.run import tables_of
    from catalyst_lit.search.model import WINNER_FOLDER

    trials = _trials(folder, stamp)
    table = ranking.trials_table(trials)
    write_text(folder / "trials.csv", csv_text(ranking.trial_rows(trials)))
    if not trials or trials[0].status != "ok":
        print_table(*table)
        raise CatalystError(
            f"No trial finished within quantizer.bits. Mend the causes above, and run again. See {folder}."
        )
    winner = trials[0]
    note(f"\nTesting the winner, trial {winner.name}")
    lengths = sorted(t.bits for t in trials if t.bits)
    tested = _run_once(
        resolved(OmegaConf.create(winner.config)) | {"logger": CSV_LOGGER},
        folder / WINNER_FOLDER,
        folder,
        [lengths[0], winner.bits, lengths[-1]],
    )
    write_json(folder / WINNER_FOLDER / TRIAL_FILE, {"format_version": TRIAL_VERSION, **tested})
    again = f"{program('catalyst-train', 'train.py')} {shlex.join(winner.overrides)}"
    write_text(folder / "winner.sh", again + "\n")
    figures = sweep_figures(trials)
    figures |= {"bits": plots.recall_against_bits(ranking.recall_curves(trials) | tested["peers"])}
    figures |= {
        p.stem: p.read_bytes()
        for p in sorted((folder / WINNER_FOLDER / "figures").glob("*.png"))
        if p.stem != "bits"
    }
    of_sweep = [table, *filter(None, [best_lambda_table(trials)])]
    tables = [*of_sweep, *tables_of(tested["metrics"])]
    doubt = ranking.within_noise(trials, tested["metrics"]["dataset"]["val_query"])
    facts = {
        **({"The winner may be chance": doubt} if doubt else {}),
        "Reproduce the winner": again,
        "Machine": tested["metrics"]["machine"],
        "The winner's config": winner.config,
    }
    images = write_report(
        folder,
        f"catalyst-lit sweep on {tested['metrics']['dataset']['name']}",
        tables,
        figures,
        facts,
    )
    _log_sweep(folder, trials, table, images)
    if doubt:
        print(f"\n{doubt}")
    for each in of_sweep:
        print_table(*each)
    print(f"Reproduce the winner:\n  {again}\nSweep folder: {folder}")


def main(arguments: Sequence[str] | None = None) -> None:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # The same settings lead to the same folder, wherever the trials run and log.
    settings = sorted(
        a for a in arguments if "=" in a and not a.lstrip("+").startswith(("hydra", "logger", "-"))
    )
    stamp, FindFolder.folder = f"s{secrets.token_hex(8)}", None
    with command():
        if (cluster := launcher_cluster()) and cluster.world_size() > 1:
            raise CatalystError(
                "A sweep starts as one process. For trials on several machines, give it "
                "hydra/launcher=submitit_slurm, with that launcher's nodes and tasks_per_node."
            )
        try:
            flags_from = next(
                (i for i, a in enumerate(arguments) if "=" in a and not a.startswith("-")), 0
            )
            arguments[flags_from:flags_from] = [
                f"sweep.id='{_digest(settings)}'",
                f"sweep.stamp={stamp}",
            ]
            with command_line(arguments):
                hydra.main(str(CONF), "sweep", version_base="1.3")(trial)()
            if FindFolder.folder is not None:  # not after --help or --cfg
                conclude(FindFolder.folder, stamp)
        except (KeyboardInterrupt, Stopped):
            print("\nStopped. The same command goes on from here.", file=sys.stderr)
            raise
