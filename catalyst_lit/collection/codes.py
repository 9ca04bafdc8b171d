"""A collection's codes: an Index whose ids are the rows' labels."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from catalyst_lit.collection.tables import Block
from catalyst_lit.errors import without_warnings
from catalyst_lit.quantizers.planes import as_bitmap
from catalyst_lit.search.drift import Drift
from catalyst_lit.search.filters import IdFilter, Passing
from catalyst_lit.search.ids import Names
from catalyst_lit.search.index import Index
from catalyst_lit.search.store import Store


class Labels(IdFilter):
    """A filter for one query must be cheap to make: it looks its labels up, and reads no others."""

    def passing(self, store: Store, names: Names) -> Passing:
        if (known := self._passing.get(store)) is None:
            rows = store.rows_of(np.asarray(self._ids))
            known = self._passing[store] = Passing(as_bitmap(rows, len(store)), len(rows))
        return known


class Codes(Index):
    @property
    def last_label(self) -> int:
        """It has every row up to this one, unless that row was removed."""
        return max(0, self._snapshot.next_id - 1)

    def append(self, block: Block) -> bool:
        """Add rows with higher labels. Returns whether the model suits them."""
        self._snapshot = replace(self._snapshot, drift=Drift())
        with without_warnings():
            self.add(block.vectors, block.labels)
        return not self._snapshot.drift.found
