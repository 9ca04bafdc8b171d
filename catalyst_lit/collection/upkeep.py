"""Keeping the codes up with the rows: when to fit, when to save, and doing so.

It reads in short transactions, and writes only a new folder of codes and then the row that names it.
So searches and writes go on meanwhile, and a kill at any moment leaves the collection whole.
"""

from __future__ import annotations

import contextlib
import re
import secrets
import shutil
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from catalyst_lit.collection import checking, tables
from catalyst_lit.collection.codes import Codes
from catalyst_lit.collection.database import Database
from catalyst_lit.collection.tables import State
from catalyst_lit.console import progress
from catalyst_lit.errors import CatalystError, warn, without_warnings
from catalyst_lit.files import locked
from catalyst_lit.vectors.arrays import drawn

FIRST_FIT = 4000  # rows. Fewer are searched quickly as floats, and tell a fit too little
# A model is sized for ROOM times the rows of its fit, and is replaced at OUTGROWN times.
ROOM, OUTGROWN = 2, 4
# Fewer misfits than this share of the rows would hardly shape a new model, but so many slow a search.
MISFIT_SHARE, MOST_MISFITS = 0.05, 10_000
MOST_UNSAVED = 1000  # rows; as floats, so many about double the time of a search
REMOVED_SHARE = 0.1  # of the codes may be those of removed rows
LOCK, CODES_FOLDER = "upkeep", re.compile(r"codes-[0-9a-f]{8,16}")


def needs_fit(state: State, has_codes: bool) -> bool:
    if state.last_label < state.retry_label:
        return False
    if not has_codes:
        return state.rows >= FIRST_FIT
    return state.rows >= max(FIRST_FIT, OUTGROWN * state.fitted_rows) or _fits_badly(state)


def _fits_badly(state: State) -> bool:
    return state.misfits > min(MISFIT_SHARE * state.rows, MOST_MISFITS)


def _is_stale(state: State) -> bool:
    return state.removed > max(MOST_UNSAVED, REMOVED_SHARE * state.saved_rows)


def is_due(state: State, has_codes: bool) -> bool:
    behind = has_codes and (state.unsaved >= MOST_UNSAVED or _is_stale(state))
    return behind or bool(state.codes and not state.checked) or needs_fit(state, has_codes)


def open_codes(database: Database, state: State, earlier: Codes | None = None) -> Codes | None:
    """Open the codes that `state` names. Their folder never changes, so its name ties it to its states."""
    if state.codes is None:
        return None
    if not CODES_FOLDER.fullmatch(str(state.codes)):
        raise CatalystError(f"{state.codes!r:.60} is not the name of a folder of codes.")
    codes = Codes.opened(path := database.folder / state.codes, bool(state.checked), earlier)
    is_other = state.checked and (
        codes.last_label > state.saved_label or codes.rows != state.saved_rows
    )
    if is_other or (codes.dim, codes.metric) != (state.dim, state.metric):
        raise CatalystError(f"{path} belongs to another collection, or another copy of this one.")
    return codes


def keep_up(
    database: Database, *, fully: bool = False, recall: float | None = None, verbose: bool = False
) -> bool:
    """Do what is due or, `fully`, all that would help. Returns whether there was anything to do."""
    while True:
        with locked(database.folder / LOCK), contextlib.suppress(_Superseded):
            return _Round(database).run(fully, recall, verbose)


def drop_unchecked(database: Database) -> None:
    """Delete codes of version 1, which may hold the floats of rows that are gone."""
    if (state := database.state()).codes and not state.checked:
        with locked(database.folder / LOCK), contextlib.suppress(_Superseded):
            if not (own := _Round(database)).state.checked:
                own.publish(None)


class _Superseded(Exception):
    """The file is no longer the one that a round began with: it was restored, or swapped."""


