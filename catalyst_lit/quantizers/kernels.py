"""Which implementation of the quantizers runs: avx512, avx2, neon, portable, or numpy."""

from __future__ import annotations

import functools
import importlib
import os
import warnings
from types import ModuleType

from catalyst_lit.errors import one_of

_forced: str | None = None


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
    """The kernels that this machine can run, fastest first."""
    return list(_kernels_of(native()))


@functools.cache
def _kernels_of(extension: ModuleType | None) -> tuple[str, ...]:
    return *(extension.kernels() if extension else []), "numpy"


def get_kernel() -> str:
    """The kernel in use: as set, else CATALYST_KERNEL, else the fastest."""
    if _forced:
        return _forced
    kernels = _kernels_of(native())
    return one_of("CATALYST_KERNEL", os.environ.get("CATALYST_KERNEL") or kernels[0], kernels)


def forced_kernel() -> str | None:
    return _forced


def set_kernel(name: str | None) -> None:
    """Force a kernel; None goes back to the default. All give the same results."""
    global _forced
    _forced = None if name is None else one_of("kernel", name, available_kernels())
