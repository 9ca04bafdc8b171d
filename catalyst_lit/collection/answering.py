"""A search with all its options: a vector, a text or both, among some ids, within a distance, in groups."""

from __future__ import annotations

import math
import sqlite3
from typing import Any

import numpy as np

from catalyst_lit.collection import keywords, payloads, searching, tables, where, writing
from catalyst_lit.collection.searching import Hit, Question
from catalyst_lit.collection.view import View

FUSED = 20  # at least so many results of each ranking
PER_GROUP, MOST_EXCLUDED = 4, 1000  # hits that are fetched at first; groups that a filter rules out


def answer(sql: sqlite3.Connection, view: View, ask: Question) -> list[Hit]:
    if ask.ids is not None:
        among = where.among(writing.present(sql, view.state, ask.ids).values())
        ask = ask._replace(condition=where.both(among, ask.condition))
    if (key := ask.group_by) is None:
        return _best(sql, view, ask)
    found, seen, part = dict[Any, Hit](), set[Any](), ask._replace(k=PER_GROUP * ask.k)
    while True:  # each round leaves out the groups that it has, however many rows they hold
        for hit in (hits := _best(sql, view, part)):
            groups = {own for name, own in payloads.fields_of(hit.payload) if name == key}
            if seen.isdisjoint(groups):
                found[hit.id] = hit
                seen |= groups - {payloads.EMPTY}
        if len(found) >= ask.k or len(hits) < part.k:
            return sorted(found.values(), key=lambda hit: 0 if ask.text else hit.distance)[: ask.k]
        rest = where.both(ask.condition, where.none_of(key, [*seen][:MOST_EXCLUDED]))
        part = part._replace(k=2 * part.k, condition=rest)


def _best(sql: sqlite3.Connection, view: View, ask: Question) -> list[Hit]:
    if ask.query is None:
        scores, rows = _matching(sql, view, ask)
        parts = zip(rows, scores, payloads.from_json([row[2] for row in rows]), strict=True)
        return [Hit(row[0], -score, payload) for row, score, payload in parts]
    hits = searching.nearest(sql, view, ask) if ask.text is None else _fused(sql, view, ask)
    if ask.max_distance is not None:
        hits = [hit for hit in hits if hit.distance <= ask.max_distance]
    return hits[: ask.k]


def _matching(sql: sqlite3.Connection, view: View, ask: Question) -> tuple[list[float], list[Any]]:
    """Return the scores and the rows of the best keyword matches."""
    condition, count = ask.condition or where.EVERY_ROW, min(ask.k, view.state.rows + 1)
    if (few := where.if_few(sql, condition, searching.MOST_LISTED)) is not None:
        condition = where.among(few.tolist())
    scores = keywords.best(sql, view.state, ask.text or "", count, condition)
    return [*scores.values()], tables.rows_among(sql, searching.COLUMNS, np.array([*scores]))


def _fused(sql: sqlite3.Connection, view: View, ask: Question) -> list[Hit]:
    """Order the best of both rankings by the sum of two shares, each from 0 to 1.

    A distance's share falls from the nearest row to the last. A BM25 counts relative to the best one,
    or to that of a word which only `k` rows have if that is more, so that common words weigh little.
    """
    ask = ask._replace(k=max(ask.k, FUSED))
    (scores, rows), near = _matching(sql, view, ask), searching.nearest(sql, view, ask)
    top = max([*scores[:1], math.log(max(1, view.state.rows / ask.k))])
    shares = {row[0]: score / top for row, score in zip(rows, scores, strict=True)}
    for hit in near:
        span = near[-1].distance - near[0].distance
        closeness = (near[-1].distance - hit.distance) / span if span else 1
        shares[hit.id] = shares.get(hit.id, 0) + closeness
    hits = {hit.id: hit for hit in searching.ranked(rows, view.space, ask) + near}
    return [hits[row_id] for row_id in sorted(shares, key=shares.__getitem__, reverse=True)]
