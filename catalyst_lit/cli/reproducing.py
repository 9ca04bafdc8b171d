"""The train.py command that reproduces a sweep's trial."""

from __future__ import annotations

import argparse
import os
import shlex
from collections.abc import Iterator, Sequence
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from catalyst_lit.cli.hydra_app import program
from catalyst_lit.cli.invocation import key_of, written


def _differences(wanted: Any, given: Any, prefix: str = "") -> Iterator[str]:
    """Yield the overrides that turn the config `given` into the one `wanted`."""
    yield from (f"~{prefix}{key}" for key in given if key not in wanted)
    for key, value in wanted.items():
        if isinstance(value, dict) and isinstance(given.get(key), dict):
            yield from _differences(value, given[key], f"{prefix}{key}.")
        elif key not in given or given[key] != value:
            yield f"{'' if key in given else '+'}{prefix}{key}={written(value)}"


def overrides_for_train(cfg: DictConfig, overrides: Sequence[str]) -> list[str]:
    """Return the overrides that give train.py a trial's config, which the sweep's own file may have changed too."""
    job = HydraConfig.get()
    paths = [o for o in job.overrides.hydra if key_of(o) == "hydra.searchpath"]
    known = {"experiment", *(group.replace("/", ".") for group in job.runtime.choices)}
    groups = [*paths, *(o for o in overrides if key_of(o) in known)]
    wanted: Any = OmegaConf.to_container(cfg)
    del wanted["sweep"]
    return [*groups, *_differences(wanted, OmegaConf.to_container(hydra.compose("train", groups)))]


def train_command(overrides: Sequence[str], sweep_arguments: Sequence[str]) -> str:
    """Return the command with those overrides. It looks for configs where the sweep's command did."""
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--config-dir", "-cd")
    folder = parser.parse_known_args(sweep_arguments)[0].config_dir
    flags = ["--config-dir", os.path.abspath(folder)] if folder else []
    return f"{program('catalyst-train', 'train.py')} {shlex.join([*flags, *overrides])}"
