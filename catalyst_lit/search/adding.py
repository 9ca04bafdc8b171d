"""From a user's vectors to the rows that an index stores."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.console import progress
from catalyst_lit.model.unusual import BULK, MOST_KEPT
from catalyst_lit.search import labelling
from catalyst_lit.search.drift import coding_errors, variance_of
from catalyst_lit.search.id_forms import Ids
from catalyst_lit.search.long_rows import LongRows
from catalyst_lit.search.snapshot import NO_ROWS, Snapshot
from catalyst_lit.search.store import Batch
from catalyst_lit.vectors.arrays import blocks

TOO_MANY_FAR = (
    f"Over {MOST_KEPT} vectors are far longer than those that the index was fitted to, or lie far "
    "from them. Only the farthest will be found reliably. Fit it again, on rows like these."
)


class NewRows(NamedTuple):
    batch: Batch  # still without labels
    long_rows: LongRows | None
    unkept: int  # further rows that no code can stand for
    errors: np.ndarray  # the `coding_errors` of some
    variance: float  # of those

    @classmethod
    def of(cls, now: Snapshot, vectors: np.ndarray) -> NewRows:
        model, cells, batches, errors, done = now.model, now.cells, [], [np.empty((0, 2))], 0
        long_rows, unkept = LongRows.found_in(model, vectors)
        measured = now.drift.chosen(model, len(vectors))
        if long_rows and not unkept and len(long_rows.rows) <= (1 - BULK) * len(vectors):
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
                if (own := measured[done : (done := done + len(block))]).any():
                    errors.append(coding_errors(model, mapped[own], codes[own]))
                    variance = max(variance, variance_of(model, mapped[own]))
                advance(len(block))
        return cls(Batch.joined(batches), long_rows, unkept, np.concatenate(errors), variance)

    def added_to(self, now: Snapshot, ids: Ids | None, replacing: bool) -> labelling.Update:
        """Nothing changes yet. The update's `misfit` is a warning, if the rows do not suit the model."""
        codes, _, cells, listings = self.batch
        update = labelling.update_with(now, codes, cells, ids, replacing, listings)
        drift, misfit = now.drift.after(now.model, len(codes), self.errors, self.variance)
        long_rows = update.snapshot.long_rows
        if new := self.long_rows:
            wanted = self.unkept + len(new.rows) + (len(long_rows.rows) if long_rows else 0)
            long_rows = LongRows.combined(
                now.model, long_rows, replace(new, labels=update.labels[new.labels])
            )
            if not misfit and wanted > len(long_rows.rows if long_rows else ()):
                drift, misfit = replace(drift, found=True), TOO_MANY_FAR
        after = replace(update.snapshot, long_rows=long_rows, drift=drift)
        return update._replace(snapshot=after, misfit=misfit)
