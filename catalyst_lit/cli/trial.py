"""One job of a sweep: it trains and validates the ranked method, unless an earlier sweep has."""

from __future__ import annotations

import contextlib
import hashlib
import json
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from catalyst_lit.cli import run_folder
from catalyst_lit.cli.environment import concealed, resolved
from catalyst_lit.cli.hydra_app import (
    Config,
    launcher_cluster,
    refuse_unread_top_keys,
)
from catalyst_lit.cli.invocation import Invocation, key_of
from catalyst_lit.cli.ray_guard import users_proxy
from catalyst_lit.cli.reproducing import overrides_for_train
from catalyst_lit.cli.train import print_tables
from catalyst_lit.console import masked, note, verbosity
from catalyst_lit.errors import CatalystError
from catalyst_lit.files import write_json, write_text
from catalyst_lit.migrations import same_run
from catalyst_lit.vectors.arrays import fingerprint
from catalyst_lit.vectors.qrels import triples

if TYPE_CHECKING:
    from catalyst_lit.experiments.experiment import Experiment
    from catalyst_lit.experiments.plan import Plan

TRIAL_FILE, TRIAL_VERSION = "trial.json", 1


def short_digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:10]


def read_trial(folder: Path) -> dict[str, Any]:
    """Empty if there is none that this version can use; the trial then runs again."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        trial = json.loads((folder / TRIAL_FILE).read_bytes())
        if trial["format_version"] == TRIAL_VERSION:
            return trial
    return {}


def _fingerprints(experiment: Experiment) -> tuple[str, str]:
    """Return a hash of all of an experiment's data, and one of what it is validated on."""
    splits, most = experiment.splits, experiment.plan.recipe.evaluation.max_queries
    real = [] if splits.train_queries is None else [splits.train_queries]
    pairs, qrels = ([triples(labels)] if labels else [] for labels in (splits.pairs, splits.qrels))
    queries = (splits.val_query if splits.train_queries is None else splits.train_queries)[:most]
    validation = short_digest([fingerprint(splits.val_base, queries, *pairs), splits.metric])
    return fingerprint(*splits.arrays().values(), *real, *pairs, *qrels), validation


def run_once(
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
    code = code_digest(config | {"logger": None})
    run.code = code_digest(config | {"logger": None, "metrics": None})
    data, validation = _fingerprints(experiment)

    def key_for(settings: Config) -> str:
        return short_digest([settings | {"logger": None}, data, lengths, *filter(None, [code])])

    keys, earlier = [key_for(config)], read_trial(folder)
    with contextlib.suppress(CatalystError):  # an earlier release spelled the same config otherwise
        before = run_folder.read_run(folder)
        keys += [key_for(before["stored"])] if same_run(before["config"], config) else []
    # A cluster's other ranks would wait for this one. Its finished checkpoints spare the training.
    if earlier.get("key") in keys and not (run.cluster and run.cluster.world_size() > 1):
        note(f"Skipping {folder}: it is finished.")
        return {name: earlier[name] for name in ("key", "metrics", "peers")} | {
            "validation": validation
        }
    run_id = run_folder.start_run(folder, config, asked) if run.writes else ""
    with logging_to(experiment, config, folder, run_id, asked) as shown:
        metrics = score_and_report(experiment, folder, shown, test=bool(lengths))
        baselines = baseline_curves(experiment, lengths) if lengths else {}
    if metrics:
        print_tables(metrics)
    return {"key": keys[0], "metrics": metrics, "peers": baselines, "validation": validation}


def _ranked_alone(config: Config, plan: Plan) -> Config:
    """Return the config of a trial, which scores only the ranked method, as the whole table would."""
    spec, _, baseline = plan.row(method := plan.ranked_method, plan.bits)
    own = config | {"methods": [method], "repeat": config["repeat"] | {"bits": None}}
    if not (spec and (spec.cells or spec.recall)):
        own |= {"cells": None, "nprobe": None}
    if not (spec and spec.recall):
        own["recall"] = None
    if spec and spec.decoder is False and spec.code in plan.recipe.decoder.tried_for:
        own["decoder"] = config["decoder"] | {"tried_for": []}
    if spec and spec.decoder and spec.end_to_end:
        own["methods"] = [method.replace("+e2e", "").replace("+rerank", "+e2e+rerank")]
    if spec and baseline and plan.main_codec != plan.default_codec:  # it takes that network
        own["methods"] = [method, f"catalyst+{plan.main_codec}+plain"]
    return own


def trial(cfg: DictConfig) -> float:
    """Run one point of the sweep, and return its mean validation score, or 0 if it fails."""
    from catalyst_lit.cli.assembly import plan_of
    from catalyst_lit.cli.unreached import Unreached, is_mistake, refuse_unranked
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
            own = _ranked_alone(config, plan)
            refuse_unranked(plan, plan_of(own), asked)
            record |= run_once(own, folder, shared, asked)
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
