"""Users' ids: reading them from the forms that users hold, and numbering those that are strings.

Inside an index each vector has an int64 *label*, which is its id or the number of its string.
"""

from __future__ import annotations

import inspect
import numbers
import re
import uuid
from collections import Counter
from collections.abc import Iterable, KeysView, Mapping, Set
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError

LARGEST_ID = 2**63 - 1
MASK_LENGTH = 16  # so many wider integers that are all 0 or 1 are a mask

Ids = np.ndarray | list[str]


def parse_ids(ids: Any) -> Ids:
    """Parse one id or many into an int64 array or a list of strings. A UUID becomes its text."""
    ids = _plain(ids)
    if isinstance(ids, np.ndarray) and ids.dtype.kind == "i":
        return ids.astype(np.int64).ravel()
    items = ids.ravel().tolist() if isinstance(ids, np.ndarray) else ids
    if items and all(isinstance(item, str | uuid.UUID) for item in items):
        return [str(item) for item in items]
    if not all(map(_is_whole, items)):
        raise _impossible(items)
    return np.array(items, np.int64)


def id_list(ids: Any) -> Ids:
    """Parse ids whose order counts, as when each goes with a row."""
    if isinstance(ids, Set) and not isinstance(ids, KeysView) and len(ids) > 1:
        raise CatalystError(
            "The ids are a set, which has no order. Give a list, in the rows' order."
        )
    if _is_matrix(ids := _plain(ids)):
        raise CatalystError(
            f"The ids have the shape {ids.shape}. Give a flat list, one for each row."
        )
    if getattr(ids, "itemsize", 8) == 1 and ids.size >= MASK_LENGTH and ids.max() <= 1:
        raise _mask()
    return parse_ids(ids)


def id_set(ids: Any) -> Ids:
    """Parse ids that choose rows. They may be a search's results, with its padding of -1."""
    ids = _plain(ids)
    if isinstance(ids, list) or ids.dtype == object:
        items = ids if isinstance(ids, list) else ids.ravel().tolist()
        ids = [item for item in items if type(item) is not int or item != -1]
    if isinstance(parsed := parse_ids(ids), np.ndarray) and len(parsed) > 2:
        if getattr(ids, "itemsize", 8) == 1:  # also a mask of 0 and 255, or of packed bits
            is_mask = len(np.unique(parsed)) < len(parsed)
        else:
            is_mask = len(parsed) >= MASK_LENGTH and 0 <= parsed.min() <= parsed.max() <= 1
        if is_mask:
            raise _mask()
    return parsed


def filter_ids(ids: Any, queries: int = 1) -> Ids:
    """Return the one `id_set` that limits a search for so many queries."""
    a_row_each = queries > 1 and getattr(ids, "shape", ()) == (queries, 1) and not _is_table(ids)
    if _is_matrix(ids := _plain(ids)) or a_row_each:
        raise CatalystError(
            f"The ids have the shape {ids.shape}, but a search takes one set for all its queries. "
            "Search for each query with its own row of ids, or give ids.ravel() to allow them all."
        )
    return id_set(ids)


def _plain(ids: Any) -> Any:
    """Return ids as an array or a list. An iterator is read here, once."""
    if isinstance(ids, Mapping):
        raise CatalystError(
            "The ids are a dictionary. Give a list of ids, such as list(d) or list(d.values()). "
            "An index holds no other fields to filter by; a Collection does, with where=."
        )
    if isinstance(ids, bytes | bytearray | memoryview) and memoryview(ids).itemsize == 1:
        raise CatalystError(
            "The ids are bytes. Give a list of ids: text from decode(), or for a mask, "
            "np.flatnonzero(mask)."
        )
    if inspect.isgenerator(ids) and inspect.getgeneratorstate(ids) == inspect.GEN_CLOSED:
        raise CatalystError("The ids are a generator that is used up. Give a list, which lasts.")
    if hasattr(ids, "detach"):
        ids = ids.detach().cpu().numpy()
    elif _is_table(ids):
        ids = _only_column(ids)
    if hasattr(ids, "to_pylist"):  # Arrow's
        ids = ids.to_pylist()
    if isinstance(ids, np.ndarray):
        if ids.dtype.kind in "mM" or np.ma.is_masked(ids):
            raise CatalystError("The ids are times, or have gaps. Give integers or strings.")
        return np.asarray(ids)
    items = list(ids) if isinstance(ids, Iterable) and not isinstance(ids, str) else [ids]
    if items and hasattr(items[0], "as_py"):
        return [item.as_py() if hasattr(item, "as_py") else item for item in items]
    return items


