"""The training commands of the light install, which may lack what they need."""

from __future__ import annotations

import importlib

from catalyst_lit import light
from catalyst_lit.cli.errors import command


def _run(name: str) -> None:
    with command():
        light.require(f"catalyst-{name}", *light.TRAINING)
    importlib.import_module(f"catalyst_lit.cli.{name}").main()


def train() -> None:
    _run("train")


def sweep() -> None:
    _run("sweep")


def dashboard() -> None:
    _run("dashboard")
