"""Bringing the file of an earlier format up to date (docs/formats.md)."""

from __future__ import annotations

import sqlite3

from catalyst_lit.collection import payloads, tables
from catalyst_lit.collection.tables import State


def migrate(sql: sqlite3.Connection) -> None:
    """Call it within a transaction. It does nothing if another process was first."""
    if tables.format_of(sql)[1] == 1:
        _file_all_values(sql)
        old = sql.execute("SELECT * FROM state")
        values = dict(
            zip((column[0] for column in old.description), old.fetchall()[0], strict=True)
        )
        sql.execute("DROP TABLE state")
        tables.create_state(sql, State(**{n: values[n] for n in values.keys() & State._fields}))


def _file_all_values(sql: sqlite3.Connection) -> None:
    """Version 1 left nested values out of `fields`, and had each time there as it was written."""
    sql.execute("DELETE FROM fields")
    for label, text in sql.execute("SELECT label, payload FROM rows"):
        fields = payloads.fields_of(payloads.from_json([text])[0])
        tables.insert(sql, (), [(label, *field) for field in fields])
