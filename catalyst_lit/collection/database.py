"""A collection's SQLite file: its transactions, its log and its errors."""

from __future__ import annotations

import contextlib
import os
import sqlite3
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from catalyst_lit import migrations
from catalyst_lit.collection import payloads, pool, tables
from catalyst_lit.collection.pool import Pool, Result, identity_of, patiently
from catalyst_lit.collection.tables import State
from catalyst_lit.errors import CatalystError
from catalyst_lit.files import FolderLock, check_version, damaged, write_error
from catalyst_lit.search.io.folder import COLLECTION_FILE
from catalyst_lit.spec import READ_ONLY_AT_VERSION_1, refusal

LOWEST_SQLITE = 3, 32, 0  # the first that takes the parameters of the largest filter
LONG_LOG = pool.LOG_LIMIT // 4  # from this size on, a write waits for readers and empties the log
READER_SECONDS = 5.0  # how long it waits for them
MOST_OPENINGS = 5
UNWRITABLE = "Check that its folder and files may be written, or give read_only=True to search"
FIXES = {
    "Free some space, and keep it on a local disk": ("FULL", "IOERR"),
    UNWRITABLE: ("CANTOPEN", "READONLY", "PERM"),
    "Keep a payload under a gigabyte": ("TOOBIG",),
}


class Database:
    """The file that the folder's path leads to at each call. Any number of threads may use it."""

    def __init__(self, folder: Path, read_only: bool = False) -> None:
        self.folder, self.path, self.closed = folder, folder / COLLECTION_FILE, False
        self._name, self.read_only = str(self.path), read_only
        self._pool: Pool | None = None
        self.known: State | None = None  # the last that was read or written

    def create(self, metric: str, recall: float) -> None:
        """Make the file, unless it has its tables. Of several processes, the first does."""
        if sqlite3.sqlite_version_info < LOWEST_SQLITE:
            raise CatalystError(
                f"A collection needs SQLite {'.'.join(map(str, LOWEST_SQLITE))} or later, and this "
                f"Python has {sqlite3.sqlite_version}. Use a Python that is built with a newer one."
            )
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise write_error(self.folder, error) from error
        if self.path.exists():
            with contextlib.suppress(_Blank):
                self.state()
                return
        with (
            _Use(self),
            FolderLock(self.folder),
            contextlib.closing(pool.connect(self.path, "rwc")) as sql,
        ):
            if patiently(tables.is_blank, sql):
                patiently(sql.execute, "PRAGMA journal_mode = WAL").fetchall()
                patiently(sql.execute, "BEGIN IMMEDIATE")
                if tables.is_blank(sql):
                    tables.create(sql, metric, recall)
                sql.execute("COMMIT")

    def transaction(self, *, write: bool = False) -> _Transaction:
        """Yield a connection and the State to a block that sees one state of the file.

        To `write`, it waits for other writers, and ends on the disk.
        """
        return _Transaction(self, write)

    def in_one_statement(self, read: Callable[..., Result], *arguments: Any) -> Result:
        """Call a `read(sql, ...)` that needs no transaction around it."""
        with _Use(self) as use:
            return patiently(read, use.borrow(), *arguments)

    def state(self) -> State:
        return self.in_one_statement(tables.read_state)

    def verify(self) -> None:
        with self.transaction() as (sql, _):
            (verdict,) = sql.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise damaged(self.path, " ".join(verdict.split()))

    def wipe(self, *, rewrite: bool, merge: bool = False) -> None:
        """Empty the log, which has earlier versions of pages. `rewrite` also writes the file anew.

        That gives back the space of the rows that are gone. It also ends the stray copies of
        their cells that SQLite leaves when it rearranges a page, even with `secure_delete`.
        The keyword index keeps the words of earlier texts until a `merge`, which a `rewrite` includes.
        """
        with _Use(self) as use:
            sql = use.borrow(write=True)
            state = patiently(tables.read_state, sql)
            if state.text_fields and (rewrite or merge):
                patiently(sql.execute, "INSERT INTO words (words) VALUES ('optimize')")
            if rewrite and state.wiped != (gone := state.last_label - state.rows + state.edits):
                patiently(sql.execute, "VACUUM")
                patiently(lambda: tables.change_state(sql, state, wiped=gone))
            _empty_log(sql)

    def close(self) -> None:
        self.closed = True
        pool.begin_use(use := object())
        try:
            self._pool = None
        finally:
            pool.end_use(use)

    def _current_pool(self) -> Pool:
        failures = 0
        while (own := self._pool) is None or identity_of(self._name) != own.identity:
            own = self._pool = None
            if (identity := identity_of(self._name)) is None:
                raise CatalystError(
                    f"{self.path} is gone: its folder was deleted or renamed. Put a collection "
                    "there, or open the one that you mean."
                )
            path = Path(os.path.realpath(self.path))
            frozen = self.read_only and pool.stamp_at_rest(path)
            try:
                own = Pool(path, identity, frozen) if frozen else Pool.of(path, identity)
            except sqlite3.OperationalError:
                if self.read_only and (failures := failures + 1) < MOST_OPENINGS:
                    continue  # the last writer may just have closed it, and taken its log away
                raise
            if sql := own.take():
                try:
                    self._bring_up_to_date(sql)
                finally:
                    own.give_back(sql)
                self._pool = own
        return own

    def _bring_up_to_date(self, sql: sqlite3.Connection) -> None:
        kind, version = patiently(tables.format_of, sql)
        if kind != tables.APPLICATION_ID:
            problem = _Blank if not kind and patiently(tables.is_blank, sql) else CatalystError
            if patiently(tables.format_of, sql)[0] != tables.APPLICATION_ID:
                raise problem(f"{self.path} is not a catalyst-lit collection. Check the path.")
            return  # another process has just made it
        check_version(self.path, version, tables.FORMAT_VERSION)
        if self.read_only and version == 1:
            raise refusal(READ_ONLY_AT_VERSION_1, f"Opening {self.folder}")
        if version < tables.FORMAT_VERSION and not self.read_only:
            with FolderLock(self.folder):
                patiently(sql.execute, "BEGIN IMMEDIATE")
                if tables.format_of(sql)[1] == version:  # unless another process was first
                    _migrate(sql, version)
                sql.execute("COMMIT")

    def _plain(self, error: sqlite3.Error) -> CatalystError:
        kind = getattr(error, "sqlite_errorname", "SQLITE_CORRUPT").split("_")[1]
        if kind in ("CORRUPT", "NOTADB") or tables.LACKING.match(str(error)):
            return damaged(self.path, error)
        other = f"Check that this Python's SQLite ({sqlite3.sqlite_version}) is a usual build, with JSON and FTS5"
        fix = next((fix for fix, kinds in FIXES.items() if kind in kinds), other)
        return CatalystError(f"Cannot use {self.path}: {error}. {fix}.")


