"""What a process holds in order to search: the mapped codes, and the rows written since as floats."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from catalyst_lit.collection import tables
from catalyst_lit.collection.codes import Codes
from catalyst_lit.collection.floats import NOTHING, Floats, Found, best
from catalyst_lit.collection.passing import Filters, Passing
from catalyst_lit.collection.tables import State
from catalyst_lit.model.space import Space

# Of the rows without codes, so many values stay in memory. Every search reads the rest from the disk.
MOST_HELD = 1 << 24


@dataclass(frozen=True, eq=False)
class View:
    """It never changes, and may still have rows that are gone: the tables say which are there."""

    state: State
    space: Space
    codes: Codes | None
    held: Floats | None
    held_label: int  # the codes and `held` have all rows up to this one
    filters: Filters = field(default_factory=Filters)

    @classmethod
    def of(cls, state: State, codes: Codes | None) -> View:
        """It has yet to catch up."""
        unread = state._replace(last_label=-1)
        return cls(unread, Space(state.metric), codes, None, codes.last_label if codes else 0)

    def caught_up(self, sql: sqlite3.Connection, state: State) -> View:
        """With the rows of a later `state` of the same codes."""
        parts, label = [self.held] if self.held else [], self.held_label
        if parts and len(parts[0].labels) > 2 * state.rows:  # most of them are gone
            parts, label = [], self.codes.last_label if self.codes else 0
        while label < state.last_label and sum(part.rows.size for part in parts) < MOST_HELD:
            if len((block := tables.block_after(sql, state, label)).labels):
                parts.append(Floats.of(block, self.space))
            label = int(block.labels[-1]) if len(block.labels) else state.last_label
        held = Floats.joined(parts) if parts else None
        return View(state, self.space, self.codes, held, label, Filters(self.filters))

    def candidates(
        self, sql: sqlite3.Connection, query: np.ndarray, count: int, recall: float | None,
        among: Passing | None = None,
    ) -> np.ndarray:  # fmt: skip
        """The labels of about the nearest rows, in order. They are fewer only if there are no more."""
        found: list[Found] = []
        if self.codes:
            distances, labels = self.codes.search(
                query, min(count, len(self.codes)), ids=among and among.for_codes, recall=recall
            )
            there = slice(None) if labels[0, -1] != -1 else labels[0] != -1
            found.append((distances[0][there], labels[0][there]))
        if self.held or self.held_label < self.state.last_label:
            found += (own.nearest(self.space, query, count) for own in self._floats(sql, among))
        if len(found) == 1:
            return found[0][1]
        distances, labels = map(np.concatenate, zip(NOTHING, *found, strict=True))
        return best((distances, labels), count)[1]

    def _floats(self, sql: sqlite3.Connection, among: Passing | None) -> Iterator[Floats]:
        state, label = self.state, self.held_label
        if among is None:
            yield from [self.held] if self.held else []
            while len((block := tables.block_after(sql, state, label)).labels):
                yield Floats.of(block, self.space)
                label = int(block.labels[-1])
            return
        if self.held:
            newer = among.labels[among.labels.searchsorted(self.held.labels[0]) :]
            yield self.held.only(np.isin(self.held.labels, newer))
        rest, step = (
            among.labels[among.labels.searchsorted(label, "right") :],
            tables.block_rows(state),
        )
        for start in range(0, len(rest), step):
            yield Floats.of(tables.block_among(sql, state, rest[start : start + step]), self.space)
