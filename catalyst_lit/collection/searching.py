"""One query: a shortlist of rows that pass the filter, which their originals then put in order."""

from __future__ import annotations

import sqlite3
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.collection import payloads, tables, where
from catalyst_lit.collection.codes import shortlist_for
from catalyst_lit.collection.passing import Passing
from catalyst_lit.collection.view import View
from catalyst_lit.collection.where import Condition
from catalyst_lit.model.space import Space

COLUMNS = "rows.id, vector, payload"
EVERY_ROW = Condition("1", ())
FEW_ROWS = 128  # to read so many originals is quicker than to search the codes under a filter
# Under a filter, so many times the shortlist are tested at first. If some pass but too few, it tests
# as many as that share suggests, and more for safety, up to the most.
FIRST_TESTED, SAFETY, MOST_TESTED, LEAST_PASSING = 3, 1.5, 40, 3
# A filter that passes at most this share, and so many rows, has them listed without that test.
RARE, MOST_LISTED = 0.02, 2000


class Hit(NamedTuple):
    """A result of `Collection.search`. The distance is the true one, and smaller is nearer."""

    id: int | str
    distance: float
    payload: dict[str, Any]


def among_few(
    sql: sqlite3.Connection, space: Space, query: np.ndarray, k: int, condition: Condition
) -> list[Hit]:
    """Search in one statement if few rows pass one comparison. Otherwise the result is empty.

    It is also empty if the query or the `space` does not suit the file, which may be a new one.
    """
    if not condition.select or len(condition.values) > FEW_ROWS:
        return []
    select = (
        f"SELECT {COLUMNS} FROM rows WHERE label IN ({condition.select}"
        f" LIMIT CASE WHEN EXISTS ({where.beyond(condition)}) THEN 0"
        " ELSE (SELECT -(metric IS ? AND dim IS ?) FROM state) END)"
    )
    values = *condition.values, *condition.values, FEW_ROWS, space.metric, len(query)
    rows = sql.execute(select, values).fetchall()
    return _ranked(rows, space, query, k)


def nearest(
    sql: sqlite3.Connection,
    view: View,
    query: np.ndarray,
    k: int,
    condition: Condition | None,
    recall: float | None,
) -> list[Hit]:
    rows = _shortlist(sql, view, query, min(k, view.state.rows), condition, recall)
    return _ranked(rows, view.space, query, k)


def _ranked(rows: list[Any], space: Space, query: np.ndarray, k: int) -> list[Hit]:
    if not rows:
        return []
    ids, blobs, texts = zip(*rows, strict=True)
    vectors = tables.as_vectors(blobs, len(query))
    distances = space.true_distances(query.astype(float), vectors).tolist()
    order = sorted(range(len(rows)), key=distances.__getitem__)[:k]
    found = payloads.from_json([texts[at] for at in order])
    new = tuple.__new__  # several times as fast as Hit's own constructor
    return [new(Hit, (ids[at], distances[at], own)) for at, own in zip(order, found, strict=True)]


def _shortlist(
    sql: sqlite3.Connection,
    view: View,
    query: np.ndarray,
    k: int,
    condition: Condition | None,
    recall: float | None,
) -> list[Any]:
    """Find candidates in the cheapest way that serves: all of a few rows, the nearest that happen to pass, or a
    search among all that pass.
    """
    if not k:
        return []
    wanted, most_read = shortlist_for(k), max(FEW_ROWS, 2 * k)
    if view.codes and view.codes.recall:
        wanted = view.codes.shortlist_for(k, view.state.recall)
        recall = recall and min(recall, view.codes.recall)
    else:
        recall = None
    if known := view.filters.get(sql, view.state, condition or EVERY_ROW):
        if len(known.labels) <= most_read:
            return tables.rows_among(sql, COLUMNS, known.labels)
        rows = _first_there(sql, view, query, wanted, recall, among=known)
        if rows is not None:
            return rows
    listed = max(most_read, min(MOST_LISTED, round(RARE * view.state.rows)))
    if (labels := where.if_few(sql, condition, listed) if condition else None) is None:
        if (rows := _first_there(sql, view, query, wanted, recall, condition)) is not None:
            return rows
        labels = where.passing(sql, condition, view.state.rows)
    elif len(labels) <= most_read:  # to list them again costs no more than to remember them
        return tables.rows_among(sql, COLUMNS, labels)
    among = view.filters.put(view.state, condition or EVERY_ROW, labels)
    if len(labels) > most_read:
        labels = view.candidates(sql, query, wanted, recall, among)
    return tables.rows_among(sql, COLUMNS, labels)


def _first_there(
    sql: sqlite3.Connection,
    view: View,
    query: np.ndarray,
    wanted: int,
    recall: float | None,
    condition: Condition | None = None,
    among: Passing | None = None,
) -> list[Any] | None:
    """Return the first of the nearest rows that are still there and pass. It is None if too few do."""
    test = (condition or EVERY_ROW)[:2]
    count = FIRST_TESTED * wanted if condition else wanted + bool(view.state.removed) * wanted // 2
    while count <= MOST_TESTED * wanted:
        labels = view.candidates(sql, query, count, recall, among)
        rows = tables.rows_among(sql, COLUMNS, labels, *test, most=wanted)
        if len(rows) == wanted or len(labels) < count:
            return rows
        if condition and len(rows) < LEAST_PASSING:
            break
        count = round(SAFETY * count * wanted / max(LEAST_PASSING, len(rows)))
    return None
