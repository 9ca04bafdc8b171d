"""Learned spherical-lattice codes for similarity search.

The names below load on first use, so importing the package costs almost nothing.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from catalyst_lit.errors import CatalystError
    from catalyst_lit.quantizers.lattice import (
        SphereLattice,
        available_kernels,
        get_kernel,
        set_kernel,
    )
    from catalyst_lit.runtime import get_threads, set_threads
    from catalyst_lit.search.index import Index
    from catalyst_lit.training.fitting import fit
    from catalyst_lit.vectors.reading import read_vectors

__version__ = "0.1.0"
__all__ = [
    "CatalystError",
    "Index",
    "SphereLattice",
    "available_kernels",
    "fit",
    "get_kernel",
    "get_threads",
    "read_vectors",
    "set_kernel",
    "set_threads",
]

_HOMES = {
    "CatalystError": "errors",
    "Index": "search.index",
    "SphereLattice": "quantizers.lattice",
    "available_kernels": "quantizers.lattice",
    "fit": "training.fitting",
    "get_kernel": "quantizers.lattice",
    "get_threads": "runtime",
    "read_vectors": "vectors.reading",
    "set_kernel": "quantizers.lattice",
    "set_threads": "runtime",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
