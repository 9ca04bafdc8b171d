"""A trained network as NumPy arrays. Encoding and searching run on this, without torch."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from catalyst_lit.vectors.arrays import fingerprint, raw_blocks

MAX_HIDDEN, MAX_DEPTH = 16_384, 16
ROUNDING = 1e-5  # of an array's largest value
ROWS_AT_ONCE = 1024  # keeps the hidden activations in cache


class Layer(NamedTuple):
    """A linear layer of a Network: weight @ z + bias."""

    weight: np.ndarray  # (out, in)
    bias: np.ndarray


@dataclass
class Network:
    """A frozen network: z = (x - mean) / scale goes through `layers` with ReLU between them, plus `skip` @ z."""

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
        for number, (weight, bias) in enumerate(self.layers):
            named |= {f"{number}.weight": weight, f"{number}.bias": bias}
        if self.skip is not None:
            named["skip"] = self.skip
        return {
            f"{prefix}.{name}": np.ascontiguousarray(t, np.float32) for name, t in named.items()
        }

    def fingerprint(self) -> str:
        """Return a hash of all the network's values."""
        return fingerprint(*(tensor.reshape(1, -1) for tensor in self.tensors("").values()))

    @classmethod
    def from_tensors(cls, tensors: dict[str, np.ndarray], prefix: str) -> Network:
        """Rebuild a network from its `tensors`. It raises KeyError or ValueError if they make none."""
        own = {k.removeprefix(f"{prefix}."): t for k, t in tensors.items() if k.startswith(prefix)}
        if any(t.dtype != np.float32 for t in own.values()):
            raise ValueError("the weights are not float32 values")
        depth = sum(name.endswith(".weight") for name in own)
        layers = [Layer(own[f"{n}.weight"], own[f"{n}.bias"]) for n in range(depth)]
        (network := cls(own["mean"], own["scale"].item(), layers, own.get("skip"))).check()
        return network

    def check(self) -> None:
        """Raise ValueError unless the network's arrays are finite and fit each other."""
        if not (self.layers and all(np.isfinite(t).all() for t in self.tensors("").values())):
            raise ValueError("a network needs layers of finite weights")
        shape = self.mean.shape
        for weight, bias in self.layers:
            if weight.ndim != 2 or bias.ndim != 1 or weight.shape != bias.shape + shape:
                raise ValueError("the layers' shapes do not match")
            shape = bias.shape
        if (self.skip is not None and self.skip.shape != (self.dout, self.din)) or self.scale <= 0:
            raise ValueError("the skip path or the scale does not match the layers")


def differ_by_rounding(one: Network, other: Network) -> bool:
    """Tell whether two networks differ in nothing but the last bits of their values."""
    ours, theirs = one.tensors(""), other.tensors("")
    return ours.keys() == theirs.keys() and all(
        mine.shape == theirs[name].shape
        and np.abs(mine - theirs[name]).max() <= ROUNDING * np.abs(mine).max()
        for name, mine in ours.items()
    )
