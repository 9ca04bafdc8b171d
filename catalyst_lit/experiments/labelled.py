"""A data set's labelled pairs, split into those that train and those that validate."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.evaluation.recall import RetrievalSet
from catalyst_lit.training.training_data import MOST_QUERIES, Pairs, TrainingData
from catalyst_lit.vectors.arrays import among, as_floats, map_blocks, take
from catalyst_lit.vectors.qrels import Qrels, renumbered, triples
from catalyst_lit.vectors.splits import Splits

LEAST_QUERIES, HELD_OUT_SHARE = 20, 0.1


def with_pairs(data: TrainingData, splits: Splits, seed: int, max_queries: int) -> TrainingData:
    """Return `data` with the pairs of `splits`. Some of their queries are held out, and validate.

    The validation searches all paired documents and its own base. Training draws its negatives
    from the documents of its own pairs and from the training rows.
    """
    assert splits.pairs is not None and splits.train_queries is not None
    labels, asked, space = splits.pairs, splits.train_queries, data.space
    if len(labels) < LEAST_QUERIES:
        raise CatalystError(
            f"dataset.train_pairs has {len(labels)} queries with a relevant document. Give at least "
            f"{LEAST_QUERIES}; some thousands serve best."
        )
    count = min(round(HELD_OUT_SHARE * len(labels)), MOST_QUERIES)
    held, trained = np.split(np.random.default_rng(seed).permutation(sorted(labels)), [count])

    def part(queries: np.ndarray, named: Qrels, others: np.ndarray) -> Pairs:
        queries, numbers = np.sort(queries), np.unique(triples(named)[:, 1])
        documents = as_floats(take(splits.base, numbers), splits.name)
        documents = map_blocks(space.stored, documents) if space.extra_dims else documents
        # A copy of a relevant document must not count as an irrelevant one.
        documents = np.vstack([documents, others[~among(others, documents)]], dtype=np.float32)
        vectors = space.query(as_floats(take(asked, queries), "queries"))
        return Pairs(vectors, documents, renumbered(labels, queries, numbers))

    queries, base, judged = part(held[:max_queries], labels, data.validation.base)
    validation = replace(RetrievalSet.of(base, queries, data.cache), labels=judged)
    pairs = part(trained, {query: labels[query] for query in trained}, data.rows)
    return replace(data, validation=validation, pairs=pairs)
