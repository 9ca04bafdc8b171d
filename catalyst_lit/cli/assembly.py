"""From a resolved config to the objects that do the work."""

from __future__ import annotations

import functools
import inspect
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra.utils import get_object

from catalyst_lit.cli.hydra_app import Config
from catalyst_lit.errors import CatalystError
from catalyst_lit.files import cache_folder
from catalyst_lit.training.experiment import Experiment, Plan
from catalyst_lit.training.figures import check_figures
from catalyst_lit.training.networks import Storage
from catalyst_lit.training.recipe import Recipe
from catalyst_lit.training.tracking import Tracker


def _bound(name: str, function: Callable[..., Any], settings: Any) -> Callable[..., Any]:
    try:
        inspect.signature(function).bind_partial(**settings)
    except TypeError as error:
        raise CatalystError(
            f"{name} has a wrong setting ({error}). Remove it; --help lists the others."
        ) from error
    return functools.partial(function, **settings)


def _target(name: str, node: Any) -> Callable[..., Any]:
    """A node's `_target_`, with its other keys as arguments."""
    try:
        settings = dict(node)
        function = get_object(settings.pop("_target_"))
    except (ImportError, KeyError, TypeError, ValueError) as error:
        raise CatalystError(
            f"{name} names nothing that can be imported. Check its _target_."
        ) from error
    return _bound(name, function, settings)


def recipe_of(config: Config) -> Recipe:
    groups = {
        name: kind for name, kind in typing.get_type_hints(Recipe).items() if name != "trainer"
    }
    return Recipe(
        **{name: _bound(name, kind, config[name])() for name, kind in groups.items()},
        trainer=config["trainer"],
    )


def plan_of(config: Config) -> Plan:
    quantizer, repeat = config["quantizer"], config["repeat"]
    check_figures(config["figures"])
    codecs = {
        name: _target(f"quantizer.codecs.{name}", node)
        for name, node in quantizer["codecs"].items()
    }
    return Plan(
        recipe_of(config), config["methods"], codecs, quantizer["bits"], quantizer["r2"],
        config["seed"], repeat["bits"], repeat["seeds"],
    )  # fmt: skip


def experiment_of(config: Config, checkpoints: Storage) -> Experiment:
    """Checks the settings, then reads and checks the data. Nothing is trained yet."""
    plan = plan_of(config)
    return Experiment(
        plan, _target("dataset", config["dataset"])(), checkpoints, cache_folder(config["cache"])
    )


def tracker_of(config: Config, folder: Path, run_id: str) -> Tracker:
    return _target("logger", config["logger"])(folder=folder, run_id=run_id, config=config)
