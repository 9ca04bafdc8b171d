"""The rows that a network trains on, and those that it is validated on."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.evaluation.recall import RetrievalSet
from catalyst_lit.forking import cached_property
from catalyst_lit.model.space import Space
from catalyst_lit.vectors.arrays import as_floats, fingerprint

MIN_ROWS = 300  # leaves 256 to train on, which Faiss PQ, the yardstick, needs
MOST_QUERIES, MOST_BASE = 3000, 20_000  # that are held out


def held_out_sizes(count: int) -> tuple[int, int]:
    """How many of `count` rows become validation queries, and how many their base."""
    if count < MIN_ROWS:
        raise CatalystError(
            f"Training needs at least {MIN_ROWS} vectors; there are {count}. Give more."
        )
    return min(count // 40, MOST_QUERIES), min(count // 11, MOST_BASE)


@dataclass(frozen=True)
class TrainingData:
    """What all the networks of a run train on and are validated on."""

    rows: np.ndarray  # float32, already mapped by `space`
    validation: RetrievalSet
    cache: Path | None = None  # for the mined positives
    inner_product: bool = False  # queries then have another form than stored rows
    space: Space = field(default_factory=Space)
    queries: np.ndarray | None = None  # mapped: a sample of real ones, for where the bits go

    def __post_init__(self) -> None:
        if (self.rows.min(axis=0) == self.rows.max(axis=0)).all():
            raise CatalystError("All the training rows are the same vector. Give rows that differ.")

    @classmethod
    def of(
        cls, vectors: Any, metric: str = "l2", seed: int = 0, cache: Path | None = None
    ) -> TrainingData:
        """Hold the validation rows out of `vectors`, at random."""
        rows = as_floats(vectors, "vectors")
        sizes, space = np.cumsum(held_out_sizes(len(rows))), Space.around(rows, metric)
        rows = rows[np.random.default_rng(seed).permutation(len(rows))]
        queries, base, train = np.split(rows, sizes)
        return cls.mapped(space, train, base, queries, cache)

    @classmethod
    def mapped(
        cls,
        space: Space,
        train: np.ndarray,
        base: np.ndarray,
        queries: np.ndarray,
        cache: Path | None = None,
    ) -> TrainingData:
        """From float32 vectors that are already split, and that `space` has yet to map."""
        validation = RetrievalSet.of(space.stored(base), space.query(queries))
        return cls(space.stored(train), validation, cache, space.metric == "ip", space)

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.rows, self.validation.base, self.validation.queries)
