"""A trained network as NumPy arrays. Encoding and searching run on this, without torch."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from catalyst_lit.vectors.arrays import fingerprint, raw_blocks

ROWS_AT_ONCE = 1024  # keeps the hidden activations in cache


class Layer(NamedTuple):
    weight: np.ndarray  # (out, in)
    bias: np.ndarray


@dataclass
class Network:
    """z = (x - mean) / scale, through `layers` with ReLU between them, plus `skip` @ z."""

    mean: np.ndarray
    scale: float
    layers: list[Layer]
    skip: np.ndarray | None = None

    @property
    def din(self) -> int:
        return len(self.mean)

    @property
    def dout(self) -> int:
        return len(self.layers[-1].bias)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([self._forward(rows) for rows in raw_blocks(x, ROWS_AT_ONCE)])

    def _forward(self, x: np.ndarray) -> np.ndarray:
        x = y = (x - self.mean) / np.float32(self.scale)
        for number, (weight, bias) in enumerate(self.layers):
            y = (np.maximum(y, 0, out=y) if number else y) @ weight.T
            y += bias
        return y if self.skip is None else y + x @ self.skip.T

    def tensors(self, prefix: str) -> dict[str, np.ndarray]:
        named = {"mean": self.mean, "scale": np.array([self.scale], np.float32)}
        for number, layer in enumerate(self.layers):
            named |= {f"{number}.weight": layer.weight, f"{number}.bias": layer.bias}
        if self.skip is not None:
            named["skip"] = self.skip
        return {
            f"{prefix}.{name}": np.ascontiguousarray(t, np.float32) for name, t in named.items()
        }

    def fingerprint(self) -> str:
        """A hash of all its values."""
        return fingerprint(*(tensor.reshape(1, -1) for tensor in self.tensors("").values()))

    @classmethod
    def from_tensors(cls, tensors: dict[str, np.ndarray], prefix: str) -> Network:
        """The inverse of `tensors`. Raises KeyError or ValueError if they make no network."""
        own = {k.removeprefix(f"{prefix}."): t for k, t in tensors.items() if k.startswith(prefix)}
        if any(t.dtype != np.float32 or not np.isfinite(t).all() for t in own.values()):
            raise ValueError("the weights are not finite float32 values")
        depth = sum(name.endswith(".weight") for name in own)
        layers = [Layer(own[f"{n}.weight"], own[f"{n}.bias"]) for n in range(max(1, depth))]
        network = cls(own["mean"], own["scale"].item(), layers, own.get("skip"))
        shape = network.mean.shape
        for weight, bias in layers:
            if weight.ndim != 2 or bias.ndim != 1 or weight.shape != bias.shape + shape:
                raise ValueError("the layers' shapes do not match")
            shape = bias.shape
        skip_fits = network.skip is None or network.skip.shape == (network.dout, network.din)
        if not skip_fits or network.scale <= 0:
            raise ValueError("the skip path or the scale does not match the layers")
        return network
