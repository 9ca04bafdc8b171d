"""Starting Hydra on conf/, and reading what it composed."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from catalyst_lit.errors import CatalystError
from catalyst_lit.runtime import environment

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"

Config = dict[str, Any]


@contextlib.contextmanager
def config_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        message = str(error).partition("\nConfig search path")[0].partition("\nSee http")[0].strip()
        raise CatalystError(f"{message}\nRun with --help to see the settings.") from error


def plain(cfg: DictConfig) -> Config:
    """The config with its interpolations resolved, as built-in types."""
    with config_errors():
        config: Any = OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True)
    return config


def run_hydra(task: Callable[[DictConfig], Any], name: str, arguments: Sequence[str]) -> None:
    argv, sys.argv = sys.argv, [sys.argv[0], *arguments]
    # With HYDRA_FULL_ERROR, Hydra raises and leaves the message to us.
    try:
        with environment({"HYDRA_FULL_ERROR": "1"}), config_errors():
            hydra.main(config_path=str(CONF), config_name=name, version_base="1.3")(task)()
    finally:
        sys.argv = argv


def program(installed: str, shim: str) -> str:
    """How the user starts this family of commands: installed, or from the checkout."""
    return installed if Path(sys.argv[0]).name.startswith("catalyst-") else f"python {shim}"
