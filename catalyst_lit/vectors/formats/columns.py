"""Which columns of a table are the vector, which is the id, and whether it has a header.

Where the sample allows two readings, the answer is an error that names the deciding option.
"""

from __future__ import annotations

import re
from collections import Counter
from typing import NamedTuple

from catalyst_lit.vectors.formats.common import Source, is_number, option

# Anything meant as a number, also if it cannot be read as one: that must fail, not be skipped.
NUMBER_LIKE = re.compile(r"[-+−($€£']{0,2}[.,]?\d[\d.,'\xa0\u202f]{0,60}([eE][-+−]?\d+)?[-%)]?")
LIST = re.compile(
    r"(?:array\(|tensor\()?[\[({]\s*([-+−]?(?:[\d.]|nan|inf)[^\[\]{}]*)[\])}]\)?", re.I
)
INTEGER = re.compile(r"[-+]?\d{1,30}")
MISSING = {"", "na", "n/a", "#n/a", "null", "none", "?", "-"}
INDEX_NAME = re.compile(r"|unnamed: \d+(\.\d+)?|index|level_0|__index_level_0__")


class Layout(NamedTuple):
    first_line: int
    width: int
    vector_columns: list[int]
    is_list: bool
    id_column: int | None
    decimal: str


def looks_numeric(cell: str) -> bool:
    return is_number(cell) or (bool(NUMBER_LIKE.fullmatch(cell)) and cell.count(",") <= 1)


def is_list(cell: str) -> bool:
    return bool(LIST.fullmatch(cell)) and is_number(
        split_list(cell[:80] + "]")[0].replace("−", "-")
    )


def split_list(cell: str) -> list[str]:
    inner = re.sub(r"^(array\(|tensor\()?[\[({]", "", cell).rstrip("])} ").strip()
    if ";" in inner:
        return [value.replace(",", ".") for value in inner.split(";")]
    return inner.split(",") if "," in inner else inner.split()


