"""Reading ids from the forms that users hold them in. A form that means something else is refused."""

from __future__ import annotations

import inspect
import numbers
import uuid
from collections.abc import Iterable, KeysView, Mapping, Set
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError

LARGEST_ID = 2**63 - 1
MASK_LENGTH = 16  # so many wider integers that are all 0 or 1 are a mask

Ids = np.ndarray | list[str]


def parse_ids(ids: Any) -> Ids:
    """One id or many, as an int64 array or a list of strings. A UUID becomes its text."""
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
    """Ids whose order counts, as when each goes with a row."""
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
    """Ids that choose rows. They may be a search's results, with its padding of -1."""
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
    """The one `id_set` that limits a search for so many queries."""
    a_row_each = queries > 1 and getattr(ids, "shape", ()) == (queries, 1) and not _is_table(ids)
    if _is_matrix(ids := _plain(ids)) or a_row_each:
        raise CatalystError(
            f"The ids have the shape {ids.shape}, but a search takes one set for all its queries. "
            "Search for each query with its own row of ids, or give ids.ravel() to allow them all."
        )
    return id_set(ids)


def _plain(ids: Any) -> Any:
    """An array or a list. An iterator is read here, once."""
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
    """Of pandas, Arrow or Polars."""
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
