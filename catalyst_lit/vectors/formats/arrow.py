"""Parquet and Arrow files. pyarrow reads them, and only the columns that are needed."""

from __future__ import annotations

import contextlib
import re
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from catalyst_lit.errors import import_extra
from catalyst_lit.vectors.arrays import as_written, collect
from catalyst_lit.vectors.formats import payloads
from catalyst_lit.vectors.formats.cell import read_cell, several_in_a_cell
from catalyst_lit.vectors.formats.common import Rows, Source
from catalyst_lit.vectors.formats.fields import TEXT, VECTOR, Field
from catalyst_lit.vectors.formats.layout import find_layout

BATCH_ROWS, SAMPLE_ROWS = 2048, 64
FEATHER_1 = b"FEA1\0\0\0\0"  # how the first version of that format starts
BLOBS = re.compile(r"(large_|fixed_size_)?binary(_view|\[\d+\])?")
Batches = Callable[[list[str] | None, int], Iterator[Any]]  # of some columns, and so many rows


def read_parquet(source: Source) -> Rows:
    parquet = import_extra("pyarrow.parquet", "parquet", f"Reading {source.name}")
    with parquet.ParquetFile(source.path, buffer_size=1 << 20, pre_buffer=False) as file:
        groups = [file.metadata.row_group(g) for g in range(file.num_row_groups)]
        values = sum(g.column(c).num_values for g in groups for c in range(g.num_columns))
        source.check_expansion(max(4 * values, sum(g.total_byte_size for g in groups)), source.size)
        return _read(
            source, file.schema_arrow, lambda names, rows: file.iter_batches(rows, columns=names)
        )


def read_arrow(source: Source) -> Rows:
    """Read arrow's file format, which Feather is too, or its stream format, which `datasets` writes."""
    arrow = import_extra("pyarrow", "parquet", f"Reading {source.name}")
    with arrow.memory_map(str(source.path)) as file:
        if (head := file.read(len(FEATHER_1))) == FEATHER_1:
            table = import_extra("pyarrow.feather", "parquet", source.name).read_table(
                str(source.path)
            )
            return _read(
                source,
                table.schema,
                lambda names, rows: table.select(names or table.column_names).to_batches(rows),
            )
        is_stream = not head.startswith(b"ARROW1")

        def opened() -> Any:
            file.seek(0)
            return (arrow.ipc.open_stream if is_stream else arrow.ipc.open_file)(file)

        def batches(names: list[str] | None, rows: int) -> Iterator[Any]:
            reader, unpacked = opened(), 0
            whole = reader if is_stream else map(reader.get_batch, range(reader.num_record_batches))
            for batch in whole:
                source.check_expansion(
                    unpacked := unpacked + batch.get_total_buffer_size(), source.size
                )
                batch = batch if names is None else batch.select(names)
                yield from (batch.slice(start, rows) for start in range(0, len(batch), rows))
            if is_stream and file.tell() < source.size:  # the marker of its end is optional
                raise source.cut_off("its stream does not end where the file does")

        return _read(source, opened().schema, batches)


@dataclass
class TokenLists:
    """The documents of some Parquet files, each a list of vectors. Every pass reads them anew."""

    columns: list[tuple[Source, str, str]]  # a file, with the column's name and its dotted name
    count: int

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        from pyarrow import parquet

        for source, top, name in self.columns:
            with parquet.ParquetFile(source.path, buffer_size=1 << 20, pre_buffer=False) as file:
                for batch in file.iter_batches(SAMPLE_ROWS, columns=[top]):
                    array = next(own for _, leaf, own in _columns(batch) if leaf == name)
                    if hasattr(array, "to_numpy_ndarray") and not array.null_count:
                        yield from array.to_numpy_ndarray()
                    else:
                        rows = getattr(array, "storage", array).to_numpy(zero_copy_only=False)
                        yield from ([] if row is None else row for row in rows)


def _leaves(name: str, array: Any) -> Iterator[tuple[str, Any]]:
    """Return a column, or each of its parts under a dotted name."""
    from pyarrow import types

    if types.is_struct(kind := getattr(array.type, "storage_type", array.type)):
        for field, part in zip(kind, getattr(array, "storage", array).flatten(), strict=True):
            yield from _leaves(f"{name}.{field.name}", part)
    else:
        yield name, array.dictionary_decode() if types.is_dictionary(array.type) else array


def _columns(batch: Any) -> list[tuple[str, str, Any]]:
    """Return the name of each column in the file, its dotted name, and its values."""
    pairs = zip(batch.schema.names, batch.columns, strict=True)
    return [(top, *leaf) for top, array in pairs for leaf in _leaves(top, array)]


