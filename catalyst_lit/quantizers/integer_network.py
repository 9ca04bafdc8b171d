"""A frozen network in 8-bit integers. Every kernel gives the same outputs, in any batch."""

from __future__ import annotations

import atexit
from collections import deque
from typing import Any

import numpy as np

from catalyst_lit.model.frozen import Network
from catalyst_lit.quantizers import kernels, reference_decoder
from catalyst_lit.runtime import get_threads

_recent: deque[tuple[Network, bool, Any]] = deque(maxlen=8)
atexit.register(_recent.clear)  # or nanobind may report them as leaks


def packed(network: Network) -> Any:
    """Return the network as the extension or NumPy runs it. Packing takes milliseconds, so a few are kept."""
    use_numpy = kernels.get_kernel() == "numpy"
    for known, in_numpy, found in _recent.copy():
        if known is network and in_numpy == use_numpy:
            return found
    module = (None if use_numpy else kernels.native()) or reference_decoder
    found = module.Decoder(*map(list, zip(*network.layers, strict=True)), network.skip)
    _recent.append((network, use_numpy, found))
    return found


def in_integers(network: Network, standardized: np.ndarray) -> np.ndarray:
    """Return the network's outputs, for rows from which its mean and scale are already taken out."""
    outputs = np.empty((len(standardized), network.dout), np.float32)
    packed(network).outputs(standardized, outputs, kernels.get_kernel(), get_threads())
    return outputs
