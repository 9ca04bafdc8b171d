"""The tables of a collection's SQLite file, and the statements on them (docs/formats.md).

Every write of a vector gives its row a new, higher *label*, so a label's vector never changes. The
codes hold labels. Rows above the last saved label are the changes since, and a removed row is
simply a label that the tables lack.
"""

from __future__ import annotations

import functools
import json
import os
import re
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

FORMAT_VERSION, APPLICATION_ID = 3, int.from_bytes(b"CatC")
VECTOR = np.dtype("<f4")
VALUES_AT_ONCE = 1 << 21
STAMP_BYTES, STAMPS = 6, 32
LACKING = re.compile(r"no such (column|table: (rows|fields|state|words))")  # in an error of SQLite
# The columns `id` and `value` have no type, so SQLite never turns text into a number.
SCHEMA = (
    "CREATE TABLE rows (label INTEGER PRIMARY KEY, id NOT NULL UNIQUE, vector BLOB NOT NULL,"
    " payload TEXT NOT NULL)",
    "CREATE TABLE fields (label INTEGER, key TEXT, value, PRIMARY KEY (label, key, value))"
    " WITHOUT ROWID",
    "CREATE INDEX by_value ON fields (key, value)",
)


class State(NamedTuple):
    """The one row of the table `state`."""

    metric: str
    recall: float
    dim: int | None = None  # set by the first row
    id_kind: str | None = None  # "int", "str", or "auto" if it has numbered all its rows
    next_id: int = 0
    rows: int = 0
    last_label: int = 0
    # A random stamp for each of the latest changes, newest first. A restored file uses labels again,
    # so only these tell whether it is a later state of the one that a process has read.
    history: bytes = b""
    wiped: int = 0  # the removals, replacements and edits before the file was last written anew
    # The next eight are about the codes, and only the upkeep writes them.
    codes: str | None = None  # the name of their folder, which is new for each save
    checked: int = 0  # 1 if their recall was measured. Those of version 1 are not searched
    claim: str | None = None  # a random mark of the state from which the next codes are being made
    saved_label: int = 0
    saved_rows: int = 0  # with those that have been removed since
    fitted_rows: int = 0  # that the collection had at the fit
    misfits: int = 0  # rows since then that are searched as floats, or need a deeper search
    retry_label: int = 0  # after a fit has failed, the next waits for this label
    text_keys: str = "[]"  # the text fields, as JSON
    edits: int = 0  # how often a payload has changed under its label
    edited: bytes = b""  # the labels of the latest of those, newest first, as int64

    @property
    def text_fields(self) -> tuple[str, ...]:
        return _parsed_keys(self.text_keys)

    @property
    def unsaved(self) -> int:
        """Count the rows that were written since the last save, whether or not they are still there."""
        return self.last_label - self.saved_label

    @property
    def removed(self) -> int:
        """Count the saved and unsaved rows that are gone."""
        return self.saved_rows + self.unsaved - self.rows

    def follows(self, earlier: State) -> bool:
        """Tell whether this state surely came from `earlier` by writes alone."""
        return earlier.history[:STAMP_BYTES] in self.history

    def next_history(self) -> bytes:
        return (os.urandom(STAMP_BYTES) + self.history)[: STAMP_BYTES * STAMPS]


_parsed_keys = functools.lru_cache(lambda text: tuple(json.loads(text)))


def format_of(sql: sqlite3.Connection) -> tuple[int, int]:
    return sql.execute("SELECT * FROM pragma_application_id, pragma_user_version").fetchone()


def is_blank(sql: sqlite3.Connection) -> bool:
    return not sql.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]


def create(sql: sqlite3.Connection, metric: str, recall: float) -> None:
    for statement in SCHEMA:
        sql.execute(statement)
    sql.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    create_state(sql, State(metric, recall))


def create_state(sql: sqlite3.Connection, state: State) -> None:
    sql.execute(f"CREATE TABLE state ({', '.join(State._fields)})")
    values = state._replace(history=state.next_history())
    sql.execute(f"INSERT INTO state VALUES ({marks(State._fields)})", values)
    sql.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def marks(values: Sequence[Any]) -> str:
    return ",".join("?" * len(values))


def read_state(sql: sqlite3.Connection) -> State:
    """Read the state. A column that an earlier version lacks has its default."""
    if (row := (cursor := sql.execute("SELECT * FROM state")).fetchone()) is None:
        raise sqlite3.DatabaseError("its table `state` is empty")
    pairs = zip(cursor.description, row, strict=True)
    return State(**{column[0]: value for column, value in pairs if column[0] in State._fields})


