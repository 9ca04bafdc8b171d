"""How `fit` splits a user's rows: some to train on, some to choose with, some to report on."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.model.unusual import Usual
from catalyst_lit.training.training_data import (
    MOST_QUERIES,
    OtherRows,
    TrainingData,
    held_out_sizes,
    hold_out,
)
from catalyst_lit.vectors.arrays import as_floats, collect, sample

MAX_ROWS, MAX_TRAINING_VALUES = 200_000, 80_000_000
MOST_STREAMED = 20_000_000  # rows: about 5,000 for each basis of the largest mixture
ENOUGH_ROWS_PER_CELL, WANTED_ROWS_PER_CELL = 20, 32  # for the centroids to learn from
LEAST_QUERIES, MAX_QUERIES = 20, 20_000  # of a user's sample


def sample_size(vectors: np.ndarray, max_rows: int = MAX_ROWS) -> int:
    return min(len(vectors), max_rows, MAX_TRAINING_VALUES // vectors.shape[1])


def training_rows(count: int) -> int:
    """Count the rows that are left to train on, out of `count`."""
    n_queries, n_base = held_out_sizes(count)
    return count - 2 * n_queries - n_base


def spare_rows(available: int, count: int, cells: int | None) -> int:
    """Count the rows that the centroids take beyond a sample of `count`, if that holds too few for them."""
    if not cells or training_rows(count) >= ENOUGH_ROWS_PER_CELL * cells:
        return 0
    return min(available - count, WANTED_ROWS_PER_CELL * cells - training_rows(count))


def usual_queries(queries: np.ndarray, seed: int, metric: str) -> np.ndarray:
    """Return a user's sample of queries, shuffled and without its outliers."""
    if len(queries) < LEAST_QUERIES:
        raise CatalystError(
            f"The sample has {len(queries)} queries. Give at least {LEAST_QUERIES}; "
            "some thousands serve best."
        )
    (queries,) = hold_out(as_floats(sample(queries, MAX_QUERIES, seed), "queries"), [], seed)
    # Under the other metrics, a query's length does not count.
    return Usual.of(queries, "l2" if metric == "l2" else "cosine").only(queries, LEAST_QUERIES)


def split_queries(queries: np.ndarray, seed: int, metric: str = "l2") -> list[np.ndarray]:
    """Split a user's sample into queries that choose, that are reported on, and that weigh axes."""
    queries = usual_queries(queries, seed, metric)
    each = min(len(queries) // 6, MOST_QUERIES)
    return np.split(queries, [each, 2 * each])


class HeldOut(NamedTuple):
    """A user's rows, split for `fit`. One set of queries chooses the settings, and another is reported on."""

    data: TrainingData  # mapped: the training rows, and the first set among `base`
    train: np.ndarray  # these three are as the user gave them
    base: np.ndarray
    queries: np.ndarray
    sample: np.ndarray | None  # mapped: the user's queries that are in neither set

    @classmethod
    def of(
        cls,
        vectors: np.ndarray,
        usual: Usual,
        count: int,
        seed: int = 0,
        queries: np.ndarray | None = None,
        spare: int = 0,
        streams: bool = False,
    ) -> HeldOut:
        """Split `count` of the vectors, and draw `spare` others for the centroids of cells.

        Both sets are of the user's `queries`, if there are any. With `streams`, local axes learn
        from the other vectors too, and not only from the spare ones.
        """
        rows, (n_queries, n_base) = (
            as_floats(sample(vectors, count, seed), "vectors"),
            held_out_sizes(count),
        )
        first, second, base, train = hold_out(rows, [n_queries, n_queries, n_base], seed, usual)
        space, weighing = usual.space, None
        if queries is not None:
            first, second, rest = split_queries(queries, seed, space.metric)
            weighing = space.query(rest)
        data = replace(TrainingData.mapped(space, train, base, first), queries=weighing)
        others = OtherRows(vectors, usual, count, spare, seed)
        if spare:
            data = replace(data, spare=collect(others.blocks()))
        if streams:
            others = replace(others, count=min(len(vectors) - count, MOST_STREAMED))
        return cls(replace(data, others=others), train, base, second, weighing)
