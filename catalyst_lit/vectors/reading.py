"""read_vectors: from a file, a folder or a glob of shards to one array."""

from __future__ import annotations

import contextlib
import dataclasses
import glob
import gzip
import os
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError, one_of
from catalyst_lit.files import PathLike
from catalyst_lit.vectors.arrays import as_matrix, collect, no_scratch_space, raw_blocks
from catalyst_lit.vectors.formats import containers, lines, raw, table, words
from catalyst_lit.vectors.formats.common import ReadOptions, Rows, Source, option

READERS: dict[str, Callable[[Source], Rows]] = {
    "npy": containers.read_npy,
    "npz": containers.read_npz,
    **dict.fromkeys(raw.VECS, raw.read_vecs),
    **dict.fromkeys(raw.BINS, raw.read_bin),
    **dict.fromkeys(["hdf5", "h5"], containers.read_hdf5),
    **dict.fromkeys(["parquet", "pq"], containers.read_parquet),
    "safetensors": containers.read_safetensors,
    **dict.fromkeys(["pt", "pth"], containers.read_torch),
    **dict.fromkeys(["jsonl", "ndjson", "json"], lines.read_json_lines),
    **dict.fromkeys(["vec", "w2v", "glove", "txt"], words.read_words),
    **dict.fromkeys(["csv", "tsv"], table.read_table),
}
SIGNATURES = {
    b"\x93NUMPY": ("npy",),
    b"PK\x03\x04": ("npz", "pt", "pth"),
    b"\x89HDF\r\n": ("hdf5", "h5"),
    b"PAR1": ("parquet", "pq"),
}
WEB_PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype html|html[ >]|\?xml|head>|body>|!--)", re.I)


def read_vectors(path: PathLike, **options: Any) -> np.ndarray:
    """The (n, d) vectors of a file, a folder or a glob, in their stored type (text: float32).

    The array is memory-mapped where the format allows, and through a temporary file where it is
    large. `file::key` picks an array or column. docs/files.md lists the formats and `options`.
    """
    return _read(path, options).vectors


def read_vectors_and_ids(path: PathLike, **options: Any) -> Rows:
    """As read_vectors, with the ids or words of the rows if the file has them."""
    rows = _read(path, options)
    _check_ids(path, rows.ids or [])
    return rows


def read_ids(path: PathLike, encoding: str | None = None) -> list[str]:
    """The lines of a text file that are not empty."""
    source = Source(Path(path), os.fspath(path), "txt", ReadOptions(encoding=encoding))
    try:
        ids = [line.strip() for line in lines.read_lines(source) if line.strip()]
    except (OSError, UnicodeError) as error:
        raise source.error(
            f"it cannot be read ({error}). Give a text file with one id a line."
        ) from error
    _check_ids(path, ids)
    return ids


def _check_ids(path: PathLike, ids: list[Any]) -> None:
    for row_id in ids:
        if isinstance(row_id, str) and re.search("[\ud800-\udfff]", row_id):
            raise CatalystError(
                f"{path}: the id {row_id!a} is not UTF-8. "
                f"Set {option('encoding')}, for example to cp1252."
            )


def _natural(path: Path) -> list[int | str]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(path)))]


def _format_of(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix[1:]


def find_shards(location: PathLike) -> list[Path]:
    """The files that a path names, with shard-2 before shard-10."""
    path = Path(location).expanduser()
    if os.path.isfile(path):
        return [path]
    if os.path.isdir(path):
        found = [
            p
            for p in path.iterdir()
            if _format_of(p) in READERS and not re.match(r"[._]|readme|licen[sc]e", p.name, re.I)
        ]
        if len(formats := sorted({_format_of(p) for p in found})) > 1:
            raise CatalystError(
                f"{location} holds {' and '.join(formats)} files. "
                f"Choose with a pattern, such as '{path / '*'}.{formats[0]}'."
            )
    else:
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]
    if not (found := [p for p in found if p.is_file()]):
        problem = "holds no vector files" if os.path.exists(path) else "does not exist"
        raise CatalystError(
            f"{location} {problem}. Check the path; the current folder is {Path.cwd()}."
        )
    return sorted(found, key=_natural)


