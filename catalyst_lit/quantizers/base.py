"""What every quantizer offers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np


class Quantizer(Protocol):
    """Built from `dim` and `bits`; takes float32 rows that are `dim` wide."""

    bits: int

    def train(self, x: np.ndarray) -> None: ...

    def encode(self, x: np.ndarray) -> np.ndarray:
        """(n, bytes) uint8."""

    def search(
        self, codes: np.ndarray, queries: np.ndarray, k: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """(distances, ids), each (nq, k), nearest first, padded with -1."""


QuantizerFactory = Callable[..., Quantizer]  # called with dim= and bits=
