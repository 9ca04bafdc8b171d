"""The connections of one process to one SQLite file. All handles of a collection share them."""

from __future__ import annotations

import contextlib
import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

from catalyst_lit.collection import locks, payloads
from catalyst_lit.files import allow_open_files

BUSY_SECONDS = 0.05  # that SQLite waits for a lock. We then ask again, so Ctrl-C is heard meanwhile
LOG_LIMIT, RECOVERY_WAITS = 1 << 26, 200
# Windows cannot shorten a file that is mapped.
SETTINGS = f"""
PRAGMA synchronous = FULL;
PRAGMA fullfsync = ON;
PRAGMA secure_delete = ON;
PRAGMA trusted_schema = OFF;
PRAGMA mmap_size = {0 if os.name == "nt" else 1 << 40};
PRAGMA journal_size_limit = {LOG_LIMIT};
"""
DESCRIPTORS = 8  # that an open collection usually takes

Result = TypeVar("Result")
Identity = tuple[int, int]  # a file's device and inode

_pools: weakref.WeakValueDictionary[Identity, Pool] = weakref.WeakValueDictionary()
_gate = threading.Lock()  # a fork holds it, so that no use of SQLite begins
_busy: set[int] = set()  # the `id` of whatever uses SQLite now


def patiently(action: Callable[..., Result], *arguments: Any) -> Result:
    """Repeat the action for as long as the database is busy.

    A reader that may not write also waits, but not for ever, while a new writer builds the log's index.
    """
    waits = 0
    while True:
        try:
            return action(*arguments)
        except sqlite3.OperationalError as error:
            name, waits = error.sqlite_errorname, waits + 1
            is_new = name.removesuffix("_RECOVERY") == "SQLITE_READONLY" and waits < RECOVERY_WAITS
            if not (is_new or name.startswith("SQLITE_BUSY")):
                raise
            time.sleep(0.005)  # some of SQLite's steps fail without waiting


def connect(path: Path, mode: str = "rw") -> sqlite3.Connection:
    # The server of a UNC path must stay in the URI's path, since SQLite refuses an authority.
    name = quote(os.fsencode("/" + path.as_posix().removeprefix("/")))
    sql = sqlite3.connect(
        f"file://{name}?mode={mode}",
        BUSY_SECONDS,
        isolation_level=None,
        check_same_thread=False,
        uri=True,
    )
    try:
        patiently(sql.executescript, SETTINGS)
        sql.create_function("contains", 3, payloads.contains, deterministic=True)
    except BaseException:
        sql.close()
        raise
    return sql


def identity_of(path: Path | str) -> Identity | None:
    try:
        facts = os.stat(path)
    except OSError:
        return None
    return facts.st_dev, facts.st_ino


def stamp_at_rest(path: Path) -> tuple[int, int] | None:
    """Return the time and size of a file that has no log, and so no writer. Otherwise it is None."""
    with contextlib.suppress(OSError):
        has_log = os.access(log := f"{path}-wal", os.F_OK)
        if not (has_log and (os.access(f"{path}-shm", os.F_OK) or os.path.getsize(log))):
            return (facts := os.stat(path)).st_mtime_ns, facts.st_size
    return None


class Pool:
    """The connections to one file. It marks the file as in use until nothing refers to the pool.

    A `frozen` pool reads a file with that stamp as immutable, which needs no files beside it.
    """

    def __init__(self, path: Path, identity: Identity, frozen: object = None) -> None:
        self.path, self.identity, self.log = path, identity, f"{path}-wal"
        self.log_floor = 0  # the size that the log had when readers last kept it from being emptied
        self._idle, self._locks = list[sqlite3.Connection](), list[int]()
        self.frozen, self._keeps_idle, self._process = frozen, True, os.getpid()
        if frozen:
            weakref.finalize(self, _close_all, self._idle).atexit = False
            return
        weakref.finalize(self, _let_go, path, identity, self._idle, self._locks).atexit = False
        allow_open_files(DESCRIPTORS)
        had_users = locks.drop_foreign_log(path)
        self._locks += locks.hold(path, "")
        self._idle.append(sql := connect(path))  # so that it is closed, should this fail
        patiently(sql.execute, "PRAGMA user_version").fetchall()  # the first read makes the log
        # This lock vouches for the log's index, so it must be another's or one that we could renew.
        if had_users or os.access(f"{path}-shm", os.W_OK):
            self._locks += locks.hold(path, "-shm")
            # Without such locks, an idle connection could lose its log. A new one never does.
            self._keeps_idle = len(self._locks) == len(locks.IN_USE) or os.name == "nt"
        self.give_back(self._idle.pop())

    @classmethod
    def of(cls, path: Path, identity: Identity) -> Pool:
        """Return the pool for the file at that real path. One whose folder was renamed does not count."""
        if (pool := _pools.get(identity)) is None or pool.path != path:
            pool = _pools[identity] = cls(path, identity)
        return pool

    def take(self) -> sqlite3.Connection | None:
        """Return a connection, or None if another file has taken the path meanwhile."""
        if self._process != os.getpid():  # forked without Python's hooks, as uWSGI does
            self.close_idle()
            self._process = os.getpid()
        try:
            return self._idle.pop()
        except IndexError:
            sql = connect(self.path, "ro&immutable=1" if self.frozen else "rw")
        if identity_of(self.path) == self.identity:
            return sql
        sql.close()
        return None

    def give_back(self, sql: sqlite3.Connection) -> None:
        if self._keeps_idle and not sql.in_transaction:
            self._idle.append(sql)
        else:
            sql.close()  # which undoes its transaction

    def close_idle(self) -> None:
        _close_all(self._idle)


def _close_all(connections: list[sqlite3.Connection]) -> None:
    with contextlib.suppress(IndexError):
        while True:
            connections.pop().close()


def _let_go(
    path: Path, identity: Identity, idle: list[sqlite3.Connection], held: list[int]
) -> None:
    """Close a pool's connections. The last one deletes the log, and only a new one surely has the locks for that."""
    _close_all(idle)
    is_there = identity_of(path) == identity
    with contextlib.suppress(OSError):
        if not is_there and held and os.path.samestat(os.fstat(held[-1]), os.stat(f"{path}-shm")):
            locks.drop_foreign_log(path)
    locks.release(held)
    if is_there:
        with contextlib.suppress(sqlite3.Error), contextlib.closing(connect(path)) as sql:
            sql.execute("PRAGMA user_version").fetchall()


def begin_use(user: object) -> None:
    """Make any fork wait, from now until `end_use`."""
    with _gate:
        _busy.add(id(user))


def end_use(user: object) -> None:
    _busy.discard(id(user))


def _before_fork() -> None:
    """Wait for the connections in use and close all, since none may cross a fork."""
    _gate.acquire()
    while _busy:
        time.sleep(0.001)
    for pool in list(_pools.values()):
        pool.close_idle()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_gate.release, after_in_child=_gate.release
    )
