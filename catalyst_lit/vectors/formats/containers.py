"""Files that describe their own arrays: NumPy, safetensors, torch and HDF5."""

from __future__ import annotations

import contextlib
import importlib
import json
import math
import pickle
import shutil
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from catalyst_lit import light
from catalyst_lit.errors import import_extra
from catalyst_lit.vectors.arrays import BLOCK_VALUES, as_matrix, collect, raw_blocks
from catalyst_lit.vectors.formats.common import Rows, Source, option
from catalyst_lit.vectors.formats.fields import (
    TEXT,
    VECTOR,
    Field,
    choose_ids,
    choose_vectors,
    no_such_key,
    positions,
)

SAFETENSORS_TYPES = {
    "F64": "<f8",
    "F32": "<f4",
    "F16": "<f2",
    "BF16": "<u2",
    "I64": "<i8",
    "I32": "<i4",
    "I16": "<i2",
    "I8": "i1",
    "U64": "<u8",
    "U32": "<u4",
    "U16": "<u2",
    "U8": "u1",
    "BOOL": "?",
}


class Stored(NamedTuple):
    """One of a file's arrays, before it is read."""

    shape: tuple[int, ...]
    whole: bool = False  # its type is one of integers

    @property
    def is_matrix(self) -> bool:
        return len(self.shape) == 2 or (len(self.shape) == 3 and self.shape[1] == 1)


def _chosen(
    source: Source,
    arrays: dict[str, Stored],
    what: str,
    load: Callable[[str], Any],
    usual: str | None = None,
) -> Rows:
    """Return the vectors and the ids among a file's arrays."""
    matrices = [name for name, array in arrays.items() if array.is_matrix]
    if not matrices:
        shapes = ", ".join(f"{name!r} {array.shape}" for name, array in list(arrays.items())[:20])
        raise source.error(
            f"it has no {what} of vectors{f', only {shapes}' if shapes else ''}. "
            "Give a file with one vector a row."
        )
    if (key := source.options.key) is None:
        fields = [Field(n, VECTOR, arrays[n].shape[-1], arrays[n].whole) for n in matrices]
        key = usual or matrices[choose_vectors(source, dict(enumerate(fields)), what)]
    elif (key := key if key in matrices else key.lstrip("/")) not in matrices:
        raise no_such_key(source, matrices, what)
    count = arrays[key].shape[0]
    names = [n for n, array in arrays.items() if array.shape in ((count,), (count, 1)) and n != key]
    found, guessed = next(iter(positions(source, "id_column", names, what)), None), False
    if source.options.id_column is None:  # HDF5's groups nest as objects do
        fields = [Field(name.replace("/", "."), TEXT) for name in names]
        found, guessed = choose_ids(dict(enumerate(fields)), key.replace("/", "."))
    ids = "" if found is None else f"the {what} {names[found]!r}"
    source.settle(["key", "id_column"], f"the {what} {key!r}", ids, guessed)
    if found is None or not source.wants_ids:
        return Rows(load(key))
    return Rows(load(key), np.asarray(load(names[found]), object).ravel().tolist())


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
        arrays, pickled = {}, set()
        for entry in archive.infolist():
            source.check_expansion(entry.file_size, source.size)
            with archive.open(entry) as file:
                shape, _, dtype = _npy_header(file)
            arrays[name := entry.filename.removesuffix(".npy")] = Stored(shape, dtype.kind in "iub")
            pickled |= {name} if dtype.hasobject else set()
        if {"data", "indices", "indptr"} <= arrays.keys():
            raise source.error("it is a sparse matrix. Save a dense one: matrix.toarray().")

        def load(name: str) -> np.ndarray | list[None]:
            if name in pickled and repr(name) in source.account.ids:
                if source.account.ids_guessed:
                    return [None] * arrays[name].shape[0]
                raise source.error(
                    f"its ids, {name!r}, are pickled Python objects, which are never loaded. "
                    f"Save ids.astype(str), or set {option('id_column')} to none."
                )
            return _npz_member(source, archive, name)

        return _chosen(source, arrays, "array", load)


def _npz_member(source: Source, archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, "member.npy")
        with archive.open(f"{name}.npy") as member, path.open("wb") as file:
            shutil.copyfileobj(member, file)
        return read_npy(replace(source, path=path, name=f"{source.name}::{name}")).vectors


