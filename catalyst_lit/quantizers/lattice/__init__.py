"""The spherical lattice: all integer vectors of one length.

Vectors become 32-bit fixed point first, so sums are exact in any order. A search decodes codes to
bytes and multiplies them with int8 queries. A code whose rounded score could still reach the top k,
by a Cauchy-Schwarz bound, is scored exactly. A batch shares the decoding.
"""

from catalyst_lit.quantizers.kernels import available_kernels, get_kernel, set_kernel
from catalyst_lit.quantizers.lattice.sphere import SphereLattice

__all__ = ["SphereLattice", "available_kernels", "get_kernel", "set_kernel"]
