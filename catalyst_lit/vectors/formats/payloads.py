"""A table's other columns, as a payload for each row. Nested fields get dotted names."""

from __future__ import annotations

import base64
import datetime
import decimal
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

from catalyst_lit.vectors.formats.common import Source
from catalyst_lit.vectors.formats.fields import VECTOR, Field, named_as_vector
from catalyst_lit.vectors.formats.layout import Layout

WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")  # 007 and 20 digits are not numbers, but names
FRACTIONAL = re.compile(
    r"-?(0|[1-9][0-9]{0,17})(\.[0-9]+(?:[eE][-+]?[0-9]{1,2})?|[eE][-+][0-9]{2})"
)
TRUTHS = {"true": True, "false": False}
ROW_NUMBERS = re.compile(r"|Unnamed: \d+|__index_level_0__")


def other_columns(source: Source, fields: Sequence[Field], layout: Layout) -> list[int]:
    """All but the vectors, other embeddings and the ids. Ids that were only guessed stay."""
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


def as_json(value: Any) -> Any:
    """A cell of a typed table in the types of JSON. A time becomes text that sorts as it does."""
    if isinstance(value, decimal.Decimal):
        value = float(value)
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    return base64.b64encode(value).decode() if isinstance(value, bytes) else value


def typed(cells: Sequence[str], decimal_mark: str = ".") -> list[Any]:
    """A column of text as numbers or as truth values, if all of it is such. Empty cells are None."""
    given = [cell.replace(decimal_mark, ".") for cell in cells if cell]
    if all(WHOLE.fullmatch(cell) or FRACTIONAL.fullmatch(cell) for cell in given):
        values: Iterator[Any] = (int(c) if WHOLE.fullmatch(c) else float(c) for c in given)
    elif all(cell.lower() in TRUTHS for cell in given):
        values = (TRUTHS[cell.lower()] for cell in given)
    else:
        return [cell or None for cell in cells]
    return [next(values) if cell else None for cell in cells]


def from_columns(
    source: Source, names: Sequence[str], columns: Sequence[Sequence[Any]]
) -> list[dict[str, Any]]:
    """An empty cell leaves its key out."""
    if len(set(names)) < len(names):
        raise source.error("two of its columns have the same name. Rename one.")
    return [
        {name: value for name, value in zip(names, row, strict=True) if value is not None}
        for row in zip(*columns, strict=True)
    ]


def flattened(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict) and value:
        for key, inner in value.items():
            yield from flattened(inner, f"{name}.{key}")
    else:
        yield name, as_json(value)


def summary(payloads: Sequence[dict[str, Any]]) -> str:
    """Each key with the kind of its first value, so that the user knows what to filter by."""
    kinds = {str: "text", int: "numbers", float: "numbers", bool: "true or false", list: "lists"}
    first: dict[str, str] = {}
    for payload in payloads:
        for key in (key for key in payload if key not in first and payload[key] is not None):
            first[key] = kinds.get(type(payload[key]), "objects")
    shown = [f"{key!r} ({kind})" for key, kind in first.items()]
    return f"Payloads: {', '.join(shown[:20]) or 'none'}{' and more' * bool(shown[20:])}."
