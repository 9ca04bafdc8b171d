"""Starting Hydra on conf/, and reading what it composed."""

from __future__ import annotations

import argparse
import contextlib
import hashlib
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from catalyst_lit.cli.keys import dotted_keys, nearest, refuse_unread
from catalyst_lit.cli.ray_guard import lift_guard
from catalyst_lit.errors import CatalystError
from catalyst_lit.runtime import environment, replaced

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

Config = dict[str, Any]


@contextlib.contextmanager
def config_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        message = str(error).partition("\nConfig search path")[0].partition("\nSee http")[0].strip()
        raise CatalystError(
            f"{message}\n{_hint(error)}Run with --help to see the settings."
        ) from error


def _hint(error: Exception) -> str:
    """Name the nearest key of the config, for an override of one that it lacks."""
    key = re.match("Could not override '(.+?)'", str(error))
    node = getattr(error.__cause__, "parent_node", None)
    if not key or node is None:
        return ""
    config: Any = OmegaConf.to_container(node._get_root())
    known = [k for k in dotted_keys(config) if k.startswith("hydra") == key[1].startswith("hydra")]
    return f"The nearest setting is {nearest(key[1], known)}. "


def refuse_unread_top_keys(cfg: DictConfig) -> None:
    """Refuse top-level keys that nothing reads. A user's key is read if a value refers to it, as in ${width}."""
    config: Any = OmegaConf.to_container(cfg)
    referred = re.findall(r"\$\{(?:[\w.]+:\s*)?\.*(\w+)", str(config))
    groups = [path.name for path in CONF.iterdir() if path.is_dir() and path.name != "experiment"]
    own = map(str, OmegaConf.load(CONF / "train.yaml"))
    refuse_unread("", config, [*own, *groups, *referred], config)


def plain(cfg: DictConfig) -> Config:
    """Return the config with its interpolations resolved, as built-in types."""
    with config_errors():
        config: Any = OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True)
    return config


def launcher_cluster() -> Any:
    """Return Lightning's environment if torchrun or Slurm has started this process, or else None."""
    if not os.environ.keys() & {"TORCHELASTIC_RUN_ID", "SLURM_JOB_ID"}:
        return None  # without waiting for torch to load
    from catalyst_lit.training.ranks import detected_cluster

    return detected_cluster()


def _run_name(arguments: Sequence[str]) -> dict[str, str]:
    """Under Slurm, return the variable that leads a requeued command back to its folder."""
    if "SLURM_JOB_ID" not in os.environ or "CATALYST_RUN_NAME" in os.environ:
        return {}
    command = hashlib.sha256("\0".join(arguments).encode(errors="replace")).hexdigest()[:8]
    return {"CATALYST_RUN_NAME": f"slurm-{os.environ['SLURM_JOB_ID']}-{command}"}


def _help_as_text() -> contextlib.AbstractContextManager[Any]:
    """Hydra 1.3 gives argparse an object as one option's help, and Python 3.14 takes only text."""
    add_argument = argparse.ArgumentParser.add_argument

    def with_text(parser: Any, *names: str, **settings: Any) -> Any:
        if settings.get("help") is not None:
            settings["help"] = str(settings["help"])
        return add_argument(parser, *names, **settings)

    return replaced(argparse.ArgumentParser, add_argument=with_text)


@contextlib.contextmanager
def command_line(
    arguments: Sequence[str], completed: Callable[[Sequence[str]], list[str]] = list
) -> Iterator[None]:
    """Let Hydra read `arguments`, with what `completed` adds, inside the block. Its errors become ours."""
    argv = sys.argv
    # With HYDRA_FULL_ERROR, Hydra raises and leaves the message to us.
    try:
        with (
            environment({"HYDRA_FULL_ERROR": "1"} | _run_name(arguments)),
            _help_as_text(),
            config_errors(),
        ):
            sys.argv = [argv[0], *completed(arguments)]
            yield
    finally:
        lift_guard()
        sys.argv = argv


def program(installed: str, shim: str) -> str:
    """Return the command as the user starts it: installed, or from the checkout."""
    return installed if Path(sys.argv[0]).name.startswith("catalyst-") else f"python {shim}"
