"""Keeping values from `${oc.env:...}`, such as tokens, out of all that a run stores or logs.

A run works with the resolved config. What it stores has the references in their place, and they
are resolved again when it resumes.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from catalyst_lit import console
from catalyst_lit.cli.hydra_app import Config, plain

VARIABLE = re.compile(r"oc\.env\s*:\s*['\"]?(\w+)")

Key = tuple[Any, ...]

# For each setting that has come from the environment: its value, and what was written for it.
_written: dict[Key, list[tuple[Any, str]]] = {}


def resolved(cfg: DictConfig) -> Config:
    """Resolve a whole config as `plain` does, and note which of its values `concealed` must hide."""
    raw, config = OmegaConf.to_container(cfg), plain(cfg)
    variables = {n: value for n in VARIABLE.findall(str(raw)) if (value := os.environ.get(n))}
    console.secrets.update({value: f"${{oc.env:{name}}}" for name, value in variables.items()})
    for key, text, value in _references(raw, config):
        named = any(name in variables for name in VARIABLE.findall(text))
        computed = re.search(r"oc\.env\s*:\s*\$", text)  # a variable whose name is a reference
        if named or computed or any(own in str(value) for own in variables.values()):
            _written.setdefault(key, []).append((value, text))
    return config


def typed_overrides() -> list[str]:
    """Return the overrides of Hydra's job as they were typed. Reading its list would resolve them."""
    overrides: Any = OmegaConf.to_container(HydraConfig.get().overrides.task)
    return overrides


def _references(raw: Any, config: Any, key: Key = ()) -> Iterator[tuple[Key, str, Any]]:
    """Find the values that came from the environment, but for numbers, which a resumed run must keep."""
    if isinstance(raw, dict | list):
        for name in raw if isinstance(raw, dict) else range(len(raw)):
            yield from _references(raw[name], config[name], (*key, name))
    elif isinstance(raw, str) and "${" in raw and isinstance(config, str | list | dict):
        yield key, raw, config


def concealed(value: Any, key: Key = ()) -> Any:
    """Return a config as it may be stored or shown, without values from the environment."""
    for known, text in reversed(_written.get(key, ())):
        if value == known or (isinstance(known, str) and value == _absolute(known)):
            # Where it can, it keeps what other references and the working folder have added.
            short = console.masked(value) if isinstance(value, str) else value
            return short if short != value and _hides_all(text, short) else text
    if isinstance(value, dict):
        return {name: concealed(own, (*key, name)) for name, own in value.items()}
    if isinstance(value, list):
        return [concealed(own, (*key, at)) for at, own in enumerate(value)]
    return value


def _absolute(path: str) -> str:
    return os.path.abspath(os.path.expanduser(path))


def _hides_all(text: str, short: str) -> bool:
    return set(VARIABLE.findall(text)) <= set(VARIABLE.findall(short))
