"""The rows that a network trains on, and those that it is validated on."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.errors import CatalystError, warn
from catalyst_lit.evaluation.recall import RetrievalSet
from catalyst_lit.forking import cached_property
from catalyst_lit.model.space import Space
from catalyst_lit.model.unusual import Usual
from catalyst_lit.vectors.arrays import (
    BLOCK_VALUES,
    as_floats,
    drawn,
    fingerprint,
    raw_blocks,
    release_pages,
)
from catalyst_lit.vectors.qrels import Qrels, triples

MIN_ROWS, LEAST_TRAINING_ROWS = 300, 256  # the first leaves the second, which Faiss PQ needs
LEAST_SPAN = 1e-18
MOST_QUERIES, MOST_BASE = 3000, 20_000  # that are held out


def held_out_sizes(count: int) -> tuple[int, int]:
    """Count the validation queries and the rows of their base, out of `count` rows."""
    if count < MIN_ROWS:
        raise CatalystError(
            f"Training needs at least {MIN_ROWS} vectors; there are {count}. Give more."
        )
    return min(count // 40, MOST_QUERIES), min(count // 11, MOST_BASE)


def hold_out(
    rows: np.ndarray, sizes: list[int], seed: int, usual: Usual | None = None
) -> list[np.ndarray]:
    """Shuffle the rows, and return a set of each size and then the rest, which is to train on.

    Rows that are not `usual` are left out of every set.
    """
    *held, rest = np.split(
        rows[np.random.default_rng(seed).permutation(len(rows))], np.cumsum(sizes, dtype=int)
    )
    return (
        [*map(usual.only, held), usual.only(rest, LEAST_TRAINING_ROWS)] if usual else [*held, rest]
    )


class Pairs(NamedTuple):
    """Labelled queries and documents, mapped by the space. Each query has a relevant document."""

    queries: np.ndarray
    documents: np.ndarray
    labels: Qrels


@dataclass(frozen=True)
class OtherRows:
    """`count` of a user's vectors that are not in the sample of `sampled`. They are read only when asked for."""

    vectors: np.ndarray
    usual: Usual
    sampled: int
    count: int
    seed: int

    def __reduce__(self) -> Any:  # as None: a rank that trains a network needs no copy of them
        return type(None), ()

    def blocks(self, stride: int = 1) -> Iterator[np.ndarray]:
        """Yield one in `stride` of them, mapped and without the unusual ones."""
        taken = np.sort(drawn(len(self.vectors), self.sampled, self.seed))
        among_others = drawn(len(self.vectors) - self.sampled, self.count, self.seed + 1)
        numbers = np.sort(among_others[::stride])
        numbers += (taken - np.arange(self.sampled)).searchsorted(numbers, "right")
        for some in raw_blocks(numbers, max(1, BLOCK_VALUES // self.vectors.shape[1])):
            rows = self.usual.only(as_floats(self.vectors[some], "vectors"), 0)
            release_pages(self.vectors)
            yield self.usual.space.stored(rows)


@dataclass(frozen=True)
class TrainingData:
    """The rows that all the networks of a run train on and are validated on."""

    rows: np.ndarray  # float32, already mapped by `space`
    validation: RetrievalSet
    cache: Path | None = None  # for the mined positives
    inner_product: bool = False  # queries then have another form than stored rows
    space: Space = field(default_factory=Space)
    queries: np.ndarray | None = None  # mapped: a sample of real ones, for where the bits go
    # The fingerprint that it had before unusual rows were left out. Stored runs have that one.
    whole_fingerprint: str | None = None
    spare: np.ndarray | None = None  # mapped: more rows, for the centroids of cells
    index_rows: int | None = None  # that the index will hold
    pairs: Pairs | None = None  # a catalyzer trains on them, in the place of mined positives
    others: OtherRows | None = None  # local axes learn from them too

    def __post_init__(self) -> None:
        if not (span := (self.rows.max(axis=0) - self.rows.min(axis=0)).max()):
            raise CatalystError("All the training rows are the same vector. Give rows that differ.")
        if span < LEAST_SPAN:
            warn(
                f"The vectors differ by at most {span:.1g}, so their squared distances are 0 in float32. "
                "Multiply them and the queries by a large number."
            )

    @classmethod
    def of(
        cls, vectors: Any, metric: str = "l2", seed: int = 0, cache: Path | None = None
    ) -> TrainingData:
        """Hold the validation rows out of `vectors`, at random. Outliers are named and left out."""
        rows = as_floats(vectors, "vectors")
        sizes = held_out_sizes(len(rows))
        (usual := Usual.of(rows, metric)).name_far_rows(rows)
        queries, base, train = hold_out(rows, list(sizes), seed, usual)
        return cls.mapped(usual.space, train, base, queries, cache)

    @classmethod
    def mapped(
        cls,
        space: Space,
        train: np.ndarray,
        base: np.ndarray,
        queries: np.ndarray,
        cache: Path | None = None,
    ) -> TrainingData:
        """Make the data from float32 vectors that are already split, and that `space` has yet to map."""
        validation = RetrievalSet.of(space.stored(base), space.query(queries))
        return cls(space.stored(train), validation, cache, space.metric == "ip", space)

    @cached_property
    def fingerprint(self) -> str:
        arrays = [self.rows, self.validation.base, self.validation.queries]
        if self.pairs:
            labels = map(triples, (self.pairs.labels, self.validation.labels or {}))
            return fingerprint(*arrays, self.pairs.queries, self.pairs.documents, *labels)
        return self.whole_fingerprint or fingerprint(*arrays)
