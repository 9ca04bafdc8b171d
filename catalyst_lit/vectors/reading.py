"""read_vectors: from a file, a folder or a glob of shards to one array."""

from __future__ import annotations

import contextlib
import dataclasses
import gzip
import os
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.errors import CatalystError, one_of
from catalyst_lit.files import PathLike, expanded
from catalyst_lit.vectors.arrays import as_matrix, collect, no_scratch_space, raw_blocks
from catalyst_lit.vectors.formats import (
    arrow,
    containers,
    delimited,
    json_records,
    raw,
    text,
    words,
)
from catalyst_lit.vectors.formats.common import (
    Account,
    ReadOptions,
    Rows,
    Source,
    option,
    unused_option,
)
from catalyst_lit.vectors.formats.fields import counts_up
from catalyst_lit.vectors.formats.payloads import partition_values, unpack_export
from catalyst_lit.vectors.locating import files_at, format_of

READERS: dict[str, Callable[[Source], Rows]] = {
    "npy": containers.read_npy,
    "npz": containers.read_npz,
    **dict.fromkeys(raw.VECS, raw.read_vecs),
    **dict.fromkeys(raw.BINS, raw.read_bin),
    **dict.fromkeys(["hdf5", "h5"], containers.read_hdf5),
    **dict.fromkeys(["parquet", "pq"], arrow.read_parquet),
    **dict.fromkeys(["arrow", "arrows", "feather"], arrow.read_arrow),
    "safetensors": containers.read_safetensors,
    **dict.fromkeys(["pt", "pth"], containers.read_torch),
    **dict.fromkeys(["jsonl", "ndjson", "json"], json_records.read_json),
    **dict.fromkeys(["vec", "w2v", "glove", "txt"], words.read_words),
    "bin": words.read_binary_words,
    **dict.fromkeys(["csv", "tsv"], delimited.read_table),
}
SIGNATURES = {
    b"\x93NUMPY": ("npy",),
    b"PK\x03\x04": ("npz", "pt", "pth"),
    b"\x89HDF\r\n": ("hdf5", "h5"),
    b"PAR1": ("parquet", "pq"),
    b"ARROW1": ("arrow", "arrows", "feather"),
    arrow.FEATHER_1: ("feather", "arrow", "arrows"),
}
Settle = Callable[[list[list[dict[str, Any]]]], None]  # converts the payloads of each file in place
WEB_PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!doctype html|html[ >]|\?xml|head>|body>|!--)", re.I)


def read_vectors(path: PathLike, **options: Any) -> np.ndarray:
    """Read the (n, d) vectors of a file, a folder or a glob, in their stored type (text: float32).

    The array is memory-mapped where the format allows, and through a temporary file where it is
    large. `file::key` picks an array or column. docs/files.md lists the formats and `options`.
    """
    return Reader(options).read(path).vectors


def read_ids(path: PathLike, encoding: str | None = None) -> list[str]:
    """Read the lines of a text file that are not empty."""
    source = Source(expanded(path), os.fspath(path), "txt", ReadOptions(encoding=encoding))
    try:
        ids = [line.strip() for line in text.read_lines(source) if line.strip()]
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


def find_shards(location: PathLike) -> list[Path]:
    """Return the files that a path names, with shard-2 before shard-10."""
    return files_at(location, READERS)


class Reading(NamedTuple):
    vectors: np.ndarray
    ids: list[Any] | None
    account: Account

    def summary(self, name: PathLike, ids: str = "") -> str:
        """Say what was read, in one line. `ids` says where they came from, if not from this file."""
        (count, dim), read = self.vectors.shape, self.account.vectors
        ids = ids or (f"from {self.account.ids}" if self.ids else "the numbers of the rows")
        what = "documents" if self.account.documents else f"rows of dimension {dim}"
        return f"Read {name}: {count:,} {what}{f', from {read}' if read else ''}. Ids: {ids}."


