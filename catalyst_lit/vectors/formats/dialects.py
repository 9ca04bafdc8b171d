"""How the lines of a table fall into cells: the delimiter, and whether quotes count."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from catalyst_lit.vectors.formats.cell import NUMBER, looks_numeric, sketch, vector_in
from catalyst_lit.vectors.formats.common import SAMPLE_ROWS, Source, is_number
from catalyst_lit.vectors.formats.text import SAMPLE_CHARACTERS, read_lines

TRIAL_ROWS = 40
NAME = re.compile(r"(\w+([.-][a-zA-Z]\w*)*)?")


class Record(NamedTuple):
    line: int  # the number of its last one
    cells: list[str]
    lines: list[str]


class Dialect(NamedTuple):
    delimiter: str
    quoted: bool = True

    def records(self, lines: Iterable[str]) -> Iterator[Record]:
        """Return the rows that are not empty. Spaces around cells mean nothing."""
        taken: list[str] = []

        def taking() -> Iterator[str]:
            for line in lines:
                taken.append(line)
                yield line.strip() + "\n" if self.delimiter == " " else line

        quoting: Any = csv.QUOTE_MINIMAL if self.quoted else csv.QUOTE_NONE
        reader = csv.reader(
            taking(), delimiter=self.delimiter, skipinitialspace=True, quoting=quoting
        )
        for cells in reader:
            cells, own = [cell.strip() for cell in cells], taken.copy()
            taken.clear()
            if any(cell.strip(",;") for cell in cells):
                yield Record(reader.line_num, self._joined(cells, "".join(own)), own)

    def _joined(self, cells: list[str], text: str) -> list[str]:
        """Return the cells with each list that was written without quotes as one cell."""
        if "[" not in text:
            return cells
        joined, opened = [], None
        for cell in cells:
            joined.append(cell)
            if cell.count("[") > cell.count("]"):
                opened = len(joined) - 1
            elif opened is not None and cell.count("]") > cell.count("["):
                whole = self.delimiter.join(joined[opened:])
                if (found := sketch(whole)) and not found.loose:
                    joined[opened:] = [whole]
                opened = None
        return joined

    def sample(self, source: Source, count: int = SAMPLE_ROWS) -> list[Record]:
        sample, size = [], 0
        for record in self.records(read_lines(source)):
            sample.append(record)
            size += sum(map(len, record.lines))
            if len(sample) == count or (size > SAMPLE_CHARACTERS and len(sample) > 5):
                break
        return sample

    def values_in(self, cells: list[str], whole_row: bool = True) -> float:
        """Count the values of the vector that the row seems to hold.

        A vector without brackets counts a little less than columns do. Unless it may be the
        `whole_row`, it must be in quotes or beside other cells.
        """
        numbers = widest = 0.0
        for cell in cells:
            if looks_numeric(cell):
                numbers += 1 if is_number(cell.replace(",", ".")) else 0.25
            elif found := sketch(cell, expected=True):
                if not found.loose:
                    whole = "..." in cell or vector_in(cell) is not None
                    widest = max(widest, found.dim if whole else 0.25)
                elif whole_row or self.delimiter in cell or sum(map(bool, cells)) > 1:
                    widest = max(widest, self._loose_values(cell) - 0.5)
        return max(numbers, widest)

    def _loose_values(self, cell: str) -> int:
        """Whole numbers at its ends may be columns, or the end of an id such as "route 66"."""
        if (values := vector_in(cell)) is None or not set(cell) & set(",;| \t"):
            return 0 if values is None else len(values)
        marks = "".join("." if set(n) & set(".eE") else "0" for n in NUMBER.findall(cell))
        whole = "." not in marks and (self.delimiter != " " or " " in cell)
        return len(marks) if whole or self.delimiter == "\t" else len(marks.strip("0"))


# Many programs write tabs with no quoting, so that a quote is part of the text.
UNQUOTED_TABS = Dialect("\t", quoted=False)
DIALECTS = (Dialect("\t"), UNQUOTED_TABS, *map(Dialect, ";|, "))


def choose_dialect(source: Source) -> Dialect:
    """Choose a dialect whose header fits the rows, or else the first that shows the longest vectors."""
    first = next((line for line in read_lines(source) if line.strip()), "")
    hint = re.fullmatch(r'sep=([^"\n])\n', first)
    if delimiter := source.options.delimiter or (hint and hint[1]):
        return Dialect(delimiter)
    if first.strip().strip('"') == source.options.key:  # the one column
        return DIALECTS[0]

    def fit(dialect: Dialect) -> tuple[bool, float]:
        rows = [cells for _, cells, _ in dialect.sample(source, TRIAL_ROWS)] or [[]]
        dim = sum(dialect.values_in(cells, whole_row=False) for cells in rows) / len(rows)
        regular = len(set(map(len, rows))) == 1 < len(rows[0]) and dialect.delimiter != " "
        named = all(map(NAME.fullmatch, rows[0]))
        return regular and named and dim > 0, dim

    return max(DIALECTS, key=fit)
