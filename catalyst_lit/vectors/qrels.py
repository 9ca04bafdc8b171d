"""Relevance labels in TREC's format, whose queries and documents are rows counted from 0."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.files import PathLike, expanded
from catalyst_lit.vectors.formats.common import ReadOptions, Source
from catalyst_lit.vectors.formats.text import read_lines

Qrels = dict[int, dict[int, int]]  # for each labelled query, the grade of each labelled document

MAX_GRADE = 1000
FORMAT = (
    "Write `QUERY 0 DOCUMENT GRADE` on each line, in whole numbers. The query and the document are "
    "rows, counted from 0, and a grade above 0 means relevant."
)


def read_qrels(path: PathLike) -> Qrels:
    """Read a file of labels. Blank lines and comments are skipped."""
    source, labels = Source(expanded(path), str(path), "txt", ReadOptions()), Qrels()
    try:
        lines = [line.partition("#")[0].split() for line in read_lines(source)]
    except OSError as error:
        raise CatalystError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    for number, fields in enumerate(lines, 1):
        if not fields:
            continue
        try:
            query, document, grade = (int(field) for field in [fields[0], *fields[2:]])
            if min(query, document) < 0 or abs(grade) > MAX_GRADE:
                raise ValueError
        except ValueError:
            raise source.error(f"line {number} is {' '.join(fields)!r:.80}. {FORMAT}") from None
        if labels.setdefault(query, {}).setdefault(document, grade) != grade:
            raise source.error(f"line {number} gives a pair a second grade. Keep one of the two.")
    return labels


def relevant(labels: Qrels) -> Qrels:
    """Return the labels with a grade above 0, of the queries that have any."""
    kept = {query: {d: g for d, g in own.items() if g > 0} for query, own in labels.items()}
    return {query: own for query, own in kept.items() if own}


def renumbered(labels: Qrels, queries: Iterable[int], documents: Iterable[int]) -> Qrels:
    """Return the labels among those queries and documents, numbered by their places there."""
    places = {int(document): place for place, document in enumerate(documents)}
    kept = (
        {places[d]: grade for d, grade in labels.get(query, {}).items() if d in places}
        for query in queries
    )
    return {place: own for place, own in enumerate(kept) if own}


def triples(labels: Qrels) -> np.ndarray:
    """Return each label's query, document and grade, sorted, as (n, 3) int64."""
    each = sorted((q, d, grade) for q, own in labels.items() for d, grade in own.items())
    return np.array(each, np.int64).reshape(-1, 3)
