"""The rows that pass the latest filters. A label's payload never changes, so they outlast writes."""

from __future__ import annotations

import sqlite3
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
    last_label: int  # it knows the rows up to this one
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
        if (own := self.known.get(condition)) is None or own.last_label == state.last_label:
            return own
        if state.last_label - own.last_label > MOST_TESTED:
            return None
        new = where.tested(sql, condition, np.arange(own.last_label, state.last_label) + 1)
        labels = np.concatenate([own.labels, new]) if len(new) else own.labels
        return self._keep(condition, own._replace(labels=labels, last_label=state.last_label))

    def put(self, state: State, condition: Condition, labels: np.ndarray) -> Passing:
        size = 2 * labels.nbytes + state.saved_rows // 8 + 100 * len(condition.values)
        return self._keep(condition, Passing(labels, Labels(labels), state.last_label, size))

    def _keep(self, condition: Condition, own: Passing) -> Passing:
        known = self.known.copy()
        known.pop(condition, None)
        size = own.size + sum([each.size for each in known.values()])
        while known and (size > MOST_BYTES or len(known) >= MOST_FILTERS):
            size -= known.pop(next(iter(known))).size
        known[condition] = own
        self.known = known
        return own