def _is_table(ids: Any) -> bool:
    """Tell whether `ids` is a table of pandas, Arrow or Polars."""
    return hasattr(type(ids), "columns")


def _only_column(table: Any) -> Any:
    names = list(getattr(table, "column_names", table.columns))
    if len(names) != 1:
        raise CatalystError(
            f"The ids are a table with {len(names)} columns. Give one, such as table['id']."
        )
    return table[names[0]]


def _is_matrix(ids: Any) -> bool:
    return sum(size > 1 for size in getattr(ids, "shape", ())) > 1


def _is_whole(item: Any) -> bool:
    integer = isinstance(item, numbers.Integral) and not isinstance(item, bool)
    return integer and abs(int(item)) <= LARGEST_ID


def _mask() -> CatalystError:
    return CatalystError(
        "The ids look like a mask. Give the ids themselves: np.flatnonzero(mask) for numbered "
        "rows, or your_ids[mask]."
    )


def _impossible(items: list[Any]) -> CatalystError:
    is_text = isinstance(items[0], str | uuid.UUID)
    odd = next(
        i for i in items if not (isinstance(i, str | uuid.UUID) if is_text else _is_whole(i))
    )
    if isinstance(odd, bool | np.bool_):
        return _mask()
    if np.ndim(odd) if isinstance(odd, np.ndarray) else isinstance(odd, list | tuple | Set):
        return CatalystError(
            "The ids are nested. Give one flat list. A search takes one set for all its queries."
        )
    if callable(odd) or isinstance(odd, slice):
        return CatalystError("The ids are a function or a slice. Give a list or a range of ids.")
    if _is_whole(odd) and odd == -1:
        return CatalystError("The id -1 marks a missing result. Leave it out: ids[ids != -1].")
    return CatalystError(
        f"The id {odd!r:.60} is not possible: ids must be all strings or UUIDs, or all integers "
        "that fit int64. Convert them to one of those."
    )


def repeated(row_id: Any, stored: bool = True) -> CatalystError:
    """Make the error for an id that is `stored` already, or else twice among the new ones."""
    fix = ", or replace the old one with `upsert`" if stored else ""
    return CatalystError(f"The id {row_id!r:.60} is used twice. Give each vector its own{fix}.")


def check_unique(ids: np.ndarray | list[str]) -> None:
    """Refuse ids that repeat or that cannot be stored."""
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
    """Convert ids from a file, as an index of that `kind` (None: a new one) has them.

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
        """Return each name's label. Only a filter needs this, and two threads that make it both get the first."""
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
        """Return a copy that can look up all of its names, but finds only those of `labels`."""
        names = Names(self.by_label)
        names._labels = {self.by_label[label]: label for label in labels.tolist()}
        return names

    def find(self, names: list[str]) -> np.ndarray:
        """Unknown names get -1, which no row has."""
        labels = self.labels
        return np.array([labels.get(name, -1) for name in names], np.int64)

    def every_label(self, names: list[str]) -> np.ndarray:
        """Return the labels of names, with those from before a removal, which a running search may still see."""
        snapshot = self.find(names)
        former = [label for name in names for label in self._former.get(name, ())]
        return np.concatenate([snapshot, np.array(former, np.int64)])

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
        """Return the names of labels, as an object array of the same shape. A label of -1 stays -1."""
        names = [self.by_label[label] if label >= 0 else -1 for label in labels.ravel().tolist()]
        return np.array(names, object).reshape(labels.shape)
