"""Users' ids. Inside the index each vector has an int64 *label*: its id, or its string's number."""

from __future__ import annotations

import numbers
import re
import threading
import uuid
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError

LARGEST_ID = 2**63 - 1

Ids = np.ndarray | list[str]

_listing = threading.Lock()  # a search and an update must not each make a table of labels


def parse_ids(ids: Any) -> np.ndarray | list[str]:
    """One id or many, as an int64 array or a list of strings. A UUID becomes its text."""
    if hasattr(ids, "detach"):
        ids = ids.detach().cpu().numpy()
    elif hasattr(ids, "columns"):  # a table of pandas, Arrow or Polars
        ids = _only_column(ids)
    if hasattr(ids, "to_pylist"):  # Arrow's
        ids = ids.to_pylist()
    if isinstance(ids, np.ndarray):
        if ids.dtype.kind == "i":
            return ids.astype(np.int64).ravel()
        ids = ids.ravel().tolist()
    items = list(ids) if isinstance(ids, Iterable) and not isinstance(ids, str | bytes) else [ids]
    if items and hasattr(items[0], "as_py"):
        items = [item.as_py() if hasattr(item, "as_py") else item for item in items]
    if items and all(isinstance(item, str | uuid.UUID) for item in items):
        return [str(item) for item in items]
    for item in items:
        if (
            isinstance(item, bool)
            or not isinstance(item, numbers.Integral)
            or abs(int(item)) > LARGEST_ID
        ):
            raise CatalystError(
                f"The id {item!r:.60} is not possible: ids must be all strings or UUIDs, or all integers "
                "that fit int64. Convert them, for example with str()."
            )
    return np.array(items, np.int64)


def _only_column(table: Any) -> Any:
    names = list(getattr(table, "column_names", table.columns))
    if len(names) != 1:
        raise CatalystError(
            f"The ids are a table with {len(names)} columns. Give one, such as table['id']."
        )
    return table[names[0]]


def repeated(row_id: Any) -> CatalystError:
    return CatalystError(
        f"The id {row_id!r:.60} is used twice. Give each vector its own, or replace the old one with upsert()."
    )


def check_unique(ids: np.ndarray | list[str]) -> None:
    """Also refuses the ids that cannot be stored."""
    if isinstance(ids, list):
        for name, count in Counter(ids).items():
            if count > 1:
                raise repeated(name)
            if "\0" in name or name.encode(errors="replace").decode() != name:
                raise CatalystError(
                    f"The id {name!a:.60} holds a NUL or is not Unicode. Rename it."
                )
        return
    ordered = np.sort(ids)
    if len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
        raise repeated(int(twice[0]))
    if -1 in ids:
        raise CatalystError("The id -1 marks a missing result. Give that vector another.")


def typed_ids(ids: list[Any], kind: str | None) -> list[Any]:
    """Ids from a file, as an index of that `kind` (None: a new one) has them.

    Text becomes numbers only if all of it reads back as it was written: 007 stays text.
    """
    if kind == "str":
        return [str(item) if isinstance(item, int) else item for item in ids]
    if all(isinstance(item, str) and re.fullmatch("0|[1-9][0-9]{0,17}", item) for item in ids):
        return [int(item) for item in ids]
    return ids


class Names:
    """String ids in the order of their labels. A label is never given to another name."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self.by_label = list(names)
        self._labels: dict[str, int] | None = None
        self._former: dict[str, list[int]] = {}

    @property
    def labels(self) -> dict[str, int]:
        if self._labels is None:  # a search without a filter never needs it
            with _listing:
                if self._labels is None:
                    self._labels = {name: label for label, name in enumerate(self.by_label)}
        return self._labels

    def find(self, names: list[str]) -> np.ndarray:
        """Unknown names get -1, which no row has."""
        labels = self.labels
        return np.array([labels.get(name, -1) for name in names], np.int64)

    def every_label(self, names: list[str]) -> np.ndarray:
        """Also those from before a name was removed, which a running search may still see."""
        now = self.find(names)
        former = [label for name in names for label in self._former.get(name, ())]
        return np.concatenate([now, np.array(former, np.int64)])

    def add(self, names: list[str]) -> np.ndarray:
        for name in filter(self.labels.__contains__, names):
            raise repeated(name)
        start = len(self.by_label)
        self.by_label.extend(names)
        self.labels.update(zip(names, range(start, start + len(names)), strict=True))
        return np.arange(start, start + len(names))

    def forget(self, labels: np.ndarray) -> None:
        for label in labels.tolist():
            self._former.setdefault(name := self.by_label[label], []).append(label)
            del self.labels[name]

    def look_up(self, labels: np.ndarray) -> np.ndarray:
        """An object array of the same shape; a label of -1 stays -1."""
        names = [self.by_label[label] if label >= 0 else -1 for label in labels.ravel().tolist()]
        return np.array(names, object).reshape(labels.shape)
