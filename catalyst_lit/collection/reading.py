"""The view that a handle keeps from one search to the next, and its renewal after writes."""

from __future__ import annotations

import contextlib

import numpy as np

from catalyst_lit.collection import answering, searching, upkeep
from catalyst_lit.collection.background import Background
from catalyst_lit.collection.codes import Codes
from catalyst_lit.collection.database import Database
from catalyst_lit.collection.searching import Hit, Question
from catalyst_lit.collection.tables import State
from catalyst_lit.collection.view import View
from catalyst_lit.errors import CatalystError, warn
from catalyst_lit.vectors.arrays import MAX_MAGNITUDE, as_floats

NO_OPTIONS = (None,) * 5  # the fields of a Question after its condition


class Reader:
    """The searches of one handle. They start the `background` if they find that the codes need work."""

    def __init__(self, database: Database, background: Background | None) -> None:
        self._database, self._background, self._was_due = database, background, False
        self._view: View | None = None

    def is_due(self, state: State) -> bool:
        """Tell whether the codes need work, which they also do if they could not be read."""
        lost = (view := self._view) and view.codes is None and view.state.codes == state.codes
        return upkeep.is_due(state, bool(state.codes and not lost))

    def with_codes(self, verify: bool) -> tuple[State, Codes | None]:
        """Return the state and its codes. Without `verify`, the originals stand in for unreadable ones."""
        earlier = None if verify or not self._view else self._view.codes
        while True:
            state = self._database.state()
            try:
                return state, upkeep.open_codes(self._database, state, earlier)
            except CatalystError as error:
                if self._database.state().codes != state.codes:
                    continue  # newer ones have taken their place meanwhile
                problem = f"The codes of {self._database.folder} cannot be read. `optimize` makes new ones"
                if verify:
                    raise CatalystError(f"{problem}. {error}") from None
                warn(f"{problem}, and until then searches read all originals. {error}")
                return state, None

    def answer(self, ask: Question) -> list[Hit]:
        """Search for one query. The view is taken before the transaction, so it lacks no row that the tables have."""
        view, has_failed = self._view or View.of(*self.with_codes(False)), False
        if ask.condition and ask[3:] == NO_OPTIONS and ask.condition not in view.filters.known:
            with contextlib.suppress(CatalystError):  # the way below says what is wrong
                own = _checked(ask, view.state)
                if hits := self._database.in_one_statement(searching.among_few, view.space, own):
                    self._view = self._view or view
                    return hits
        while True:
            with self._database.transaction() as (sql, state):
                if state.codes == view.state.codes:
                    if state.history != view.state.history:
                        view = self._view = view.caught_up(sql, state)
                        self._was_due = self.is_due(state)
                    ask = _checked(ask, state)
                    try:
                        hits = answering.answer(sql, view, ask)
                        break
                    except CatalystError:  # a file of the codes may have been harmed while mapped
                        if has_failed or not view.codes:
                            raise
                        has_failed = True
            view = View.of(*self.with_codes(False))
        if self._background:
            self._background.look(self._was_due)
        return hits


def _checked(ask: Question, state: State) -> Question:
    """Check a question against the collection. The usual float32 query takes fewer steps."""
    if ask.recall and ask.recall > state.recall:
        raise CatalystError(
            f"recall={ask.recall} is more than this collection's {state.recall}. Ask for less, "
            "or run `optimize` with that recall."
        )
    if ask.text is not None and not state.text_fields:
        raise CatalystError(
            'This collection has no text fields. Open it once with text_fields=["text"], or run '
            "`catalyst-index optimize --text-fields text`, with the keys that your payloads have."
        )
    query = ask.query
    if type(query) is np.ndarray and query.dtype == np.float32 and query.shape == (state.dim,):
        largest = abs(query[abs(query).argmax()])  # which is NaN if any is
        if largest <= MAX_MAGNITUDE:
            return ask
    return ask if query is None else ask._replace(query=as_floats(query, "query", state.dim)[0])
