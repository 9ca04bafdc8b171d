"""Choosing, near a catalyzer's output, the point that decodes closest to the input."""

from __future__ import annotations

import atexit
import functools
import math
from collections import deque

import numpy as np

from catalyst_lit.model.frozen import Network
from catalyst_lit.quantizers import kernels, reference_decoder
from catalyst_lit.quantizers.base import FixedQuantizer
from catalyst_lit.runtime import get_threads
from catalyst_lit.vectors.arrays import raw_blocks, unit_rows

# Lengths are in units of the usual distance from a vector to its nearest point.
STEPS = (0.63, 0.44, 0.25)
SPREAD = 0.33
CANDIDATES = 8
ROWS_AT_ONCE = 4096

_recent: deque[Refiner] = deque(maxlen=4)
atexit.register(_recent.clear)  # or nanobind may report them as leaks


@functools.cache
def _offsets(dim: int) -> np.ndarray:
    """Return zero, then fixed unit vectors in opposite pairs, as (CANDIDATES, dim)."""
    half = unit_rows(np.random.default_rng(0).standard_normal((CANDIDATES // 2, dim), np.float32))
    return np.vstack([np.zeros_like(half[:1]), half, -half])[:CANDIDATES]


class Refiner:
    """A Refiner walks down the decoder's error in STEPS, then tries the points around where it ends.

    `lattice` is any fixed quantizer. The decoder runs in 8-bit integers here, with the same result
    on every kernel.
    """

    def __init__(self, lattice: FixedQuantizer, decoder: Network, use_numpy: bool = False) -> None:
        self.lattice, self.decoder, self.use_numpy = lattice, decoder, use_numpy
        weights = [layer.weight for layer in decoder.layers]
        biases = [layer.bias for layer in decoder.layers]
        biases[0] = biases[0] - weights[0] @ (centre := decoder.mean / decoder.scale)
        if decoder.skip is not None:
            biases[-1] = biases[-1] - decoder.skip @ centre
        module = (None if use_numpy else kernels.native()) or reference_decoder
        self._network = module.Decoder(weights, biases, decoder.skip)

    def encode(self, outputs: np.ndarray, targets: np.ndarray, reach: float) -> np.ndarray:
        """Return codes near `outputs` whose decoding is close to `targets`. `reach` scales the steps."""
        parts = zip(
            raw_blocks(outputs, ROWS_AT_ONCE), raw_blocks(targets, ROWS_AT_ONCE), strict=True
        )
        return np.concatenate([self._encode(*part, reach) for part in parts])

    def _encode(self, y: np.ndarray, targets: np.ndarray, reach: float) -> np.ndarray:
        quantizer, how = self.lattice, (kernels.get_kernel(), get_threads())
        dim, unit, scale = quantizer.dim, quantizer.resolution, self.decoder.scale
        # The walk magnifies any difference, such as the rounding of a batch of another size. So
        # it starts from a grid that is four times as fine as the quantizer.
        y = unit_rows(np.rint(y * max(4 * math.sqrt(dim / 12) / unit, 2 * math.sqrt(dim))))
        slopes = np.empty_like(y)
        for step in STEPS:
            self._network.gradients(y / scale, targets, slopes, *how)
            slopes[~(np.abs(slopes) < 1e15)] = 0
            along = slopes - y * (slopes * y).sum(axis=1, keepdims=True)
            y = unit_rows(y - reach * step * unit * unit_rows(along))

        def judge(levels: np.ndarray, one: float) -> np.ndarray:
            errors = np.empty(levels.shape[:2], np.float32)
            self._network.errors(levels, 1 / (one * scale), targets, errors, *how)
            return errors.argmin(axis=1)

        return quantizer.best_of(y[:, None] + SPREAD * unit * _offsets(dim), judge)


def refiner_for(lattice: FixedQuantizer, decoder: Network) -> Refiner:
    """Return a Refiner. Packing the weights takes milliseconds, so the last few are kept."""
    use_numpy = kernels.get_kernel() == "numpy"
    for known in _recent.copy():
        if known.decoder is decoder and known.lattice is lattice and known.use_numpy == use_numpy:
            return known
    _recent.append(refiner := Refiner(lattice, decoder, use_numpy))
    return refiner
