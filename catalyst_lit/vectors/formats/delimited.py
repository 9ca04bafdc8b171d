"""CSV and TSV."""

from __future__ import annotations

import contextlib
import csv
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.vectors.formats import payloads
from catalyst_lit.vectors.formats.cell import SWAPPED_MARKS, is_missing, looks_numeric, read_cell
from catalyst_lit.vectors.formats.common import Rows, Source, gather, is_number, option
from catalyst_lit.vectors.formats.dialects import UNQUOTED_TABS, Dialect, Record, choose_dialect
from catalyst_lit.vectors.formats.fields import Field
from catalyst_lit.vectors.formats.header import filled, split_header
from catalyst_lit.vectors.formats.layout import find_layout
from catalyst_lit.vectors.formats.text import MAX_LINE, read_lines

OWN_OPTIONS = ("header", "delimiter", "decimal", "encoding")


class SwallowedRows(CatalystError):
    """A quote in a text has opened a cell that runs over other rows."""


def _fields(source: Source, names: list[str], sample: list[Record]) -> list[Field]:
    if not sample:
        raise source.error("it has a header and no rows. Give a file with vectors.")
    dim = Counter(len(cells) for _, cells, _ in sample).most_common(1)[0][0]
    rows = [cells for _, cells, _ in sample if len(cells) == dim]
    if names and len(names) == dim - 1 and any(row[-1] for row in rows):
        names = ["", *names]  # R leaves out the name of the row names
    if any(names[dim:]):
        raise source.error(f"its header has {len(names)} cells, its rows {dim}. Repair it.")
    names = ([name.removeprefix("# ") for name in names] + [""] * dim)[:dim]
    while not any(row[dim - 1] for row in rows) and not names[dim - 1]:
        dim -= 1
    return [Field.of(names[c], [row[c] for row in rows], as_text=True) for c in range(dim)]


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


def _refuse_columns_in_cell(source: Source, fields: list[Field], column: int) -> None:
    """Refuse a vector without brackets that may be several columns, which a wrong delimiter left together."""
    own, before = fields[column], fields[column - 1].cells if column else []
    unsplit = len(fields) == 1 and source.options.delimiter and not own.name
    for mark in (mark for mark in ",;|\t" if mark in own.cells[0]):
        spills = before and not own.name and all(mark in c and c[-1].isdigit() for c in before)
        if spills or own.name.count(mark) > 1 or unsplit:
            raise source.error(
                f"the cell {own.cells[0][:40]!r} may be several columns. Set "
                f"{option('delimiter')}, and put no quotes around whole rows."
            )