def _read(location: PathLike, settings: dict[str, Any]) -> Rows:
    if not isinstance(location, str | os.PathLike):
        raise CatalystError(f"{location!r:.60} is not a path. Give the name of a file or folder.")
    for name in settings:
        one_of("option", name, [field.name for field in dataclasses.fields(ReadOptions)])
    if "::" in (location := os.fspath(location)) and not os.path.exists(location):
        location, key = location.rsplit("::", 1)
        settings = {**settings, "key": key}
    options, paths = ReadOptions(**settings), find_shards(location)
    rows = _read_file(paths[0], options) if len(paths) == 1 else _join(paths, options)
    if not len(rows.vectors):
        raise CatalystError(f"{location}: it is empty. Give a file with at least one vector.")
    return Rows(rows.vectors[: options.rows], rows.ids and rows.ids[: options.rows])


def _join(paths: list[Path], options: ReadOptions) -> Rows:
    ids: list[Any] = []

    def parts() -> Iterator[np.ndarray]:
        dtype, width, count = None, None, 0
        for path in paths:
            vectors, own_ids = _read_file(path, options)
            if not len(vectors):
                continue
            vectors = as_matrix(vectors, str(path), width)
            dtype, width = dtype or vectors.dtype, vectors.shape[1]
            count += len(vectors)
            ids.extend(own_ids or [])
            if not np.can_cast(vectors.dtype, dtype) and dtype != np.float32:
                raise CatalystError(
                    f"{path} holds {vectors.dtype}, earlier shards {dtype}. Use one type."
                )
            if len(ids) not in (0, count):
                raise CatalystError(
                    f"Only some shards up to {path} have ids. Set {option('id_column')} to none."
                )
            yield from (block.astype(dtype) for block in raw_blocks(vectors))

    return Rows(collect(parts()), ids or None)


def _read_file(path: Path, options: ReadOptions) -> Rows:
    kind = options.format or _format_of(path)
    source = Source(path, str(path), str(kind).lower().lstrip("."), options)
    try:
        with contextlib.ExitStack() as stack:
            head = _checked_head(source)
            bare = source.format in raw.VECS | raw.BINS  # their first bytes can be anything
            if head.startswith(b"\x1f\x8b\x08") and not (bare and raw.matching_formats(source)):
                folder = stack.enter_context(
                    tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
                )
                source = _gunzip(source, Path(folder, path.stem))
                head = _checked_head(source)
            _check_format(source, head)
            with warnings.catch_warnings(action="ignore"):  # NumPy's, about old .npy headers
                rows = READERS[source.format](source)
    except CatalystError:
        raise
    except PermissionError as error:
        raise source.error("permission to read it is denied. Change its permissions.") from error
    except Exception as error:  # each library has its own exceptions for a broken file
        with contextlib.suppress(OSError):
            raw.refuse_if_misnamed(source)
        detail = str(error).strip().partition("\n")[0][:120] or type(error).__name__
        raise source.error(
            f"it is cut off, damaged or not .{source.format} ({detail}). Download or write it again."
        ) from error
    return Rows(as_matrix(rows.vectors, source.name), rows.ids)


def _checked_head(source: Source) -> bytes:
    with source.path.open("rb") as file:
        head = file.read(256)
    if not head:
        raise source.error("the file is empty. Download or write it again.")
    if head.startswith(b"version https://git-lfs"):
        raise source.error("it is a Git LFS pointer, not the data. Run `git lfs pull`.")
    if WEB_PAGE.match(head):
        raise source.error(
            "it is an HTML or XML page, probably a server's error. Download it again."
        )
    return head


def _check_format(source: Source, head: bytes) -> None:
    for signature, formats in SIGNATURES.items():
        if head.startswith(signature) and source.format not in formats:
            raise source.error(
                f"it is {'a zip archive or ' if b'PK' in signature else ''}a .{formats[0]} file. "
                f"Rename it, or set {option('format')} to {formats[0]}."
            )
    if source.format not in READERS:
        raise source.error(
            f"the format {source.format!r} is unknown. Rename it, or set {option('format')}, "
            f"to one of: {', '.join(READERS)}."
        )


def _gunzip(source: Source, target: Path) -> Source:
    with (
        source.path.open("rb") as packed,
        gzip.open(packed) as stream,
        target.open("wb", 0) as file,
    ):
        try:
            while chunk := stream.read(1 << 22):
                source.check_expansion(stream.tell(), packed.tell())
                try:
                    while chunk:
                        chunk = chunk[file.write(chunk) :]
                except OSError as error:
                    raise no_scratch_space(error) from error
        except EOFError:
            raise source.cut_off("the gzip stream ends early") from None
    return dataclasses.replace(source, path=target)
