"""What a process holds in order to search: the mapped codes, and the rows written since as floats."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from catalyst_lit.collection import tables
from catalyst_lit.collection.codes import USUAL_COUNT, Codes, asked_by
from catalyst_lit.collection.passing import Filters, Passing
from catalyst_lit.collection.tables import State
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.staged.calibration import MEASURED_K
from catalyst_lit.search.outliers import NOTHING, Floats, Found, best

# Of the rows without codes, so many values stay in memory. Every search reads the rest from the disk.
MOST_HELD = 1 << 24


@dataclass(frozen=True, eq=False)
class View:
    """What a search reads beside the tables. It never changes, so it may still have rows that are gone."""

    state: State
    space: Space
    codes: Codes | None
    held: Floats | None
    unheld: np.ndarray  # the labels of those rows that no code suits, and that `held` lacks
    held_label: int  # these three have all rows up to this one
    filters: Filters = field(default_factory=Filters)

    @classmethod
    def of(cls, state: State, codes: Codes | None) -> View:
        """Make a view of the codes alone, which has yet to catch up with later rows."""
        unread = state._replace(history=state.history[: tables.STAMP_BYTES] + b"unread")
        codes = codes if state.checked else None
        floats, label = (codes.effort.floats, codes.last_label) if codes else (NOTHING[1], 0)
        return cls(unread, Space(state.metric), codes, None, floats, label)

    def caught_up(self, sql: sqlite3.Connection, state: State) -> View:
        """Return a view with the rows of another `state` of the same codes."""
        mostly_gone = self.held and len(self.held.labels) > 2 * state.rows
        if mostly_gone or not state.follows(self.state):
            return View.of(state, self.codes).caught_up(sql, state)
        parts, unheld, label = [self.held] if self.held else [], self.unheld, self.held_label
        while sum(part.rows.size for part in parts) < MOST_HELD:
            if len(unheld):
                some, unheld = np.split(unheld, [tables.block_rows(state)])
                block = tables.block_among(sql, state, some)
            elif label < state.last_label:
                block = tables.block_after(sql, state, label)
                label = int(block.labels[-1]) if len(block.labels) else state.last_label
            else:
                break
            parts += [Floats.of(*block)] if len(block.labels) else []
        held, filters = Floats.joined(parts) if parts else None, Filters(self.filters)
        return replace(
            self, state=state, held=held, unheld=unheld, held_label=label, filters=filters
        )

    def candidates(
        self,
        sql: sqlite3.Connection,
        query: np.ndarray,
        count: int,
        recall: float | None,
        among: Passing | None = None,
    ) -> np.ndarray:
        """Return the labels of about the nearest rows, in order. They are fewer only if there are no more."""
        exact = None
        if self.held or len(self.unheld) or self.held_label < self.state.last_label:
            each = [own.nearest(self.space, query, count) for own in self._floats(sql, among)]
            exact = each[0] if len(each) == 1 else _merged(count, NOTHING, *each)
        if not self.codes:
            return (exact or NOTHING)[1]
        # The codes get the usual search, and a deeper one if the query lies far out or in a hard region.
        codes, wanted, usual = self.codes, among and among.for_codes, max(count, USUAL_COUNT)
        recall = recall and codes.recall and min(recall, codes.recall)
        found, settled, far = codes.usual(query, usual, wanted, recall), 0, codes.effort.far
        if far and len(found[0]) >= MEASURED_K:
            tenth = float(found[0][MEASURED_K - 1])
            if exact and len(exact[0]) >= MEASURED_K:
                tenth = min(tenth, float(exact[0][MEASURED_K - 1]))
            share = min(1, len(among.labels) / self.state.rows) if among else 1
            if far.holds_for(codes.model.space, query, tenth, share):
                asked = recall or self.state.recall
                found, settled = codes.until_settled(query, usual, found, asked, wanted)
        level, results = asked_by(codes.effort.mark_near(found[1][:USUAL_COUNT]), usual)
        if results > usual or level > settled:
            found = codes.at_level(query, usual, max(level, settled), results, wanted)
        if results > usual:
            found = by_originals(sql, self.state, query, found[1])
        return _merged(count, found, exact)[1] if exact else found[1][:count]

    def _floats(self, sql: sqlite3.Connection, among: Passing | None) -> Iterator[Floats]:
        state, label, unheld = self.state, self.held_label, self.unheld
        if among is None:
            yield from [self.held] if self.held else []
            while label < state.last_label and len(
                (block := tables.block_after(sql, state, label)).labels
            ):
                yield Floats.of(*block)
                label = int(block.labels[-1])
        else:
            if self.held:
                yield self.held.only(among.has(self.held.labels))
            later = among.labels[among.labels.searchsorted(label, "right") :]
            unheld = np.append(unheld[among.has(unheld)], later)
        yield from (Floats.of(*block) for block in tables.blocks_among(sql, state, unheld))


def _merged(count: int, *found: Found) -> Found:
    distances, labels = map(np.concatenate, zip(*found, strict=True))
    return best((distances, labels), count)


def by_originals(
    sql: sqlite3.Connection, state: State, query: np.ndarray, labels: np.ndarray
) -> Found:
    """Put rows in their true order. Any that are gone come last, at an infinite distance."""
    space, query = Space(state.metric), query.astype(float)
    found = [
        (space.true_distances(query, block.vectors), block.labels)
        for block in tables.blocks_among(sql, state, labels)
    ]
    if sum(len(own) for _, own in found) < len(labels):
        gone = np.setdiff1d(labels, np.concatenate([own for _, own in found]))
        found.append((np.full(len(gone), np.inf), gone))
    return _merged(len(labels), NOTHING, *found)
