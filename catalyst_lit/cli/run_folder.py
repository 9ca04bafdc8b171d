"""A run's folder: its config, its identity, and keeping an earlier run out of harm's way."""

from __future__ import annotations

import contextlib
import itertools
import os
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from catalyst_lit import migrations
from catalyst_lit.cli.environment import concealed, resolved
from catalyst_lit.cli.hydra_app import Config, config_errors, plain
from catalyst_lit.cli.invocation import Invocation, key_of
from catalyst_lit.console import masked
from catalyst_lit.errors import CatalystError
from catalyst_lit.files import versioned_json, write_json, write_text

CONFIG_FILE, RUN_FILE, RUN_VERSION = "config.yaml", "run.json", 4
PRODUCTS = (
    RUN_FILE,
    CONFIG_FILE,
    "checkpoints",
    "csv",
    "figures",
    "metrics.json",
    "validation.json",
    "model.safetensors",
    "models",
    "indexes",
    "pass",
    "report.html",
    "wandb",
    "tensorboard",
)
DATA_PATHS = (
    "path",
    "learn",
    "base",
    "query",
    "folder",
    "cache",
    "train_queries",
    "ground_truth",
    "qrels",
    "train_pairs",
)


def anchored(config: Config) -> Config:
    """Return the config with absolute paths, so that it can be resumed from anywhere."""

    def absolute(node: Config, keys: Sequence[str]) -> Config:
        return node | {
            k: os.path.abspath(os.path.expanduser(str(node[k])))
            for k in keys
            if node.get(k) is not None
        }

    return absolute(config, ["cache"]) | {
        "dataset": absolute(config["dataset"], DATA_PATHS),
        "resume": None,
    }


def read_run(folder: Path) -> dict[str, Any]:
    """Return the run's `id`, what it was `asked`, and its `config`; `stored` is that config as written."""
    try:
        with versioned_json(folder / RUN_FILE, RUN_VERSION) as run:
            stored = dict(run["config"])
            config = migrations.run_config(stored, run["format_version"])
            asked = Invocation(run.get("overrides", []), run.get("swept", []))
            return {"id": str(run["id"]), "asked": asked, "config": config, "stored": stored}
    except OSError as error:
        raise CatalystError(
            f"{folder} is not a run's folder: it has no {RUN_FILE}. Give a folder under outputs/."
        ) from error


def record_run(folder: Path, config: Config, run_id: str, asked: Invocation) -> None:
    config = concealed(config)
    typed = {"overrides": list(map(masked, asked.overrides)), "swept": asked.swept}
    write_json(
        folder / RUN_FILE, {"format_version": RUN_VERSION, "id": run_id, **typed, "config": config}
    )
    write_text(folder / CONFIG_FILE, yaml.safe_dump(config, sort_keys=False, allow_unicode=True))


def start_run(folder: Path, config: Config, asked: Invocation) -> str:
    """Record a new run of `config` in `folder`, and return its id.

    An unfinished run of the same config goes on, as a requeued job needs. Any other run that is
    there moves to previous/N.
    """
    if (folder / RUN_FILE).exists():
        with contextlib.suppress(CatalystError, KeyError):
            run = read_run(folder)
            if migrations.same_run(run["config"], concealed(config)) and not any(
                (folder / n).exists() for n in ("metrics.json", "validation.json")
            ):
                return run["id"]
        previous = next(
            p for n in itertools.count(1) if not (p := folder / "previous" / str(n)).exists()
        )
        previous.mkdir(parents=True)
        for name in reversed(PRODUCTS):
            if (folder / name).exists():
                (folder / name).rename(previous / name)
    elif (folder / CONFIG_FILE).exists():
        raise CatalystError(
            f"{folder} holds a {CONFIG_FILE} that is not a run's. Set hydra.run.dir to another folder."
        )
    try:
        record_run(folder, config, run_id := secrets.token_hex(6), asked)
    except ValueError as error:  # JSON has no such numbers
        raise CatalystError("A setting is nan or inf. Give a finite number.") from error
    return run_id


def discard_run(folder: Path) -> None:
    """Remove the folder of a run that was refused before it did anything."""
    if {path.name for path in folder.iterdir()} <= {RUN_FILE, CONFIG_FILE}:
        for path in folder.iterdir():
            path.unlink()
        folder.rmdir()


def resumed(
    folder: Path, overrides: Sequence[str], composed: DictConfig
) -> tuple[Config, str, Invocation]:
    """Return a stored run's config, its id and what it was first asked.

    The keys that `overrides` name come from `composed`.
    """
    run = read_run(folder)
    stored = OmegaConf.create(run["config"])
    with config_errors():
        for override in overrides:
            key = key_of(override)
            if key == "experiment" or key.startswith("~"):
                raise CatalystError(
                    f"{override} cannot be changed on resume. Leave it out: the run has its config."
                )
            value = OmegaConf.select(composed, key)
            OmegaConf.update(
                stored, key, plain(value) if isinstance(value, DictConfig) else value, merge=False
            )
    config = resolved(stored)
    if config["trainer"].get("fast_dev_run"):
        raise CatalystError("trainer.fast_dev_run would replace the run's results. Drop resume=.")
    if config["trainer"].get("enable_checkpointing") is False:
        raise CatalystError(
            "With trainer.enable_checkpointing=false there is nothing to resume. Start a new run."
        )
    return config, run["id"], run["asked"]
