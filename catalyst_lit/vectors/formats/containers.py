"""Files that describe their own arrays: NumPy, safetensors, torch, HDF5 and Parquet."""

from __future__ import annotations

import json
import math
import pickle
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from catalyst_lit.errors import import_extra
from catalyst_lit.vectors.arrays import BLOCK_VALUES, as_matrix, collect, raw_blocks
from catalyst_lit.vectors.formats.common import Rows, Source

SAFETENSORS_TYPES = {
    "F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2", "I64": "<i8", "I32": "<i4",
    "I16": "<i2", "I8": "i1", "U64": "<u8", "U32": "<u4", "U16": "<u2", "U8": "u1", "BOOL": "?",
}  # fmt: skip


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def read_npy(source: Source) -> Rows:
    with source.path.open("rb") as file:
        shape, fortran, dtype = _npy_header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise source.error(
            "it holds pickled Python objects, which are never loaded. "
            "Save numbers: np.save(path, np.stack(rows))."
        )
    expected = offset + math.prod(shape) * dtype.itemsize
    if source.size < expected:
        raise source.cut_off(f"{source.size} of {expected} bytes")
    if source.size > expected:
        raise source.error("more data follows its array. Save one array a file, or use .npz.")
    return Rows(np.memmap(source.path, dtype, "r", offset, shape, "F" if fortran else "C"))


def read_npz(source: Source) -> Rows:
    with zipfile.ZipFile(source.path) as archive:
        shapes = {}
        for entry in archive.infolist():
            source.check_expansion(entry.file_size, source.size)
            with archive.open(entry) as file:
                shapes[entry.filename.removesuffix(".npy")] = _npy_header(file)[0]
        key = source.choose([name for name, shape in shapes.items() if len(shape) == 2], "array")
        ids = None
        if id_name := source.id_name(
            [n for n, shape in shapes.items() if shape == shapes[key][:1]]
        ):
            ids = _npz_member(source, archive, id_name).tolist()
        return Rows(_npz_member(source, archive, key), ids)


def _npz_member(source: Source, archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, "member.npy")
        with archive.open(f"{name}.npy") as member, path.open("wb") as file:
            shutil.copyfileobj(member, file)
        return read_npy(replace(source, path=path, name=f"{source.name}::{name}")).vectors


def safetensors_header(data: Any) -> tuple[dict[str, Any], int]:
    """The JSON header of safetensors bytes, and where the tensors start."""
    start = 8 + int.from_bytes(bytes(data[:8]), "little")
    if start > min(len(data), 100_000_000):
        raise ValueError("its header is incomplete")
    return json.loads(bytes(data[8:start])), start


def read_safetensors(source: Source) -> Rows:
    from safetensors import safe_open

    with safe_open(source.path, "numpy") as file:  # checks the header against the file
        names = [name for name in file.keys() if len(file.get_slice(name).get_shape()) == 2]  # noqa: SIM118
    header, start = safetensors_header(np.memmap(source.path, np.uint8, "r"))
    entry = header[source.choose(names, "tensor")]
    if entry["dtype"] not in SAFETENSORS_TYPES:
        raise source.error(f"its tensor is {entry['dtype']}. Save it as float32 or float16.")
    dtype, offset = SAFETENSORS_TYPES[entry["dtype"]], start + entry["data_offsets"][0]
    array = np.memmap(source.path, dtype, "r", offset, tuple(entry["shape"]))
    if entry["dtype"] != "BF16":
        return Rows(array)
    return Rows(collect((b.astype(np.uint32) << 16).view(np.float32) for b in raw_blocks(array)))


def read_torch(source: Source) -> Rows:
    import torch

    zipped = zipfile.is_zipfile(source.path)
    if zipped:
        with zipfile.ZipFile(source.path) as archive:
            source.check_expansion(sum(e.file_size for e in archive.infolist()), source.size)
    try:
        stored = torch.load(source.path, map_location="cpu", weights_only=True, mmap=zipped)
    except pickle.UnpicklingError as error:
        raise source.error(
            "it holds Python objects besides tensors, which are never loaded. "
            "Save the tensor alone: torch.save(tensor, path)."
        ) from error
    if isinstance(stored, dict):
        tensors = {str(k): t for k, t in stored.items() if torch.is_tensor(t) and t.ndim == 2}
        stored = tensors[source.choose(list(tensors), "tensor")]
    if torch.is_tensor(stored):
        source.check_expansion(stored.numel() * stored.element_size(), source.size)
    return Rows(as_matrix(stored, source.name))


def open_hdf5(path: Path) -> Any:
    return import_extra("h5py", "hdf5", f"Reading {path.name}").File(path, "r")


def read_hdf5(source: Source) -> Rows:
    with open_hdf5(source.path) as file:
        names: list[str] = []
        # visititems follows no links, so nothing outside this file is opened.
        file.visititems(lambda n, item: names.append(n) if getattr(item, "ndim", 0) == 2 else None)
        data = file[source.choose(names, "data set", usual="train" if "test" in names else None)]
        if data.external or data.is_virtual:
            raise source.error("its data set lives in other files. Copy the rows into this one.")
        source.check_width(data.shape[1])
        source.check_expansion(data.size * data.dtype.itemsize, source.size)
        count, step = (
            min(len(data), source.options.rows or len(data)),
            BLOCK_VALUES // data.shape[1],
        )
        return Rows(collect(data[i : min(i + step, count)] for i in range(0, count, step)))


def read_parquet(source: Source) -> Rows:
    parquet = import_extra("pyarrow.parquet", "parquet", f"Reading {source.name}")
    from pyarrow import compute, types

    def holds_vectors(kind: Any) -> bool:
        is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
        return is_list and (types.is_floating(kind.value_type) or types.is_integer(kind.value_type))

    with parquet.ParquetFile(source.path) as file:
        key = source.choose(
            [f.name for f in file.schema_arrow if holds_vectors(f.type)], "list column"
        )
        id_name = source.id_name([name for name in file.schema_arrow.names if name != key])
        groups = [file.metadata.row_group(g) for g in range(file.num_row_groups)]
        values = sum(g.column(c).num_values for g in groups for c in range(g.num_columns))
        source.check_expansion(max(4 * values, sum(g.total_byte_size for g in groups)), source.size)
        ids: list[Any] = []

        def parts() -> Iterator[np.ndarray]:
            done, width = 0, 0
            for batch in file.iter_batches(2048, columns=[key, *filter(None, [id_name])]):
                lengths = compute.list_value_length(batch[key]).fill_null(0).to_numpy()
                source.check_width(width := width or int(lengths.max()))
                if (lengths != width).any():
                    raise source.error(
                        f"row {done + (lengths != width).argmax()} of {key!r} is missing or not "
                        f"{width} wide like the others. Remove or repair it."
                    )
                if batch[key].flatten().null_count:
                    raise source.error(f"{key!r} has null values. Remove or repair those rows.")
                yield batch[key].flatten().to_numpy().reshape(-1, width)
                ids.extend(batch[id_name].to_pylist() if id_name else [])
                done += len(batch)

        return Rows(collect(parts()), ids or None)