class _Blank(CatalystError):
    """The file has no tables yet."""


def _empty_log(sql: sqlite3.Connection) -> bool:
    """Empty the write-ahead log, and return whether the readers let go of it in time."""
    end = time.monotonic() + READER_SECONDS
    while patiently(sql.execute, "PRAGMA wal_checkpoint(TRUNCATE)").fetchall()[0][0]:
        if time.monotonic() > end:
            return False
        time.sleep(0.001)
    return True


class _Use:
    """A block that uses SQLite, whose errors become ours. It may borrow one connection."""

    __slots__ = ("database", "lock", "pool", "sql")

    def __init__(self, database: Database) -> None:
        self.database = database
        self.pool: Any = None
        self.sql: Any = None
        self.lock: FolderLock | None = None

    def __enter__(self) -> Any:
        if self.database.closed:
            raise CatalystError(f"The collection {self.database.folder} is closed. Open it again.")
        pool.begin_use(self)
        return self

    def borrow(self, write: bool = False) -> sqlite3.Connection:
        """Lend a connection. Writers also lock the folder, since SQLite's own lock can be lost in mid-transaction.

        No checkpoint then runs beside a write either, which SQLite before 3.51.3 can get wrong.
        The readers of a frozen file share that lock, so that no new writer changes it under them.
        """
        if write and self.database.read_only:
            raise CatalystError(f"{self.database.folder} is read_only. Open it without, to write.")
        while self.sql is None:
            self._unlock()
            self.pool = None
            self.pool = self.database._current_pool()
            if (frozen := self.pool.frozen) or write:
                self.lock = FolderLock(self.database.folder, shared=not write)
                self.lock.__enter__()
                if identity_of(self.database._name) != self.pool.identity:
                    continue
            has_thawed = frozen and frozen != pool.stamp_at_rest(self.pool.path)
            if (sql := None if has_thawed else self.pool.take()) is None:
                self.database._pool = None
            self.sql = sql
        return self.sql

    def _unlock(self) -> None:
        if lock := self.lock:
            self.lock = None
            lock.__exit__()

    def __exit__(self, _: object, error: BaseException | None, *__: object) -> None:
        try:
            if self.sql is not None:
                self.pool.give_back(self.sql)
        finally:
            self._unlock()
            self.pool = self.sql = None  # a traceback must not keep the file open
            pool.end_use(self)
        if error is not None and isinstance(error, sqlite3.Error):
            raise self.database._plain(error) from error


class _Transaction(_Use):
    __slots__ = ("write",)

    def __init__(self, database: Database, write: bool) -> None:
        super().__init__(database)
        self.write = write

    def __enter__(self) -> tuple[sqlite3.Connection, State]:
        super().__enter__()
        try:
            return self.borrow(self.write), patiently(self._begun)
        except BaseException as error:
            super().__exit__(None, error)
            raise

    def _begun(self) -> State:
        if not self.sql.in_transaction:
            self.sql.execute("BEGIN IMMEDIATE" if self.write else "BEGIN")
        state = self.database.known = tables.latest_state(self.sql, self.database.known)
        return state

    def __exit__(self, _: object, error: BaseException | None, *__: object) -> None:
        try:
            if error is None:
                self.sql.execute("COMMIT")
                if self.write:
                    self._bound_log()
        except BaseException as late:
            error = late
            raise
        finally:
            super().__exit__(None, error)

    def _bound_log(self) -> None:
        """SQLite starts its log again only when nobody reads, which a busy server never allows."""
        with contextlib.suppress(OSError, sqlite3.Error):  # the write itself is on the disk
            size = os.stat(self.pool.log).st_size
            if size < self.pool.log_floor:
                self.pool.log_floor = 0
            if size > self.pool.log_floor + LONG_LOG:
                self.pool.log_floor = 0 if _empty_log(self.sql) else size


def _migrate(sql: sqlite3.Connection, version: int) -> None:
    def file_payload(label: int, text: str) -> None:
        fields = payloads.fields_of(payloads.from_json([text])[0])
        tables.insert(sql, (), [(label, *field) for field in fields])

    state = tables.read_state(sql)
    migrations.collection(sql, version, file_payload)
    tables.create_state(sql, state)
