"""Users' ids. Inside the index each vector has an int64 *label*: its id, or its string's number."""

from __future__ import annotations

import numbers
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError

LARGEST_ID = 2**63 - 1


def parse_ids(ids: Any) -> np.ndarray | list[str]:
    """One id or many, as an int64 array or a list of strings."""
    if hasattr(ids, "detach"):
        ids = ids.detach().cpu().numpy()
    if isinstance(ids, np.ndarray):
        if ids.dtype.kind == "i":
            return ids.astype(np.int64).ravel()
        ids = ids.ravel().tolist()
    items = list(ids) if isinstance(ids, Iterable) and not isinstance(ids, str | bytes) else [ids]
    if items and all(isinstance(item, str) for item in items):
        return [str(item) for item in items]
    for item in items:
        if isinstance(item, bool) or not isinstance(item, numbers.Integral) or abs(int(item)) > LARGEST_ID:
            raise CatalystError(
                f"The id {item!r:.60} is not possible: ids must be all strings, or all integers "
                "that fit int64. Convert them, for example with str()."
            )
    return np.array(items, np.int64)


def repeated(row_id: Any) -> CatalystError:
    return CatalystError(f"The id {row_id!r:.60} is used twice. Give each vector its own, or remove the old one first.")


class Names:
    """String ids in the order of their labels. Labels are never reused while the index is open."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self.by_label = list(names)
        self._labels: dict[str, int] | None = None

    @property
    def labels(self) -> dict[str, int]:
        if self._labels is None:  # searching never needs it
            self._labels = {name: label for label, name in enumerate(self.by_label)}
        return self._labels

    def add(self, names: list[str]) -> np.ndarray:
        for name, count in Counter(names).items():
            if count > 1 or name in self.labels:
                raise repeated(name)
            if "\0" in name or name.encode(errors="replace").decode() != name:
                raise CatalystError(f"The id {name!a:.60} holds a NUL or is not Unicode. Rename it.")
        start = len(self.by_label)
        self.labels.update(zip(names, range(start, start + len(names)), strict=True))
        self.by_label.extend(names)
        return np.arange(start, start + len(names))

    def forget(self, labels: np.ndarray) -> None:
        for label in labels.tolist():
            del self.labels[self.by_label[label]]

    def look_up(self, labels: np.ndarray) -> np.ndarray:
        """An object array of the same shape; a label of -1 stays -1."""
        names = [self.by_label[label] if label >= 0 else -1 for label in labels.ravel().tolist()]
        return np.array(names, object).reshape(labels.shape)
