"""The benchmark sets' bare formats: .fvecs and .fbin with their relatives. Memory-mapped."""

from __future__ import annotations

import struct

import numpy as np

from catalyst_lit.vectors.arrays import MAX_INPUT_DIM, raw_blocks
from catalyst_lit.vectors.formats.common import Rows, Source, option

VECS: dict[str, np.dtype] = {
    "fvecs": np.dtype("<f4"),
    "ivecs": np.dtype("<i4"),
    "bvecs": np.dtype("u1"),
}
BINS: dict[str, np.dtype] = {
    "fbin": np.dtype("<f4"),
    "ibin": np.dtype("<i4"),
    "u8bin": np.dtype("u1"),
    "i8bin": np.dtype("i1"),
}


def _words(source: Source, offset: int) -> tuple[int, int]:
    with source.path.open("rb") as file:
        file.seek(offset)
        return struct.unpack("<II", file.read(8).ljust(8, b"\0"))


def matching_formats(source: Source) -> list[str]:
    """Return the formats whose layout explains the file's size exactly."""
    first, second = _words(source, 0)
    found = [
        f
        for f, t in BINS.items()
        if first * second and source.size == 8 + first * second * t.itemsize
    ]
    for name, dtype in VECS.items():
        row = 4 + first * dtype.itemsize
        if first and source.size % row == 0 and _words(source, source.size - row)[0] == first:
            found.append(name)
    return found


def refuse_if_misnamed(source: Source) -> None:
    if (found := matching_formats(source)) and source.format not in found:
        raise source.error(
            f"it is laid out as {' or '.join(f'.{f}' for f in found)}, not .{source.format}. "
            f"Rename it, or set {option('format')}."
        )


def read_vecs(source: Source) -> Rows:
    """Read a file in which each row is an int32 dimension and then the values."""
    refuse_if_misnamed(source)
    dtype, dim = VECS[source.format], _words(source, 0)[0]
    if not 0 < dim <= MAX_INPUT_DIM:
        raise source.error(
            f"it is not .{source.format}: it claims rows of dimension {dim}. Check its format."
        )
    row_bytes = 4 + dim * dtype.itemsize
    count, rest = divmod(source.size, row_bytes)
    wanted = source.options.rows or count + 1
    if rest and count < wanted:
        raise source.cut_off(f"it ends {rest} bytes into row {count}")
    rows = np.memmap(source.path, np.uint8, "r", shape=(min(count, wanted), row_bytes))
    for block in raw_blocks(rows):
        if (block[:, :4].view("<u4") != dim).any():
            raise source.error(
                f"not all rows have dimension {dim}, so it is damaged or not .{source.format}. "
                "Write it again with one dimension."
            )
    return Rows(rows[:, 4:].view(dtype))


def read_bin(source: Source) -> Rows:
    """Read a file of a uint32 count, a uint32 dimension, and then the rows."""
    refuse_if_misnamed(source)
    dtype, (count, dim) = BINS[source.format], _words(source, 0)
    if source.size < 8:
        raise source.cut_off("not even its header is whole")
    if not 0 < dim <= MAX_INPUT_DIM:
        raise source.error(
            f"it is not .{source.format}: it claims rows of dimension {dim}. Check its format."
        )
    row_bytes, wanted = dim * dtype.itemsize, min(count, source.options.rows or count)
    if source.size < 8 + wanted * row_bytes:
        raise source.cut_off(f"it holds {(source.size - 8) // row_bytes} of its {count} rows")
    has_distances = source.format == "ibin" and source.size == 8 + 2 * count * row_bytes
    if source.size > 8 + count * row_bytes and not has_distances:
        raise source.error(
            f"it is longer than the {count} rows of its header, so it is damaged or not "
            f".{source.format}. Write it again, or set {option('format')}."
        )
    return Rows(np.memmap(source.path, dtype, "r", 8, (wanted, dim)))
