"""The index file: a checksummed header, then checksummed sections (docs/formats.md)."""

from __future__ import annotations

import contextlib
import json
import os
import struct
import time
import weakref
import zlib
from collections.abc import Iterable
from typing import Any, BinaryIO

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.files import PathLike, atomic_write, check_version, damaged, existing
from catalyst_lit.quantizers.planes import aligned_zeros
from catalyst_lit.vectors.arrays import raw_blocks

MAGIC = b"\x89CATIDX\n"
FORMAT_VERSION = 8
PREFIX = struct.Struct("<8sIII")  # magic, version, header length, header CRC-32
MAX_HEADER = 1 << 20
ALIGNMENT = 64
CHECKING_SHARE, LONGEST_PAUSE = 0.02, 0.1  # of the time, and in seconds; see MappedFiles
FEW_FILES = 16  # to look at one takes about a microsecond
CLOCK_TICK = 50_000_000  # ns; a file that changes twice within it may keep its times


def _padding(length: int) -> int:
    return -length % ALIGNMENT


def _crc(data: np.ndarray) -> int:
    crc = 0
    for block in raw_blocks(data, 1 << 24):
        crc = zlib.crc32(block.data, crc)
    return crc


def write_index_file(
    path: PathLike,
    header: dict[str, Any],
    sections: dict[str, bytes | np.ndarray],
) -> None:
    raw = {
        name: np.frombuffer(data, np.uint8)
        if isinstance(data, bytes)
        else data.reshape(-1).view(np.uint8)
        for name, data in sections.items()
    }
    table = [{"name": name, "bytes": len(data), "crc32": _crc(data)} for name, data in raw.items()]
    text = json.dumps(
        header | {"format_version": FORMAT_VERSION, "sections": table}, separators=(",", ":")
    ).encode()
    text += b" " * _padding(PREFIX.size + len(text))
    with atomic_write(path) as file:
        file.write(PREFIX.pack(MAGIC, FORMAT_VERSION, len(text), zlib.crc32(text)) + text)
        for data in raw.values():
            file.write(data.data)
            file.write(bytes(_padding(len(data))))


class MappedFile:
    """A MappedFile notices that a file has been overwritten in place.

    To read its mapping could then kill the process.
    """

    def __init__(self, file: BinaryIO, name: PathLike) -> None:
        self._name, self._descriptor = os.fspath(name), os.dup(file.fileno())
        weakref.finalize(self, os.close, self._descriptor)
        facts = os.fstat(self._descriptor)
        self._size, self._written, self._changed = facts.st_size, facts.st_mtime_ns, -1
        self.data = np.asarray(np.memmap(file, np.uint8, "r"))
        self._start = self.data[: PREFIX.size].tobytes()  # it has the checksum of all checksums

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # a copy of an index is in memory

    def check(self) -> None:
        facts = os.fstat(self._descriptor)
        if facts.st_ctime_ns == self._changed and facts.st_mtime_ns == self._written:
            return
        same = facts.st_size == self._size and self.data[: PREFIX.size].tobytes() == self._start
        try:
            if same and facts.st_mtime_ns != self._written:  # it may only have been touched
                _sections_of(self.data, self._name, verify=True)
        except CatalystError:
            same = False
        if not same:
            raise CatalystError(
                f"{self._name} was overwritten while this index had it mapped. Load it again. To "
                "replace such a file, write another and rename it, or load with mmap=False."
            )
        self._written = facts.st_mtime_ns
        if not 0 <= time.time_ns() - facts.st_ctime_ns < CLOCK_TICK:
            self._changed = facts.st_ctime_ns


class MappedFiles:
    """A MappedFiles notices that a shard of a folder has been overwritten in place.

    It looks at a few files at every call. To look at many takes as long as a search, so it pauses.
    """

    def __init__(self, files: dict[Any, MappedFile]) -> None:
        self._files, self._next = files, 0.0

    @classmethod
    def of(cls, known: Iterable[tuple[MappedFile | MappedFiles, Any]]) -> MappedFiles:
        """Collect what watches each path so far."""
        return cls({p: own._files[p] if isinstance(own, MappedFiles) else own for own, p in known})

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def check(self) -> None:
        if (start := time.perf_counter()) >= self._next or len(self._files) <= FEW_FILES:
            for file in self._files.values():
                file.check()
            self._next = start + min((time.perf_counter() - start) / CHECKING_SHARE, LONGEST_PAUSE)


def signature_of(path: PathLike) -> bytes | None:
    """Return the start of an index's file, whose checksum covers all else. It is None if no index is there."""
    if os.path.isfile(path):
        with contextlib.suppress(OSError), open(path, "rb") as file:
            return start if (start := file.read(PREFIX.size)).startswith(MAGIC) else None
    return None


def open_index_file(
    path: PathLike, verify: bool, mmap: bool
) -> tuple[dict[str, Any], dict[str, np.ndarray], MappedFile | None]:
    """Return the header, each section as bytes, and the mapped file that those lie in, if any."""
    try:
        with existing(path).open("rb") as file:
            if file.read(len(MAGIC)) != MAGIC:
                raise CatalystError(
                    f"{path} is not a catalyst-lit index, or its start is damaged. "
                    "Give a file that Index.save or `catalyst-index build` wrote."
                )
            mapped = MappedFile(file, path) if mmap else None
            data = mapped.data if mapped else _read_whole(file)
    except OSError as error:
        raise CatalystError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    return *_sections_of(data, path, verify), mapped


def _read_whole(file: Any) -> np.ndarray:
    data = aligned_zeros(os.fstat(file.fileno()).st_size)
    file.seek(0)
    return data[: file.readinto(data)]


def _sections_of(
    data: np.ndarray, path: PathLike, verify: bool
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    try:
        _, version, length, crc = PREFIX.unpack(data[: PREFIX.size].tobytes())
        check_version(path, version, FORMAT_VERSION)
        at = PREFIX.size + length
        if version < 1 or length > MAX_HEADER or _crc(data[PREFIX.size : at]) != crc:
            raise ValueError("the header's checksum is wrong")
        header, sections = json.loads(data[PREFIX.size : at].tobytes()), {}
        if header.setdefault("format_version", version) != version:
            raise ValueError("its format version does not match its header")
        for entry in header["sections"]:
            end = at + entry["bytes"]
            section, at = data[at:end], end + _padding(end)
            if len(section) != entry["bytes"] or at > len(data):
                raise ValueError(f"it ends within its {entry['name']}")
            if data[end:at].any() or (verify and _crc(section) != entry["crc32"]):
                raise ValueError(f"the checksum of its {entry['name']} is wrong")
            sections[entry["name"]] = section
        if at != len(data):
            raise ValueError("it is longer than its header says")
        return header, sections
    except (ValueError, KeyError, TypeError, RecursionError, struct.error) as error:
        raise damaged(path, error) from error
