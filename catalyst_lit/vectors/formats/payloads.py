"""A table's other columns, as a payload for each row. Nested fields get dotted names."""

from __future__ import annotations

import base64
import datetime
import decimal
import itertools
import json
import math
import re
import sys
import uuid
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from catalyst_lit.errors import CatalystError
from catalyst_lit.files import check_version
from catalyst_lit.vectors.formats.common import Source
from catalyst_lit.vectors.formats.fields import VECTOR, Field, named_as_vector
from catalyst_lit.vectors.formats.layout import Layout
from catalyst_lit.vectors.lakes import PARTITION

NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
ROW_NUMBERS = re.compile(r"|Unnamed: \d+|__index_level_0__")

# A collection's export has these settings in its metadata, under that key.
EXPORTED_SETTINGS = "metric", "recall", "text_fields"
EXPORT_KEY, EXPORT_VERSION = b"catalyst_lit.collection", 1


class Cell(str):
    """A value that its file gives only as text. column_types.py gives it its column's type."""


class CommaCell(Cell):
    """A cell whose decimal mark is a comma."""


def other_columns(source: Source, fields: Sequence[Field], layout: Layout) -> list[int]:
    """Return all columns but the vectors, other embeddings and the ids. Ids that were only guessed stay."""
    has_names = any(field.name for field in fields)
    ids = layout.ids if source.wants_ids and not source.account.ids_guessed else None
    return [
        c
        for c, field in enumerate(fields)
        if c != ids
        and c not in layout.vector
        and not (field.kind == VECTOR and named_as_vector(field.name))
        and not (has_names and ROW_NUMBERS.fullmatch(field.name))
    ]


def as_number(value: int | float | decimal.Decimal) -> int | float | None:
    """Convert a value to a float or an integer of 64 bits, or return None if neither has all its digits."""
    if isinstance(value, float):
        return value
    if isinstance(value, decimal.Decimal) and "." in f"{value:f}":
        if decimal.Decimal(repr(float(value))) == value:
            return float(value)
        if value != int(value):
            return None
    return (value if isinstance(value, int) else int(value)) if -(2**63) <= value < 2**63 else None


def as_json(value: Any, nested: bool = False) -> Any:
    """Return a typed value in the types of JSON. A number of a column of its own waits for column_types.py."""
    if isinstance(value, int | decimal.Decimal) and nested:
        return str(value) if (number := as_number(value)) is None else number
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else math.copysign(sys.float_info.max, value)
    if isinstance(value, list | tuple):
        return [as_json(item, True) for item in value]
    if isinstance(value, dict):
        return {key: as_json(item, True) for key, item in value.items()}
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, uuid.UUID):
        return str(value)
    return base64.b64encode(value).decode() if isinstance(value, bytes) else value


def from_columns(
    source: Source, names: Sequence[str], columns: Sequence[Sequence[Any]]
) -> list[dict[str, Any]]:
    """Make payloads from columns. An empty cell leaves its key out."""
    if len(set(names)) < len(names):
        raise source.error("two of its columns have the same name. Rename one.")
    return [
        payload_of(
            field
            for name, value in zip(names, row, strict=True)
            for field in flattened(value, name)
            if field[1] is not None and field[1] != {}
        )
        for row in zip(*columns, strict=True)
    ]


def flattened(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict) and value:
        for key, inner in value.items():
            yield from flattened(inner, f"{name}.{key}")
    else:
        yield name, value if isinstance(value, str) else as_json(value)


def payload_of(fields: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    payload: dict[str, Any] = {}
    for key, value in fields:
        if payload.setdefault(key, value) != value:
            raise CatalystError(f"A row has two values under the key {key!r}. Rename one.")
    return payload


def unpack_export(source: Source) -> None:
    """Read the settings and the payloads of a collection's export, which holds both as JSON."""
    account = source.account
    try:
        facts = json.loads(account.export)
        check_version(source.name, facts["format_version"], EXPORT_VERSION)
        account.settings = {name: facts[name] for name in EXPORTED_SETTINGS}
        account.payloads = [json.loads(own.pop("payload", "{}")) | own for own in account.payloads]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise source.error(f"its JSON is damaged ({error}). Export it again.") from error


def partition_values(path: Path) -> dict[str, Cell]:
    """Return the columns that a file has from its folders, such as year=2024."""
    folders = itertools.takewhile(
        PARTITION.fullmatch, (own.name for own in path.absolute().parents)
    )
    pairs = (map(unquote, name.split("=", 1)) for name in reversed(list(folders)))
    return {key: Cell(value) for key, value in pairs if value and value != NULL_PARTITION}


def summary(payloads: Sequence[dict[str, Any]]) -> str:
    """Return each key with the kind of its first value, so that the user knows what to filter by."""
    kinds = {str: "text", int: "numbers", float: "numbers", bool: "true or false", list: "lists"}
    first: dict[str, str] = {}
    for payload in payloads:
        for key in (key for key in payload if key not in first and payload[key] is not None):
            first[key] = kinds.get(type(payload[key]), "objects")
    shown = [f"{key!r} ({kind})" for key, kind in first.items()]
    return f"Payloads: {', '.join(shown[:20]) or 'none'}{' and more' if shown[20:] else ''}."
