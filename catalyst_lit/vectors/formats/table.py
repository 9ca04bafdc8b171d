"""CSV and TSV: finding the delimiter and the first row of data, and reading the rows."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from catalyst_lit.vectors.formats.columns import (
    Layout,
    find_layout,
    is_list,
    looks_numeric,
    split_list,
)
from catalyst_lit.vectors.formats.common import Rows, Source, gather, option
from catalyst_lit.vectors.formats.lines import MAX_LINE, read_lines

DELIMITERS = ("\t", ";", "|", ",", " ")
SAMPLE_LINES, SAMPLE_CHARACTERS = 300, 1 << 19

Record = tuple[int, list[str]]  # line number, cells


def take_sample(lines: Iterable[str]) -> list[str]:
    """The first lines, which the layout is worked out from."""
    sample, size = [], 0
    for line in lines:
        if line.strip():
            sample.append(line)
            size += len(line)
        if len(sample) >= SAMPLE_LINES or (size > SAMPLE_CHARACTERS and len(sample) > 5):
            break
    return sample


def _records(lines: Iterable[str], delimiter: str) -> Iterator[Record]:
    """The rows that are not empty. Spaces around cells mean nothing."""
    if delimiter == " ":
        lines = (line.strip() for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        cells = [cell.strip() for cell in cells]
        if any(cell.strip(",;") for cell in cells):
            if cells[0].startswith("[") and not is_list(cells[0]) and cells[-1].endswith("]"):
                cells = [delimiter.join(cells)]  # a list that was written without quotes
            yield reader.line_num, cells


def _sample_records(source: Source, delimiter: str) -> list[Record]:
    sample, size = [], 0
    for record in itertools.islice(_records(read_lines(source), delimiter), SAMPLE_LINES):
        sample.append(record)
        if (size := size + sum(map(len, record[1]))) > SAMPLE_CHARACTERS and len(sample) > 5:
            break
    return sample


def _values_in(cells: list[str]) -> int:
    return sum(len(split_list(cell)) if is_list(cell) else looks_numeric(cell) for cell in cells)


def _choose_delimiter(source: Source) -> str:
    """The one that makes the most numbers appear."""
    if source.options.delimiter:
        return source.options.delimiter
    lines = take_sample(read_lines(source))[:40]
    if lines and (hint := re.fullmatch(r'sep=([^"\n])\n', lines[0])):
        return hint[1]
    return max(DELIMITERS, key=lambda d: sum(_values_in(cells) for _, cells in _records(lines, d)))


def _filled(cells: list[str]) -> int:
    """The length of a row without its empty cells at the end."""
    return max(i for i, cell in enumerate(cells) if cell) + 1


def _after_title(source: Source, sample: list[Record]) -> list[Record]:
    """The sample without the lines above the header or the data."""
    if not (counts := Counter(_values_in(cells) for _, cells in sample if _values_in(cells))):
        raise source.error(
            f"it holds no numbers. Check the file, {option('delimiter')} and {option('encoding')}."
        )
    usual = max(counts, key=lambda count: (counts[count], count))
    first = next(i for i, (_, cells) in enumerate(sample) if 2 * _values_in(cells) > usual)
    for _, cells in sample[:first]:
        if all(looks_numeric(c) or is_list(c) for c in cells if c) and _values_in(cells) > 1:
            raise source.error("its first rows have fewer numbers than the rest. Repair them.")
    # The line just above the numbers is their header if it spans them.
    width = _filled(sample[first][1])
    above = sample[first - 1][1] if first else []
    spans = sum(map(bool, above)) >= max(width - 1, min(width, 2)) or (
        bool(above) and len(above) >= width > 1 and bool(above[width - 1])
    )
    return sample[first - spans :]


def _vectors(
    source: Source, layout: Layout, records: Iterable[Record]
) -> Iterator[tuple[int, list[str], str | None]]:
    for line, cells in records:
        if line < layout.first_line:
            continue
        if len(cells) < layout.width or any(cells[layout.width :]):
            raise source.error(
                f"line {line} has {_filled(cells)} cells where the others have {layout.width}. "
                "Repair the line; if it is the last, the file is cut off."
            )
        values = [cells[column] for column in layout.vector_columns]
        if layout.is_list:
            if not is_list(values[0]) or "..." in values[0]:
                raise source.error(
                    f"line {line} has {values[0][:40]!r} where a whole list of numbers should be. "
                    "The list or the file is cut off: write it again in full."
                )
            values = split_list(values[0])
        elif layout.decimal == ",":  # swapped, so that a point among commas is refused
            values = [value.translate({44: ".", 46: ","}) for value in values]
        if not "".join(values).isascii():
            values = [value.replace("−", "-") for value in values]
        yield line, values, None if layout.id_column is None else cells[layout.id_column]


def read_table(source: Source) -> Rows:
    limit = csv.field_size_limit(MAX_LINE)
    try:
        delimiter = _choose_delimiter(source)
        layout = find_layout(
            source, _after_title(source, _sample_records(source, delimiter)), delimiter
        )
        rows = gather(source, _vectors(source, layout, _records(read_lines(source), delimiter)))
    finally:
        csv.field_size_limit(limit)
    if len(rows.vectors) > 2 and rows.ids and rows.ids[-1].lower().rstrip(":") in ("total", "sum"):
        sums = rows.vectors[:-1].sum(axis=0, dtype=np.float64)
        if np.allclose(sums, rows.vectors[-1], rtol=1e-3, atol=1e-3):
            raise source.error("its last row is the total of the others, not a vector. Remove it.")
    return rows
