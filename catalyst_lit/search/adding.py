"""From a user's vectors to the rows that an index stores."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.console import progress
from catalyst_lit.model.unusual import BULK
from catalyst_lit.search import fallback, labelling
from catalyst_lit.search.drift import FIT_AGAIN, coding_errors, variance_of
from catalyst_lit.search.engine import Engine
from catalyst_lit.search.id_forms import Ids
from catalyst_lit.search.long_rows import LongRows
from catalyst_lit.search.snapshot import NO_ROWS, Snapshot
from catalyst_lit.search.store import Batch
from catalyst_lit.vectors.arrays import blocks

MANY_FLOATS, FLOAT_SHARE = 1024, 0.01  # of the rows. Beyond both, they take most of a search's time


def _floats_in(now: Snapshot) -> int:
    return len(now.long_rows.rows) if now.long_rows else 0


def _slower(now: Snapshot) -> str:
    return (
        f"The index keeps {_floats_in(now):,} of its {now.count:,} vectors as floats, since its model "
        "cannot code them well enough. They are found exactly, but make it larger and slower. Check "
        "that they come from the same model as the fit's rows, and are scaled alike. If so, fit again "
        "on rows like these."
    )


def about_floats(now: Snapshot) -> str | None:
    """A warning, if so many rows are kept as floats that another fit would pay."""
    return _slower(now) if _floats_in(now) > max(MANY_FLOATS, FLOAT_SHARE * now.count) else None


class NewRows(NamedTuple):
    batch: Batch  # still without labels
    long_rows: LongRows | None
    errors: np.ndarray  # the `coding_errors` of some
    variance: float  # of those

    @classmethod
    def of(cls, now: Snapshot, vectors: np.ndarray) -> NewRows:
        model, cells, batches, errors, done = now.model, now.cells, [], [np.empty((0, 2))], 0
        long_rows, coarse = LongRows.found_in(model, vectors), []
        measured = now.drift.chosen(model, len(vectors))
        if long_rows and len(long_rows.rows) <= (1 - BULK) * len(vectors):
            measured[long_rows.labels] = False  # these few are searched exactly
        variance = 0.0
        with progress("Encoding", len(vectors)) as advance:
            for block in blocks(vectors):
                mapped = model.space.stored(block)
                if cells and not cells.residual:
                    codes = stored = model.encode(mapped, outputs := model.embed(mapped))
                    nearest: Any = model.nearest_cells(
                        cells, mapped, outputs, 1, queries=False
                    ).ravel()
                else:
                    stored, nearest = model.quantizer.split_cells(codes := model.encode(mapped))
                batches.append(Batch(stored, NO_ROWS, nearest, model.quantizer.listings(codes)))
                if fallback.promised_recall(model):
                    coarse.append(done + np.flatnonzero(fallback.too_coarse(model, mapped, codes)))
                if (own := measured[done : (done := done + len(block))]).any():
                    errors.append(coding_errors(model, mapped[own], codes[own]))
                    variance = max(variance, variance_of(model, mapped[own]))
                advance(len(block))
        if coarse:
            more = np.setdiff1d(np.concatenate(coarse), long_rows.labels if long_rows else NO_ROWS)
            long_rows = LongRows.joined(long_rows, LongRows.of(vectors, more))
        return cls(Batch.joined(batches), long_rows, np.concatenate(errors), variance)

    def added_to(
        self, now: Snapshot, engine: Engine, vectors: np.ndarray, ids: Ids | None, replacing: bool
    ) -> labelling.Update:
        """Nothing changes yet. The update's `misfit` is a warning, if the rows do not suit the model."""
        codes, _, cells, listings = self.batch
        update = labelling.update_with(now, codes, cells, ids, replacing, listings)
        drift, misfit = now.drift.after(now.model, len(codes), self.errors, self.variance)
        after = _with_floats(update.snapshot, self.long_rows, update.labels)
        if has_recall := fallback.promised_recall(now.model):
            check = fallback.Check(after, engine, vectors, update.labels)
            after, misses = check.outcome(now.drift.misses)
        new_floats = _floats_in(after) - _floats_in(update.snapshot)
        if has_recall:
            # Drift counts only if it has cost more than a few rows their codes.
            counts = misfit and new_floats > FLOAT_SHARE * len(codes)
            misfit = f"{misfit} {_slower(after)}" if counts else None
            drift = replace(drift, found=now.drift.found or bool(misfit), misses=misses)
        elif misfit:
            misfit = f"{misfit} {_slower(after) if 2 * new_floats > len(codes) else FIT_AGAIN}"
        if new_floats > 0 and (slower := about_floats(after)):
            drift, misfit = replace(drift, found=True), misfit or slower
        return update._replace(snapshot=replace(after, drift=drift), misfit=misfit)


def _with_floats(now: Snapshot, new: LongRows | None, labels: np.ndarray) -> Snapshot:
    """The labels of `new` are places among `labels`."""
    if not new:
        return now
    labelled = replace(new, labels=labels[new.labels])
    return replace(now, long_rows=LongRows.joined(now.long_rows, labelled))
