"""A payload as it is stored: its JSON, and the values that a filter can find."""

from __future__ import annotations

import hashlib
import json
import math
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.search.id_forms import LARGEST_ID

# A longer text is filed under its start and a hash, or the index would hold every document twice.
LONGEST_TEXT = 100
# As blobs, which SQLite holds apart from numbers and from text.
CONSTANTS = {None: b"null", True: b"true", False: b"false"}

NUMPY = np.generic, np.ndarray

Payload = dict[str, Any]


def plain(value: Any) -> Any:
    """In the types of JSON. A value that would come back as another raises a ValueError with the fix."""
    if isinstance(value, NUMPY) and value.dtype.kind in "biufUO":
        value = value.tolist()
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str):
        if not value.isascii() and value.encode(errors="replace").decode() != value:
            raise ValueError(f"the text {value!a:.60} is not Unicode. Repair it")
        return str.__str__(value)
    if isinstance(value, int):
        if not -LARGEST_ID - 1 <= value <= LARGEST_ID:
            raise ValueError("an integer does not fit 64 bits. Give it as text")
        return int(value)
    if isinstance(value, float):
        if not math.isfinite(value):
            raise ValueError(f"JSON has no {value}. Give None, or leave the key out")
        return float(value)
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if not isinstance(value, Mapping):
        raise ValueError(
            f"{value!r:.60} is a {type(value).__name__}. Give text, numbers, True, False, None, lists "
            "and dictionaries; a date may be its isoformat()"
        )
    for key in value:
        if not isinstance(key, str):
            raise ValueError(f"the key {key!r:.60} is not text. Give it as str(key)")
    return {plain(key): plain(item) for key, item in value.items()}


def listed(payloads: Any, count: int) -> list[Any]:
    """One for each of so many rows. A single row may have its dictionary without a list."""
    if payloads is None or (isinstance(payloads, Mapping) and count == 1):
        return [payloads] * count
    if (
        isinstance(payloads, Mapping | Set | str | bytes)
        or not isinstance(payloads, Iterable)
        or hasattr(payloads, "columns")
    ):
        raise CatalystError(
            f"payloads cannot be a {type(payloads).__name__}. Give a list with a dictionary for each "
            "row, as from a table's to_dict('records') or to_pylist()."
        )
    if len(payloads := list(payloads)) != count:
        raise CatalystError(
            f"There are {len(payloads)} payloads for {count} vectors. Give one each."
        )
    return payloads


def checked(payload: Any, row_id: int | str) -> Payload:
    try:
        if not isinstance(payload, Mapping | None):
            raise ValueError(f"it is a {type(payload).__name__}. Give a dictionary")
        return plain(payload or {})
    except (ValueError, RecursionError) as error:
        problem = error if isinstance(error, ValueError) else "it is nested too deeply. Flatten it"
        raise CatalystError(f"Cannot store the payload of {row_id!r:.60}: {problem}.") from None


def to_json(payload: Payload) -> str:
    return json.dumps(payload, ensure_ascii=False, separators=(",", ":"))


def from_json(texts: Sequence[str]) -> list[Payload]:
    """One call of the parser is several times as fast as one for each."""
    try:
        if len(found := json.loads(f"[{','.join(texts)}]")) == len(texts):
            return found
    except (ValueError, TypeError):
        pass
    raise sqlite3.DatabaseError("a payload is not JSON")


def filed(value: Any) -> Any:
    """A single plain value as the table `fields` has it."""
    if isinstance(value, str) and len(value) > LONGEST_TEXT:
        return value[:LONGEST_TEXT] + hashlib.sha256(value.encode()).hexdigest()[:32]
    return CONSTANTS[value] if value is None or isinstance(value, bool) else value


def fields_of(payload: Payload) -> Iterator[tuple[str, Any]]:
    """Each key with its value, or with each item of its list. What lies deeper is only stored."""
    for key, value in payload.items():
        for item in value if isinstance(value, list) else (value,):
            if not isinstance(item, list | dict):
                yield key, filed(item)
