"""The tables of a lattice for the kernel in use, and an earlier import path of `quantizers.kernels`."""

from __future__ import annotations

import functools
from typing import Any

from catalyst_lit.quantizers.kernels import available_kernels, get_kernel, native, set_kernel
from catalyst_lit.quantizers.lattice import reference

__all__ = ["available_kernels", "codec", "get_kernel", "native", "set_kernel"]


@functools.lru_cache(maxsize=8)
def codec(dim: int, r2: int, use_numpy: bool) -> Any:
    """Return the tables of one lattice, built once."""
    return ((None if use_numpy else native()) or reference).Codec(dim, r2)
