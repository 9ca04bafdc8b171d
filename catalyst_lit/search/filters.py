"""A set of ids that a search is limited to."""

from __future__ import annotations

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from catalyst_lit.forking import cached_property
from catalyst_lit.quantizers.planes import as_bitmap
from catalyst_lit.search.ids import Ids, Names, filter_ids
from catalyst_lit.search.store import Store

FEW_ROWS = 1 / 16  # of the ids: in a store that small, each row is looked up among them


class Passing(NamedTuple):
    bitmap: np.ndarray
    rows: int  # how many


class IdFilter:
    """A set of ids from `Index.filter`. It follows updates: a row passes whenever its id is in the set."""

    def __init__(self, ids: Any, queries: int = 1) -> None:
        self._ids: Ids = ids._ids if isinstance(ids, IdFilter) else filter_ids(ids, queries)
        self.strings = isinstance(self._ids, list) if len(self._ids) else None
        self._passing: WeakKeyDictionary[Store, Passing] = WeakKeyDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._ids,)

    def __repr__(self) -> str:
        return f"IdFilter({len(self._ids)} ids)"

    def passing(self, store: Store, names: Names) -> Passing:
        """Return the rows of `store` that pass, removed or not. They are worked out once for each."""
        if (known := self._passing.get(store)) is None:
            rows = np.flatnonzero(self._passes(store, names))
            known = self._passing[store] = Passing(as_bitmap(rows, len(store)), len(rows))
        return known

    def prepare(self) -> None:
        """Do now what the first search after an update would have to do."""
        _ = self._set if self.strings else self._sorted

    @cached_property
    def _set(self) -> frozenset[str]:
        return frozenset(self._ids)

    @cached_property
    def _sorted(self) -> np.ndarray:
        return np.sort(self._ids)

    def _passes(self, store: Store, names: Names) -> np.ndarray:
        labels, ids = store.all_labels(), self._ids
        if len(store) >= FEW_ROWS * len(ids):
            return np.isin(labels, names.every_label(ids) if isinstance(ids, list) else ids)
        if self.strings:
            return np.array([name in self._set for name in names.look_up(labels)], bool)
        return self._sorted.take(self._sorted.searchsorted(labels), mode="clip") == labels
