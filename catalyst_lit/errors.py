"""The one class of errors that a user can cause, and the checks of settings that raise it."""

from __future__ import annotations

import contextlib
import importlib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterator
from contextvars import ContextVar
from types import ModuleType
from typing import Any


class CatalystError(Exception):
    """The error for bad input. Its message names the file or setting, and the fix."""


class NotInstalled(CatalystError, ImportError):
    """A package is missing. The message names the command that adds it."""


def whole_number(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Return `value` as an int, if it is a whole number in [low, high]."""
    if (
        isinstance(value, bool)
        or not isinstance(value, (int, numbers.Integral))  # the first is far quicker to test
        or int(value) < low
        or (high is not None and int(value) > high)
    ):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise CatalystError(f"{name}={value!r:.80} is not possible: give a whole number {span}.")
    return int(value)


def real_number(name: str, value: Any, low: float = 0.0, high: float = math.inf) -> float:
    """Return `value` as a float, if it is a finite number in [low, high]."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not (math.isfinite(value) and low <= float(value) <= high)
    ):
        span = f"of at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        raise CatalystError(f"{name}={value!r:.80} is not possible: give a number {span}.")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise CatalystError(f"{name}={value!r} is unknown: choose from {', '.join(choices)}.")
    return value


def check_flags(group: str, **flags: Any) -> None:
    """Refuse any of `flags` that is not a bool."""
    for name, value in flags.items():
        if not isinstance(value, bool):
            raise CatalystError(f"{group}.{name}={value!r} is not possible: give true or false.")


def flag(name: str, value: Any) -> bool:
    """Return `value` as a bool. Text such as "false" is refused, since it would count as true."""
    if value is True or value is False:
        return value
    if value is None or (getattr(value, "ndim", 0) == 0 and value in (0, 1)):
        return bool(value)
    raise CatalystError(f"{name}={value!r:.80} is not possible: give True or False.")


def check_type(name: str, value: Any, kind: Any, fix: str) -> None:
    if not isinstance(value, kind):
        raise CatalystError(f"{name} cannot be of the type {type(value).__name__}. {fix}")


_warning: ContextVar[bool] = ContextVar("warning", default=True)


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """Silence our warnings in this thread alone. Python's own filters would hold for all threads."""
    token = _warning.set(False)
    try:
        yield
    finally:
        _warning.reset(token)


def warn(message: str) -> None:
    """Issue a UserWarning from the line that has called this package."""
    if not _warning.get():
        return
    frame: Any = sys._getframe(1)
    level, package = 2, os.path.dirname(__file__) + os.sep
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def import_extra(module: str, extra: str, purpose: str, package: str = "") -> ModuleType:
    """Import an optional dependency, or say which extra brings it. pip may know it as another `package`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = package or module.partition(".")[0]
        raise NotInstalled(
            f"{purpose} needs {package}: run `pip install {package}`, "
            f"or install catalyst-lit with its [{extra}] extra."
        ) from error


class Stopped(SystemExit):
    """A signal has stopped the work. Lightning would turn a KeyboardInterrupt into the exit code 1."""

    @classmethod
    def by(cls, signal_number: int) -> Stopped:
        return cls(128 + signal_number)
