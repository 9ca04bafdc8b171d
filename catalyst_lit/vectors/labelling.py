"""Giving a data set its labels: qrels for the test, and pairs to train on."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from catalyst_lit.console import note
from catalyst_lit.errors import CatalystError
from catalyst_lit.vectors.arrays import among, map_blocks, take, unit_rows
from catalyst_lit.vectors.qrels import Qrels, read_qrels, relevant, renumbered, triples
from catalyst_lit.vectors.splits import Splits
from catalyst_lit.vectors.truth import Truth


def _read(path: str, rows: dict[str, int], cut: Collection[str]) -> Qrels:
    """Read labels for so many `rows` of queries and of documents. Those beyond a `cut` are left out."""
    labels = read_qrels(path)
    named = list(labels), [document for own in labels.values() for document in own]
    for (part, count), numbers in zip(rows.items(), named, strict=True):
        if (last := max(numbers, default=0)) >= count and part not in cut:
            raise CatalystError(
                f"{path} names the row {last:,} of dataset.{part}, which has {count:,}. "
                "Count the rows from 0, and check that the files belong together."
            )
    queries, documents = rows.values()
    labels = renumbered(labels, range(queries), range(min(documents, max([0, *named[1]]) + 1)))
    if not relevant(labels):
        raise CatalystError(
            f"{path} has no relevant document among the rows that are used. "
            "Give grades above 0, or raise dataset.n_query and dataset.n_base."
        )
    return labels


def with_labels(
    splits: Splits, qrels: str | None, train_pairs: str | None, cut: Collection[str] = ()
) -> Splits:
    """Return the splits with those files' labels. `cut` names the parts that lack some of their files' rows.

    The documents of both files are rows of the base. The pairs' queries are rows of `train_queries`
    or, without those, of `query`. A query that is trained on leaves the test.
    """
    base = {"base": len(splits.base)}
    if qrels:
        splits = replace(splits, qrels=_read(qrels, {"query": len(splits.query)} | base, cut))
    if not train_pairs:
        return splits
    own = splits.train_queries
    part, asked = ("query", splits.query) if own is None else ("train_queries", own)
    pairs = relevant(_read(train_pairs, {part: len(asked)} | base, cut))
    paired = take(asked, np.array(sorted(pairs)))
    # Under "cosine", the test's queries have been scaled.
    scaled = own is not None and splits.metric == "cosine"
    unseen = np.flatnonzero(
        ~among(splits.query, map_blocks(unit_rows, paired) if scaled else paired)
    )
    if (seen := len(splits.query) - len(unseen)) > 0:
        splits = _with_queries(splits, unseen, train_pairs)
        note(
            f"{seen:,} queries are in {train_pairs}, so the test has only the other {len(unseen):,}."
        )
    if own is None:
        splits, pairs = replace(splits, train_queries=paired), dict(enumerate(pairs.values()))
    return replace(splits, pairs=pairs)


def _with_queries(splits: Splits, kept: np.ndarray, train_pairs: str) -> Splits:
    qrels, truth = splits.qrels, splits.truth
    labels = qrels and renumbered(qrels, kept, range(triples(qrels)[:, 1].max() + 1))
    if not len(kept) or (qrels and not relevant(labels or {})):
        raise CatalystError(
            f"{train_pairs} has all the queries that the test would use. Give pairs of other queries: "
            "further rows of dataset.query, or those of dataset.train_queries."
        )
    if truth:
        distances = None if truth.distances is None else truth.distances[kept]
        truth = Truth(truth.name, truth.rows[kept], distances)
    return replace(splits, query=take(splits.query, kept), qrels=labels, truth=truth)
