"""The earlier reading of a table's columns, on top of `vectors.formats`."""

from __future__ import annotations

from typing import NamedTuple

from catalyst_lit.vectors.formats import dialects
from catalyst_lit.vectors.formats.cell import sketch, split_vector
from catalyst_lit.vectors.formats.common import Source
from catalyst_lit.vectors.formats.delimited import Table

DELIMITERS = tuple(dialect.delimiter for dialect in dialects.DIALECTS if dialect.quoted)
Record = tuple[int, list[str]]


class Layout(NamedTuple):
    first_line: int
    width: int
    vector_columns: list[int]
    is_list: bool
    id_column: int | None
    decimal: str


def is_list(cell: str) -> bool:
    found = sketch(cell)
    return found is not None and not found.loose


def split_list(cell: str) -> list[str]:
    return split_vector(cell)


def find_layout(source: Source, sample: list[Record], delimiter: str) -> Layout:
    records = [dialects.Record(line, cells, [delimiter.join(cells)]) for line, cells in sample]
    table = Table(source, dialects.Dialect(delimiter), records)
    vector, in_cell, ids = table.layout
    ids = None if source.account.ids_guessed else ids
    return Layout(table.first_line, table.width, vector, in_cell, ids, table.decimal)
