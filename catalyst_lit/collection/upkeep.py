"""Keeping the codes up with the rows: when to fit, when to save, and doing so.

It reads in short transactions, and writes only a folder of codes and then the row that names it.
So searches and writes go on meanwhile, and a kill at any moment leaves the collection whole.
"""

from __future__ import annotations

import re
import secrets
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from catalyst_lit.collection import tables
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
MISFIT_SHARE = 0.05  # of the rows. Fewer would hardly shape a new model
MOST_UNSAVED = 1000  # rows; as floats, so many about double the time of a search
REMOVED_SHARE = 0.1  # of the codes may be those of removed rows
LOCK, CODES_FOLDER = "upkeep", re.compile(r"codes-[0-9a-f]{8}")


def needs_fit(state: State, has_codes: bool) -> bool:
    if state.last_label < state.retry_label:
        return False
    if not has_codes:
        return state.rows >= FIRST_FIT
    return state.rows >= max(FIRST_FIT, OUTGROWN * state.fitted_rows) or _fits_badly(state)


def _fits_badly(state: State) -> bool:
    return state.misfits > MISFIT_SHARE * state.rows


def _is_stale(state: State) -> bool:
    return state.removed > max(MOST_UNSAVED, REMOVED_SHARE * state.saved_rows)


def is_due(state: State, has_codes: bool) -> bool:
    behind = has_codes and (state.unsaved >= MOST_UNSAVED or _is_stale(state))
    return behind or needs_fit(state, has_codes)


def open_codes(database: Database, state: State, verify: bool) -> Codes | None:
    if state.codes is None:
        return None
    if not CODES_FOLDER.fullmatch(str(state.codes)):
        raise CatalystError(f"{state.codes!r:.60} is not the name of a folder of codes.")
    codes = Codes.load(path := database.folder / state.codes, verify=verify)
    assert isinstance(codes, Codes)
    newer = codes.last_label > database.state().last_label
    if newer or (codes.dim, codes.metric) != (state.dim, state.metric):
        raise CatalystError(
            f"{path} belongs to another collection, or to a later copy of this one."
        )
    return codes


def keep_up(
    database: Database, *, fully: bool = False, recall: float | None = None, verbose: bool = False
) -> bool:
    """Do what is due or, `fully`, all that would help. Returns whether there was anything to do."""
    with locked(database.folder / LOCK):
        state, codes = database.state(), None
        try:
            codes = open_codes(database, state, verify=True)
        except CatalystError:  # the originals make new ones
            state = _publish(database, state, None)
        _delete_unused(database.folder, state)
        if not (fully or is_due(state, codes is not None)):
            return False
        state = _renewed(database, state, codes, fully, recall or state.recall, verbose)
        _delete_unused(database.folder, state)
    return True


def _renewed(
    database: Database, state: State, codes: Codes | None, fully: bool, recall: float, verbose: bool
) -> State:
    from catalyst_lit.training.training_data import MIN_ROWS

    if state.rows < MIN_ROWS:
        return _publish(database, state, None, recall=recall)

    def refit_is_due() -> bool:
        outgrown = (
            state.rows > ROOM * state.fitted_rows or OUTGROWN * state.rows < state.fitted_rows
        )
        helps = codes is None or outgrown or _fits_badly(state) or recall != state.recall
        return helps if fully else needs_fit(state, codes is not None)

    if codes is not None and not refit_is_due():
        state = _updated(database, state, codes, fully)
        if not refit_is_due():
            return state
    try:
        fresh = _fitted(database, state, recall, verbose)
    except CatalystError as error:
        warn(f"{database.folder} goes on without a new model, since the fit failed. {error}")
        with database.transaction(write=True) as (sql, _):
            tables.change_state(sql, retry_label=ROOM * state.last_label)
        return database.state() if codes is None else _updated(database, state, codes, fully)
    _fill(database, database.state(), fresh)
    name = f"codes-{secrets.token_hex(4)}"
    facts = {"codes": name, "fitted_rows": state.rows, "misfits": 0, "recall": recall}
    return _publish(database, state, fresh, **facts)


def _fitted(database: Database, state: State, recall: float, verbose: bool) -> Codes:
    """Empty ones, with a model from a sample of the originals."""
    from catalyst_lit.building.fitting import fit
    from catalyst_lit.building.held_out import MAX_ROWS, MAX_TRAINING_VALUES

    with database.transaction() as (sql, _):
        labels = np.sort(tables.all_labels(sql))
    count = min(len(labels), MAX_ROWS, MAX_TRAINING_VALUES // (state.dim or 1))
    chosen, parts = np.sort(labels[drawn(len(labels), count)]), []
    for some in np.array_split(chosen, 1 + count // tables.block_rows(state)):
        with database.transaction() as (sql, _):
            parts.append(tables.block_among(sql, state, some).vectors)
    rows = np.concatenate(parts)
    del parts
    with without_warnings():  # they name rows of the sample, and settings that a collection lacks
        index = fit(
            rows, metric=state.metric, recall=recall, expected_rows=ROOM * state.rows,
            verbose=verbose,
        )  # fmt: skip
    return Codes(index.model)


def _fill(database: Database, state: State, codes: Codes) -> int:
    """Add the rows of that `state` that it lacks. Returns how many the model does not suit."""
    misfits = 0
    with progress("Encoding", state.last_label - codes.last_label) as advance:
        while True:
            with database.transaction() as (sql, _):
                block = tables.block_after(sql, state, before := codes.last_label)
            if not len(block.labels):
                return misfits
            misfits += 0 if codes.append(block) else len(block.labels)
            advance(codes.last_label - before)


def _updated(database: Database, state: State, codes: Codes, fully: bool) -> State:
    misfits = state.misfits + _fill(database, state, codes)
    if state.removed and (fully or _is_stale(state)):
        with database.transaction() as (sql, _):
            there = tables.all_labels(sql)
        codes.remove(np.setdiff1d(codes.ids, there, assume_unique=True))
    elif not state.unsaved:
        return state
    return _publish(database, state, codes, misfits=misfits)


def _publish(database: Database, before: State, saved: Codes | None, **facts: Any) -> State:
    """Save the codes, and then tell every process. With None, the collection has none any more."""
    if saved:
        database.state()  # a collection that was deleted meanwhile is not made again
        saved.save(f"{database.folder}/{facts.get('codes', before.codes)}/")
        facts |= {"saved_label": max(before.last_label, saved.last_label), "saved_rows": len(saved)}
    else:
        facts |= {"codes": None, "saved_label": 0, "saved_rows": 0, "fitted_rows": 0, "misfits": 0}
    with database.transaction(write=True) as (sql, state):
        tables.change_state(sql, revision=state.revision + 1, **facts)
        return tables.read_state(sql)


def _delete_unused(folder: Path, state: State) -> None:
    """Those of earlier models, and what a kill has left. Windows keeps mapped files until later."""
    for path in folder.iterdir():
        if CODES_FOLDER.fullmatch(path.name) and path.name != state.codes:
            shutil.rmtree(path, ignore_errors=True)
