"""Where a table's rows start, and whether the line above them names the columns."""

from __future__ import annotations

import re
from collections import Counter

from catalyst_lit.vectors.formats.cell import FRACTION, is_missing, looks_numeric, sketch
from catalyst_lit.vectors.formats.common import Source, option
from catalyst_lit.vectors.formats.dialects import Dialect, Record
from catalyst_lit.vectors.formats.fields import named_as_id, named_as_vector
from catalyst_lit.vectors.formats.layout import stem_of

INTEGER = re.compile(r"[-+]?\d{1,30}")


def filled(cells: list[str]) -> int:
    """Return the length of a row without its empty cells at the end."""
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def split_header(
    source: Source, dialect: Dialect, sample: list[Record]
) -> tuple[list[str], list[Record]]:
    """Return the names, if there are any, and the rows. Lines above them are a title."""
    values = [0 if _is_comment(r) else dialect.values_in(r.cells) for r in sample]
    if not any(values):  # broken vectors still show where the rows start
        values = [any(map(sketch, cells)) for _, cells, _ in sample]
    if not (counts := Counter(filter(None, values))):
        raise source.error(
            f"it holds no numbers. Check the file, {option('delimiter')} and {option('encoding')}."
        )
    usual = max(counts, key=lambda count: (counts[count], count))
    first = next(i for i, count in enumerate(values) if 2 * count > usual)
    for (_, cells, _), count in zip(sample[:first], values, strict=False):
        if count > 1 and all(looks_numeric(cell) or sketch(cell) for cell in cells if cell):
            raise source.error("its first rows have fewer numbers than the rest. Repair them.")
    start, row = _first_row(source, sample, first), sample[first].cells
    if start and _is_comment(sample[start - 1]):  # as np.savetxt writes a header
        names = sample[start - 1].cells
        names = names[1:] if names[0] == "#" else [names[0][1:].strip(), *names[1:]]
        is_header = len(names) == len(row) and source.options.header is not False
        return names * is_header, sample[start:]
    if start and _spans(sample[start - 1].cells, row):
        start -= 1
    elif start and _names_too_few(sample[start - 1].cells) and not source.options.skip_columns:
        raise source.error(
            f"its header has {len(sample[start - 1].cells)} cells, its rows {len(row)}. Put each "
            f"vector in quotes, or set {option('skip_columns')} to the other columns' positions."
        )
    elif start < first and not source.options.header:
        return [], sample[start:]
    rows = sample[start:]
    if _has_header(source, [cells for _, cells, _ in rows]):
        return rows[0].cells, rows[1:]
    return [], rows


def _is_comment(record: Record) -> bool:
    return record.lines[0].startswith("# ") and not any(
        FRACTION.fullmatch(cell) or sketch(cell) for cell in record.cells
    )


def _names_too_few(names: list[str]) -> bool:
    """Tell whether a header has too few names, as id,score,embedding has above vectors without quotes."""
    return len(names) > 2 and any(map(named_as_vector, names)) and all(map(str.isidentifier, names))


def _spans(names: list[str], row: list[str]) -> bool:
    dim = filled(row)
    return sum(map(bool, names)) >= max(dim - 1, min(dim, 2)) or (
        len(names) >= dim > 1 and bool(names[dim - 1])
    )


def _first_row(source: Source, sample: list[Record], first: int) -> int:
    """Find where the rows start.

    `first` is the first line with a vector; rows that lack theirs may stand above it. So this walks
    upwards until a line is a header or a title.
    """
    row, above = sample[first].cells, [cells for _, cells, _ in sample[:first]]
    vector_columns = [c for c, cell in enumerate(row) if sketch(cell, expected=True)]
    vector_columns = vector_columns or [c for c, cell in enumerate(row) if looks_numeric(cell)][-1:]
    id_stem = stem_of(row[0])  # such as doc-#
    for at in reversed(range(first)):
        if len(cells := above[at]) != len(row):
            return at + 1
        values = [cells[c] for c in vector_columns]
        if any(named_as_vector(name) or name == source.options.key for name in values):
            return at + 1
        headers = [names for names in above[:at] if len(names) == len(row)]
        under_header = any(
            (names[-1] and (named_as_id(names[0]) or not all(values)))
            or any(named_as_vector(names[c]) for c in vector_columns)
            for names in headers
        )
        lacks_vector = any(map(is_missing, values)) and (filled(cells) > 1 or any(values))
        like_an_id = "#" in id_stem and stem_of(cells[0]) == id_stem and not _counts_up(cells)
        if not (under_header or lacks_vector or like_an_id or any(map(sketch, values))):
            return at + 1
    return 0


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _has_header(source: Source, rows: list[list[str]]) -> bool:
    if source.options.header is not None:
        return source.options.header
    first, below = rows[0], rows[1:]
    numbers = [cell for cell in first if looks_numeric(cell)]
    vectors = [c for c, cell in enumerate(first) if sketch(cell, expected=True)]
    if any(sketch(row[c], expected=True) for c in vectors for row in below if row[c:]):
        return False
    if not below:
        return not (numbers or vectors)
    if not numbers:
        return not any(map(sketch, first))
    # pandas names columns 0, 1, 2, ..., which could also be a vector.
    if not _counts_up(numbers):
        return False
    pairs = list(zip(first, below[0], strict=False))
    if any(name in numbers and sketch(cell) for name, cell in pairs):
        return True
    if len(numbers) < 2:
        return False
    if any(not looks_numeric(name) and looks_numeric(cell) for name, cell in pairs):
        return True
    if any(looks_numeric(cell) and not INTEGER.fullmatch(cell) for row in below for cell in row):
        return True
    raise source.error(
        f"its first row, {','.join(first[:4])}..., could be column names or a vector. "
        f"Set {option('header')} to true or false."
    )
