"""The rows, the payloads and the filtered queries that every store gets."""

from __future__ import annotations

import json
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

K = 10
FIELDS = {"half": 2, "percent": 100, "tenant": 10_000}  # and how many values each has
FILTERS = {"none": None, "50%": "half", "1%": "percent", "0.01%": "tenant"}

Setting = dict[str, Any]
Search = Callable[[np.ndarray, Any, int], list[tuple[int, dict[str, Any]]]]  # query, field, value


class Store(Protocol):
    def build(self, folder: Path, vectors: np.ndarray, payloads: list[dict[str, Any]]) -> None: ...

    def settings(self, field: str | None) -> list[list[Setting]]:
        """Series, each of rising effort. The very first setting is the default."""

    def open(self, folder: Path, setting: Setting) -> Search: ...

    def disk(self, folder: Path, setting: Setting) -> int:
        """Count the bytes that this setting needs, without the tables that only others use."""


def field_values(count: int) -> dict[str, np.ndarray]:
    """Drawn at random, and each value equally often."""
    random = np.random.default_rng(0)
    return {name: random.permutation(count) % size for name, size in FIELDS.items()}


def payloads_of(folder: Path, count: int) -> list[dict[str, Any]]:
    texts, values = json.loads((folder / "base.json").read_bytes()), field_values(count)
    return [
        texts[row % len(texts)] | {name: int(own[row]) for name, own in values.items()}
        for row in range(count)
    ]


class Queries(NamedTuple):
    """Their filters go through all values of the field in turn."""

    vectors: np.ndarray
    field: str | None
    values: list[int]
    truth: list[set[int]]

    @classmethod
    def of(cls, base: np.ndarray, vectors: np.ndarray, field: str | None) -> Queries:
        own = field_values(len(base))[field] if field else np.zeros(len(base), int)
        values, truth = [row % (int(own.max()) + 1) for row in range(len(vectors))], []
        for scores, value in zip(vectors @ base.T, values, strict=True):
            rows = np.flatnonzero(own == value)
            truth.append(set(rows[np.argsort(-scores[rows])[:K]].tolist()))
        return cls(vectors, field, values, truth)

    def part(self, rows: slice) -> Queries:
        return Queries(self.vectors[rows], self.field, self.values[rows], self.truth[rows])


def bytes_in(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def verdict(holds: bool) -> str:
    return "holds" if holds else "MISSED"


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a fresh process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
