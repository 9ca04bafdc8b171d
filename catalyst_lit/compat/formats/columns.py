"""Now in `cell`, `fields`, `header` and `layout`."""

from __future__ import annotations

from typing import NamedTuple

from catalyst_lit.vectors.formats.cell import (
    LIST_LIKE,
    MISSING,
    NUMBER_LIKE,
    looks_numeric,
    sketch,
    split_vector,
)
from catalyst_lit.vectors.formats.common import Source
from catalyst_lit.vectors.formats.delimited import Table
from catalyst_lit.vectors.formats.dialects import Dialect, Record
from catalyst_lit.vectors.formats.fields import INDEX_NAME
from catalyst_lit.vectors.formats.header import INTEGER

LIST = LIST_LIKE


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


def find_layout(source: Source, sample: list[tuple[int, list[str]]], delimiter: str) -> Layout:
    records = [Record(line, cells, [delimiter.join(cells)]) for line, cells in sample]
    table = Table(source, Dialect(delimiter), records)
    vector, in_cell, ids = table.layout
    ids = None if source.account.ids_guessed else ids
    return Layout(table.first_line, table.width, vector, in_cell, ids, table.decimal)
