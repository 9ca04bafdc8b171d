"""One type for each payload column, across all files and the rows that a collection has already.

pyarrow infers and converts the cells that came as text. Where its reading would lose something, the
column stays text or the user is asked.
"""

from __future__ import annotations

import csv
import decimal
import io
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from catalyst_lit.errors import CatalystError, import_extra, one_of
from catalyst_lit.vectors.formats.cell import SWAPPED_MARKS
from catalyst_lit.vectors.formats.payloads import Cell, CommaCell, as_json, as_number

TEXT, NUMBER, BOOLEAN = TYPES = "text", "number", "boolean"
KINDS = {str: TEXT, bool: BOOLEAN, int: NUMBER, float: NUMBER, decimal.Decimal: NUMBER}
TIME, MISSING = "time", "missing"  # what pyarrow may also find. Times are stored as their text
WHOLE = re.compile(r"[-+]?[0-9]+")
CODE = re.compile(r"[-+]?0[0-9xX].*|\+[0-9]{7,}")  # such as 007, 0x1F or a telephone number
LONGEST = 80  # characters. A longer cell is text without asking pyarrow

Payload = dict[str, Any]


def parse_types(text: str | None) -> dict[str, str]:
    """Parse a text such as "zip=text,price=number"."""
    pairs = (item.rpartition("=") for item in text.split(",")) if text else ()
    return {key: one_of("A column's type", kind, TYPES) for key, _, kind in pairs}


def settle_types(
    files: Sequence[Sequence[Payload]], asked: Mapping[str, str], stored: Callable[[str], set[str]]
) -> None:
    """Convert the payloads of these files in place. `stored` gives the types that a key has so far."""
    columns: dict[str, list[list[Payload]]] = defaultdict(lambda: [[] for _ in files])
    for number, payloads in enumerate(files):
        for payload in payloads:
            for key, value in payload.items():
                if isinstance(value, Cell) or type(value) in KINDS:
                    columns[key][number].append(payload)
    for key in asked.keys() - columns.keys():
        raise CatalystError(
            f"--types names {key!r}, which is no column of single values. Correct it."
        )
    for key, parts in columns.items():
        rows = [payload for part in parts for payload in part]
        if kind := asked.get(key):
            values = _as_asked(key, [payload[key] for payload in rows], kind)
        else:
            values = _agreed(
                key, [[payload[key] for payload in part] for part in parts], stored(key)
            )
        for payload, value in zip(rows, values, strict=True):
            if value is None:
                del payload[key]
            else:
                payload[key] = value


def _read(cells: Sequence[str]) -> tuple[str, dict[str, Any]]:
    """Return the type that pyarrow infers for all these cells, and the value that it gives each."""
    distinct = list(dict.fromkeys(map(_spelling, cells)))
    if any(len(cell) > LONGEST or "\n" in cell or "\r" in cell for cell in distinct):
        return TEXT, {}
    arrow = import_extra("pyarrow", "parquet", "Typing the columns of a table")
    from pyarrow import csv as arrow_csv

    csv.writer(text := io.StringIO(), quoting=csv.QUOTE_ALL).writerows(zip(["cells", *distinct]))
    options = arrow_csv.ConvertOptions(
        null_values=[*arrow_csv.ConvertOptions().null_values, "None", "<NA>", "NaT"],
        true_values=["true", "True", "TRUE"],
        false_values=["false", "False", "FALSE"],
    )
    data = io.BytesIO(text.getvalue().encode(errors="replace"))
    column, tests = arrow_csv.read_csv(data, convert_options=options).column(0), arrow.types
    if tests.is_temporal(column.type):
        return TIME, dict.fromkeys(itertools.compress(distinct, column.is_null().to_pylist()))
    kinds = {NUMBER: tests.is_integer(column.type) or tests.is_floating(column.type)}
    kinds |= {BOOLEAN: tests.is_boolean(column.type), MISSING: tests.is_null(column.type)}
    if not (kind := next((kind for kind, holds in kinds.items() if holds), None)):
        return TEXT, {}
    values = zip(distinct, column.to_pylist(), strict=True)
    return kind, {
        cell: int(cell) if WHOLE.fullmatch(cell) else as_json(own) for cell, own in values
    }


