"""The upkeep, in a process of its own.

There a fit takes neither the interpreter's lock nor the memory of the process that serves.
"""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path
from typing import IO

from catalyst_lit.collection import upkeep
from catalyst_lit.collection.database import Database
from catalyst_lit.errors import CatalystError, warn
from catalyst_lit.files import is_locked
from catalyst_lit.forking import in_every_child
from catalyst_lit.runtime import start_module

LOOK_SECONDS, FIRST_PAUSE = 0.2, 60.0  # between two looks at it; after a failure, and then doubled
ROUNDS = 3  # then it ends, so that `close` does not wait for ever beside other writers
NICENESS, MOST_JOBS = 5, 2  # the jobs of all collections of one process

_jobs: list[subprocess.Popen[bytes] | None] = []  # None holds the place of one that is starting
_jobs_lock = threading.Lock()


def _take_place() -> bool:
    """Return whether there was room for one more job. Its place must then be filled."""
    with _jobs_lock:
        _jobs[:] = [job for job in _jobs if job is None or job.poll() is None]
        if has_room := len(_jobs) < MOST_JOBS:
            _jobs.append(None)
        return has_room


def _fill_place(job: subprocess.Popen[bytes] | None) -> None:
    with _jobs_lock:
        _jobs.remove(None)
        _jobs.extend([job] if job else [])


def _forget_jobs() -> None:
    global _jobs_lock
    _jobs_lock = threading.Lock()
    _jobs.clear()


in_every_child(_forget_jobs)  # after any other fork, `poll` finds that they are not its children


class Background:
    """The process that keeps a collection's codes current. There is at most one, however many have it open."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._owner, self._lock = folder, os.getpid(), threading.Lock()
        self._running: tuple[subprocess.Popen[bytes], IO[bytes]] | None = None
        self._next_look, self._failures = 0.0, 0

    def look(self, due: bool) -> None:
        """Report on a process that has ended, and start one if work is `due`. It never waits."""
        if not (due or self._running) or time.monotonic() < self._next_look:
            return
        self._after_fork()
        if not self._lock.acquire(blocking=False):
            return
        try:
            self._next_look = time.monotonic() + LOOK_SECONDS
            if self._running and self._running[0].poll() is not None:
                self._finish()
            elif due and not self._running and _take_place():
                self._start()
        finally:
            self._lock.release()

    def wait(self, due: bool = False) -> None:
        """Wait for the running process or, if work is `due` and none has failed, for a new one."""
        self._after_fork()
        with self._lock:
            if due and not (self._running or self._failures):
                while not _take_place():
                    time.sleep(LOOK_SECONDS)
                self._start()
            if self._running:
                try:
                    self._running[0].wait()
                except BaseException:  # such as Ctrl-C
                    self.stop()
                    raise
                self._finish()

    def stop(self) -> None:
        self._after_fork()
        running, self._running = self._running, None
        if running:
            running[0].kill()
            running[0].wait()
            running[1].close()

    def _after_fork(self) -> None:
        """Forget the parent's background process, which is not the child's to wait for."""
        if self._owner != os.getpid():
            self._owner, self._lock, self._running = os.getpid(), threading.Lock(), None

    def _start(self) -> None:
        """Call it once a place is taken."""
        process = None
        try:
            if not is_locked(self._folder / upkeep.LOCK):
                messages = tempfile.TemporaryFile()  # noqa: SIM115
                process = start_module(
                    __name__,
                    str(self._folder),
                    stdin=subprocess.DEVNULL,
                    stdout=messages,
                    stderr=messages,
                )
                self._running = process, messages
        except (OSError, CatalystError) as error:
            self._failed(str(error))
        finally:
            _fill_place(process)

    def _finish(self) -> None:
        running, self._running = self._running, None
        if not running:
            return
        with running[1] as messages:
            messages.seek(0)
            last = messages.read().decode(errors="replace").strip().rpartition("\n")[2]
        if code := running[0].returncode:
            self._failed(last or f"It ended with code {code}; check the free memory.")
        elif last:
            warn(last)

    def _failed(self, reason: str) -> None:
        self._next_look = time.monotonic() + FIRST_PAUSE * 2 ** min(self._failures, 6)
        self._failures += 1
        warn(
            f"The codes of {self._folder} could not be updated in the background. {reason} No row is "
            "lost, but searches slow down until that works. `optimize` does it in this process."
        )


def _main(folder: str) -> None:
    with contextlib.suppress(AttributeError, OSError):
        os.nice(NICENESS)
    warnings.formatwarning = lambda message, *_, **__: f"{message}\n"
    with contextlib.closing(Database(Path(folder))) as database:
        try:
            for _ in range(ROUNDS):
                if is_locked(database.folder / upkeep.LOCK) or not upkeep.keep_up(database):
                    break
        except CatalystError as error:
            sys.exit(str(error))


if __name__ == "__main__":
    _main(sys.argv[1])
