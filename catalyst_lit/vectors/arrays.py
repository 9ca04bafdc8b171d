"""Checking arrays of vectors, and walking through ones that are larger than memory."""

from __future__ import annotations

import hashlib
import math
import mmap
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Set, ValuesView
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.forking import leave_parents_threads

MAX_INPUT_DIM = 65_536
MAX_MAGNITUDE = 1e15  # squared distances must fit float32
BLOCK_VALUES = 1 << 22
ONE_LENGTH = 0.02  # rows whose lengths deviate by less than this share count as of one length
COUNTING_ROWS = 16  # whole numbers that rise for so long do not do so by chance
MEMORY_BYTES = 1 << 27  # `collect` moves anything larger to a temporary file
POOL = " If these are vectors of tokens, pool each text's first, for example by their mean, or use a MultiVectorIndex."


def _from_tensor(values: Any) -> Any:
    if not hasattr(values, "detach"):
        return values
    leave_parents_threads()
    values = values.detach().cpu()
    return (values.float() if values.is_floating_point() else values).numpy()  # it has no bfloat16


def _listed(values: Iterable[Any], name: str) -> list[Any]:
    if not (rows := list(values)):
        raise CatalystError(
            f"{name} is an iterator that is empty or used up: give a list or an array."
        )
    return rows


def _refuse_other_things(values: Any, name: str) -> None:
    """Refuse values that NumPy would take for numbers which they are not, or would refuse without a fix."""
    first = values[0] if isinstance(values, list | tuple) and values else values
    if hasattr(values, "toarray") or "sparse" in str(getattr(values, "layout", "")):
        raise CatalystError(
            f"{name} is a sparse matrix: give a dense one, from toarray() or to_dense(). "
            "If it is very wide, reduce it first, for example with a truncated SVD."
        )
    if isinstance(first, bytes | bytearray | memoryview) and memoryview(first).format in "Bc":
        raise CatalystError(
            f"{name} holds bytes: give numbers, from np.frombuffer(blob, np.float32)."
        )
    if isinstance(values, str | os.PathLike):
        raise CatalystError(
            f"{name} is a text or a path: give numbers, as from read_vectors(path)."
        )
    if isinstance(values, Mapping | Set):
        raise CatalystError(
            f"{name} is a {type(values).__name__}: give a list or an array of rows."
        )
    if hasattr(values, "mask") and isinstance(values, np.ndarray) and np.ma.is_masked(values):
        raise CatalystError(f"{name} has masked values: give numbers for them, with filled().")
    for column in (
        getattr(values, "columns", ())
        if hasattr(values, "iloc") and len(values) >= COUNTING_ROWS
        else ()
    ):
        own = np.asarray(values[column][:COUNTING_ROWS])
        if own.ndim == 1 and own.dtype.kind in "iu" and (np.diff(own) == 1).all():
            raise CatalystError(
                f"The column {column!r} of {name} counts the rows: give the table without it, "
                "or its to_numpy() if that column is part of the vectors."
            )


def as_matrix(values: Any, name: str, dim: int | None = None) -> np.ndarray:
    """Return an array, tensor, list or single vector as a real (n, d) array, copied only if need be."""
    if type(values) is not np.ndarray:
        values = _listed(values, name) if isinstance(values, Iterator | ValuesView) else values
        _refuse_other_things(values, name)
    if isinstance(values, list | tuple) and values and hasattr(values[0], "detach"):
        values = [_from_tensor(row) for row in values]
    try:
        array = np.asarray(values := _from_tensor(values))
        if array.dtype == object and array.ndim:
            array = np.array(values := array.tolist())
    except (ValueError, TypeError) as error:
        matrices = isinstance(values, list | tuple) and getattr(values[0], "ndim", 0) > 1
        problem = "a matrix for each row" if matrices else "rows of different lengths"
        raise CatalystError(
            f"{name} has {problem}: give an (n, d) array.{POOL * matrices}"
        ) from error
    if array.ndim == 3 and array.shape[1] == 1:  # as a model gives them, one text at a time
        array = array[:, 0]
    if array.dtype.kind not in "fiub":
        raise CatalystError(f"{name} holds {array.dtype} values: give an array of real numbers.")
    if array.ndim == 1:
        array = array[None] if array.size else array.reshape(0, dim or 1)
    if array.ndim != 2 or not 0 < array.shape[1] <= MAX_INPUT_DIM:
        raise CatalystError(
            f"{name} has shape {array.shape}: give one vector a row, of dimension 1 to {MAX_INPUT_DIM}."
            + POOL * (array.ndim == 3)
        )
    if dim is not None and array.shape[1] != dim:
        raise CatalystError(
            f"{name} has dimension {array.shape[1]}, not {dim}: give vectors of the same dimension."
        )
    return array


def to_float32(rows: np.ndarray, name: str, first_row: int = 0) -> np.ndarray:
    """Convert rows to contiguous float32, and refuse values that no distance can be computed from."""
    with np.errstate(over="ignore", invalid="ignore"):
        floats = np.require(rows, np.float32, ["C", "A", "E"])
    if (
        (rows.dtype.kind in "iub" and rows.dtype.itemsize <= 4)
        or floats.size == 0
        or -MAX_MAGNITUDE <= floats.min() <= floats.max() <= MAX_MAGNITUDE
    ):
        return floats
    row, column = np.argwhere(~(np.abs(floats) <= MAX_MAGNITUDE))[0]
    value = rows[row, column]
    what = "NaN" if np.isnan(value) else "an infinite value" if np.isinf(value) else f"{value:g}"
    raise CatalystError(
        f"{name} holds {what} in row {first_row + row}, column {column} (counted from 0). "
        f"Remove or repair such rows: values must be finite and within ±{MAX_MAGNITUDE:g}."
    )


