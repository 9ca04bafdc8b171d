"""Collection: vectors with payloads, in a folder that an application can live on."""

from __future__ import annotations

import contextlib
import functools
from typing import Any, NamedTuple, Self

import numpy as np

from catalyst_lit.collection import payloads as stored
from catalyst_lit.collection import searching, tables, upkeep, writing
from catalyst_lit.collection import where as filtering
from catalyst_lit.collection.background import Background
from catalyst_lit.collection.codes import Codes
from catalyst_lit.collection.database import Database
from catalyst_lit.collection.searching import Hit
from catalyst_lit.collection.tables import State
from catalyst_lit.collection.view import View
from catalyst_lit.errors import CatalystError, flag, one_of, warn, whole_number
from catalyst_lit.files import PathLike, expanded
from catalyst_lit.model.space import METRICS
from catalyst_lit.quantizers.staged.calibration import checked_recall
from catalyst_lit.search.ids import id_list, id_set, parse_ids
from catalyst_lit.search.io.folder import COLLECTION_FILE, MANIFEST
from catalyst_lit.spec import DEFAULT_RECALL
from catalyst_lit.vectors.arrays import MAX_MAGNITUDE, as_floats, is_one_vector

DEFAULT_METRIC = "l2"


class Row(NamedTuple):
    """A row that `Collection.get` has found. The vector is the original, as float32."""

    id: int | str
    vector: np.ndarray
    payload: dict[str, Any]


