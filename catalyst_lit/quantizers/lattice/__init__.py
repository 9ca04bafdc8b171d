"""The spherical lattice: all integer vectors of one length."""

from catalyst_lit.quantizers.kernels import available_kernels, get_kernel, set_kernel
from catalyst_lit.quantizers.lattice.sphere import SphereLattice

__all__ = ["SphereLattice", "available_kernels", "get_kernel", "set_kernel"]
