"""A base set that is too large to hold. It is read in parts, from its address or from a local copy."""

from __future__ import annotations

import contextlib
import functools
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.runtime import LOCAL_RAY, environment
from catalyst_lit.vectors.arrays import as_matrix
from catalyst_lit.vectors.download import BIN_HEADER, DownloadError, RangeReader
from catalyst_lit.vectors.formats.raw import BINS
from catalyst_lit.vectors.reading import find_shards, read_vectors
from catalyst_lit.workers import Workers

PROXY_SETTINGS = "http_proxy", "no_proxy"


@functools.lru_cache(maxsize=1)
def _opened(path: str, rows: int | None, stamp: Any) -> np.ndarray:
    """Open a file once in each process, since some formats are read whole."""
    return read_vectors(path, rows=rows)


@functools.lru_cache(maxsize=1)
def _reader(url: str) -> RangeReader:
    return RangeReader(url)


@dataclass(frozen=True)
class LocalRows:
    source: str
    limit: int | None
    stamp: Any  # changes with the files
    bytes_per_row: int = 0  # to download

    @classmethod
    def first(cls, path: str, rows: int | None, dim: int) -> tuple[LocalRows, int]:
        """Return the first rows of a remote file, and how many there are."""
        facts = [file.stat() for file in find_shards(path.partition("::")[0])]
        own = cls(path, rows, tuple((each.st_size, each.st_mtime_ns) for each in facts))
        count = len(as_matrix(_opened(path, rows, own.stamp), path, dim))
        if count < (rows or 0):
            raise CatalystError(f"{path} has {count:,} rows, not {rows:,}. Lower dataset.n_base.")
        return own, count

    def read(self, start: int, stop: int) -> np.ndarray:
        return _opened(self.source, self.limit, self.stamp)[start:stop]


@dataclass(frozen=True)
class RemoteRows:
    source: str
    dim: int
    stamp: Any  # the rows that its header claims
    proxy: dict[str, str | None] = field(repr=False)  # the user's, which a local Ray's workers lack

    @classmethod
    def first(cls, url: str, rows: int | None, dim: int) -> tuple[RemoteRows, int]:
        """Return the first rows of a remote file, and how many there are."""
        with contextlib.closing(RangeReader(url, known=False)) as reader:
            count, stated = BIN_HEADER.unpack(reader.read(0, BIN_HEADER.size))
        if stated != dim or count < (rows or 1):
            raise DownloadError(
                f"{url} says it has {count:,} rows of dimension {stated}; {rows or 'all'} rows of dimension {dim} are "
                "needed. Check dataset.url and dataset.n_base."
            )
        proxy = {name: os.environ.get(name) for name in PROXY_SETTINGS}
        return cls(url, dim, count, proxy), rows or count

    @property
    def _type(self) -> np.dtype:
        return BINS[self.source.rpartition(".")[2]]

    @property
    def bytes_per_row(self) -> int:
        return self.dim * self._type.itemsize

    def read(self, start: int, stop: int) -> np.ndarray:
        guarded = os.environ.get("http_proxy") == LOCAL_RAY["http_proxy"]
        with environment(self.proxy if guarded else {}):
            span = (BIN_HEADER.size + row * self.bytes_per_row for row in (start, stop))
            return np.frombuffer(_reader(self.source).read(*span), self._type).reshape(-1, self.dim)


@dataclass(frozen=True)
class Stream:
    rows: LocalRows | RemoteRows
    count: int
    rows_per_part: int
    workers: Workers = field(default_factory=Workers)
    fetch_truth: Callable[[], Path] | None = None  # the publisher's, if it fits these rows

    @property
    def parts(self) -> list[tuple[int, int]]:
        """Return each part's first row, and the row after its last."""
        starts = range(0, self.count, self.rows_per_part)
        return [(start, min(start + self.rows_per_part, self.count)) for start in starts]

    @property
    def identity(self) -> tuple[Any, ...]:
        return self.rows.source, self.rows.stamp
