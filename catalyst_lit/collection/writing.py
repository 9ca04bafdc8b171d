"""Adding, replacing and removing rows, within a transaction."""

from __future__ import annotations

import sqlite3
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.collection import payloads, tables
from catalyst_lit.collection.tables import State
from catalyst_lit.errors import CatalystError
from catalyst_lit.search.ids import LARGEST_ID, Ids, check_unique, id_list
from catalyst_lit.vectors.arrays import as_matrix, blocks


def as_list(ids: Ids) -> list[Any]:
    if not isinstance(ids, list):
        return ids.tolist()
    check_unique([name for name in set(ids) if not name.isascii()])  # SQLite takes only Unicode
    return ids


def id_kind_for(state: State, ids: list[Any]) -> str | None:
    """Return the kind of the ids, which must be that of the collection's rows, if there are any."""
    kind = ("str" if isinstance(ids[0], str) else "int") if ids else None
    if state.rows and kind and (kind == "str") != (state.id_kind == "str"):
        own = "strings" if state.id_kind == "str" else "integers"
        raise CatalystError(f"This collection's ids are {own}. Give ids that are {own}.")
    return kind


class NewRows(NamedTuple):
    vectors: np.ndarray
    ids: list[Any] | None
    payloads: list[Any]

    @classmethod
    def of(cls, vectors: Any, ids: Any, given: Any, numbered: bool) -> NewRows:
        """Run the checks of new rows that need no look at the collection. Rows that are `numbered` have no `ids`."""
        vectors = as_matrix(vectors, "vectors")
        if not numbered:
            if len(ids := id_list(ids)) != len(vectors):
                raise CatalystError(
                    f"There are {len(ids)} ids for {len(vectors)} vectors. Give one each."
                )
            check_unique(ids)
        return cls(
            vectors, None if numbered else as_list(ids), payloads.listed(given, len(vectors))
        )

    def write(
        self, sql: sqlite3.Connection, state: State, replacing: bool
    ) -> tuple[list[Any], int, State]:
        """Write the rows, and return their ids, how many rows they have replaced, and the new state."""
        if not (count := len(self.vectors)):
            return [], 0, state
        vectors, ids = as_matrix(self.vectors, "vectors", state.dim), self.ids
        if ids is None and state.next_id > LARGEST_ID - count:
            raise CatalystError("There are no larger ids left to number the rows with. Give ids.")
        ids = ids or list(range(state.next_id, state.next_id + count))
        kind, gone = id_kind_for(state, ids), present(sql, ids)
        if gone and not replacing:
            raise CatalystError(
                f"The id {next(iter(gone))!r:.60} is there already. Give another, or use `upsert`."
            )
        tables.delete(sql, list(gone.values()))
        done = 0
        for block in blocks(vectors):
            rows, fields = [], list[tuple[int, str, Any]]()
            for at, vector in enumerate(block.astype(tables.VECTOR, copy=False), done):
                label, own = state.last_label + 1 + at, payloads.checked(self.payloads[at], ids[at])
                rows.append((label, ids[at], vector.tobytes(), payloads.to_json(own)))
                fields += ((label, *field) for field in payloads.fields_of(own))
            tables.insert(sql, rows, fields)
            done += len(block)
        next_id = max(state.next_id, min(max(ids) + 1, LARGEST_ID) if kind == "int" else 0)
        was_numbered = state.id_kind == "auto" or not state.rows
        if was_numbered and (self.ids is None or len(gone) == count):
            kind = "auto"
        state = tables.change_state(
            sql,
            state,
            dim=vectors.shape[1],
            id_kind=kind,
            next_id=next_id,
            rows=state.rows + count - len(gone),
            last_label=state.last_label + count,
        )
        return ids, len(gone), state


def present(sql: sqlite3.Connection, ids: list[Any]) -> dict[Any, int]:
    """Return the labels of those ids that are there."""
    return {row_id: label for row_id in ids if (label := tables.label_of(sql, row_id))}


def remove(sql: sqlite3.Connection, state: State, labels: list[int]) -> State:
    if not labels:
        return state
    tables.delete(sql, labels)
    return tables.change_state(sql, state, rows=state.rows - len(labels))
