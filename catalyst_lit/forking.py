"""What a forked child needs. It has none of its parent's other threads, but all that they held."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

# Each brings OpenMP, whose pool would wait for ever for the parent's threads. With one, it has no pool.
THREAD_SETTERS = {"faiss": "omp_set_num_threads", "torch": "set_num_threads"}
FORKED_WITHOUT_EXEC = 0x40  # among the flags of a Linux process

if TYPE_CHECKING or sys.version_info >= (3, 12):
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """A cached property without the lock that all instances share in Python 3.11."""

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            return vars(instance).setdefault(self.attrname, self.func(instance))


_inherited: list[str] = []  # those of THREAD_SETTERS that came from the parent


def in_every_child(action: Callable[[], object]) -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=action)


def leave_parents_threads() -> None:
    """Call it before Faiss or torch computes. It does nothing unless they were loaded before a fork."""
    for library in _inherited:
        with contextlib.suppress(KeyError, AttributeError):  # it was still being imported
            getattr(sys.modules[library], THREAD_SETTERS[library])(1)


def _note_libraries() -> None:
    _inherited[:] = THREAD_SETTERS.keys() & sys.modules.keys()


def _was_forked() -> bool:
    with contextlib.suppress(OSError, ValueError, IndexError):
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
        return bool(int(flags) & FORKED_WITHOUT_EXEC)
    return False


in_every_child(_note_libraries)
if _was_forked():  # before this module was imported
    _note_libraries()
