"""A collection's SQLite file: its connections, its transactions and its errors."""

from __future__ import annotations

import contextlib
import os
import sqlite3
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

from catalyst_lit.collection import tables
from catalyst_lit.collection.tables import State
from catalyst_lit.errors import CatalystError
from catalyst_lit.files import check_version, damaged, write_error
from catalyst_lit.search.folder import COLLECTION_FILE

BUSY_SECONDS = 1.0  # that SQLite waits for a lock. We then ask again, so Ctrl-C is heard meanwhile
SETTINGS = f"""
PRAGMA synchronous = FULL;
PRAGMA trusted_schema = OFF;
PRAGMA mmap_size = {1 << 40};
PRAGMA journal_size_limit = {1 << 26};
"""
PAGES_AT_ONCE = 2000  # that one transaction gives back to the file system

Result = TypeVar("Result")

_databases: weakref.WeakSet[Database] = weakref.WeakSet()
_gate = threading.Lock()  # a fork holds it, so that no transaction begins
_busy: set[int] = set()  # the `id` of each _Borrowed that is in use


def _patiently(action: Callable[..., Result], *arguments: Any) -> Result:
    while True:
        try:
            return action(*arguments)
        except sqlite3.OperationalError as error:
            if not error.sqlite_errorname.startswith("SQLITE_BUSY"):
                raise
            time.sleep(0.005)  # some of SQLite's steps fail without waiting


def _close_all(connections: list[sqlite3.Connection]) -> None:
    with contextlib.suppress(IndexError):
        while True:
            connections.pop().close()


class Database:
    """Any number of threads may use it: each transaction has a connection to itself."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.path, self.closed = folder, folder / COLLECTION_FILE, False
        self._idle: list[sqlite3.Connection] = []
        weakref.finalize(self, _close_all, self._idle).atexit = False
        with _gate:
            _databases.add(self)

    def create(self, metric: str, recall: float) -> None:
        """Make the file, unless it has its tables. Of several processes, the first does."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise write_error(self.folder, error) from error
        with _Borrowed(self, create=True) as sql:
            if not _patiently(lambda: tables.is_blank(sql)):
                return
            _patiently(lambda: sql.executescript(tables.BEFORE_CREATING))
            _patiently(lambda: sql.execute("BEGIN IMMEDIATE"))
            if tables.is_blank(sql):
                tables.create(sql, metric, recall)
            sql.execute("COMMIT")

    def check_format(self) -> None:
        with _Borrowed(self) as sql:
            kind, version = _patiently(lambda: tables.format_of(sql))
        if kind != tables.APPLICATION_ID:
            raise CatalystError(f"{self.path} is not a catalyst-lit collection. Check the path.")
        check_version(self.path, version, tables.FORMAT_VERSION)

    @contextlib.contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[tuple[sqlite3.Connection, State]]:
        """It sees one state of the file. To `write`, it waits for other writers, and ends on the disk."""

        def begun() -> State:
            if not sql.in_transaction:
                sql.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            return tables.read_state(sql)

        with _Borrowed(self) as sql:
            yield sql, _patiently(begun)
            sql.execute("COMMIT")

    def in_one_statement(self, read: Callable[..., Result], *arguments: Any) -> Result:
        """For a `read(sql, ...)` that needs no transaction around it."""
        with _Borrowed(self) as sql:
            return _patiently(read, sql, *arguments)

    def state(self) -> State:
        with self.transaction() as (_, state):
            return state

    def verify(self) -> None:
        with self.transaction() as (sql, _):
            (verdict,) = sql.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise damaged(self.path, " ".join(verdict.split()))

    def shrink(self) -> None:
        """Give back the pages of removed rows, a few at a time, so that writers get their turns."""
        with _Borrowed(self) as sql:
            (free,) = _patiently(lambda: sql.execute("PRAGMA freelist_count").fetchone())
            for _ in range(0, free, PAGES_AT_ONCE):
                _patiently(lambda: sql.executescript(f"PRAGMA incremental_vacuum({PAGES_AT_ONCE})"))
            sql.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()

    def close(self) -> None:
        self.closed = True
        _close_all(self._idle)

    def _connect(self, create: bool) -> sqlite3.Connection:
        address = f"{self.path.as_uri()}?mode={'rwc' if create else 'rw'}"
        sql = sqlite3.connect(
            address, BUSY_SECONDS, isolation_level=None, check_same_thread=False, uri=True
        )
        _patiently(lambda: sql.executescript(SETTINGS))
        return sql

    def _plain(self, error: sqlite3.Error) -> CatalystError:
        kind = getattr(error, "sqlite_errorname", "SQLITE_").split("_")[1]
        if kind in ("FULL", "IOERR"):
            fix = "Free some space, and keep it on a local disk"
        elif kind in ("CANTOPEN", "READONLY", "PERM"):
            fix = "Check the path, and that the folder and its files may be written, even to search"
        elif kind == "TOOBIG":
            fix = "Keep a payload under a gigabyte"
        else:
            return damaged(self.path, error)
        return CatalystError(f"Cannot use {self.path}: {error}. {fix}.")


class _Borrowed:
    """A connection for one block, in which SQLite's errors become ours."""

    __slots__ = ("create", "database", "sql")

    def __init__(self, database: Database, create: bool = False) -> None:
        self.database, self.create = database, create
        self.sql: sqlite3.Connection | None = None

    def __enter__(self) -> sqlite3.Connection:
        if self.database.closed:
            raise CatalystError(f"The collection {self.database.folder} is closed. Open it again.")
        try:
            with _gate:
                _busy.add(id(self))
            try:
                self.sql = self.database._idle.pop()
            except IndexError:
                self.sql = self.database._connect(self.create)
        except BaseException as error:
            self.__exit__(None, error)
            raise
        return self.sql

    def __exit__(self, _: object, error: BaseException | None, *__: object) -> None:
        try:
            if self.sql is not None and (self.sql.in_transaction or self.database.closed):
                self.sql.close()  # which undoes its transaction
            elif self.sql is not None:
                self.database._idle.append(self.sql)
        finally:
            _busy.discard(id(self))
        if error is not None and isinstance(error, sqlite3.Error):
            raise self.database._plain(error) from error


def _before_fork() -> None:
    """A child would believe that it holds the locks of an open connection, and could lose writes.

    So the fork waits for the transactions that are running, and then no connection is open.
    """
    _gate.acquire()
    while _busy:
        time.sleep(0.001)
    for database in _databases:
        _close_all(database._idle)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_gate.release, after_in_child=_gate.release
    )
