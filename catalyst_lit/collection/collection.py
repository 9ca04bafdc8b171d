"""Collection: vectors with payloads, in a folder that an application can live on."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import sqlite3
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from catalyst_lit.collection import copies, keywords, searching, tables, upkeep, writing
from catalyst_lit.collection import payloads as stored
from catalyst_lit.collection import where as filtering
from catalyst_lit.collection.background import Background
from catalyst_lit.collection.database import Database
from catalyst_lit.collection.reading import Reader
from catalyst_lit.collection.searching import Question
from catalyst_lit.collection.tables import State
from catalyst_lit.errors import CatalystError, check_type, flag, one_of, real_number, whole_number
from catalyst_lit.files import PathLike, expanded
from catalyst_lit.model.space import METRICS
from catalyst_lit.quantizers.staged.calibration import checked_recall
from catalyst_lit.search.ids import LARGEST_ID, check_unique, filter_ids, id_list, id_set, parse_ids
from catalyst_lit.search.io.folder import COLLECTION_FILE, MANIFEST
from catalyst_lit.spec import DEFAULT_RECALL, TEXT_WITH_DISTANCE, refusal
from catalyst_lit.vectors.arrays import as_floats, is_one_vector

DEFAULT_METRIC, PAGE = "l2", 1000


class Row(NamedTuple):
    """A row that `Collection.get` has found. The vector is the original, as float32."""

    id: int | str
    vector: np.ndarray
    payload: dict[str, Any]


class Collection:
    """A store of vectors with ids and payloads in the folder `path`, which is opened or made.

    `metric` ("l2", "cosine" or "ip") and `recall` are those of `fit`. A new collection has "l2" and
    0.95 unless they are given, and one that exists has its own. `text_fields` are the payloads' keys
    for keyword search. It keeps those too, and indexes its rows again if you give others.

    Without `create`, the collection must exist. With `read_only` it must too, and takes no writes.

    A write that has returned survives a kill. If another collection takes the path, this object
    goes on with that one. Any number of threads and processes may use one
    collection. It fits and saves its codes by itself, in a process of its own. Without `background`,
    only `optimize` does.
    """

    def __init__(
        self,
        path: PathLike,
        metric: str | None = None,
        recall: float | None = None,
        *,
        text_fields: Any = None,
        read_only: bool = False,
        create: bool = True,
        background: bool = True,
    ) -> None:
        fields = None if text_fields is None else stored.keys("text_fields", text_fields)
        read_only, background = flag("read_only", read_only), flag("background", background)
        metric = None if metric is None else one_of("metric", metric, METRICS)
        recall = None if recall is None else checked_recall(recall)
        self.path = expanded(path).absolute()  # a link stays one, and is followed at each call
        if self.path.is_file() or (self.path / MANIFEST).exists():
            raise CatalystError(
                f"{path} is a file or a folder of shards, not a collection. Give a collection's "
                "folder or a new one. An index opens with Index.load."
            )
        self._background = Background(self.path) if background and not read_only else None
        self._database = Database(self.path, read_only)
        self._has_written = self._has_replaced = self._has_removed = False
        self._reader = Reader(self._database, self._background)
        try:
            if flag("create", create) and not read_only:
                self._database.create(metric or DEFAULT_METRIC, recall or DEFAULT_RECALL)
            elif not os.path.exists(self._database.path):
                raise CatalystError(f"There is no collection at {path}. Check the path.")
            state = self._database.state()
            for name, given, own, fix in [
                ("metric", metric, state.metric, "choose another folder"),
                ("recall", recall, state.recall, "change it with `optimize`"),
            ]:
                if given not in (None, own):
                    raise CatalystError(f"{path} has {name}={own!r}. Leave out {name}, or {fix}.")
            if fields is not None and fields != state.text_fields:
                with self._database.transaction(write=True) as (sql, state):
                    if fields != state.text_fields:  # unless another process was first
                        keywords.set_fields(sql, state, fields)
        except BaseException:
            self._database.close()
            raise
        self._metric = state.metric

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self.close(wait=error is None)

    def __reduce__(self) -> tuple[Any, ...]:
        """Let a copy open the same folder."""
        settings: Any = {
            "background": bool(self._background),
            "read_only": self._database.read_only,
        }
        return functools.partial(type(self), **settings), (self.path,)

    def __len__(self) -> int:
        return self._database.state().rows

    def __contains__(self, row_id: Any) -> bool:
        ids = _one_id(row_id, "`in` takes one id. For several, use get(ids).")
        with self._database.transaction() as (sql, _):
            return bool(sql.execute("SELECT 1 FROM rows WHERE id = ?", ids).fetchall())

    def __repr__(self) -> str:
        return f"Collection({str(self.path)!r}, metric={self.metric!r})"

    @property
    def metric(self) -> str:
        """Return "l2", "cosine" or "ip"."""
        with contextlib.suppress(CatalystError):  # a closed collection keeps its last one
            self._metric = self._database.state().metric
        return self._metric

    @property
    def id_kind(self) -> str | None:
        """Return "str", "int", "auto" if the collection numbers its rows itself, or None while it is empty."""
        state = self._database.state()
        return state.id_kind if state.rows else None

    def close(self, wait: bool = True) -> None:
        """Let the background finish the codes, and close. Without `wait` it stops that work, and loses no row.

        If this object has removed rows, the file is written anew, so that nothing of them is left.
        """
        is_open = not self._database.closed and self._database.path.exists()
        try:
            if self._background and flag("wait", wait) and is_open:
                self._background.wait()
                if self._has_written:
                    self._background.wait(self._reader.is_due(self._database.state()))
        finally:
            with contextlib.closing(self._database):
                if self._background:
                    self._background.stop()
                self._reader = Reader(self._database, None)  # the old one has the codes mapped
                if is_open and self._has_written:
                    self._wipe()

    def _wipe(self) -> None:
        try:
            if self._has_removed:
                upkeep.drop_unchecked(self._database)
            self._database.wipe(rewrite=self._has_removed, merge=self._has_replaced)
        except CatalystError as error:
            raise CatalystError(
                f"Every write is stored, but the traces of removed rows could not be wiped. {error} "
                "Then run `optimize`."
            ) from error

    def add(self, vectors: Any, ids: Any = None, payloads: Any = None) -> list[Any]:
        """Store rows with new ids, and return the ids. Without `ids`, rows are numbered on from the largest."""
        return self._put(writing.NewRows.of(vectors, ids, payloads, ids is None), False)[0]

    def upsert(self, vectors: Any, ids: Any, payloads: Any = None) -> int:
        """Store all rows or, on an error, none. `payloads` has a dictionary for each.

        A row whose id is there takes its place, payload and all. Returns how many did. If its
        vector is unchanged, it keeps its code.
        """
        return self._put(writing.NewRows.of(vectors, ids, payloads, False), True)[1]

    def update(
        self,
        ids: Any = None,
        payloads: Any = None,
        *,
        where: Any = None,
        payload: Any = None,
        unset: Any = (),
    ) -> int:
        """Merge fields into the rows that have these ids, or that pass `where`. Returns how many there were.

        `payloads` has the fields for each id, and `payload` those for all. The keys in `unset` are
        removed. All rows change or, on an error such as an unknown id, none.
        """
        condition, unset = _either("update", ids, where), stored.keys("unset", unset)
        is_empty = payload is None and not unset
        if is_empty if payloads is None else (condition or payload is not None):
            raise CatalystError("update takes `payloads` for ids, or one `payload` for all rows.")
        check_unique(parsed := id_list([] if ids is None else ids))
        given, common = writing.as_list(parsed), stored.checked(payload, "the update")
        each = map(stored.checked, stored.listed(payloads, len(given)), given)
        with self._database.transaction(write=True) as (sql, state):
            labels = writing.present(sql, state, given)
            for row_id in (own for own in given if own not in labels):
                raise CatalystError(f"No row has the id {row_id!r:.60}. Add it with `upsert`.")
            changes = {labels[n]: own or common for n, own in zip(given, each, strict=True)}
            if condition:
                changes = {int(n): common for n in filtering.passing(sql, condition, state.rows)}
            state = writing.edit(sql, state, sorted(changes.items()), unset)
        self._wrote(state, bool(changes))
        return len(changes)

    def remove(self, ids: Any = None, *, where: Any = None) -> int:
        """Remove the rows that have these ids, or those that pass `where`. Returns how many there were."""
        condition = _either("remove", ids, where)
        given = [] if ids is None else writing.as_list(id_set(ids))
        with self._database.transaction(write=True) as (sql, state):
            labels = list(writing.present(sql, state, given).values())
            if condition:
                labels = filtering.passing(sql, condition, state.rows).tolist()
            if labels:
                tables.delete(sql, state, labels)
                state = tables.change_state(sql, state, rows=state.rows - len(labels))
        self._has_removed |= bool(labels)
        self._wrote(state, False)
        return len(labels)

    def get(self, ids: Any) -> list[Row | None]:
        """Return each id's row, or None for an unknown id."""
        given = writing.as_list(id_list(ids))
        with self._database.transaction() as (sql, state):
            found = {row.id: row for row in _rows_of(sql, state, given)}
        return [found.get(row_id) for row_id in given]

    def find(
        self, where: Any = None, limit: int | None = None, offset: int = 0, *, after: Any = None
    ) -> list[Any]:
        """Return the ids of all rows, or of those that pass `where`, in the order in which their vectors were written.

        With `limit`, `offset` or `after` it returns a page, in the order of the ids. Give `after` the
        last id of the page before: unlike `offset`, it costs nothing, and no write shifts it.
        """
        condition, offset = filtering.parse(where), whole_number("offset", offset, 0, LARGEST_ID)
        most = -1 if limit is None else whole_number("limit", limit, 0, LARGEST_ID)
        last = [] if after is None else _one_id(after, "`after` takes one id: the last of a page.")
        with self._database.transaction() as (sql, state):
            if limit is not None or offset or last:
                writing.present(sql, state, last)  # it refuses an id of the other kind
                span = last[0] if last else -math.inf, most, offset
                return filtering.page(sql, condition or filtering.EVERY_ROW, state.rows, span)
            labels = filtering.passing(sql, condition, state.rows)
            return [row_id for (row_id,) in tables.rows_among(sql, "rows.id", labels)]

    def rows(self, where: Any = None) -> Iterator[Row]:
        """Yield all rows, or those that pass `where`, in the order of their ids. It reads a page at a time."""
        condition, page = filtering.parse(where) or filtering.EVERY_ROW, list[Row]()
        while True:
            span = page[-1].id if page else -math.inf, PAGE, 0
            with self._database.transaction() as (sql, state):
                page = _rows_of(sql, state, filtering.page(sql, condition, state.rows, span))
            yield from page
            if len(page) < PAGE:
                return

    def count(self, where: Any = None) -> int:
        """Count all rows, or those that pass `where`."""
        condition = filtering.parse(where)
        with self._database.transaction() as (sql, state):
            return len(filtering.passing(sql, condition, state.rows)) if condition else state.rows

    def types_of(self, key: str) -> set[str]:
        """Return which of "text", "number" and "boolean" the payloads have under that key."""
        return self._database.in_one_statement(filtering.types_of, key)

    def search(
        self,
        query: Any = None,
        k: int = 10,
        *,
        text: str | None = None,
        where: Any = None,
        ids: Any = None,
        max_distance: float | None = None,
        group_by: str | None = None,
        recall: float | None = None,
    ) -> Any:
        """Return the k best rows for a vector, a `text` or both, as a list of `Hit`s. A matrix gives a list a row.

        `where` filters on the payloads, as in {"year": {"$gte": 2020}}. Only rows among `ids` and
        within `max_distance` count, and no two hits share a value under the key `group_by`. A
        `recall` below the collection's gives a faster search.
        """
        if not isinstance(text, str) and (query is None or text is not None):
            raise CatalystError("search needs a query vector, one string as `text`, or both.")
        if query is None and (max_distance is not None or recall is not None):
            raise refusal(TEXT_WITH_DISTANCE, "This search")
        if group_by is not None:
            check_type("group_by", group_by, str, "Give one key of the payloads.")
        if max_distance is not None and not np.array_equal(max_distance, math.inf):
            max_distance = real_number("max_distance", max_distance, -math.inf)
        many = None if query is None or is_one_vector(query) else as_floats(query, "query")
        if ids is not None:
            ids = writing.as_list(filter_ids(ids, 1 if many is None else len(many)))
        k, condition = whole_number("k", k, 1), filtering.parse(where)
        recall, answer = None if recall is None else checked_recall(recall), self._reader.answer
        ask = Question(query, k, condition, text, ids, max_distance, group_by, recall)
        return answer(ask) if many is None else [answer(ask._replace(query=own)) for own in many]

    def optimize(self, *, recall: float | None = None, verbose: bool = False) -> None:
        """Fit or compact now, and leave no trace of the rows that are gone. A `recall` becomes the collection's."""
        recall = None if recall is None else checked_recall(recall)
        self._database.wipe(rewrite=False)  # a closed or read-only one fails before any lock
        upkeep.keep_up(self._database, fully=True, recall=recall, verbose=flag("verbose", verbose))
        self._database.wipe(rewrite=True)

    def backup(self, path: PathLike) -> None:
        """Copy the collection as it is now, with its codes, into a new folder. Others may write meanwhile."""
        copies.backup(self._database, expanded(path))

    def export(self, path: PathLike) -> None:
        """Write all rows as a Parquet file, which `catalyst-index build --collection` reads back whole."""
        copies.export(self._database, expanded(path))

    def info(self, *, verify: bool = False) -> dict[str, Any]:
        """Return the collection's settings and sizes.

        "codes" is None while it is searched exactly. `verify` reads every file.
        """
        if flag("verify", verify):
            self._database.verify()
        state, codes = self._reader.with_codes(verify)
        size = 0
        for path in (*self.path.glob(f"{COLLECTION_FILE}*"), *self.path.glob(f"{state.codes}/*")):
            with contextlib.suppress(OSError):
                size += path.stat().st_size
        return {
            "count": state.rows,
            "dim": state.dim,
            "metric": state.metric,
            "recall": state.recall,
            "text_fields": list(state.text_fields),
            "ids": state.id_kind if state.rows else None,
            "format_version": tables.FORMAT_VERSION,
            "bytes": size,
            "fitted_rows": state.fitted_rows if codes else 0,
            "unsaved_rows": state.unsaved if codes else state.rows,
            "float_rows": len(codes.effort.floats) if codes else 0,
            "codes": codes.info() if codes else None,
        }

    def _put(self, rows: writing.NewRows, replacing: bool) -> tuple[list[Any], int]:
        with self._database.transaction(write=True) as (sql, state):
            ids, replaced, state = rows.write(sql, state, replacing)
        self._wrote(state, bool(replaced))
        return ids, replaced

    def _wrote(self, state: State, has_replaced: bool) -> None:
        self._has_replaced |= has_replaced
        self._has_written, self._database.known = True, state
        if self._background:
            self._background.look(self._reader.is_due(state))


def _rows_of(sql: sqlite3.Connection, state: State, ids: list[Any]) -> list[Row]:
    labels = np.array([*writing.present(sql, state, ids).values()])
    rows = tables.rows_among(sql, searching.COLUMNS, labels)
    vectors = tables.as_vectors([row[1] for row in rows], state.dim).astype(np.float32)
    payloads = stored.from_json([row[2] for row in rows])
    return [*map(Row, (row[0] for row in rows), vectors, payloads)]


def _either(call: str, ids: Any, where: Any) -> filtering.Condition | None:
    if (ids is None) == ((condition := filtering.parse(where)) is None):
        raise CatalystError(f"{call} takes either ids, or a `where` that has a condition.")
    return condition


def _one_id(row_id: Any, problem: str) -> list[Any]:
    if len(ids := writing.as_list(parse_ids(row_id))) != 1:
        raise CatalystError(problem)
    return ids
