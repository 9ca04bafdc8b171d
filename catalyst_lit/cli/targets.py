"""Config nodes with a `_target_`: checked at once, and built later by Hydra's `instantiate`."""

from __future__ import annotations

import inspect
import os
import sys
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any

from hydra.errors import HydraException
from hydra.utils import get_object, instantiate
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from catalyst_lit.cli.hydra_app import Config
from catalyst_lit.cli.keys import refuse_unread
from catalyst_lit.errors import CatalystError
from catalyst_lit.training.settings import Factory, check_package

HYDRAS_KEYS = ("_target_", "_partial_", "_convert_", "_recursive_", "_args_")
REFUSALS = (HydraException, MisconfigurationException, ImportError, TypeError, ValueError)


def target_of(name: str, node: Any) -> Callable[..., Any]:
    """Return the class or function that `node`, which is the config's `name`, names."""
    if not isinstance(node, Mapping) or not isinstance(node.get("_target_"), str):
        raise CatalystError(f"{name} needs a class to build. Add +{name}._target_=module.Class.")
    check_package(f"{name}._target_", node["_target_"])
    if os.getcwd() not in sys.path:  # for a class in the user's own module
        sys.path.append(os.getcwd())
    try:
        target = get_object(node["_target_"])
    except (ImportError, ValueError) as error:
        if isinstance(error.__cause__, CatalystError):
            raise error.__cause__ from None
        raise CatalystError(
            f"{name}._target_={node['_target_']} names nothing that can be imported "
            f"({error.__cause__ or 'it is not a dotted path'}). Check it, and start the command "
            "in the folder of its module."
        ) from error
    if not callable(target):
        raise CatalystError(f"{name}._target_={node['_target_']} is no class or function.")
    return target


def arguments_of(target: Callable[..., Any]) -> tuple[list[str], bool]:
    """Return the names of a callable's arguments, and whether it takes any others."""
    try:
        parameters = inspect.signature(target).parameters.values()
    except ValueError:  # written in C
        return [], True
    named = [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    return named, any(p.kind == p.VAR_KEYWORD for p in parameters)


def check_keys(
    name: str, node: Any, config: Config, further: Collection[str] | None = None
) -> None:
    """Refuse a key that the target does not take. `further` are those that its **kwargs take."""
    named, takes_any = arguments_of(target_of(name, node))
    if further is not None or not takes_any:
        refuse_unread(name, node, [*named, *(further or ()), *HYDRAS_KEYS], config)


def bound(name: str, node: Config) -> partial[Any]:
    """Return the target with the node's settings. Nodes within it are built now."""
    try:
        return instantiate({"_convert_": "all"} | node, _partial_=True)
    except REFUSALS as error:
        raise _unbuildable(name, node, error) from error


def _build(name: str, node: Config, /, *arguments: Any, **named: Any) -> Any:
    try:
        return bound(name, node)(*arguments, **named)
    except REFUSALS as error:
        raise _unbuildable(name, node, error) from error


def _unbuildable(name: str, node: Config, error: Exception) -> CatalystError:
    return CatalystError(f"{node['_target_']} cannot be built: {error}. Check {name}.*.")


def factory(name: str, node: Any, config: Config, *arguments: Any, **named: Any) -> Factory:
    """Return the node as a Factory that will be called with arguments like these."""
    check_keys(name, node, config)
    settings = {key: value for key, value in node.items() if key not in HYDRAS_KEYS}
    try:
        signature = inspect.signature(target_of(name, node))
        signature.bind(*node.get("_args_", ()), *arguments, **settings, **named)
    except TypeError as error:
        raise _unbuildable(name, node, error) from error
    except ValueError:  # written in C
        pass
    return Factory(partial(_build, name, dict(node)), dict(node))
