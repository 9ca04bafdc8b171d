"""Starting Hydra on conf/, and reading what it composed."""

from __future__ import annotations

import argparse
import contextlib
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from catalyst_lit.cli.keys import dotted_keys, nearest, refuse_unread
from catalyst_lit.cli.launch import run_name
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
    """For an override of a key that the config lacks, the nearest one that it has."""
    key = re.match("Could not override '(.+?)'", str(error))
    node = getattr(error.__cause__, "parent_node", None)
    if not key or node is None:
        return ""
    config: Any = OmegaConf.to_container(node._get_root())
    known = [k for k in dotted_keys(config) if k.startswith("hydra") == key[1].startswith("hydra")]
    return f"The nearest setting is {nearest(key[1], known)}. "


def refuse_unread_top_keys(cfg: DictConfig) -> None:
    """A key of the user's own is read if some value refers to it, as in ${width}."""
    config: Any = OmegaConf.to_container(cfg)
    referred = re.findall(r"\$\{(?:[\w.]+:\s*)?\.*(\w+)", str(config))
    groups = [path.name for path in CONF.iterdir() if path.is_dir() and path.name != "experiment"]
    own = map(str, OmegaConf.load(CONF / "train.yaml"))
    refuse_unread("", config, [*own, *groups, *referred], config)


def plain(cfg: DictConfig) -> Config:
    """The config with its interpolations resolved, as built-in types."""
    with config_errors():
        config: Any = OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True)
    return config


def hydra_app(task: Callable[[DictConfig], Any], name: str) -> Callable[[], Any]:
    """`task` as a Hydra command on conf/NAME.yaml. Call it inside `command_line`."""
    return hydra.main(config_path=str(CONF), config_name=name, version_base="1.3")(task)


def _help_as_text() -> contextlib.AbstractContextManager[Any]:
    """Hydra 1.3 gives argparse an object as one option's help, and Python 3.14 takes only text."""
    add_argument = argparse.ArgumentParser.add_argument

    def with_text(parser: Any, *names: str, **settings: Any) -> Any:
        if settings.get("help") is not None:
            settings["help"] = str(settings["help"])
        return add_argument(parser, *names, **settings)

    return replaced(argparse.ArgumentParser, add_argument=with_text)


@contextlib.contextmanager
def command_line(arguments: Sequence[str]) -> Iterator[None]:
    """Inside the block Hydra reads `arguments`, and its errors become ours."""
    argv, sys.argv = sys.argv, [sys.argv[0], *arguments]
    # With HYDRA_FULL_ERROR, Hydra raises and leaves the message to us.
    try:
        with (
            environment({"HYDRA_FULL_ERROR": "1"} | run_name(arguments)),
            _help_as_text(),
            config_errors(),
        ):
            yield
    finally:
        lift_guard()
        sys.argv = argv


def run_hydra(task: Callable[[DictConfig], Any], name: str, arguments: Sequence[str]) -> None:
    with command_line(arguments):
        hydra_app(task, name)()


def program(installed: str, shim: str) -> str:
    """How the user starts this family of commands: installed, or from the checkout."""
    return installed if Path(sys.argv[0]).name.startswith("catalyst-") else f"python {shim}"
