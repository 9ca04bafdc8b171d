"""One query: a shortlist of rows that pass the filter, which their originals then put in order."""

from __future__ import annotations

import functools
import itertools
import sqlite3
from typing import Any, NamedTuple

from catalyst_lit.collection import payloads, tables, where
from catalyst_lit.collection.codes import shortlist_for
from catalyst_lit.collection.passing import Passing
from catalyst_lit.collection.view import View
from catalyst_lit.collection.where import EVERY_ROW, Condition
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.kernels import native

COLUMNS = "rows.id, vector, payload"
FEW_ROWS = 128  # to read so many originals is quicker than to search the codes under a filter
# Under a filter, so many times the shortlist are tested at first. If some pass but too few, it tests
# as many as that share suggests, and more for safety, up to the most.
FIRST_TESTED, SAFETY, MOST_TESTED, LEAST_PASSING = 3, 1.5, 40, 3
# A filter that passes at most this share, and so many rows, has them listed without that test.
RARE, MOST_LISTED = 0.02, 2000


class Hit(NamedTuple):
    """A result of `Collection.search`. The distance is the true one or, for a text alone, minus its BM25."""

    id: int | str
    distance: float
    payload: dict[str, Any]


class Question(NamedTuple):
    """The checked arguments of `Collection.search`, for one query."""

    query: Any
    k: int
    condition: Condition | None
    text: str | None
    ids: list[Any] | None
    max_distance: float | None
    group_by: str | None
    recall: float | None


def among_few(sql: sqlite3.Connection, space: Space, ask: Question) -> list[Hit]:
    """Search in one statement if few rows pass one comparison. Otherwise the result is empty.

    It is also empty if the query or the `space` does not suit the file, which may be a new one.
    """
    if not (condition := ask.condition) or not condition.select or len(condition.values) > FEW_ROWS:
        return []
    values = *condition.values, *condition.values, FEW_ROWS, space.metric, len(ask.query)
    return ranked(sql.execute(_if_few(condition.select), values).fetchall(), space, ask)


@functools.lru_cache
def _if_few(labels: str) -> str:
    return (
        f"SELECT {COLUMNS} FROM (SELECT DISTINCT label FROM ({labels})) CROSS JOIN rows USING (label)"
        f" LIMIT CASE WHEN EXISTS ({labels} LIMIT 1 OFFSET ?) THEN 0"
        " ELSE (SELECT -(metric IS ? AND dim IS ?) FROM state) END"
    )


def nearest(sql: sqlite3.Connection, view: View, ask: Question) -> list[Hit]:
    return ranked(_shortlist(sql, view, ask) if view.state.rows else [], view.space, ask)


def ranked(rows: list[Any], space: Space, ask: Question) -> list[Hit]:
    """Return the nearest k of these rows as hits, by their originals."""
    query, k = ask.query, min(ask.k, len(rows))
    if extension := native():
        try:
            ids, distances, texts = extension.nearest_rows(rows, query, space.metric, k)
        except (ValueError, RuntimeError) as error:
            raise sqlite3.DatabaseError(error) from error
    else:
        vectors = tables.as_vectors([row[1] for row in rows], len(query))
        true = space.true_distances(query.astype(float), vectors)
        order = true.argsort(kind="stable")[:k]
        ids, texts = ([rows[at][column] for at in order] for column in (0, 2))
        distances = true[order].tolist()
    parts = zip(ids, distances, payloads.from_json(texts), strict=True)
    return [*map(tuple.__new__, itertools.repeat(Hit), parts)]  # far faster than Hit's constructor


def _shortlist(sql: sqlite3.Connection, view: View, ask: Question) -> list[Any]:
    """Find candidates in the cheapest way that serves: all of a few rows, the nearest that happen to pass, or a
    search among all that pass.
    """
    k, condition = min(ask.k, view.state.rows), ask.condition or EVERY_ROW
    wanted, most_read = shortlist_for(k), max(FEW_ROWS, 2 * k)
    if view.codes and view.codes.recall:
        wanted = view.codes.shortlist_for(k, view.state.recall)
    if known := view.filters.get(sql, view.state, condition):
        if len(known.labels) <= most_read:
            return tables.rows_among(sql, COLUMNS, known.labels)
        if (rows := _first_there(sql, view, ask, wanted, known)) is not None:
            return rows
    listed = max(most_read, min(MOST_LISTED, round(RARE * view.state.rows)))
    if (labels := where.if_few(sql, condition, listed)) is None:
        if (rows := _first_there(sql, view, ask, wanted, None)) is not None:
            return rows
        labels = where.passing(sql, ask.condition, view.state.rows)
    among = view.filters.put(view.state, condition, labels)
    if len(labels) > most_read:
        labels = view.candidates(sql, ask.query, wanted, ask.recall, among)
    return tables.rows_among(sql, COLUMNS, labels)


def _first_there(
    sql: sqlite3.Connection, view: View, ask: Question, wanted: int, among: Passing | None
) -> list[Any] | None:
    """Return the first of the nearest rows that are still there and pass. It is None if too few do."""
    test = ((condition := None if among else ask.condition) or EVERY_ROW)[:2]
    count = FIRST_TESTED * wanted if condition else wanted + bool(view.state.removed) * wanted // 2
    while count <= MOST_TESTED * wanted:
        labels = view.candidates(sql, ask.query, count, ask.recall, among)
        rows = tables.rows_among(sql, COLUMNS, labels, *test, most=wanted)
        if len(rows) == wanted or len(labels) < count:
            return rows
        if condition and len(rows) < LEAST_PASSING:
            break
        count = round(SAFETY * count * wanted / max(LEAST_PASSING, len(rows)))
    return None
