"""The rows that pass the latest filters. After a write, only the new and the edited rows are tested."""

from __future__ import annotations

import sqlite3
import sys
from typing import NamedTuple

import numpy as np

from catalyst_lit.collection import where
from catalyst_lit.collection.codes import Labels
from catalyst_lit.collection.tables import State
from catalyst_lit.collection.where import Condition

MOST_BYTES, MOST_FILTERS = 1 << 23, 256  # the last filter is kept whatever its size
MOST_TESTED = 1000  # new rows; beyond them it is quicker to work a filter out again


class Passing(NamedTuple):
    """The labels that pass a filter. It may still have some whose rows are gone."""

    labels: np.ndarray  # sorted
    for_codes: Labels
    last_label: int  # it knows the rows up to this one,
    edits: int  # and so many edits of their payloads
    size: int  # about its bytes, with those of its condition

    def has(self, labels: np.ndarray) -> np.ndarray:
        """Tell for each label whether it passes."""
        if not len(self.labels):
            return np.zeros(len(labels), bool)
        return self.labels.take(self.labels.searchsorted(labels), mode="clip") == labels


class Filters:
    """The cached filters of one View. Threads share it, so its dictionary is replaced and never changed."""

    def __init__(self, earlier: Filters | None = None) -> None:
        self.known: dict[Condition, Passing] = earlier.known if earlier else {}

    def get(self, sql: sqlite3.Connection, state: State, condition: Condition) -> Passing | None:
        own = self.known.get(condition)
        if own is None or (own.last_label == state.last_label and own.edits == state.edits):
            return own
        edited = np.frombuffer(state.edited, "<i8")[: state.edits - own.edits]
        if state.last_label - own.last_label > MOST_TESTED or len(edited) < state.edits - own.edits:
            return None
        if len(edited := np.unique(edited[edited <= own.last_label])):
            passes = np.isin(edited, where.tested(sql, condition, edited))
            if len(flipped := edited[passes != own.has(edited)]):
                labels = np.setxor1d(own.labels, flipped, assume_unique=True)
                own = own._replace(labels=labels, for_codes=Labels(labels))
        new = where.tested(sql, condition, np.arange(own.last_label, state.last_label) + 1)
        labels = np.concatenate([own.labels, new]) if len(new) else own.labels
        own = own._replace(labels=labels, last_label=state.last_label, edits=state.edits)
        return self._keep(condition, own)

    def put(self, state: State, condition: Condition, labels: np.ndarray) -> Passing:
        size = 2 * sum(map(sys.getsizeof, condition.values), labels.nbytes) + state.saved_rows // 8
        own = Passing(labels, Labels(labels), state.last_label, state.edits, size)
        return self._keep(condition, own)

    def _keep(self, condition: Condition, own: Passing) -> Passing:
        known = self.known.copy()
        known.pop(condition, None)
        size = own.size + sum([each.size for each in known.values()])
        while known and (size > MOST_BYTES or len(known) >= MOST_FILTERS):
            size -= known.pop(next(iter(known))).size
        known[condition] = own
        self.known = known
        return own
