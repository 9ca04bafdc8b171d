"""Documents as arrays of token vectors: checking them, pooling their tokens, and exact MaxSim."""

from __future__ import annotations

import inspect
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from numbers import Number
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError, real_number
from catalyst_lit.model.space import lengths_of
from catalyst_lit.vectors.arrays import as_floats, unit_rows
from catalyst_lit.vectors.reading import Reader

TOKENS_AT_ONCE = 1 << 14


def _is_vector(values: Any) -> bool:
    first = next(iter(values), ()) if isinstance(values, Iterable) else ()
    return isinstance(first, Number) or getattr(first, "ndim", None) == 0


def checked(values: Any, noun: str = "document", dim: int | None = None) -> Iterator[np.ndarray]:
    """Yield each document or query as float32 (tokens, dim). A query loses its padding, which scores 0."""
    if isinstance(values, str | os.PathLike):
        values = Reader({}).read(values, documents=True).account.documents
    used_up = inspect.isgenerator(values) and inspect.getgeneratorstate(values) == "GEN_CLOSED"
    if used_up or isinstance(values, Mapping | Set) or not isinstance(values, Iterable):
        what = "a generator that is used up" if used_up else f"a {type(values).__name__}"
        raise CatalystError(f"Got {what}. Give a list with (tokens, dim) for each {noun}.")
    first = values[0] if isinstance(values, list | tuple) and values else None
    is_one = _is_vector(first) or getattr(values, "ndim", None) == 2
    each: Iterable[Any] = [values] if is_one else values
    for number, own in enumerate(each):
        own = own[0] if getattr(own, "ndim", 0) == 3 and len(own) == 1 else own  # a batch of one
        tokens = as_floats(own, name := f"The {noun} {number} (counted from 0)", dim)
        filled, dim = tokens.any(axis=1), tokens.shape[1]
        if not filled.any():
            raise CatalystError(f"{name} is empty. Leave it out, or give it a token.")
        if _is_vector(own):
            raise CatalystError(f"{name} is one vector. Give (tokens, dim), or use an Index.")
        if noun == "document" and not filled.all():
            raise CatalystError(
                f"{name} has padding: its token {filled.argmin()} is all zeros. "
                "Encode without padding, or keep only tokens[tokens.any(axis=1)]."
            )
        yield tokens if noun == "document" else tokens[filled]


def batches(documents: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, list[int]]]:
    """Join whole documents into batches of tokens, and yield each with its documents' lengths."""
    held, count = [], 0
    for document in documents:
        held.append(document.copy())  # an iterator may fill the same buffer again
        if (count := count + len(document)) >= TOKENS_AT_ONCE:
            yield np.vstack(held), list(map(len, held))
            held, count = [], 0
    if held:
        yield np.vstack(held), list(map(len, held))


def maxsim(queries: Sequence[np.ndarray], documents: Iterable[np.ndarray]) -> np.ndarray:
    """Return (queries, documents): the sum, over a query's tokens, of each one's best product."""
    scores = [np.empty((len(queries), 0), np.float32)]
    for tokens, lengths in batches(documents):
        starts = np.cumsum([0, *lengths[:-1]])
        best = (np.maximum.reduceat(query @ tokens.T, starts, axis=1) for query in queries)
        scores.append(np.array([own.sum(axis=0) for own in best]).reshape(-1, len(lengths)))
    return np.hstack(scores)


def pool_tokens(document: Any, factor: float = 2) -> np.ndarray:
    """Merge a document's most similar tokens, by Ward's criterion, until one in `factor` is left.

    A merged token has the direction of its tokens' mean, and their mean length.
    """
    means = as_floats(document, "document")
    wanted = math.ceil(len(means) / real_number("pooling", factor, 1))
    if len(means) == wanted:
        return means
    means, sizes = np.column_stack([means, lengths_of(means)]).astype(float), np.ones(len(means))
    while (excess := len(means) - wanted) > 0:
        squares = (products := means @ means.T).diagonal()
        costs = (squares[:, None] + squares - 2 * products) / (1 / sizes[:, None] + 1 / sizes)
        costs = np.maximum(costs, costs.T)  # exactly symmetric, so that some pair is mutual
        np.fill_diagonal(costs, np.inf)
        nearest, least, own = costs.argmin(axis=1), costs.min(axis=1), np.arange(len(means))
        # Mutual neighbours can merge in one round. Those that might not make the cut wait.
        cheap = least <= np.sort(least)[excess - 1]
        kept = np.flatnonzero((nearest[nearest] == own) & (own < nearest) & cheap)[:excess]
        gone = nearest[kept]
        sizes[kept] += sizes[gone]
        means[kept] += (means[gone] - means[kept]) * (sizes[gone] / sizes[kept])[:, None]
        means, sizes = np.delete(means, gone, axis=0), np.delete(sizes, gone)
    return (unit_rows(means[:, :-1]) * means[:, -1:]).astype(np.float32)
