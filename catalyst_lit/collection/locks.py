"""Locks that tell other processes that a SQLite file is in use, and that no other code can drop.

SQLite's own locks belong to the process. It loses them when it closes any descriptor of the file, as
a copy of the folder does, and a forked child never had them. Another process then takes itself for
the last one and deletes the write-ahead log. So a lock that belongs to the open file (an OFD lock)
is held on the same bytes. Windows has no such trouble.
"""

from __future__ import annotations

import contextlib
import os
import struct
import sys
from pathlib import Path

from catalyst_lit.files import FolderLock, fcntl

AVAILABLE = hasattr(fcntl, "F_OFD_SETLKW")
# The first byte and the length of what each connection locks, by the suffix of the file's name.
IN_USE = {"": (0x40000002, 510), "-shm": (128, 1)}


def _command(descriptor: int, suffix: str, command: int, kind: int) -> int:
    """Call fcntl with a `struct flock`, and return the kind of lock in its answer."""
    start, length = IN_USE[suffix]
    if sys.platform == "darwin":
        answer = fcntl.fcntl(descriptor, command, struct.pack("qqihh", start, length, 0, kind, 0))
        return struct.unpack("qqihh", answer)[3]
    answer = fcntl.fcntl(descriptor, command, struct.pack("hhqqi4x", kind, 0, start, length, 0))
    return struct.unpack("hhqqi4x", answer)[0]


def hold(path: Path, suffix: str) -> list[int]:
    """Return a descriptor that marks the file as in use until it is closed, or none if the system cannot."""
    descriptors = []
    try:
        if AVAILABLE:
            descriptors.append(os.open(f"{path}{suffix}", os.O_RDONLY))
            _command(descriptors[0], suffix, fcntl.F_OFD_SETLKW, fcntl.F_RDLCK)
    except OSError:
        release(descriptors)
    return descriptors


def release(descriptors: list[int]) -> None:
    while descriptors:
        os.close(descriptors.pop())


def _is_in_use(path: Path, suffix: str) -> bool:
    with open(f"{path}{suffix}", "rb", buffering=0) as file:
        return _command(file.fileno(), suffix, fcntl.F_OFD_GETLK, fcntl.F_WRLCK) != fcntl.F_UNLCK


def drop_foreign_log(path: Path) -> bool:
    """Delete the log of a file that another has replaced, or SQLite would apply it to the new one.

    Such a log is in use although the file beside it is not. Returns whether a log is then in use.
    """

    def is_foreign() -> bool:  # a connection may have opened or closed between two looks
        return _is_in_use(path, "-shm") and not _is_in_use(path, "") and _is_in_use(path, "-shm")

    with contextlib.suppress(OSError):
        if AVAILABLE and is_foreign():
            with FolderLock(path.parent):
                for suffix in ("-wal", "-shm") if is_foreign() else ():
                    os.unlink(f"{path}{suffix}")
        return AVAILABLE and _is_in_use(path, "-shm")
    return False
