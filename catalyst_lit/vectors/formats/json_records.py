"""JSON: a value on each line, or one document. Rows may lie deep inside, as in an API's reply."""

from __future__ import annotations

import itertools
import json
import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from catalyst_lit.vectors.formats import payloads
from catalyst_lit.vectors.formats.cell import has_values, read_cell, several_in_a_cell, sketch
from catalyst_lit.vectors.formats.common import (
    SAMPLE_ROWS,
    SAMPLE_VALUES,
    Rows,
    Source,
    gather,
    option,
)
from catalyst_lit.vectors.formats.fields import Field, named_as_id, named_as_vector
from catalyst_lit.vectors.formats.layout import Layout, find_layout
from catalyst_lit.vectors.formats.text import MAX_LINE, read_lines

Document = tuple[str, Any]  # its place, such as "line 3", and its value
KeyPath = tuple[str, ...]
INDEX, EACH = "index", "*"


def _documents(source: Source) -> Iterator[Document]:
    def unrepeated(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = dict(pairs)
        for name, value in pairs if len(found) < len(pairs) else ():
            if value is not found[name] and isinstance(value, list | dict):
                raise source.error(f"an object has the name {name!r} twice. Rename one.")
        return found

    decoder, first = json.JSONDecoder(object_pairs_hook=unrepeated), True
    lines = read_lines(source, sys.maxsize - 1 if source.format == "json" else MAX_LINE)
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            try:
                value = decoder.decode(line)
            except json.JSONDecodeError as error:
                if not first or error.pos < len(line.rstrip()):
                    raise
                value = decoder.decode(line := line + "".join(lines))  # it goes on below
        except json.JSONDecodeError as error:
            broken = number + line[: min(error.pos, len(line) - 1)].count("\n")
            if "\n" not in line[error.pos :] and next(lines, None) is None:
                raise source.cut_off(f"line {broken} is incomplete") from error
            raise source.error(
                f"line {broken} is not JSON. Write one document, or a list or object on each line."
            ) from error
        yield f"line {number}", value
        first = False


def _items(value: Any) -> list[Any] | None:
    """Return the records of a whole document that is an array, or some form of a table."""
    if _holds_cells(value):
        return value
    if not isinstance(value, dict) or not value:
        return None
    if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
        names = list(map(str, value["columns"]))
        index = value.get(INDEX) or range(len(value["data"]))
        rows = zip(index, value["data"], strict=True)
        return [{INDEX: name} | dict(zip(names, row, strict=True)) for name, row in rows]
    lists = {name: cells for name, cells in value.items() if isinstance(cells, list)}
    if len(set(map(len, lists.values()))) == 1 and any(map(_is_column_of_vectors, lists.values())):
        return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    inner = next(iter(value.values()))
    if not all(isinstance(each, dict) and each.keys() == inner.keys() for each in value.values()):
        return None
    # The names of rows and of columns, one inside the other. Only columns have a vector's name.
    outer_named, inner_named = (any(map(named_as_vector, names)) for names in (value, inner))
    if outer_named == inner_named:
        outer_named, inner_named = ("".join(names).isdecimal() for names in (inner, value))
    if inner_named and not outer_named:
        return [{INDEX: name} | row for name, row in value.items()]
    if outer_named and not inner_named and len(value) > 1:
        return [{INDEX: row} | {name: value[name][row] for name in value} for row in inner]
    return None


def _is_column_of_vectors(cells: list[Any]) -> bool:
    return len(cells) > 1 and sketch(cells[1], expected=True) is not None


def _holds_cells(value: Any) -> bool:
    """Tell whether a value is a list of objects, vectors or texts, and not one vector."""
    return isinstance(value, list) and bool(value) and not has_values(value)


def _at(value: Any, path: KeyPath) -> list[Any]:
    """Return the values at a path: one for each object of a list on the way. It is None where one lacks it."""
    if not path:
        return [value]
    if _holds_cells(value):
        return [found for item in value for found in _at(item, path)]
    return _at(value.get(path[0]), path[1:]) if isinstance(value, dict) else [None]


def _sample(source: Source, documents: list[Document]) -> dict[KeyPath, list[Any]]:
    """Return the first cells of every field."""
    cells: dict[KeyPath, list[Any]] = {}

    def walk(value: Any, path: KeyPath) -> None:
        name = ".".join(path)
        of_ids = name != source.options.key and (
            named_as_id(name) or name == source.options.id_column
        )
        if isinstance(value, dict):
            for key, inner in value.items():
                walk(inner, (*path, key))
        elif _holds_cells(value) and isinstance(value[0], dict):
            for item in value[:SAMPLE_ROWS]:
                walk(item, path)
        elif _holds_cells(value) or (of_ids and isinstance(value, list)):
            cells.setdefault(path, []).extend(value[:SAMPLE_ROWS])
        else:
            cells.setdefault(path, []).append(value)

    for _, value in documents:
        walk(value, ())
    return cells


def _first(documents: Iterator[Document]) -> list[Document]:
    first, size = [], 0
    for document in itertools.islice(documents, SAMPLE_ROWS):
        first.append(document)
        if first[5:] and (size := size + str(document).count(",")) > SAMPLE_VALUES:
            break
    return first


def _entries(documents: Iterable[Document], path: KeyPath) -> Iterator[Document]:
    """Yield rows for a key that ends in *: each entry of an object is a row, and its name is the id."""
    for place, value in documents:
        for found in _at(value, path):
            entries = found.items() if isinstance(found, dict) else [(None, found)]
            for name, entry in entries:
                yield f"{place}, {name!r},", {"id": name, EACH: entry}


def read_json(source: Source) -> Rows:
    documents, key = _documents(source), source.options.key or ""
    first = list(itertools.islice(documents, 2))
    if not first:
        raise source.error("it is empty. Give a file with at least one vector.")
    each, uses = key.rpartition(".")[2] == EACH, ["encoding"]
    if each:  # each row of a matrix, or each entry of an object
        path = tuple(key.split(".")[:-1])
        if isinstance(_at(first[0][1], path)[0], dict):
            documents, first, path = _entries(itertools.chain(first, documents), path), [], (EACH,)
        source = replace(source, options=replace(source.options, key=".".join(path)))
    elif len(first) == 1 and (items := _items(first[0][1])):
        documents, first = ((f"item {n}", item) for n, item in enumerate(items, 1)), []
    first += _first(documents)
    sample = _sample(source, first)
    paths = list(sample)
    fields = [Field.of(".".join(path), cells) for path, cells in sample.items()]
    layout = find_layout(source, fields, "field", uses)
    if len({paths[c][:-1] for c in layout.vector}) > 1:
        raise source.error("its numbers lie in several objects. Write each vector as one list.")
    source.account.typed_ids = not (each or source.account.ids_guessed)  # or an object's keys
    rows = _Rows(source, paths, layout, each or len(first) == 1)
    others = payloads.other_columns(source, fields, layout)
    rows.no_payload = {field.name for field in fields} - {fields[c].name for c in others}
    return gather(source, (row for d in itertools.chain(first, documents) for row in rows.of(*d)))


def _beside(value: Any, path: KeyPath, name: str = "") -> list[dict[str, Any]]:
    """Return, for each value of `_at`, the other fields of the objects that it lies in."""
    if path and _holds_cells(value):
        return [found for item in value for found in _beside(item, path, name)]
    if not (path and isinstance(value, dict)):
        return [{}]
    others = (payloads.flattened(own, name + key) for key, own in value.items() if key != path[0])
    outer = payloads.payload_of(itertools.chain(*others))
    return [outer | inner for inner in _beside(value.get(path[0]), path[1:], f"{name}{path[0]}.")]


class _Rows:
    """The rows of a JSON file. `matrices` says that a list of vectors is rows, and not one text's tokens."""

    def __init__(
        self, source: Source, paths: list[KeyPath], layout: Layout, matrices: bool
    ) -> None:
        self.source, self.in_cell, self.matrices = source, layout.in_cell, matrices
        self.vector = [paths[c] for c in layout.vector]
        self.ids = None if layout.ids is None else paths[layout.ids]
        self.no_payload: set[str] = set()  # the names of the fields that payloads leave out

    def _payloads(self, value: Any, found: list[Any]) -> Iterator[dict[str, Any]]:
        """Beside a matrix, a list with an item for each of its rows is a column."""
        for fields, cell in zip(_beside(value, self.vector[0]), found, strict=True):
            fields = {name: own for name, own in fields.items() if name not in self.no_payload}
            if not (self.in_cell and _holds_cells(cell)):
                yield fields
                continue
            for row in range(len(cell)):
                payload: dict[str, Any] = {}
                for name, own in fields.items():
                    is_column = isinstance(own, list) and len(own) == len(cell) > 1
                    payload.update(payloads.flattened(own[row] if is_column else own, name))
                yield payload

    def of(self, place: str, value: Any) -> Iterator[tuple[str, Any, Any]]:
        source, found = self.source, _at(value, self.vector[0])
        ids = [] if self.ids is None else _at(value, self.ids)
        ids = [one for each in ids for one in (each if isinstance(each, list) else [each])]
        if self.in_cell:
            cells = [cell for each in found for cell in (each if _holds_cells(each) else [each])]
        else:
            cells = [list(row) for row in zip(*(_at(value, p) for p in self.vector), strict=True)]
        are_rows = self.matrices and len(found) == 1
        if len(found) < len(cells) != len(ids) and not are_rows:
            each = ".".join([*self.vector[0], EACH])
            raise several_in_a_cell(
                source, place, f" If each is a row, set {option('key')} to {each}."
            )
        if ids and len(ids) != len(cells):
            of_a_request = self.matrices and len(ids) == 1 and source.options.id_column is None
            if source.wants_ids and not (source.account.ids_guessed or of_a_request):
                raise source.error(
                    f"{place} has {len(ids)} ids in {source.account.ids} for {len(cells)} vectors. "
                    f"Set {option('id_column')} to another field, or to none."
                )
            ids = []
        if source.wants_payloads:
            source.account.payloads += self._payloads(value, found)
        for number, (cell, row_id) in enumerate(itertools.zip_longest(cells, ids), 1):
            own = f"{place}, row {number}," if cells[1:] else place
            yield own, read_cell(source, own, cell), row_id