def safetensors_header(data: Any) -> tuple[dict[str, Any], int]:
    """Return the JSON header of safetensors bytes, and where the tensors start."""
    start = 8 + int.from_bytes(bytes(data[:8]), "little")
    if start > min(len(data), 100_000_000):
        raise ValueError("its header is incomplete")
    return json.loads(bytes(data[8:start])), start


def read_safetensors(source: Source) -> Rows:
    from safetensors import safe_open

    with safe_open(source.path, "numpy") as file:  # checks the header against the file
        names = list(file.keys())
    header, start = safetensors_header(np.memmap(source.path, np.uint8, "r"))

    def load(name: str) -> np.ndarray:
        entry = header[name]
        if entry["dtype"] not in SAFETENSORS_TYPES:
            raise source.error(f"its tensor is {entry['dtype']}. Save it as float32 or float16.")
        dtype, offset = SAFETENSORS_TYPES[entry["dtype"]], start + entry["data_offsets"][0]
        array = np.memmap(source.path, dtype, "r", offset, tuple(entry["shape"]))
        if entry["dtype"] != "BF16":
            return array
        blocks = raw_blocks(array.reshape(len(array), -1))
        return collect((block.astype(np.uint32) << 16).view(np.float32) for block in blocks)

    arrays = {n: Stored(tuple(header[n]["shape"]), "F" not in header[n]["dtype"]) for n in names}
    return _chosen(source, arrays, "tensor", load)


def read_torch(source: Source) -> Rows:
    light.require(f"Reading {source.name}", "torch", instead="save the vectors as .npy")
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

    def checked(value: Any) -> Any:
        if torch.is_tensor(value):
            source.check_expansion(value.numel() * value.element_size(), source.size)
        return value

    if not isinstance(stored, dict):
        return Rows(as_matrix(checked(stored), source.name))
    values, arrays = {str(name): value for name, value in stored.items()}, {}
    for name, value in values.items():
        if torch.is_tensor(value):
            arrays[name] = Stored(tuple(value.shape), not value.is_floating_point())
        elif isinstance(value, list | tuple) and all(isinstance(v, str | int) for v in value):
            arrays[name] = Stored((len(value),))
    return _chosen(source, arrays, "tensor", lambda name: checked(values[name]))


def open_hdf5(path: Path) -> Any:
    return import_extra("h5py", "hdf5", f"Reading {path.name}").File(path, "r")


def _check_filters(source: Source, data: Any) -> None:
    """Blosc, Zstandard and others are plugins, which importing hdf5plugin brings."""
    from h5py import h5z

    settings = data.id.get_create_plist()
    for number, *_, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5z.filter_avail(number):
            with contextlib.suppress(ImportError):
                importlib.import_module("hdf5plugin")
        if not h5z.filter_avail(number):
            raise source.error(
                f"it is compressed with the HDF5 plugin {name.decode(errors='replace')[:40]!r} ({number}). "
                "Run `pip install hdf5plugin`, or save it with gzip."
            )


def read_hdf5(source: Source) -> Rows:
    with open_hdf5(source.path) as file:
        arrays: dict[str, Stored] = {}

        def note(name: str, item: Any) -> None:
            if getattr(item, "shape", None):
                arrays[name] = Stored(item.shape + item.dtype.shape, item.dtype.base.kind in "iub")

        def load(name: str) -> np.ndarray:
            data = file[name]
            if data.external or data.is_virtual:
                raise source.error(
                    "its data set lives in other files. Copy the rows into this one."
                )
            _check_filters(source, data)
            source.check_expansion(data.size * data.dtype.itemsize, source.size)
            count = min(len(data), source.options.rows or len(data))
            if len(shape := data.shape + data.dtype.shape) == 1 or data.dtype.kind in "OS":
                return data[:count]
            source.check_dim(dim := shape[-1])
            starts = range(0, count, step := BLOCK_VALUES // dim)
            return collect(data[i : min(i + step, count)].reshape(-1, dim) for i in starts)

        file.visititems(note)  # it follows no links, so nothing outside this file is opened
        published = all(name in arrays and arrays[name].is_matrix for name in ("train", "test"))
        return _chosen(source, arrays, "data set", load, "train" if published else None)
