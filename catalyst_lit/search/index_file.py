"""The index file: a checksummed header, then checksummed sections (docs/formats.md)."""

from __future__ import annotations

import json
import struct
import zlib
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.files import PathLike, atomic_write, check_version, damaged, existing
from catalyst_lit.vectors.arrays import raw_blocks

MAGIC = b"\x89CATIDX\n"
FORMAT_VERSION, PLANES_VERSION = 1, 2  # with its codes in rows, and in byte planes
COMPACT_VERSION = 3  # either, and with labels of 4 bytes or cells that are the model's
EXTRAS_VERSION = 4  # any of those, with long rows or with the order of adding
LISTS_VERSION = 5  # with codes of two stages
PREFIX = struct.Struct("<8sIII")  # magic, version, header length, header CRC-32
MAX_HEADER = 1 << 20
ALIGNMENT = 64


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
    version: int = FORMAT_VERSION,
) -> None:
    raw = {
        name: np.frombuffer(data, np.uint8)
        if isinstance(data, bytes)
        else data.reshape(-1).view(np.uint8)
        for name, data in sections.items()
    }
    table = [{"name": name, "bytes": len(data), "crc32": _crc(data)} for name, data in raw.items()]
    text = json.dumps(header | {"sections": table}, separators=(",", ":")).encode()
    text += b" " * _padding(PREFIX.size + len(text))
    with atomic_write(path) as file:
        file.write(PREFIX.pack(MAGIC, version, len(text), zlib.crc32(text)) + text)
        for data in raw.values():
            file.write(data.data)
            file.write(bytes(_padding(len(data))))


def read_index_file(
    path: PathLike, verify: bool = True
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header, with `format_version`, and each section as memory-mapped bytes."""
    try:
        with existing(path).open("rb") as file:
            prefix = file.read(PREFIX.size)
            if not prefix.startswith(MAGIC):
                raise CatalystError(
                    f"{path} is not a catalyst-lit index, or its start is damaged. "
                    "Give a file that Index.save or `catalyst-index build` wrote."
                )
            data = np.asarray(np.memmap(file, np.uint8, "r"))
    except OSError as error:
        raise CatalystError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    try:
        _, version, length, crc = PREFIX.unpack(prefix)
        check_version(path, version, LISTS_VERSION)
        at = PREFIX.size + length
        if version < 1 or length > MAX_HEADER or _crc(data[PREFIX.size : at]) != crc:
            raise ValueError("the header's checksum is wrong")
        header, sections = json.loads(data[PREFIX.size : at].tobytes()), {}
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
        return header | {"format_version": version}, sections
    except (ValueError, KeyError, TypeError, RecursionError, struct.error) as error:
        raise damaged(path, error) from error
