"""catalyst-sweep, or python sweep.py: a Hydra multirun that validates all and tests the winner."""

from __future__ import annotations

import contextlib
import hashlib
import json
import secrets
import sys
import traceback
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from catalyst_lit.cli import run_folder
from catalyst_lit.cli.environment import concealed, resolved
from catalyst_lit.cli.errors import command
from catalyst_lit.cli.hydra_app import (
    CONF,
    Config,
    command_line,
    config_errors,
    launcher_cluster,
    refuse_unread_top_keys,
)
from catalyst_lit.cli.invocation import Invocation, is_swept, key_of, noting_keys, with_overrides
from catalyst_lit.cli.ray_guard import users_proxy
from catalyst_lit.cli.reproducing import overrides_for_train, train_command
from catalyst_lit.cli.train import print_tables
from catalyst_lit.console import masked, note, print_table, verbosity
from catalyst_lit.errors import CatalystError, Stopped
from catalyst_lit.files import write_json, write_text
from catalyst_lit.migrations import CSV_LOGGER, same_run
from catalyst_lit.vectors.arrays import fingerprint
from catalyst_lit.vectors.qrels import triples

if TYPE_CHECKING:
    from catalyst_lit.evaluation.trials import Trial
    from catalyst_lit.experiments.plan import Plan

TRIAL_FILE, TRIAL_VERSION = "trial.json", 1
SEEDS_ARE_REPEATS = "A sweep ranks means over seeds. Give only repeat.seeds, as a count or a list."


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
    asked: Invocation,
    lengths: Sequence[int] = (),
) -> dict[str, Any]:
    """Validate `config`, unless that is done. With the sweep's code `lengths`, test it instead."""
    from catalyst_lit.cli.assembly import experiment_of, logging_to
    from catalyst_lit.cli.own_code import code_digest
    from catalyst_lit.experiments.figures import baseline_curves
    from catalyst_lit.experiments.run import score_and_report
    from catalyst_lit.training.run import Run

    run = Run(sweep / "networks")
    run.shared, run.cluster = True, launcher_cluster()
    experiment = experiment_of(config, run)
    splits, code = experiment.splits, code_digest(config | {"logger": None})
    run.code = code_digest(config | {"logger": None, "metrics": None})
    real = [] if splits.train_queries is None else [splits.train_queries]
    pairs, qrels = ([triples(labels)] if labels else [] for labels in (splits.pairs, splits.qrels))
    data = fingerprint(*splits.arrays().values(), *real, *pairs, *qrels)
    queries = real or [splits.val_query[: experiment.plan.recipe.evaluation.max_queries]]
    judged_on = {
        "validation": _digest([fingerprint(splits.val_base, *queries, *pairs), splits.metric])
    }

    def key_for(settings: Config) -> str:
        return _digest([settings | {"logger": None}, data, lengths, *filter(None, [code])])

    keys, earlier = [key_for(config)], _read_trial(folder)
    with contextlib.suppress(CatalystError):  # an earlier release spelled the same config otherwise
        before = run_folder.read_run(folder)
        keys += [key_for(before["stored"])] if same_run(before["config"], config) else []
    # A cluster's other ranks would wait for this one. Its finished checkpoints spare the training.
    if earlier.get("key") in keys and not (run.cluster and run.cluster.world_size() > 1):
        note(f"Skipping {folder}: it is finished.")
        return {name: earlier[name] for name in ("key", "metrics", "peers")} | judged_on
    run_id = run_folder.start_run(folder, config, asked) if run.writes else ""
    with logging_to(experiment, config, folder, run_id, asked) as shown:
        metrics = score_and_report(experiment, folder, shown, test=bool(lengths))
        baselines = baseline_curves(experiment, lengths) if lengths else {}
    if metrics:
        print_tables(metrics)
    return {"key": keys[0], "metrics": metrics, "peers": baselines} | judged_on


def _ranked_alone(config: Config, plan: Plan, asked: Invocation) -> Config:
    """Return the config of a trial, which scores only the ranked method, as the whole table would."""
    from catalyst_lit.cli.assembly import plan_of
    from catalyst_lit.cli.unreached import Unreached, refuse_unreached

    if "seed" in asked.swept:
        raise Unreached(f"The sweep's config varies seed. {SEEDS_ARE_REPEATS}")
    if plan.repeat_bits and plan.bits not in plan.repeat_bits:
        raise Unreached(f"Trials are ranked at quantizer.bits={plan.bits}. Add it to repeat.bits.")
    refuse_unreached(plan, asked.keys, asked.swept)
    spec, _, baseline = plan.row(method := plan.ranked_method, plan.bits)
    methods = [method]
    if (
        spec and baseline and plan.main_codec != plan.default_codec
    ):  # it follows that code's network
        methods.append(f"catalyst+{plan.main_codec}+plain")
    own = config | {"methods": methods, "repeat": config["repeat"] | {"bits": None}}
    if spec and spec.decoder is False and spec.code in plan.recipe.decoder.tried_for:
        own["decoder"] = config["decoder"] | {"tried_for": []}
    if spec and spec.end_to_end and spec.decoder:
        own["methods"] = [method.replace("+e2e", "").replace("+rerank", "+e2e+rerank")]
    refuse_unreached(plan_of(own), asked.swept, asked.swept)
    return own


