"""From `where=` to SQL on the table `fields`. A user's keys and values are only ever bound parameters."""

from __future__ import annotations

import itertools
import math
import reprlib
import sqlite3
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.collection import payloads, tables
from catalyst_lit.errors import CatalystError
from catalyst_lit.vectors.formats.column_types import BOOLEAN, NUMBER, TEXT

MAPPING = dict, Mapping  # the first is far quicker to test
SEVERAL = list, tuple, dict, set, frozenset
BOUNDS = {"$gt": ">", "$gte": ">=", "$lt": "<", "$lte": "<="}
OPERATORS = ("$eq", "$ne", *BOUNDS, "$in", "$nin", "$contains", "$exists")
JOINS = {"$and": " AND ", "$or": " OR "}
# They keep a statement within the limits of SQLite's usual build.
MOST_VALUES, MOST_COMPARISONS, DEEPEST = 30_000, 500, 10
WIDENING = 16  # of the rows that each comparison may list, until one of them lists all of its own


class Condition(NamedTuple):
    test: str  # SQL that says whether the row with the label `asked.value` passes
    values: tuple[Any, ...]
    select: str = ""  # for one comparison that an index answers: SQL for its labels
    join: str = ""  # or how it joins its `parts`
    parts: tuple[Condition, ...] = ()


EVERY_ROW = Condition("1", ())
Page = tuple[Any, int, int]  # a value below its ids, and the LIMIT and OFFSET of SQL


def parse(where: Any) -> Condition | None:
    """Parse a filter into a condition, or return None if there is no filter."""
    if where is None or (isinstance(where, MAPPING) and not where):
        return None
    try:
        if type(where) is dict and len(where) == 1:  # the usual filter takes fewer steps
            ((key, value),) = where.items()
            if type(key) is str and key.isidentifier() and type(value) in (int, str):
                return _equals(key, payloads.plain(value))
        return _clause(where, DEEPEST, _Budget())
    except ValueError as error:
        raise CatalystError(f"where={SHOWN.repr(where):.80} is not possible: {error}.") from None


class _Budget:
    """The size that a filter may still have. It is counted first, so a huge filter is refused at once."""

    comparisons, values = MOST_COMPARISONS, MOST_VALUES

    def spend(self, values: int) -> None:
        """Count one comparison with so many values."""
        self.comparisons, self.values = self.comparisons - 1, self.values - values
        if self.values < 0:
            raise ValueError(
                f"it has over {MOST_VALUES:,} values. Give the rows one that they share"
            )
        if self.comparisons < 0:
            raise ValueError(f"it has over {MOST_COMPARISONS} comparisons. List values with $in")


class _Shown(reprlib.Repr):
    """A short form of a filter, which takes no longer for a huge one."""

    def repr_set(self, x: Any, level: int) -> str:
        return f"{{{len(x):,} values}}"

    def repr_dict(self, items: Any, level: int) -> str:
        return super().repr_dict(dict(itertools.islice(items.items(), 5)), level)

    repr_frozenset = repr_set


SHOWN = _Shown()


def _joined(join: str, parts: Sequence[Condition]) -> Condition:
    if len(parts) == 1:
        return parts[0]
    test = JOINS[join].join(part.test for part in parts)
    values = tuple(value for part in parts for value in part.values)
    return Condition(f"({test})", values, "", join, tuple(parts))


def _clause(where: Any, depth: int, budget: _Budget) -> Condition:
    if not isinstance(where, MAPPING) or not where:
        raise ValueError("give a dictionary, such as {'year': {'$gte': 2020}}, for each condition")
    if depth < 0:
        raise ValueError(f"it nests $and and $or over {DEEPEST} deep. Flatten it")
    parts = []
    for key, wanted in where.items():
        if not isinstance(key, str) or (key.startswith("$") and key not in JOINS):
            raise ValueError(f"{key!r:.40} stands where a payload's key, $and or $or should")
        if key not in JOINS:
            parts += _comparisons(payloads.plain(key), wanted, budget)
        elif isinstance(wanted, list | tuple) and wanted:
            parts.append(_joined(key, [_clause(each, depth - 1, budget) for each in wanted]))
        else:
            raise ValueError(f"give {key} a list of one or more conditions")
    return _joined("$and", parts)