class Collection:
    """A store of vectors with ids and payloads in the folder `path`, which is opened or made.

    `metric` ("l2", "cosine" or "ip") and `recall` are those of `fit`. A new collection has "l2" and
    0.95 unless they are given, and one that exists has its own.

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
        background: bool = True,
    ) -> None:
        metric = None if metric is None else one_of("metric", metric, METRICS)
        recall = None if recall is None else checked_recall(recall)
        self.path = expanded(path).absolute()  # a link stays one, and is followed at each call
        if self.path.is_file() or (self.path / MANIFEST).exists():
            raise CatalystError(
                f"{path} is a file or a folder of shards, not a collection. Give a collection's "
                "folder or a new one. An index opens with Index.load."
            )
        self._background = Background(self.path) if flag("background", background) else None
        self._database = Database(self.path)
        self._has_written = self._has_removed = False
        self._view: View | None = None
        self._due: tuple[State | None, View | None, bool] = None, None, False
        try:
            self._database.create(metric or DEFAULT_METRIC, recall or DEFAULT_RECALL)
            state = self._database.state()
            if metric not in (None, state.metric):
                raise CatalystError(
                    f"{path} has metric={state.metric!r}, not {metric!r}. Leave out metric, or "
                    "choose another folder."
                )
            if recall not in (None, state.recall):
                raise CatalystError(
                    f"{path} has recall={state.recall}, not {recall}. Leave out recall; "
                    f"`optimize` with that recall changes it."
                )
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
        return functools.partial(type(self), background=bool(self._background)), (self.path,)

    def __len__(self) -> int:
        return self._database.state().rows

    def __contains__(self, row_id: Any) -> bool:
        if len(ids := writing.as_list(parse_ids(row_id))) != 1:
            raise CatalystError("`in` takes one id. For several, use get(ids).")
        with self._database.transaction() as (sql, _):
            return bool(writing.present(sql, ids))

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
                    self._background.wait(self._is_due(self._database.state()))
        finally:
            with contextlib.closing(self._database):
                if self._background:
                    self._background.stop()
                self._view, self._due = None, (None, None, False)
                if is_open and self._has_written:
                    self._wipe()

    def _wipe(self) -> None:
        try:
            if self._has_removed:
                upkeep.drop_unchecked(self._database)
            self._database.wipe(rewrite=self._has_removed)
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

        A row whose id is there takes its place, payload and all. Returns how many did.
        """
        return self._put(writing.NewRows.of(vectors, ids, payloads, False), True)[1]

    def remove(self, ids: Any = None, *, where: Any = None) -> int:
        """Remove the rows that have these ids, or those that pass `where`. Returns how many there were."""
        condition = filtering.parse(where)
        if (ids is None) == (condition is None):
            raise CatalystError("remove takes either ids, or a `where` that has a condition.")
        given = [] if ids is None else writing.as_list(id_set(ids))
        with self._database.transaction(write=True) as (sql, state):
            writing.id_kind_for(state, given)
            labels = list(writing.present(sql, given).values())
            if condition:
                labels = filtering.passing(sql, condition, state.rows).tolist()
            state = writing.remove(sql, state, labels)
        self._has_removed |= bool(labels)
        self._wrote(state)
        return len(labels)

    def get(self, ids: Any) -> list[Row | None]:
        """Return each id's row, or None for an unknown id."""
        given = writing.as_list(id_list(ids))
        with self._database.transaction() as (sql, state):
            writing.id_kind_for(state, given)
            found = (tables.row_of(sql, row_id) for row_id in given)
            return [
                row
                and Row(
                    row_id,
                    tables.as_vectors(row[:1], state.dim)[0].astype(np.float32),
                    stored.from_json(row[1:])[0],
                )
                for row_id, row in zip(given, found, strict=True)
            ]

    def find(self, where: Any = None) -> list[Any]:
        """Return the ids of all rows, or of those that pass `where`, in the order of their last writing."""
        condition = filtering.parse(where)
        with self._database.transaction() as (sql, state):
            labels = filtering.passing(sql, condition, state.rows)
            return [row_id for (row_id,) in tables.rows_among(sql, "rows.id", labels)]

    def types_of(self, key: str) -> set[str]:
        """Return which of "text", "number" and "boolean" the payloads have under that key."""
        return self._database.in_one_statement(filtering.types_of, key)

    def search(
        self, query: Any, k: int = 10, *, where: Any = None, recall: float | None = None
    ) -> Any:
        """Return the k nearest rows as a list of `Hit`s. A matrix of queries gives a list for each.

        `where` filters on the payloads, as in {"year": {"$gte": 2020}}. A `recall` below the
        collection's gives a faster search.
        """
        k, condition = whole_number("k", k, 1), filtering.parse(where)
        if is_one_vector(query):
            return self._nearest(query, k, condition, recall)
        return [self._nearest(each, k, condition, recall) for each in as_floats(query, "query")]

    def optimize(self, *, recall: float | None = None, verbose: bool = False) -> None:
        """Fit or compact now, and leave no trace of the rows that are gone. A `recall` becomes the collection's."""
        recall = None if recall is None else checked_recall(recall)
        self._database.state()  # a closed collection takes no lock
        upkeep.keep_up(self._database, fully=True, recall=recall, verbose=flag("verbose", verbose))
        self._database.wipe(rewrite=True)

    def info(self, *, verify: bool = False) -> dict[str, Any]:
        """Return the collection's settings and sizes.

        "codes" is None while it is searched exactly. `verify` reads every file.
        """
        if flag("verify", verify):
            self._database.verify()
        state, codes = self._with_codes(verify, None if verify else self._view)
        size = 0
        for path in (*self.path.glob(f"{COLLECTION_FILE}*"), *self.path.glob(f"{state.codes}/*")):
            with contextlib.suppress(OSError):
                size += path.stat().st_size
        return {
            "count": state.rows,
            "dim": state.dim,
            "metric": state.metric,
            "recall": state.recall,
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
        self._wrote(state)
        return ids, replaced

    def _wrote(self, state: State) -> None:
        self._has_written, self._database.known = True, state
        if self._background:
            self._background.look(self._is_due(state))

    def _is_due(self, state: State) -> bool:
        """Tell whether the codes need work. The answer is kept, since searches ask about one state many times."""
        view, (known, earlier, due) = self._view, self._due
        if state is not known or view is not earlier:
            lost = view and view.codes is None and view.state.codes == state.codes
            self._due = state, view, (due := upkeep.is_due(state, bool(state.codes and not lost)))
        return due

    def _with_codes(self, strict: bool, earlier: View | None) -> tuple[State, Codes | None]:
        """Return a view with the saved codes. Unless it is `strict`, the originals stand in for unreadable ones."""
        while True:
            state = self._database.state()
            try:
                return state, upkeep.open_codes(
                    self._database, state, earlier.codes if earlier else None
                )
            except CatalystError as error:
                if self._database.state().codes != state.codes:
                    continue  # newer ones have taken their place meanwhile
                problem = f"The codes of {self.path} cannot be read. `optimize` makes new ones"
                if strict:
                    raise CatalystError(f"{problem}. {error}") from None
                warn(f"{problem}, and until then searches read all originals. {error}")
                return state, None

    def _new_view(self, earlier: View | None) -> View:
        state, codes = self._with_codes(False, earlier)
        return View.of(state, codes if state.checked else None)

    def _nearest(
        self, query: Any, k: int, condition: filtering.Condition | None, recall: float | None
    ) -> list[Hit]:
        """Search for one query. The view is taken before the transaction, so it lacks no row that the tables have."""
        view, has_failed = self._view or self._new_view(None), False
        if condition and recall is None and condition not in view.filters.known:
            with contextlib.suppress(CatalystError):  # the way below says what is wrong
                own, read = _as_query(query, view.state.dim), self._database.in_one_statement
                if hits := read(searching.among_few, view.space, own, k, condition):
                    self._view = self._view or view
                    return hits
        while True:
            with self._database.transaction() as (sql, state):
                if state.codes == view.state.codes:
                    if state.history != view.state.history:
                        view = self._view = view.caught_up(sql, state)
                    if recall is not None and checked_recall(recall) > state.recall:
                        raise CatalystError(
                            f"recall={recall} is more than this collection's {state.recall}. Ask "
                            f"for less, or run `optimize` with that recall."
                        )
                    query = _as_query(query, state.dim)
                    try:
                        hits = searching.nearest(sql, view, query, k, condition, recall)
                        break
                    except CatalystError:  # a file of the codes may have been harmed while mapped
                        if has_failed or not view.codes:
                            raise
                        has_failed = True
            view = self._new_view(view)
        if self._background:
            self._background.look(self._is_due(state))
        return hits


def _as_query(query: Any, dim: int | None) -> np.ndarray:
    """Check a query. The usual float32 array takes fewer steps."""
    if type(query) is np.ndarray and query.dtype == np.float32 and query.shape == (dim,):
        largest = abs(query[abs(query).argmax()])  # which is NaN if any is
        if largest <= MAX_MAGNITUDE:
            return query
    return as_floats(query, "query", dim)[0]
