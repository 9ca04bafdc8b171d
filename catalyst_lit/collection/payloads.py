"""A payload as it is stored: its JSON, and the values that a filter can find."""

from __future__ import annotations

import contextlib
import datetime
import hashlib
import json
import math
import re
import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.search.ids import LARGEST_ID
from catalyst_lit.vectors.arrays import as_written

# A longer text is filed under its start and a hash, or the index would hold every document twice.
LONGEST_TEXT = 100
# As blobs, which SQLite holds apart from numbers and from text.
CONSTANTS = {None: b"null", True: b"true", False: b"false"}
EMPTY = b"empty"  # for a list or a dictionary without values. No comparison matches it
DEEPEST = 32  # lists and dictionaries within each other
TIME = re.compile(
    r"(\d{4}-\d\d-\d\d[T ]\d\d(?::\d\d){0,2})(?:(?<=:\d\d:\d\d)[.,](\d+))?"
    r" ?(Z|UTC|[+-]\d\d(?::?\d\d){0,2})?",
    re.ASCII | re.IGNORECASE,
)

NUMPY = np.generic, np.ndarray
DECODER = json.JSONDecoder()

Payload = dict[str, Any]


def plain(value: Any, depth: int = DEEPEST) -> Any:
    """Convert a value to the types of JSON.

    A value that would come back as another raises a ValueError with the fix.
    """
    if isinstance(value, NUMPY) and value.dtype.kind in "biufUO":
        value = as_written(value).tolist()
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
    if not depth:
        raise ValueError(f"it is nested over {DEEPEST} deep. Flatten it")
    if isinstance(value, list | tuple):
        return [plain(item, depth - 1) for item in value]
    if not isinstance(value, Mapping):
        raise ValueError(
            f"{value!r:.60} is a {type(value).__name__}. Give text, numbers, True, False, None, lists "
            "and dictionaries; a date may be its isoformat()"
        )
    for key in value:
        if not isinstance(key, str):
            raise ValueError(f"the key {key!r:.60} is not text. Give it as str(key)")
    return {plain(key): plain(item, depth - 1) for key, item in value.items()}


def listed(payloads: Any, count: int) -> list[Any]:
    """Return one payload for each of so many rows. A single row may have its dictionary without a list."""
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


def keys(name: str, given: Any) -> tuple[str, ...]:
    """Check one key of a payload, or several."""
    several = given if isinstance(given, list | tuple | Set) else [given]
    if not all(isinstance(n, str) and n.encode(errors="replace").decode() == n for n in several):
        raise CatalystError(f"{name}={given!a:.60} is not possible: give keys of the payloads.")
    return tuple(sorted(set(several)))


def checked(payload: Any, row_id: int | str) -> Payload:
    try:
        if not isinstance(payload, Mapping | None):
            raise ValueError(f"it is a {type(payload).__name__}. Give a dictionary")
        return plain(payload or {})
    except ValueError as error:
        raise CatalystError(f"Cannot store the payload of {row_id!r:.60}: {error}.") from None


def to_json(payload: Payload | str) -> str:
    return json.dumps(payload, ensure_ascii=False, separators=(",", ":"))


def from_json(texts: Sequence[str]) -> list[Payload]:
    """Parse JSON texts in one call of the parser, which is several times as fast as one for each."""
    try:
        found, end = DECODER.raw_decode(whole := f"[{','.join(texts)}]")
        if len(found) == len(texts) and end == len(whole):
            return found
    except (ValueError, TypeError):
        pass
    raise sqlite3.DatabaseError("a payload is not JSON")


def filed(value: Any) -> Any:
    """Return a single plain value as the table `fields` has it."""
    if not isinstance(value, str):
        return CONSTANTS[value] if value is None or isinstance(value, bool) else value
    if len(value) > LONGEST_TEXT:
        return value[:LONGEST_TEXT] + hashlib.sha256(value.encode()).hexdigest()[:32]
    return _in_utc(time) if (time := TIME.fullmatch(value)) else value


def _in_utc(time: re.Match[str]) -> str:
    """Spell an instant in one way, which sorts as instants do. Midnight is the bare date."""
    zone = (time[3] or "Z").upper().replace("UTC", "Z")
    with contextlib.suppress(ValueError, OverflowError):  # it only looks like a time
        instant = datetime.datetime.fromisoformat(time[1] + zone).astimezone(datetime.UTC)
        text, fraction = instant.replace(tzinfo=None).isoformat(), (time[2] or "").rstrip("0")
        return f"{text}.{fraction}" if fraction else text.removesuffix("T00:00:00")
    return time[0]


def fields_of(payload: Payload) -> Iterator[tuple[str, Any]]:
    return ((key, filed(value)) for key, value in leaves(payload))


def contains(payload: str, key: str, part: str) -> bool:
    """Tell whether a stored payload has a text with that `part` under the key. SQL calls it."""
    values = leaves(json.loads(payload))
    return any(name == key and isinstance(own, str) and part in own for name, own in values)


def merged(payload: Payload, fields: Payload, unset: Iterable[str] = ()) -> Payload:
    """Return a copy without the keys in `unset`, and with `fields`. A dotted key reaches into a dictionary."""
    payload = dict(payload)
    for key, value in [*((key, EMPTY) for key in unset), *fields.items()]:
        outer = [n for n in payload if key.startswith(f"{n}.") and isinstance(payload[n], dict)]
        if outer and key not in payload:
            payload[outer[0]] = merged(payload[outer[0]], {key[len(outer[0]) + 1 :]: value})
        elif value is EMPTY:
            payload.pop(key, None)
        else:
            payload[key] = value
    return payload


def leaves(payload: Payload) -> Iterator[tuple[str, Any]]:
    """Return each value under its dotted key. The items of a list share the key of the list."""
    waiting = [("", payload)]
    while waiting:
        prefix, inner = waiting.pop()
        for name, value in inner.items():
            for item in value if isinstance(value, list) and value else (value,):
                if not isinstance(item, list | dict):
                    yield prefix + name, item
                elif isinstance(item, dict) and item:
                    waiting.append((f"{prefix}{name}.", item))
                else:
                    yield prefix + name, EMPTY