def _spelling(cell: str) -> str:
    return cell.strip().translate(SWAPPED_MARKS) if isinstance(cell, CommaCell) else cell.strip()


def _as_text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:f}" if isinstance(value, decimal.Decimal) else str(value)


def _as_asked(key: str, values: list[Any], kind: str) -> list[Any]:
    cells = [value if isinstance(value, Cell) else _as_text(value) for value in values]
    if kind == TEXT:
        return list(map(str, cells))
    found, read = _read(cells)
    if found not in (kind, MISSING):
        raise CatalystError(
            f"The column {key!r} has {_first_other(cells, kind)!r:.60}, which is no {kind}. "
            f"Repair that cell, or give --types {key}=text."
        )
    converted = (read[_spelling(cell)] for cell in cells)
    return [own if own is None or as_number(own) is not None else float(own) for own in converted]


def _first_other(cells: Sequence[str], kind: str) -> str:
    """Return a cell that keeps these from being of that type. It halves them, since pyarrow names none."""
    while len(cells) > 1:
        first = cells[: len(cells) // 2]
        cells = cells[len(first) :] if _read(first)[0] in (kind, MISSING) else first
    return str(cells[0])


def _agreed(key: str, files: list[list[Any]], stored: set[str]) -> list[Any]:
    """Return the values of one column in all files, if they leave no doubt of its type."""
    values = [value for own in files for value in own]
    numbers = (value for value in values if KINDS.get(type(value)) == NUMBER)
    if stored != {NUMBER} and any(as_number(number) is None for number in numbers):
        return _as_asked(key, values, TEXT)  # so that no digit is lost
    stated = [
        kinds for own in files if (kinds := {KINDS[type(v)] for v in own if type(v) in KINDS})
    ]
    if stated and not (agreed := set.intersection(*stated, *filter(None, [stored]))):
        sides = (
            "in the collection and in the new rows" if set.intersection(*stated) else "in its files"
        )
        raise _conflict(
            key, f"has different types {sides}: {' and '.join(sorted(stored.union(*stated)))}"
        )
    known = agreed if stated else stored
    read = _cells(key, [value for value in values if isinstance(value, Cell)], known)
    return [
        read.get(_spelling(value), str(value)) if isinstance(value, Cell) else _whole(key, value)
        for value in values
    ]


def _whole(key: str, value: Any) -> Any:
    if KINDS[type(value)] != NUMBER:
        return value
    if (number := as_number(value)) is None:
        raise _conflict(key, f"holds numbers, but no stored number has all digits of {value}")
    return number


def _cells(key: str, cells: list[Cell], known: set[str]) -> dict[str, Any]:
    """Return the values of the cells that do not stay text, by their spelling. `known` are the column's types."""
    kind, read = _read(cells) if cells else (MISSING, {})
    numbers = {cell: own for cell, own in read.items() if kind == NUMBER and own is not None}
    name = next((c for c, n in numbers.items() if CODE.fullmatch(c) or as_number(n) is None), None)
    if kind == TIME and (not known or TEXT in known):
        return read
    if known == {TEXT} or ((kind == TEXT or name) and (not known or TEXT in known)):
        return {}
    if known and (name or kind not in (*known, MISSING)):
        wanted = min(known - {TEXT})
        raise _conflict(
            key, f"has the type {wanted}, but also {name or _first_other(cells, wanted)!r:.60}"
        )
    spellings: dict[Any, str] = {}
    for cell, value in () if known else numbers.items():
        # 3 and 3.0 are stored as an integer and a float, so they stay apart.
        if (other := spellings.setdefault(repr(value), cell)) != cell:
            raise _conflict(key, f"has both {other} and {cell}, which are the same as numbers")
    return read


def _conflict(key: str, problem: str) -> CatalystError:
    return CatalystError(
        f"The column {key!r} {problem}. Say which type is meant, with --types {key}=text or "
        f"--types {key}=number."
    )
