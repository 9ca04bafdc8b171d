"""Adding and replacing rows, and editing their payloads, within a transaction."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.collection import keywords, payloads, tables
from catalyst_lit.collection.tables import State
from catalyst_lit.errors import CatalystError
from catalyst_lit.search.ids import LARGEST_ID, Ids, check_unique, id_list
from catalyst_lit.vectors.arrays import as_matrix, blocks

EDITS_KEPT = 256  # the state names so many edited rows, for the filters that processes remember


def as_list(ids: Ids) -> list[Any]:
    if not isinstance(ids, list):
        return ids.tolist()
    check_unique([name for name in set(ids) if not name.isascii()])  # SQLite takes only Unicode
    return ids


def present(sql: sqlite3.Connection, state: State, ids: list[Any]) -> dict[Any, int]:
    """Return the labels of those ids that are there. They must be of the same kind as the rows'."""
    if state.rows and ids and isinstance(ids[0], str) != (state.id_kind == "str"):
        own = "strings" if state.id_kind == "str" else "integers"
        raise CatalystError(f"This collection's ids are {own}. Give ids that are {own}.")
    select = "SELECT id, label FROM rows WHERE id = ?"
    return dict(row for row_id in ids for row in sql.execute(select, (row_id,)).fetchall())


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
            ids = as_list(ids)
        return cls(vectors, ids, payloads.listed(given, len(vectors)))

    def write(
        self, sql: sqlite3.Connection, state: State, replacing: bool
    ) -> tuple[list[Any], int, State]:
        """Write the rows, and return their ids, how many rows they have replaced, and the new state.

        A row whose vector is unchanged keeps its label, and so its code.
        """
        if not (count := len(self.vectors)):
            return [], 0, state
        vectors, ids = as_matrix(self.vectors, "vectors", state.dim), self.ids
        if ids is None and state.next_id > LARGEST_ID - count:
            raise CatalystError("There are no larger ids left to number the rows with. Give ids.")
        ids = ids or list(range(state.next_id, state.next_id + count))
        kind, gone = "str" if isinstance(ids[0], str) else "int", present(sql, state, ids)
        if gone and not replacing:
            raise CatalystError(
                f"The id {next(iter(gone))!r:.60} is there already. Give another, or use `upsert`."
            )
        done, label, kept = 0, state.last_label, {}
        for block in blocks(vectors):
            rows, fields, texts, replaced = [], list[tuple[int, str, Any]](), [], []
            for at, vector in enumerate(block.astype(tables.VECTOR, copy=False), done):
                blob, own = vector.tobytes(), payloads.checked(self.payloads[at], ids[at])
                if old := gone.get(ids[at]):
                    if blob == tables.rows_among(sql, "vector", np.array([old]))[0][0]:
                        kept[old] = own
                        continue
                    replaced.append(old)
                rows.append((label := label + 1, ids[at], blob, payloads.to_json(own)))
                fields += ((label, *field) for field in payloads.fields_of(own))
                texts += [(label, keywords.text_of(own, state))] if state.text_fields else []
            tables.delete(sql, state, replaced)
            tables.insert(sql, rows, fields)
            if texts:
                keywords.store(sql, texts)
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
            last_label=label,
        )
        return ids, len(gone), edit(sql, state, sorted(kept.items()))


def edit(
    sql: sqlite3.Connection,
    state: State,
    changes: Iterable[tuple[int, payloads.Payload]],
    unset: tuple[str, ...] | None = None,
) -> State:
    """Give each label its payload. With `unset`, those keys go, and the payload is merged into the rest."""
    edited = []
    for label, new in changes:
        (before,) = sql.execute("SELECT payload FROM rows WHERE label = ?", (label,)).fetchone()
        (old,) = payloads.from_json([before])
        new = new if unset is None else payloads.merged(old, new, unset)
        if (after := payloads.to_json(new)) != before:
            sql.execute("UPDATE rows SET payload = ? WHERE label = ?", (after, label))
            had, has = ({(label, *own) for own in payloads.fields_of(n)} for n in (old, new))
            sql.executemany("DELETE FROM fields WHERE (label, key, value) = (?, ?, ?)", had - has)
            tables.insert(sql, (), has - had)
            if (text := keywords.text_of(new, state)) != keywords.text_of(old, state):
                keywords.store(sql, [(label, text)])
            edited.append(label)
    if not edited:
        return state
    latest = (np.array(edited, "<i8").tobytes() + state.edited)[: 8 * EDITS_KEPT]
    return tables.change_state(sql, state, edits=state.edits + len(edited), edited=latest)
