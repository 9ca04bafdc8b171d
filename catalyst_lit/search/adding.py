"""From a user's vectors to the rows that an index stores."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from catalyst_lit.console import progress
from catalyst_lit.errors import CatalystError
from catalyst_lit.model.unusual import BULK
from catalyst_lit.search import fallback
from catalyst_lit.search.drift import FIT_AGAIN, coding_errors, variance_of
from catalyst_lit.search.engine import Engine
from catalyst_lit.search.ids import LARGEST_ID, Ids, repeated
from catalyst_lit.search.outliers import NO_ROWS, Outliers
from catalyst_lit.search.snapshot import Snapshot
from catalyst_lit.search.store import Batch, rise
from catalyst_lit.vectors.arrays import blocks

MANY_FLOATS, FLOAT_SHARE = 1024, 0.01  # of the rows. Beyond both, they take most of a search's time


def _floats_in(snapshot: Snapshot) -> int:
    return len(snapshot.long_rows.rows) if snapshot.long_rows else 0


def _slower(snapshot: Snapshot) -> str:
    return (
        f"The index keeps {_floats_in(snapshot):,} of its {snapshot.count:,} vectors as floats, since its model "
        "cannot code them well enough. They are found exactly, but make it larger and slower. Check "
        "that they come from the same model as the fit's rows, and are scaled alike. If so, fit again "
        "on rows like these."
    )


def about_floats(snapshot: Snapshot) -> str | None:
    """Return a warning, if so many rows are kept as floats that another fit would pay."""
    return (
        _slower(snapshot)
        if _floats_in(snapshot) > max(MANY_FLOATS, FLOAT_SHARE * snapshot.count)
        else None
    )


class Update(NamedTuple):
    """The result of an add. Until its `names` are added to the snapshot's, nothing has changed."""

    snapshot: Snapshot
    labels: np.ndarray  # of the new rows
    names: list[str]  # that are new
    replaced: int
    misfit: str | None = None


def with_rows(snapshot: Snapshot, batch: Batch, ids: Ids | None, replacing: bool) -> Update:
    """Give the rows of `batch` their labels, and return the snapshot that has them too."""
    snapshot.check_ids(isinstance(ids, list))
    count, in_order, names = len(batch.codes), snapshot.in_order, []
    if ids is None and snapshot.next_id + count > LARGEST_ID:
        raise CatalystError("There are no larger ids left to number the rows with. Give ids.")
    labels = snapshot.next_id + np.arange(count) if ids is None else snapshot.labels_for(ids)
    known = (
        labels[labels != -1]
        if isinstance(ids, list)
        else snapshot.present(labels[labels < snapshot.next_id])
    )
    if len(known) and not replacing:
        raise repeated(snapshot.ids_of(known[:1]).tolist()[0])
    if isinstance(ids, list):
        unknown = np.flatnonzero(labels == -1)
        labels[unknown] = len(snapshot.names.by_label) + np.arange(len(unknown))
        kind, next_id, names = "str", snapshot.next_id, [ids[row] for row in unknown.tolist()]
    else:
        numbered = snapshot.id_kind == "auto" and (ids is None or len(known) == count)
        kind, next_id = "auto" if numbered else "int", max(snapshot.next_id, int(labels.max()) + 1)
        if snapshot.cells and in_order:
            in_order = rise(labels) and (not snapshot.count or int(labels[0]) >= snapshot.next_id)
    after = replace(snapshot, id_kind=kind, next_id=next_id, in_order=in_order)
    return Update(after.updated(known, batch._replace(labels=labels)), labels, names, len(known))


class NewRows(NamedTuple):
    batch: Batch  # still without labels
    long_rows: Outliers | None
    errors: np.ndarray  # the `coding_errors` of some
    variance: float  # of those

    @classmethod
    def of(cls, snapshot: Snapshot, vectors: np.ndarray) -> NewRows:
        model, batches, errors, done = snapshot.model, [], [np.empty((0, 2))], 0
        long_rows, coarse = Outliers.found_in(model, vectors), []
        measured = snapshot.drift.chosen(model, len(vectors))
        if long_rows and len(long_rows.rows) <= (1 - BULK) * len(vectors):
            measured[long_rows.labels] = False  # these few are searched exactly
        variance = 0.0
        with progress("Encoding", len(vectors)) as advance:
            for block in blocks(vectors):
                mapped = model.space.stored(block)
                codes, batch = snapshot.kind.pack(mapped, snapshot.cells)
                batches.append(batch)
                if snapshot.kind.promised_recall:
                    coarse.append(done + np.flatnonzero(fallback.too_coarse(model, mapped, codes)))
                if (own := measured[done : (done := done + len(block))]).any():
                    errors.append(coding_errors(model, mapped[own], codes[own]))
                    variance = max(variance, variance_of(model, mapped[own]))
                advance(len(block))
        if coarse:
            more = np.setdiff1d(np.concatenate(coarse), long_rows.labels if long_rows else NO_ROWS)
            long_rows = Outliers.joined(long_rows, Outliers.of(vectors, more))
        return cls(Batch.joined(batches), long_rows, np.concatenate(errors), variance)

    def added_to(
        self,
        snapshot: Snapshot,
        engine: Engine,
        vectors: np.ndarray,
        ids: Ids | None,
        replacing: bool,
    ) -> Update:
        """Work out an add, and change nothing yet. The update's `misfit` warns if the rows do not suit the model."""
        codes, update = self.batch.codes, with_rows(snapshot, self.batch, ids, replacing)
        drift, misfit = snapshot.drift.after(snapshot.model, len(codes), self.errors, self.variance)
        after = _with_floats(update.snapshot, self.long_rows, update.labels)
        if has_recall := snapshot.kind.promised_recall:
            check = fallback.RecallCheck(after, engine, vectors, update.labels)
            after, misses = check.outcome(snapshot.drift.misses)
        new_floats = _floats_in(after) - _floats_in(update.snapshot)
        if has_recall:
            # Drift counts only if it has cost more than a few rows their codes.
            counts = misfit and new_floats > FLOAT_SHARE * len(codes)
            misfit = f"{misfit} {_slower(after)}" if counts else None
            drift = replace(drift, found=snapshot.drift.found or bool(misfit), misses=misses)
        elif misfit:
            misfit = f"{misfit} {_slower(after) if 2 * new_floats > len(codes) else FIT_AGAIN}"
        if new_floats > 0 and (slower := about_floats(after)):
            drift, misfit = replace(drift, found=True), misfit or slower
        return update._replace(snapshot=replace(after, drift=drift), misfit=misfit)


def _with_floats(snapshot: Snapshot, new: Outliers | None, labels: np.ndarray) -> Snapshot:
    """Return the snapshot with more rows as floats. The labels of `new` are places among `labels`."""
    if not new:
        return snapshot
    labelled = replace(new, labels=labels[new.labels])
    return replace(snapshot, long_rows=Outliers.joined(snapshot.long_rows, labelled))
