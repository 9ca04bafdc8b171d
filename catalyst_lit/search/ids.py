"""Users' ids. Inside the index each vector has an int64 *label*: its id, or its string's number."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError


def repeated(row_id: Any, stored: bool = True) -> CatalystError:
    """For an id that is `stored` already, or else twice among the new ones."""
    fix = ", or replace the old one with upsert()" if stored else ""
    return CatalystError(f"The id {row_id!r:.60} is used twice. Give each vector its own{fix}.")


def check_unique(ids: np.ndarray | list[str]) -> None:
    """Also refuses the ids that cannot be stored."""
    if isinstance(ids, list):
        for name, count in Counter(ids).items():
            if count > 1:
                raise repeated(name, stored=False)
            if "\0" in name or name.encode(errors="replace").decode() != name:
                raise CatalystError(
                    f"The id {name!a:.60} holds a NUL or is not Unicode. Rename it."
                )
        return
    ordered = np.sort(ids)
    if len(twice := ordered[1:][ordered[1:] == ordered[:-1]]):
        raise repeated(int(twice[0]), stored=False)
    if -1 in ids:
        raise CatalystError("The id -1 marks a missing result. Give that vector another.")


def typed_ids(ids: list[Any], kind: str | None, typed: bool = False) -> list[Any]:
    """Ids from a file, as an index of that `kind` (None: a new one) has them.

    Text becomes numbers only if all of it reads back as it was written: 007 stays text. For a new
    index, so does all text from a `typed` file, which could have held numbers.
    """
    if kind == "str":
        return [str(item) if isinstance(item, int) else item for item in ids]
    if typed and kind is None:
        return ids
    if all(isinstance(item, str) and re.fullmatch("0|[1-9][0-9]{0,17}", item) for item in ids):
        return [int(item) for item in ids]
    return ids


class Names:
    """String ids in the order of their labels. A label is never given to another name."""

    _labels: dict[str, int]
    _forgotten: frozenset[int] = frozenset()  # the labels whose rows were gone when it was saved

    def __init__(self, names: Iterable[str] = (), forgotten: Iterable[int] = ()) -> None:
        self.by_label, self._forgotten = list(names), frozenset(forgotten)
        self._former: dict[str, list[int]] = {}

    @property
    def labels(self) -> dict[str, int]:
        """A search without a filter never needs it. Of two threads that make it, both get the first."""
        if not self.has_labels:
            labels = {name: label for label, name in enumerate(self.by_label)}
            for label in self._forgotten:  # unless the name was added again, under a later label
                if labels.get(name := self.by_label[label]) == label:
                    del labels[name]
            vars(self).setdefault("_labels", labels)
        return self._labels

    @property
    def has_labels(self) -> bool:
        return "_labels" in vars(self)

    def only(self, labels: np.ndarray) -> Names:
        """A copy that can look up all of its names, but finds only those of `labels`."""
        names = Names(self.by_label)
        names._labels = {self.by_label[label]: label for label in labels.tolist()}
        return names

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