def _comparisons(key: str, wanted: Any, budget: _Budget) -> list[Condition]:
    if not isinstance(wanted, MAPPING):
        budget.spend(1)
        return [_equals(key, _single(wanted))]
    if not wanted or any(operator not in OPERATORS for operator in wanted):
        raise ValueError(f"give {key!r:.40} a value, or operators among {', '.join(OPERATORS)}")
    bounds = {operator: wanted[operator] for operator in BOUNDS if operator in wanted}
    parts = []
    if bounds:
        budget.spend(len(bounds))
        parts.append(_within(key, bounds))
    for operator in (each for each in wanted if each not in BOUNDS):
        items = wanted[operator]
        if operator in ("$contains", "$exists"):
            budget.spend(2)
            parts.append((_exists if operator == "$exists" else _contains)(key, _single(items)))
            continue
        if operator in ("$eq", "$ne"):
            items = [items]
        elif not isinstance(items, list | tuple | range | Set) and getattr(items, "ndim", 0) != 1:
            raise ValueError(f"give {operator} a list")
        budget.spend(len(items[: MOST_VALUES + 1] if isinstance(items, range) else items))
        values = [payloads.filed(_single(item)) for item in items]
        parts.append((_any_of if operator in ("$eq", "$in") else none_of)(key, values))
    return parts


def _equals(key: str, value: Any) -> Condition:
    return _has(key, "value = ?", [payloads.filed(value)])


def _any_of(key: str, values: list[Any]) -> Condition:
    return _has(key, f"value IN ({tables.marks(values)})", values)


def none_of(key: str, values: list[Any]) -> Condition:
    return Condition(f"NOT {_any_of(key, values).test}", (key, *values))


def _exists(key: str, wanted: Any) -> Condition:
    """A key that holds a dictionary is filed only as the start of the dotted keys within it."""
    if not isinstance(wanted, bool):
        raise ValueError("give $exists True or False")
    keys = "key >= ? AND key < ? AND (+key = ? OR +key >= ?)"
    values = key, f"{key}/", key, f"{key}."  # "/" comes right after "."
    test = f"EXISTS (SELECT 1 FROM fields WHERE label = asked.value AND {keys})"
    select = f"SELECT label FROM fields WHERE {keys}"
    return Condition(test, values, select) if wanted else Condition(f"NOT {test}", values)


def _contains(key: str, part: Any) -> Condition:
    """`fields` lacks the end of a long text, so this reads payloads. Only those with the part are parsed."""
    if not isinstance(part, str):
        raise ValueError("give $contains a text. To find an item of a list, give it as the value")
    test = "own.label = asked.value AND instr(own.payload, ?) AND contains(own.payload, ?, ?)"
    values = payloads.to_json(part)[1:-1], key, part
    return Condition(f"EXISTS (SELECT 1 FROM rows AS own WHERE {test})", values)


def among(labels: Iterable[int]) -> Condition:
    select = "SELECT value AS label FROM json_each(?)"
    return Condition(f"+asked.value IN ({select})", (str(sorted(labels)),), select)


def both(first: Condition | None, second: Condition | None) -> Condition:
    return _joined("$and", [own for own in (first, second) if own])


def _single(value: Any) -> Any:
    """Convert a filter's single value. The first test spares a huge list from being converted."""
    if isinstance(value, SEVERAL) or isinstance(value := payloads.plain(value), SEVERAL):
        raise ValueError("compare with one text, number, True, False or None; $in takes a list")
    return value


def _within(key: str, bounds: dict[str, Any]) -> Condition:
    """SQLite orders numbers before text, and text before blobs. An open end stops at the next kind."""
    limits = [_single(limit) for limit in bounds.values()]
    kinds = {type(limit) for limit in limits}
    if not (kinds <= {int, float} or kinds == {str}):
        raise ValueError(f"give {' and '.join(bounds)} either numbers or texts")
    if kinds == {str} and max(map(len, limits)) > payloads.LONGEST_TEXT:
        raise ValueError(f"a bound may have {payloads.LONGEST_TEXT} characters. Shorten it")
    tests = [f"value {BOUNDS[operator]} ?" for operator in bounds]
    if kinds == {str} and not bounds.keys() & {"$gt", "$gte"}:
        tests.append("value >= ''")
    if not bounds.keys() & {"$lt", "$lte"}:
        tests.append("value < x''" if kinds == {str} else "value < ''")
    return _has(key, " AND ".join(tests), [payloads.filed(limit) for limit in limits])


