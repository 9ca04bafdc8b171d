"""Which implementation of the quantizers runs: avx512, avx2, neon, portable, or numpy."""

from __future__ import annotations

import contextlib
import functools
import importlib
import os
import warnings
from contextvars import ContextVar
from types import ModuleType
from typing import Any

from catalyst_lit.errors import CatalystError, one_of

PORTABLE = "portable"

_forced: str | None = None
_being_checked: ContextVar[str | None] = ContextVar("kernel", default=None)


@functools.cache
def native() -> ModuleType | None:
    try:
        return importlib.import_module("catalyst_lit.quantizers.lattice._native")
    except ImportError as error:
        warnings.warn(
            f"catalyst-lit's C++ extension is missing ({error}), so the quantizers run in "
            "slow NumPy. Install a C++20 compiler and reinstall the package.",
            RuntimeWarning,
            stacklevel=2,
        )
        return None


def available_kernels() -> list[str]:
    """Return the kernels that this machine runs correctly, fastest first."""
    return list(filter(_is_sound, _kernels_of(native())))


@functools.cache
def _kernels_of(extension: ModuleType | None) -> tuple[str, ...]:
    return *(extension.kernels() if extension else []), "numpy"


def _results_of(kernel: str, check: Any) -> Any:
    token = _being_checked.set(kernel)
    try:
        return check.results(native(), kernel)
    finally:
        _being_checked.reset(token)


@functools.cache
def _is_sound(kernel: str) -> bool:
    if kernel in (PORTABLE, "numpy"):
        return True
    check = importlib.import_module(f"{__package__}.kernel_check")  # its quantizers import this
    expected = _results_of(PORTABLE, check)
    with contextlib.suppress(CatalystError, ValueError, RuntimeError):  # wrong values were refused
        if check.agree(_results_of(kernel, check), expected):
            return True
    warnings.warn(
        f"catalyst-lit's {kernel} kernel gives other results than the portable one, so a slower "
        "kernel takes its place. Reinstall the package with another C++ compiler, and add again "
        "any vectors that an earlier version encoded on this machine.",
        RuntimeWarning,
        stacklevel=2,
    )
    return False


@functools.cache
def _first_sound(extension: ModuleType | None, wanted: str | None) -> str:
    kernels = _kernels_of(extension)
    first = kernels.index(one_of("CATALYST_KERNEL", wanted, kernels)) if wanted else 0
    return next(filter(_is_sound, kernels[first:]))


def get_kernel() -> str:
    """Return the kernel in use: as set, else CATALYST_KERNEL, else the fastest.

    Before its first use, a kernel is compared with the portable one. If it differs, there is a
    warning, and the next one is used.
    """
    return _being_checked.get() or _first_sound(
        native(), _forced or os.environ.get("CATALYST_KERNEL")
    )


def forced_kernel() -> str | None:
    return _forced


def set_kernel(name: str | None) -> None:
    """Force a kernel; None goes back to the default. All give the same results."""
    global _forced
    _forced = None if name is None else one_of("kernel", name, _kernels_of(native()))