def _log_sweep(
    folder: Path, trials: Sequence[Trial], tested: dict[str, Any], images: dict[str, Path]
) -> None:
    """Log the trials' table and the winner's test as one W&B run in the trials' group, unless that is done."""
    from catalyst_lit.cli.assembly import loggers_of
    from catalyst_lit.evaluation.sweep_plots import swept_values
    from catalyst_lit.evaluation.tables import over_seeds
    from catalyst_lit.evaluation.trials import trial_rows
    from catalyst_lit.experiments.summary import dashboard_summary
    from catalyst_lit.training.loggers import is_wandb, opened_loggers, publish

    run_id = _digest([str(folder), [[t.config, t.recalls] for t in trials]])
    if any(folder.glob(f"wandb/*-{run_id}*")):
        return
    shown = {"swept": swept_values(trials), "winner": trials[0].overrides}
    named = {"name": folder.name, "job_type": "sweep"}
    config = resolved(OmegaConf.create(trials[0].config))
    makers = [partial(m.func, **m.keywords | named) for m in loggers_of(config) if is_wandb(m.func)]
    with opened_loggers(makers, folder, run_id, shown, {}) as dashboards:
        tables = {"trials": trial_rows(trials), "results": over_seeds(tested["results"])}
        publish(dashboards, dashboard_summary(tested), tables, images)


def trial(cfg: DictConfig) -> float:
    """Run one point of the sweep, and return its mean validation score, or 0 if it fails."""
    from catalyst_lit.cli.assembly import plan_of
    from catalyst_lit.cli.unreached import Unreached, is_mistake
    from catalyst_lit.evaluation.trials import ranked

    job, config = HydraConfig.get(), run_folder.anchored(resolved(cfg))
    folder, sweep = Path(job.runtime.output_dir), config.pop("sweep")
    overrides = (asked := Invocation.of_job()).overrides
    record = {
        "format_version": TRIAL_VERSION,
        "stamp": sweep["stamp"],
        "overrides": overrides,
    }
    if "group" in (logger := config.get("logger") or {}):
        logger["group"] = logger["group"] or f"sweep-{sweep['name']}-{sweep['id']}"
    cluster = launcher_cluster()  # Hydra's launcher for Slurm may start several ranks of a trial
    writes = cluster is None or cluster.global_rank() == 0
    with verbosity(writes), users_proxy():
        note(f"\nTrial {job.job.num}: {' '.join(overrides)}")
        try:
            refuse_unread_top_keys(cfg)
            plan, shared = plan_of(config), Path(job.runtime.cwd, job.sweep.dir)
            own = _ranked_alone(config, plan, asked)
            record |= _run_once(own, folder, shared, asked)
            again = overrides_for_train(cfg, overrides)
            record["train_overrides"] = [o for o in again if not is_mistake(plan, key_of(o))]
        except Unreached:  # the sweep as a whole is a mistake
            raise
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
    record["config"] = concealed(config)
    if writes:
        write_json(folder / TRIAL_FILE, record)
    return ranked({folder.name: record})[0].score if record.get("metrics") else 0.0


def conclude(folder: Path, stamp: str, arguments: Sequence[str]) -> None:
    """Rank this sweep's trials, test the best, and write the tables, the plots and the report."""
    from catalyst_lit.evaluation import plots
    from catalyst_lit.evaluation import trials as ranking
    from catalyst_lit.evaluation.report import write_report
    from catalyst_lit.evaluation.sweep_plots import best_lambda_table, sweep_figures
    from catalyst_lit.evaluation.tables import csv_text
    from catalyst_lit.experiments.run import tables_of
    from catalyst_lit.search.model import WINNER_FOLDER

    if not (trials := _trials(folder, stamp)):
        raise CatalystError(
            f"No trial has left its results in {folder}. All must share that folder."
        )
    table, rows = ranking.trials_table(trials), ranking.trial_rows(trials)
    write_text(folder / "trials.csv", csv_text([list(rows[0]), *(list(r.values()) for r in rows)]))
    if trials[0].status != ranking.OK:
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
        Invocation(winner.overrides, []),
        [lengths[0], winner.bits, lengths[-1]],
    )
    write_json(folder / WINNER_FOLDER / TRIAL_FILE, {"format_version": TRIAL_VERSION, **tested})
    again = train_command(_read_trial(folder / winner.name)["train_overrides"], arguments)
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
    _log_sweep(folder, trials, tested["metrics"], images)
    if doubt:
        print(f"\n{doubt}")
    for each in of_sweep:
        print_table(*each)
    print(f"Reproduce the winner:\n  {again}\nSweep folder: {folder}")


def _seeds_as_repeats(arguments: Sequence[str]) -> list[str]:
    """Turn seed=0,1 into repeats of each trial. As trials of their own, the luckiest would win."""
    with config_errors():
        swept = [a for a in arguments if "=" in a and key_of(a) == "seed" and is_swept(a)]
    if not swept:
        return list(arguments)
    parsed = OverridesParser.create().parse_override(swept[-1])
    if not parsed.is_discrete_sweep() or "repeat.seeds" in map(key_of, arguments):
        raise CatalystError(f"{swept[-1]} is not possible here. {SEEDS_ARE_REPEATS}")
    seeds = list(parsed.sweep_string_iterator())
    repeats = [f"seed={seeds[0]}", f"repeat.seeds=[{','.join(seeds)}]"]
    return [own for a in arguments for own in (repeats if a == swept[-1] else [a])]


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
            marks = [f"sweep.id='{_digest(settings)}'", f"sweep.stamp={stamp}"]
            with command_line(with_overrides(_seeds_as_repeats(arguments), marks), noting_keys):
                hydra.main(str(CONF), "sweep", version_base="1.3")(trial)()
            if FindFolder.folder is not None:  # not after --help or --cfg
                conclude(FindFolder.folder, stamp, arguments)
        except (KeyboardInterrupt, Stopped):
            print("\nStopped. The same command goes on from here.", file=sys.stderr)
            raise