class Table:
    def __init__(self, source: Source, dialect: Dialect, first: list[Record] | None = None) -> None:
        self.source, self.dialect = source, dialect
        names, sample = split_header(source, dialect, first or dialect.sample(source))
        fields = _fields(source, names, sample)
        self.first_line, self.dim = sample[0].line, len(fields)
        self.layout = layout = find_layout(source, fields, "column", OWN_OPTIONS)
        if layout.in_cell and fields[layout.vector[0]].loose and not source.options.key:
            _refuse_columns_in_cell(source, fields, layout.vector[0])
        cells = [] if layout.in_cell else [cell for c in layout.vector for cell in fields[c].cells]
        self.decimal = _decimal(source, cells, dialect.delimiter)
        others = payloads.other_columns(source, fields, layout) if source.wants_payloads else []
        self.names = [fields[c].name or str(c) for c in others]
        self.others: dict[int, list[str]] = {c: [] for c in others}
        mark, lines = re.escape(dialect.delimiter), (first or dialect.sample(source, 1))[0].lines
        self.padded = bool(re.search(rf" {mark}|{mark} ", re.sub(r'"[^"]*"', "", "".join(lines))))

    def read(self) -> Rows:
        rows = gather(self.source, self.rows())
        self.source.account.typed_ids, columns = False, []
        for cells in self.others.values():
            kind = payloads.CommaCell if self._mark_of(cells) == "," else payloads.Cell
            columns.append([kind(cell) if cell.strip() else None for cell in cells])
        self.source.account.payloads = payloads.from_columns(self.source, self.names, columns)
        return rows

    def _mark_of(self, cells: list[str]) -> str:
        """Return the decimal mark of a payload column. Among commas, 1,5 is rather a list than a number."""
        numbers = [cell.strip() for cell in cells if not is_missing(cell.strip())]
        if not all(map(looks_numeric, numbers)) or self.source.options.decimal:
            return self.source.options.decimal or "."
        if self.dialect.delimiter == "," or not any("," in n or "." in n for n in numbers):
            return self.decimal
        return _decimal(self.source, numbers, self.dialect.delimiter)

    def _as_written(self, cells: list[str], lines: list[str]) -> list[str]:
        """Return the cells with their own spaces. In a file that pads its cells, only quotes keep those."""
        text, (delimiter, quoted) = "".join(lines), self.dialect
        if not self.others or delimiter == " ":
            return cells
        quoting: Any = csv.QUOTE_MINIMAL if quoted else csv.QUOTE_NONE
        reader = csv.reader(
            lines, delimiter=delimiter, skipinitialspace=self.padded, quoting=quoting
        )
        raw = next(reader)
        if [cell.strip() for cell in raw] != cells:
            return cells
        return [
            own if not self.padded or '"{}"'.format(own.replace('"', '""')) in text else cell
            for own, cell in zip(raw, cells, strict=True)
        ]

    def rows(self) -> Iterator[tuple[str, Any, str | None]]:
        ids = self.layout.ids
        for line, cells, lines in self.dialect.records(read_lines(self.source)):
            if line < self.first_line:
                continue
            start = line - len(lines) + 1
            if len(lines) > 1 and sum(map(self._is_row, lines)) > 1:
                raise SwallowedRows(
                    f"{self.source.name}: a quote in line {start} swallows the rows up to line "
                    f"{line}. Write such a text in quotes, with its own quotes doubled."
                )
            vector = self._vector(place := f"line {start}", cells)
            written = self._as_written(cells, lines)
            for column, kept in self.others.items():
                kept.append(written[column])
            yield place, vector, None if ids is None else cells[ids]

    def _vector(self, place: str, cells: list[str]) -> Any:
        if len(cells) < self.dim or any(cells[self.dim :]):
            raise self.source.error(
                f"{place} has {filled(cells)} cells where the others have {self.dim}. "
                "Repair the line; if it is the last, the file is cut off."
            )
        values = [cells[column] for column in self.layout.vector]
        if self.layout.in_cell:
            return read_cell(self.source, place, values[0])
        if self.decimal == ",":
            values = [value.translate(SWAPPED_MARKS) for value in values]
        return values if "".join(values).isascii() else [v.replace("−", "-") for v in values]

    def _is_row(self, line: str) -> bool:
        """Tell whether the line would be a row by itself, if quotes meant nothing."""
        if line.count(self.dialect.delimiter) >= max(1, self.dim - 1):
            for _, cells, _ in self.dialect._replace(quoted=False).records([line]):
                with contextlib.suppress(CatalystError):
                    return all(map(is_number, self._vector("", cells)))
        return False


def _read(source: Source, dialect: Dialect) -> Rows:
    try:
        return Table(source, dialect).read()
    except SwallowedRows:
        if dialect.delimiter == UNQUOTED_TABS.delimiter:
            with contextlib.suppress(CatalystError):
                return Table(source, UNQUOTED_TABS).read()
        raise


def read_table(source: Source) -> Rows:
    limit = csv.field_size_limit(MAX_LINE)
    try:
        rows = _read(source, choose_dialect(source))
    finally:
        csv.field_size_limit(limit)
    if len(rows.vectors) > 2 and rows.ids and rows.ids[-1].lower().rstrip(":") in ("total", "sum"):
        sums = rows.vectors[:-1].sum(axis=0, dtype=np.float64)
        if np.allclose(sums, rows.vectors[-1], rtol=1e-3, atol=1e-3):
            raise source.error("its last row is the total of the others, not a vector. Remove it.")
    return rows