def _counts_up(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    return any(cells == [str(start + i) for i in range(len(cells))] for start in starts)


def _has_header(source: Source, rows: list[list[str]]) -> bool:
    if source.options.header is not None:
        return source.options.header
    first, below = rows[0], rows[1:]
    if any(map(is_list, first)):
        return False
    if any(is_list(cell) for row in below for cell in row):
        return True
    numbers = [cell for cell in first if looks_numeric(cell)]
    if not numbers:
        return True
    # pandas names columns 0, 1, 2, ..., which could also be a vector.
    if len(numbers) < 2 or not below or not _counts_up(numbers):
        return False
    pairs = zip(first, below[0], strict=False)
    if any(not looks_numeric(name) and looks_numeric(cell) for name, cell in pairs):
        return True
    if any(looks_numeric(cell) and not INTEGER.fullmatch(cell) for row in below for cell in row):
        return True
    raise source.error(
        f"its first row, {','.join(first[:4])}..., could be column names or a vector. "
        f"Set {option('header')} to true or false."
    )


def _kind(cells: list[str]) -> str:
    present = [cell for cell in cells if cell.lower() not in MISSING]
    if 2 * sum(map(is_list, present)) > len(present):
        return "list"
    return "number" if 2 * sum(map(looks_numeric, present)) >= len(present) else "text"


def _positions(source: Source, name: str, names: list[str], width: int) -> list[int]:
    """The columns that an option lists, by name or else by position."""
    asked = getattr(source.options, name)
    found = []
    for item in [] if asked in (None, "none") else [asked] if asked in names else asked.split(","):
        if item not in names and not (item.isdecimal() and int(item) < width):
            raise source.error(
                f"it has no column {item!r}. Set {option(name)} to a name or position."
            )
        found.append(names.index(item) if item in names else int(item))
    return found


def _decimal(source: Source, cells: list[str], delimiter: str) -> str:
    if source.options.decimal:
        return source.options.decimal
    marked = {mark: [cell for cell in cells if mark in cell] for mark in ".,"}
    mark = max(marked, key=lambda m: len(marked[m]))
    thousands = re.compile(rf"-?[1-9]\d{{0,2}}[{mark}]\d{{3}}")
    unusual = (mark == ",") != (delimiter == ";")
    if unusual and marked[mark] and all(map(thousands.fullmatch, marked[mark])):
        raise source.error(
            f"in {marked[mark][0]!r} the mark could be decimal or part the thousands. "
            f"Set {option('decimal')}, or write the numbers without separators."
        )
    return mark


def _odd_columns(numeric: list[int], names: list[str], columns: list[list[str]]) -> list[int]:
    """Numeric columns that do not look like part of the vector."""
    if names:
        stems = {c: re.sub(r"\d+", "#", names[c]) for c in numeric}
        stem, count = Counter(stems.values()).most_common(1)[0]
        if "#" in stem and count >= 2:
            return [c for c in numeric if stems[c] != stem]
    whole = [c for c in numeric if all(map(INTEGER.fullmatch, columns[c]))]
    if len(numeric) < 2 or len(columns[0]) < 3:
        return []
    if _counts_up(columns[numeric[0]]) and (len(columns[0]) > 3 or len(whole) < len(numeric)):
        return numeric[:1]
    edges = [c for c in (numeric[0], numeric[-1]) if c in whole and len(set(columns[c])) > 1]
    return edges if len(whole) == len(edges) < len(numeric) else []


def find_layout(source: Source, sample: list[tuple[int, list[str]]], delimiter: str) -> Layout:
    """From (line number, cells) of the first rows, starting at the header if there is one."""
    names = sample.pop(0)[1] if _has_header(source, [cells for _, cells in sample]) else []
    if not sample:
        raise source.error("it has a header and no rows. Give a file with vectors.")
    width = Counter(len(cells) for _, cells in sample).most_common(1)[0][0]
    rows = [cells for _, cells in sample if len(cells) == width]
    if names and len(names) == width - 1 and any(row[-1] for row in rows):
        names = ["", *names]  # R leaves out the name of the row names
    if any(names[width:]):
        raise source.error(f"its header has {len(names)} cells, its rows {width}. Repair it.")
    names = names and (names + [""] * width)[:width]
    while not any(row[width - 1] for row in rows) and not (names and names[width - 1]):
        width -= 1
    columns = [[row[c] for row in rows] for c in range(width)]
    kinds = [_kind(cells) for cells in columns]

    id_column = next(iter(_positions(source, "id_column", names, width)), None)
    if source.options.id_column is None:
        id_name = source.id_name(names)
        unnamed_text = kinds[0] == "text" and not (names and names[0])
        id_column = names.index(id_name) if id_name else 0 if unnamed_text else None
    ignored = {id_column, *_positions(source, "skip_columns", names, width)}
    if source.options.id_column == "none":
        ignored |= {c for c, name in enumerate(names) if name.lower() in ("id", "_id")}

    if lists := [c for c in range(width) if kinds[c] == "list" and c not in ignored]:
        labels = {names[c] if names else str(c): c for c in lists}
        return Layout(
            sample[0][0],
            width,
            [labels[source.choose(list(labels), "column")]],
            True,
            id_column,
            ".",
        )

    ignored |= {c for c, name in enumerate(names) if c < 3 and INDEX_NAME.fullmatch(name.lower())}
    numeric = [
        c for c in range(width) if kinds[c] == "number" and c not in ignored and any(columns[c])
    ]
    if not numeric:
        raise source.error(f"no column holds numbers. Check the file and {option('delimiter')}.")
    if source.options.skip_columns is None and (odd := _odd_columns(numeric, names, columns)):
        rest_is_decimal = any(not INTEGER.fullmatch(columns[c][0]) for c in numeric[1:])
        if odd != [0] or not (_counts_up(columns[0], (0,)) and rest_is_decimal):
            listed = ",".join(names[c] if names else str(c) for c in odd[:10])
            raise source.error(
                f"column {listed} holds numbers but may not be part of the vector. Set "
                f"{option('skip_columns')} to {listed} or to none, or {option('id_column')}."
            )
        numeric = numeric[1:]  # the index that pandas writes, without its header
    # A gap or a sibling that is not numeric is a broken part of the vector: read it, and fail.
    stem = re.sub(r"\d+", "#", names[numeric[0]]) if names else ""
    vector = [
        c
        for c in range(width)
        if c not in ignored
        and (
            c in numeric
            or (
                re.sub(r"\d+", "#", names[c]) == stem
                if "#" in stem
                else numeric[0] < c < numeric[-1]
            )
        )
    ]
    if "#" in stem and all(re.sub(r"\d+", "#", names[c]) == stem for c in vector):
        vector.sort(key=lambda c: [int(n) for n in re.findall(r"\d+", names[c])])  # d2 before d10
    decimal = _decimal(source, [cell for c in vector for cell in columns[c]], delimiter)
    return Layout(sample[0][0], width, vector, False, id_column, decimal)