class Reader:
    """A Reader reads files with one set of options. An option that a file has no use for is refused.

    With `several` files, it may be meant for another, and only `finish` refuses it.
    """

    def __init__(self, settings: dict[str, Any], several: bool = False) -> None:
        for name in settings:
            one_of("option", name, [field.name for field in dataclasses.fields(ReadOptions)])
        self.options, self.several = ReadOptions(**settings), several
        self._unused, self._names = self.options.demands(), list[str]()

    def read(
        self,
        location: PathLike,
        *,
        ids: bool = False,
        payloads: Settle | None = None,
        documents: bool = False,
    ) -> Reading:
        """Read a location. With `payloads`, the account has each row's other columns, with the types that it gives.

        With `documents`, it has the rows' lists of vectors.
        """
        if not isinstance(location, str | os.PathLike):
            raise CatalystError(
                f"{location!r:.60} is not a path. Give the name of a file or folder."
            )
        options, shared = self.options, self.options.demands() if self.several else set()
        if "::" in (location := os.fspath(location)) and not os.path.exists(location):
            location, key = location.rsplit("::", 1)
            options, shared = dataclasses.replace(options, key=key), shared - {"key"}
        sources = [
            Source(
                path,
                str(path),
                _format_for(path, options),
                options,
                ids,
                shared,
                Account(),
                bool(payloads),
                documents,
            )
            for path in find_shards(location)
        ]
        if documents and any(READERS.get(s.format) != arrow.read_parquet for s in sources):
            raise CatalystError(
                f"{location} is not Parquet. Give a Parquet file with a list of vectors in each row."
            )
        vectors, found = _read_file(sources[0]) if len(sources) == 1 else _join(sources)
        if not len(vectors):
            raise CatalystError(f"{location}: it is empty. Give a file with at least one vector.")
        account = next((s.account for s in sources if s.account.vectors), sources[0].account)
        if documents:
            columns = [own for source in sources if (own := source.account.documents)]
            account.documents = arrow.TokenLists(columns, len(vectors))
        if payloads:
            payloads([source.account.payloads for source in sources if not source.account.export])
            account.payloads = [own for s in sources for own in s.account.payloads][: options.rows]
        self._unused -= account.used or set()
        self._names.append(location)
        found = _plain_ids(location, found[: options.rows], account) if ids and found else None
        return Reading(vectors[: options.rows], found, account)

    def read_ids(self, path: PathLike) -> list[str]:
        self._unused.discard("encoding")
        return read_ids(path, self.options.encoding)

    def finish(self) -> None:
        if self._unused:
            raise unused_option(" and ".join(self._names), min(self._unused), self.options)


def _format_for(path: Path, options: ReadOptions) -> str:
    return str(options.format or format_of(path)).lower().lstrip(".")


def _plain_ids(name: str, ids: list[Any], account: Account) -> list[Any] | None:
    """Return the ids with bytes as text. Guessed ones must tell the rows apart, and say more than their numbers."""
    ids = [i.decode(errors="surrogateescape") if isinstance(i, bytes) else i for i in ids]
    if account.ids_guessed and (
        not all(isinstance(i, str | int) and i != "" for i in ids)
        or len(set(ids)) < len(ids)
        or counts_up(ids, (0,))
    ):
        return None
    _check_ids(name, ids)
    return ids


def _join(sources: list[Source]) -> Rows:
    ids: list[Any] = []

    def parts() -> Iterator[np.ndarray]:
        dtype, dim, first = None, None, None
        for source in sources:
            (vectors, own_ids), account = _read_file(source), source.account
            if not len(vectors):
                continue
            vectors = as_matrix(vectors, source.name, dim)
            dtype, dim, first = dtype or vectors.dtype, vectors.shape[1], first or source
            if not np.can_cast(vectors.dtype, dtype) and dtype != np.float32:
                raise CatalystError(
                    f"{source.name} holds {vectors.dtype}, earlier shards {dtype}. Use one type."
                )
            sure = [bool(a.ids) and not a.ids_guessed for a in (account, first.account)]
            if source.wants_ids and sure[0] != sure[1]:
                raise CatalystError(
                    f"Only some shards up to {source.name} have ids. "
                    f"Set {option('id_column')} to none."
                )
            if source.wants_ids and first.account.ids:
                ids.extend(own_ids or [None] * len(vectors))
            yield from (block.astype(dtype) for block in raw_blocks(vectors))

    return Rows(collect(parts()), ids if any(i is not None for i in ids) else None)


def _read_file(source: Source) -> Rows:
    path = source.path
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
    if source.account.used is None:  # a format with nothing to choose
        source.settle()
    if source.wants_payloads and not source.account.payloads:
        source.account.payloads = [{} for _ in range(len(rows.vectors))]
    if source.wants_payloads and source.account.export:
        unpack_export(source)
    elif source.wants_payloads and (partition := partition_values(path)):
        source.account.payloads = [partition | own for own in source.account.payloads]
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