def _depth_of_numbers(kind: Any) -> int | None:
    """Return 0 for a number, 1 for a list of them, and so on."""
    from pyarrow import types

    kind = getattr(kind, "storage_type", kind)
    lists = types.is_list, types.is_large_list, types.is_fixed_size_list
    if any(test(kind) for test in (*lists, types.is_list_view, types.is_large_list_view)):
        inner = _depth_of_numbers(kind.value_type)
        return None if inner is None else inner + 1
    return (
        0 if types.is_floating(kind) or types.is_integer(kind) or types.is_decimal(kind) else None
    )


def _numbers(array: Any) -> np.ndarray:
    values = array.to_numpy(zero_copy_only=False)
    return values.astype(np.float64) if values.dtype == object else values  # decimals


def _field(name: str, array: Any) -> Field:
    depth = _depth_of_numbers(array.type)
    if depth is None:  # Python has no value for some times and dates
        is_text = str(array.type) in ("string", "large_string", "string_view")
        if BLOBS.fullmatch(str(array.type)):
            return Field.of_blobs(name, array.to_pylist())
        return Field.of(name, array.to_pylist()) if is_text else Field(name, TEXT)
    if depth == 0:
        return Field.of(name, _numbers(array.drop_null()).tolist())
    array = getattr(array, "storage", array)
    cells = array.to_pylist()
    for _ in range(depth):
        array = array.flatten()
    values = _numbers(array.drop_null()).astype(np.float64)
    whole = bool(len(values) and (values == values.round()).all())
    field = Field(name, VECTOR, len(values) // max(1, sum(map(bool, cells))), whole, cells=cells)
    # A list of whole numbers that is always empty or null is no rival for the vectors.
    return replace(field, kind=TEXT) if values.size == 0 and "int" in str(array.type) else field


def _plain(array: Any) -> list[Any]:
    """Convert an array to Python's values, with UUIDs as text."""
    array = getattr(array, "storage", array)
    values = array.to_pylist()
    if str(array.type) == "fixed_size_binary[16]":
        return [value and str(uuid.UUID(bytes=value)) for value in values]
    return values


def _cells(array: Any) -> list[Any]:
    """Return the values of a payload column."""
    import pyarrow
    from pyarrow import compute, types

    if types.is_timestamp(kind := array.type) and kind.unit == "ns":  # Python has only microseconds
        nanoseconds = compute.nanosecond(array.cast(pyarrow.timestamp("ns"))).to_pylist()
        times = compute.floor_temporal(array.cast(pyarrow.timestamp("ns")), unit="microsecond")
        pairs = zip(
            times.cast(pyarrow.timestamp("us", kind.tz)).to_pylist(), nanoseconds, strict=True
        )
        return [_with_nanoseconds(time, more) if more else time for time, more in pairs]
    kind = getattr(kind, "storage_type", kind)
    if types.is_floating(kind) and kind.bit_width < 64:
        return as_written(_numbers(getattr(array, "storage", array))).tolist()
    return (
        [_inner(value, kind) for value in _plain(array)] if types.is_nested(kind) else _plain(array)
    )


def _with_nanoseconds(time: Any, nanoseconds: int) -> str:
    text = time.isoformat(timespec="microseconds")
    return f"{text[:26]}{nanoseconds:03}{text[26:]}"


def _inner(value: Any, kind: Any) -> Any:
    """Return a nested value with its maps as dictionaries, and its narrow floats as they were written."""
    from pyarrow import types

    if value is None:
        return None
    if types.is_map(kind):
        return payloads.payload_of((str(k), _inner(item, kind.item_type)) for k, item in value)
    if types.is_struct(kind):
        return {field.name: _inner(value[field.name], field.type) for field in kind}
    if isinstance(value, list):
        return [_inner(item, getattr(kind, "value_type", kind)) for item in value]
    if types.is_floating(kind) and kind.bit_width < 64:
        return float(as_written(np.array(value, f"f{kind.bit_width // 8}")))
    return value


def _lists(source: Source, name: str, array: Any, done: int, dim: int) -> np.ndarray:
    """Return a column of lists, nested or not, as rows of dimension `dim`. With 0, the first row sets it."""
    from pyarrow import compute

    def place(row: Any) -> str:
        return f"row {done + row} of {name!r}"

    if sum(size > 1 for size in getattr(array.type, "shape", ())) > 1:
        raise several_in_a_cell(source, place(0))
    array, count = getattr(array, "storage", array), len(array)
    for depth in reversed(range(_depth_of_numbers(array.type) or 0)):
        lengths = compute.list_value_length(array).fill_null(0).to_numpy()
        if depth and (lengths > 1).any():
            raise several_in_a_cell(source, place((lengths > 1).argmax()))
        source.check_dim(wanted := 1 if depth else dim or int(lengths.max()) or 1)
        if (lengths != wanted).any():
            raise source.error(
                f"{place((lengths != wanted).argmax())} is missing or has another dimension than the others. "
                "Remove or repair it."
            )
        array = array.flatten()
    return _whole(source, name, array).reshape(count, -1)


def _whole(source: Source, name: str, array: Any) -> np.ndarray:
    if array.null_count or _depth_of_numbers(array.type) != 0:
        raise source.error(
            f"{name!r} has null values, or others than numbers. Remove or repair those rows."
        )
    return _numbers(array)


def _texts(source: Source, name: str, array: Any, done: int, dim: int) -> np.ndarray:
    rows = []
    for row, cell in enumerate(getattr(array, "storage", array).to_pylist(), done):
        rows.append(read_cell(source, place := f"row {row} of {name!r}", cell))
        source.check_dim(dim := dim or len(rows[0]))
        if len(rows[-1]) != dim:
            raise source.error(
                f"{place} does not have dimension {dim} like the others. Remove or repair it."
            )
    with np.errstate(over="ignore"):
        return np.array(rows, np.float32)


def _pandas_index(schema: Any) -> tuple[str, range | None]:
    """Return the column that holds a pandas index, or else the range that the metadata gives."""
    with contextlib.suppress(TypeError, KeyError, ValueError):
        (index,) = schema.pandas_metadata["index_columns"]
        if isinstance(index, str):
            return index, None
        return "", range(index["start"], index["stop"], index["step"])
    return "", None


def _read(source: Source, schema: Any, batches: Batches) -> Rows:
    if (first := next(filter(len, batches(None, SAMPLE_ROWS)), None)) is None:
        source.settle(source.options.demands())
        return Rows(np.empty((0, 1), np.float32))
    source.account.export = (schema.metadata or {}).get(payloads.EXPORT_KEY, b"")
    columns, (index, counted) = _columns(first), _pandas_index(schema)
    fields = [_field(name, array) for _, name, array in columns]
    layout = find_layout(source, fields, "column", index=index)
    with_ids = layout.ids is not None and source.wants_ids
    wanted = [*layout.vector, layout.ids or 0] if with_ids else [*layout.vector]
    names, ids = [columns[c][1] for c in wanted], list[Any]()
    if len({name for _, name, _ in columns if name in names}) < sum(c[1] in names for c in columns):
        raise source.error("two of its columns have the same name. Rename one.")

    others = payloads.other_columns(source, fields, layout) if source.wants_payloads else []
    keys, tops = [columns[c][1] for c in others], (columns[c][0] for c in wanted + others)

    if source.wants_documents:
        cells = columns[wanted[0]][2]
        is_tensor = len(getattr(cells.type, "shape", ())) == 2
        if not layout.in_cell or not (is_tensor or _depth_of_numbers(cells.type) == 2):
            raise source.error(
                f"{names[0]!r} does not have a list of vectors in each row. Give a column that does."
            )
        source.account.documents = source, *columns[wanted[0]][:2]

    def parts() -> Iterator[np.ndarray]:
        done, dim, rows = 0, 0, SAMPLE_ROWS if source.wants_documents else BATCH_ROWS
        for batch in batches(list(dict.fromkeys(tops)), rows):
            batch = batch.slice(0, source.options.rows and source.options.rows - done)
            own = {name: array for _, name, array in _columns(batch)}
            if source.wants_documents:
                part = np.zeros((len(batch), 1), np.uint8)
            elif layout.in_cell:
                read = _lists if _depth_of_numbers(own[names[0]].type) else _texts
                part = read(source, names[0], own[names[0]], done, dim)
            else:
                vector = names[: len(layout.vector)]
                part = np.column_stack([_whole(source, name, own[name]) for name in vector])
            ids.extend(_plain(own[names[-1]]) if with_ids else ())
            cells = [_cells(own[key]) for key in keys]
            source.account.payloads += payloads.from_columns(source, keys, cells)
            yield part
            done, dim = done + len(part), part.shape[1]
            if done == source.options.rows:
                return

    vectors = collect(parts())
    if layout.ids is None and source.options.id_column is None and source.wants_ids and counted:
        source.account.ids, source.account.ids_guessed = "pandas's index", True
        # A file that was cut from a larger table may keep that table's metadata.
        fits = len(counted) == len(vectors) or len(vectors) == source.options.rows
        ids = list(counted[: len(vectors)]) if fits else [None] * len(vectors)
    return Rows(vectors, ids or None)