class _Round:
    """One renewal of the codes, for the rows up to the `state` that it has claimed."""

    def __init__(self, database: Database) -> None:
        self.database, self._claim = database, secrets.token_hex(8)
        with database.transaction(write=True) as (sql, state):
            self.state = tables.change_state(sql, state, claim=self._claim)

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self.database.transaction() as (sql, state):
            if state.claim != self._claim:
                raise _Superseded
            yield sql

    def _change(self, **facts: Any) -> State:
        with self.database.transaction(write=True) as (sql, state):
            if state.claim != self._claim:
                raise _Superseded
            return tables.change_state(sql, state, **facts)

    def _claim_later_rows(self) -> None:
        self.state = self._change(claim=(claim := secrets.token_hex(8)))
        self._claim = claim

    def run(self, fully: bool, recall: float | None, verbose: bool) -> bool:
        from catalyst_lit.training.training_data import MIN_ROWS

        codes, recall = None, recall or self.state.recall
        try:
            codes = open_codes(self.database, self.state)
        except CatalystError:  # the originals make new ones
            self.publish(None)
        _delete_unused(self.database.folder, self.state)
        if not (fully or is_due(self.state, codes is not None)):
            return False
        if self.state.rows < MIN_ROWS:
            self.publish(None, recall=recall)
            return True
        if codes is not None and not self.state.checked:
            codes = Codes(codes.model)

        def refit_is_due() -> bool:
            state = self.state
            outgrown = not state.fitted_rows / OUTGROWN <= state.rows <= ROOM * state.fitted_rows
            helps = codes is None or outgrown or _fits_badly(state) or recall != state.recall
            return helps if fully else needs_fit(state, codes is not None)

        if codes is not None and not refit_is_due():
            self._update(codes, fully)
            if not refit_is_due():
                return True
            codes = None  # they are up to date, should the fit fail
        try:
            fresh = self._fitted(recall, verbose)
        except CatalystError as error:
            warn(
                f"{self.database.folder} goes on without a new model, since the fit failed. {error}"
            )
            self._change(retry_label=ROOM * self.state.last_label)
            if codes is not None:
                self._update(codes, fully)
            return True
        fitted_rows = self.state.rows
        self._claim_later_rows()
        self._fill(fresh, recall)
        self.publish(fresh, fitted_rows=fitted_rows, misfits=0, recall=recall)
        return True

    def _fitted(self, recall: float, verbose: bool) -> Codes:
        """Empty ones, with a model from a sample of the originals."""
        from catalyst_lit.building.fitting import fit
        from catalyst_lit.building.held_out import MAX_ROWS, MAX_TRAINING_VALUES

        state = self.state
        with self._transaction() as sql:
            labels = np.sort(tables.all_labels(sql))
        count = min(len(labels), MAX_ROWS, MAX_TRAINING_VALUES // (state.dim or 1))
        chosen, parts = np.sort(labels[drawn(len(labels), count)]), []
        for some in np.array_split(chosen, 1 + count // tables.block_rows(state)):
            with self._transaction() as sql:
                parts.append(tables.block_among(sql, state, some).vectors)
        rows = np.concatenate(parts)
        del parts
        room = ROOM * state.rows
        with without_warnings():  # they name rows of the sample, and settings of an index
            new = fit(rows, metric=state.metric, recall=recall, expected_rows=room, verbose=verbose)
        return Codes(new.model)

    def _fill(self, codes: Codes, recall: float) -> int:
        """Add the rows that it lacks, and check them. Returns how many the model does not suit."""
        state, first, floats = self.state, codes.last_label, len(codes.effort.floats)
        new = [np.empty(0, np.int64)]
        with progress("Encoding", state.last_label - first) as advance:
            while True:
                with self._transaction() as sql:
                    block = tables.block_after(sql, state, before := codes.last_label)
                if not len(block.labels):
                    break
                codes.append(block)
                new.append(block.labels)
                advance(codes.last_label - before)
        if len(codes):
            coded = np.setdiff1d(np.concatenate(new), codes.effort.floats, assume_unique=True)
            checking.Check(codes, state._replace(recall=recall), self._transaction).run(coded)
        hard = np.count_nonzero(codes.effort.marks[first + 1 :])
        return len(codes.effort.floats) - floats + int(hard)

    def _update(self, codes: Codes, fully: bool) -> None:
        state = self.state
        if purge := state.removed and (fully or _is_stale(state)):
            with self._transaction() as sql:
                codes.keep_only(tables.all_labels(sql))
        if purge or state.unsaved or not state.checked:
            self.publish(codes, misfits=state.misfits + self._fill(codes, state.recall))

    def publish(self, codes: Codes | None, **facts: Any) -> None:
        """Save the codes, and then tell every process. With None, the collection has none any more."""
        database, name = self.database, f"codes-{secrets.token_hex(8)}"
        if codes:
            facts |= {"codes": name, "checked": 1, "saved_rows": codes.rows}
            facts |= {"saved_label": self.state.last_label}
        else:
            facts |= {"codes": None, "checked": 0, "saved_label": 0, "saved_rows": 0}
            facts |= {"fitted_rows": 0, "misfits": 0}
        try:
            if codes:
                with self._transaction():
                    pass  # no file goes to a folder that another collection has taken
                codes.save_as(database.folder / name, like=database.path)
            self._change(**facts)
        except _Superseded:
            shutil.rmtree(database.folder / name, ignore_errors=True)
            raise
        self.state = self.state._replace(**facts)
        _delete_unused(database.folder, self.state)


def _delete_unused(folder: Path, state: State) -> None:
    """Delete the codes of earlier saves, and what a kill has left. Windows keeps mapped files until later."""
    for path in folder.iterdir():
        if CODES_FOLDER.fullmatch(path.name) and path.name != state.codes:
            shutil.rmtree(path, ignore_errors=True)