def as_floats(values: Any, name: str, dim: int | None = None) -> np.ndarray:
    return to_float32(as_matrix(values, name, dim), name)


def is_one_vector(values: Any) -> bool:
    """Tell whether `values` is a single vector, and not a matrix, even of one row."""
    if isinstance(values, list | tuple):
        return bool(values) and np.ndim(values[0]) == 0
    return (values.ndim if type(values) is np.ndarray else np.ndim(values)) == 1


def release_pages(array: np.ndarray) -> None:
    """Let go of the pages of a read-only memory map, so that streaming it stays small."""
    owner: Any = array
    while isinstance(owner, np.ndarray) and not isinstance(owner.base, mmap.mmap):
        owner = owner.base
    if getattr(owner, "mode", None) == "r" and hasattr(mmap, "MADV_DONTNEED"):
        owner.base.madvise(mmap.MADV_DONTNEED)


def raw_blocks(array: np.ndarray, rows: int | None = None) -> Iterator[np.ndarray]:
    """Consecutive slices of some megabytes each; one empty slice for an empty array."""
    rows = rows or max(1, BLOCK_VALUES // math.prod(array.shape[1:]))
    for start in range(0, max(1, len(array)), rows):
        yield array[start : start + rows]
        release_pages(array)


def blocks(
    array: np.ndarray, name: str = "vectors", rows: int | None = None
) -> Iterator[np.ndarray]:
    """Consecutive blocks of rows, as checked float32."""
    done = 0
    for block in raw_blocks(array, rows):
        yield to_float32(block, name, done)
        done += len(block)


def check_finite(array: np.ndarray, name: str) -> None:
    for _ in blocks(array, name):
        pass


def map_blocks(function: Callable[[np.ndarray], np.ndarray], array: np.ndarray) -> np.ndarray:
    return collect(map(function, blocks(array)))


def collect(parts: Iterable[np.ndarray]) -> np.ndarray:
    """Join blocks of one dimension and type into one array: in memory if small, else memory-mapped."""
    source, held, size = iter(parts), [], 0
    for part in source:
        held.append(part)
        size += part.nbytes
        if size > MEMORY_BYTES:
            break
    else:
        return np.concatenate(held) if held else np.empty((0, 1), np.float32)
    dtype, dim = held[0].dtype, held[0].shape[1]
    with tempfile.TemporaryFile() as file:
        for group in (held, source):
            for part in group:
                try:
                    file.write(np.ascontiguousarray(part, dtype).tobytes())
                    file.flush()
                except OSError as error:
                    raise no_scratch_space(error) from error
            held.clear()
        return np.memmap(file, dtype, "r").reshape(-1, dim)


def no_scratch_space(error: OSError) -> CatalystError:
    return CatalystError(
        f"Cannot write a temporary file in {tempfile.gettempdir()}: {error.strerror}. "
        "Set TMPDIR to a folder with more room."
    )


def take(array: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Read array[sorted rows] in one pass."""
    rows = np.sort(rows)

    def parts() -> Iterator[np.ndarray]:
        start = 0
        for block in raw_blocks(array):
            low, high = np.searchsorted(rows, [start, start + len(block)])
            yield block[rows[low:high] - start]
            start += len(block)

    return collect(parts())


def drawn(available: int, count: int, seed: int = 0) -> np.ndarray:
    """Return the numbers of the rows that `sample` takes, in no order."""
    return np.random.default_rng(seed).choice(available, count, replace=False)


def sample(array: np.ndarray, count: int, seed: int = 0) -> np.ndarray:
    """Return at most `count` rows, drawn without repeats."""
    if len(array) <= count:
        return array
    return take(array, drawn(len(array), count, seed))


def unit_rows(rows: np.ndarray) -> np.ndarray:
    """Scale rows to length 1. A row of zeros stays as it is."""
    norms = np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=np.float64))[:, None]
    return rows / np.maximum(norms, 1e-37).astype(np.float32)


def as_written(values: Any) -> Any:
    """Convert NumPy's short floats to the float64 that has their shortest digits, so 0.7 stays 0.7."""
    narrow = values.dtype.kind == "f" and values.dtype.itemsize < 8
    return values.astype(str).astype(np.float64) if narrow else values


def common_length(rows: np.ndarray) -> float | None:
    """Return the length that the rows have, if they all have about the same."""
    lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=np.float64))
    return float(lengths.mean()) if lengths.std() < ONE_LENGTH * lengths.mean() else None


def among(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Tell, for each of the rows, whether one of the `others` has the same float32 values."""
    known = {row.tobytes() for block in blocks(others) for row in block}
    return np.array([row.tobytes() in known for block in blocks(rows) for row in block], bool)


def fingerprint(*arrays: np.ndarray) -> str:
    """Return a hash of the arrays' shapes, types and every value."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{array.shape}{array.dtype}".encode())
        for block in raw_blocks(array):
            digest.update(block.tobytes())
    return digest.hexdigest()[:32]