def latest_state(sql: sqlite3.Connection, known: State | None) -> State:
    """Read the state as `read_state` does, but more quickly if it is still the `known` one."""
    if known and sql.execute("SELECT history FROM state").fetchone() == (known.history,):
        return known
    return read_state(sql)


def change_state(sql: sqlite3.Connection, state: State, /, **values: Any) -> State:
    """Change the `state` of this transaction, and return the new one, which has a new stamp."""
    values["history"] = state.next_history()
    columns = ", ".join(f"{name} = ?" for name in values)
    sql.execute(f"UPDATE state SET {columns}", tuple(values.values()))
    return state._replace(**values)


def insert(
    sql: sqlite3.Connection,
    rows: Iterable[tuple[int, int | str, bytes, str]],
    fields: Iterable[tuple[int, str, Any]],
) -> None:
    sql.executemany("INSERT INTO rows VALUES (?, ?, ?, ?)", rows)
    sql.executemany("INSERT OR IGNORE INTO fields VALUES (?, ?, ?)", fields)


def delete(sql: sqlite3.Connection, state: State, labels: Sequence[int]) -> None:
    for table in ("rows", "fields") if labels else ():
        sql.executemany(f"DELETE FROM {table} WHERE label = ?", zip(labels))
    if state.text_fields:
        sql.executemany("DELETE FROM words WHERE rowid = ?", zip(sorted(labels)))


def labels_from(sql: sqlite3.Connection, select: str, values: Sequence[Any] = ()) -> np.ndarray:
    """Return the column `label` of a query. As one text it comes far faster than row by row."""
    (text,) = sql.execute(f"SELECT group_concat(label) FROM ({select})", values).fetchone()
    return np.fromstring(text or "", np.int64, sep=",")


def all_labels(sql: sqlite3.Connection) -> np.ndarray:
    """Return all labels, in no order. They come from the index of the ids, so no vector is read."""
    return labels_from(sql, "SELECT label FROM rows")


def rows_among(
    sql: sqlite3.Connection,
    columns: str,
    labels: np.ndarray,
    test: str = "1",
    values: Sequence[Any] = (),
    most: int = -1,
) -> list[Any]:
    """Return the first `most` of those rows that are there and pass the `test`, in the order of `labels`."""
    return sql.execute(
        f"SELECT {columns} FROM json_each(?) AS asked CROSS JOIN rows ON rows.label = asked.value"
        f" WHERE {test} LIMIT ?",
        (str(labels.tolist()), *values, most),
    ).fetchall()


def as_vectors(blobs: Sequence[bytes], dim: int | None) -> np.ndarray:
    """Turn blobs into a read-only (n, dim) array."""
    data = b"".join(blobs)
    if len(data) != len(blobs) * (dim or 0) * VECTOR.itemsize:
        raise sqlite3.DatabaseError("a vector has the wrong length")
    return np.frombuffer(data, VECTOR).reshape(len(blobs), dim or 1)


class Block(NamedTuple):
    labels: np.ndarray
    vectors: np.ndarray

    @classmethod
    def of(cls, rows: Sequence[tuple[int, bytes]], dim: int | None) -> Block:
        labels = np.array([label for label, _ in rows], np.int64)
        return cls(labels, as_vectors([blob for _, blob in rows], dim))


def block_rows(state: State) -> int:
    return max(1, VALUES_AT_ONCE // (state.dim or 1))


def block_after(sql: sqlite3.Connection, state: State, label: int) -> Block:
    """Return the next few megabytes of rows, up to the last of that `state`. It is empty at the end."""
    rows = sql.execute(
        "SELECT label, vector FROM rows WHERE label > ? AND label <= ? ORDER BY label LIMIT ?",
        (label, state.last_label, block_rows(state)),
    )
    return Block.of(rows.fetchall(), state.dim)


def block_among(sql: sqlite3.Connection, state: State, labels: np.ndarray) -> Block:
    return Block.of(rows_among(sql, "label, vector", labels), state.dim)


def blocks_among(sql: sqlite3.Connection, state: State, labels: np.ndarray) -> Iterator[Block]:
    """Yield the rows of those labels that are there, a few megabytes at a time."""
    for start in range(0, len(labels), step := block_rows(state)):
        yield block_among(sql, state, labels[start : start + step])