def _has(key: str, test: str, values: Sequence[Any]) -> Condition:
    """Make the condition that a row has a value under `key` which passes the `test`."""
    # The + has SQLite read the row's few values, and not look for each one of a long list.
    return Condition(
        f"EXISTS (SELECT 1 FROM fields WHERE label = asked.value AND key = ? AND +{test})",
        (key, *values),
        f"SELECT label FROM fields WHERE key = ? AND {test}",
    )


def types_of(sql: sqlite3.Connection, key: str) -> set[str]:
    """Return the types of the values under `key`. Each type is a stretch of the index."""
    truths = [payloads.filed(True), payloads.filed(False)]
    kinds = {
        NUMBER: _has(key, "value < ''", ()),
        TEXT: _within(key, {"$gte": ""}),
        BOOLEAN: _has(key, "value IN (?, ?)", truths),
    }
    return {n for n, own in kinds.items() if sql.execute(beyond(own), (*own.values, 0)).fetchall()}


def beyond(condition: Condition) -> str:
    """SQL with a row if one comparison has more labels than its last parameter. To skip costs little."""
    return f"{condition.select} LIMIT 1 OFFSET ?"


def _candidates(sql: sqlite3.Connection, condition: Condition, most: int) -> np.ndarray | None:
    """Return at most `most` labels that include all which pass, some perhaps twice, or None if that takes more."""
    found = None
    if condition.select:
        if not sql.execute(beyond(condition), (*condition.values, most)).fetchall():
            found = tables.labels_from(sql, condition.select, condition.values)
    elif condition.join == "$and":
        each = (_candidates(sql, part, most) for part in condition.parts)
        found = next((labels for labels in each if labels is not None), None)
    elif condition.join == "$or":
        found = np.empty(0, np.int64)
        for part in condition.parts:
            if (labels := _candidates(sql, part, most - len(found))) is None:
                return None
            found = np.concatenate([found, labels])
    return found


def _distinct(labels: np.ndarray) -> np.ndarray:
    labels = np.sort(labels)
    return labels[np.append(True, labels[1:] != labels[:-1])] if len(labels) else labels


def tested(sql: sqlite3.Connection, condition: Condition, labels: np.ndarray) -> np.ndarray:
    """Return the `labels` that pass the condition. One that is gone counts as a row with an empty payload."""
    select = f"SELECT asked.value AS label FROM json_each(?) AS asked WHERE {condition.test}"
    return tables.labels_from(sql, select, (str(labels.tolist()), *condition.values))


def if_few(sql: sqlite3.Connection, condition: Condition, most: int) -> np.ndarray | None:
    """Return the sorted labels that pass, if a look at so many rows for each comparison finds them all."""
    if (labels := _candidates(sql, condition, most)) is None:
        return None
    return _distinct(labels) if condition.select else tested(sql, condition, _distinct(labels))


def page(sql: sqlite3.Connection, condition: Condition, rows: int, span: Page) -> list[Any]:
    """Return ids in their order. It lists the rows that pass if they are fewer than those that it would test."""
    source, values, (_, limit, offset) = "rows", condition.values, span
    most = rows if limit < 0 else min(rows, math.isqrt((limit + offset) * rows))
    if (labels := if_few(sql, condition, most)) is not None:
        source = "json_each(?) AS few CROSS JOIN rows ON label = few.value"
        condition, values = EVERY_ROW, (str(labels.tolist()),)
    select = f"SELECT id FROM (SELECT rows.id, label AS value FROM {source}) AS asked"
    select += f" WHERE {condition.test} AND id > ? ORDER BY id LIMIT ? OFFSET ?"
    return [row_id for (row_id,) in sql.execute(select, (*values, *span))]


def passing(sql: sqlite3.Connection, condition: Condition | None, rows: int) -> np.ndarray:
    """Return the sorted labels that pass, among so many `rows`. It costs what its narrowest part does."""
    most = rows if condition and condition.select else WIDENING**2
    while condition:
        if (labels := if_few(sql, condition, most)) is not None:
            return labels
        if most >= rows:
            break
        most *= WIDENING
    labels = np.sort(tables.all_labels(sql))
    return tested(sql, condition, labels) if condition else labels
