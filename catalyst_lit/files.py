"""Writing files so that a crash leaves the old one or the new one, whole."""

from __future__ import annotations

import contextlib
import errno
import json
import os
import secrets
import stat
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, BinaryIO

from catalyst_lit.errors import CatalystError, check_type

try:
    import fcntl
except ImportError:  # on Windows
    fcntl = None  # type: ignore[assignment]

PathLike = str | os.PathLike[str]
USUAL_OPEN_FILES = 1024
FIXES = {
    "Free some space": (errno.ENOSPC, errno.EDQUOT, errno.EFBIG),
    "Check its permissions, close any program that has it open,": (errno.EACCES, errno.EPERM),
    "It is in use, or is itself a mount. Close what has it open, mount its folder,": (
        errno.EBUSY,
        errno.ETXTBSY,
    ),
    "Its file system cannot lock or replace files. Mount it with locks": (
        errno.ENOLCK,
        errno.EOPNOTSUPP,
        errno.ENOSYS,
    ),
    "Mount it for writing": (errno.EROFS,),
}

_joined: ContextVar[Path | None] = ContextVar("joined", default=None)


def expanded(path: PathLike) -> Path:
    """Return the path with ~ as the home folder, as in a shell."""
    check_type("A path", path, str | bytes | os.PathLike, "Give the name of a file or a folder.")
    return Path(os.path.expanduser(os.fsdecode(path)))


def existing(path: PathLike) -> Path:
    """Expand a path for reading. It also finds what earlier releases saved in a folder named ~."""
    home = expanded(path)
    return Path(os.fsdecode(path)) if not os.path.exists(home) and os.path.exists(path) else home


@contextlib.contextmanager
def as_private_as(path: Path) -> Iterator[None]:
    """New files that the block writes get the permissions of that file, if it exists."""
    token = _joined.set(path if path.exists() else _joined.get())
    try:
        yield
    finally:
        _joined.reset(token)


def copy_access(source: Path, target: Path) -> None:
    """Give `target` the owner, group and mode of the file `source`, or less where that is not allowed."""
    with contextlib.suppress(OSError):  # some file systems have no modes, as CIFS
        facts = source.stat()
        mode = stat.S_IMODE(facts.st_mode)
        for owner in (facts.st_uid, -1) if hasattr(os, "chown") else ():
            with contextlib.suppress(OSError):
                os.chown(target, owner, facts.st_gid)
                break
        if target.stat().st_gid != facts.st_gid:  # its group gets only what everyone had
            mode &= ~0o070 | (mode & 0o007) << 3
        target.chmod(mode | (mode & 0o444) >> 2 if target.is_dir() else mode)


@contextlib.contextmanager
def atomic_write(path: PathLike) -> Iterator[BinaryIO]:
    """Open a binary file that takes the name `path` only once the block has ended without an error.

    It is at no time more readable than the file that it replaces.
    """
    target = Path(os.path.realpath(expanded(path)))  # a link keeps pointing at the file
    temporary = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        if target.exists() and not target.is_file() and not target.is_dir():
            with target.open("wb") as file:  # a device or a pipe must not be replaced
                yield file
            return
        target.parent.mkdir(parents=True, exist_ok=True)
        like = target if target.is_file() else _joined.get()
        mode = 0o600 if like else 0o666
        with open(temporary, "x+b", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            try:
                os.fsync(file.fileno())
            except OSError as error:
                if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP, errno.ENOSYS):
                    raise
        if like:
            copy_access(like, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_error(path: PathLike, error: OSError) -> CatalystError:
    fix = next((fix for fix, numbers in FIXES.items() if error.errno in numbers), "Check the path")
    return CatalystError(
        f"Cannot write {os.fspath(path)}: {error.strerror or error}. {fix} or choose another place."
    )


def check_writable(path: PathLike) -> None:
    """Refuse, before any long work, a place where a file cannot be written."""
    target = expanded(path).absolute()
    folder = next(parent for parent in target.parents if parent.exists())
    if target.is_dir():
        raise CatalystError(f"Cannot write {os.fspath(path)}: it is a folder. Give a file name.")
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise CatalystError(
            f"Cannot write {os.fspath(path)}: {folder} is not a writable folder. "
            "Choose another place."
        )


def write_text(path: PathLike, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())


def write_json(path: PathLike, value: Any) -> None:
    write_text(path, json.dumps(value, indent=2, allow_nan=False) + "\n")


def check_version(name: PathLike, found: int, known: int) -> None:
    if found > known:
        raise CatalystError(
            f"{name} has format version {found}, and this catalyst-lit reads up to {known}. "
            "Upgrade catalyst-lit."
        )


def damaged(name: PathLike, detail: object) -> CatalystError:
    return CatalystError(
        f"{name} is cut off or damaged ({str(detail)[:120]}). Restore it from a copy, or make it again."
    )


@contextlib.contextmanager
def versioned_json(path: Path, known: int) -> Iterator[Any]:
    """Read a JSON file of a format version up to `known`. A key that the block misses means damage."""
    try:
        value = json.loads(path.read_bytes())
        check_version(path, value["format_version"], known)
        yield value
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise damaged(path, error) from error


def _lock_of(path: PathLike) -> Any:
    from filelock import FileLock

    target = Path(os.path.realpath(expanded(path)))
    # The file stays, and holds nothing. Whoever may write beside it must be able to open it.
    return FileLock(target.with_name(f".{target.name}.lock"), mode=0o666)


def is_locked(path: PathLike) -> bool:
    try:
        with _lock_of(path).acquire(timeout=0):
            return False
    except TimeoutError:
        return True


@contextlib.contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Hold the lock that belongs to `path`. The system frees it when the process dies."""
    lock = _lock_of(path)
    try:
        lock.acquire()
    except PermissionError as error:
        if not os.path.exists(lock.lock_file):
            raise write_error(path, error) from error
        raise CatalystError(
            f"Cannot open {lock.lock_file}, which another user has made. If none of their commands "
            "is running, delete it."
        ) from error
    except OSError as error:
        raise write_error(path, error) from error
    try:
        yield
    finally:
        lock.release()


class FolderLock:
    """A lock that threads and processes take on one folder. It leaves no file there.

    It does nothing where a folder cannot be locked, as on Windows. It must not be nested.
    """

    __slots__ = ("_descriptor", "_folder", "_shared")

    def __init__(self, folder: PathLike, shared: bool = False) -> None:
        self._folder, self._descriptor, self._shared = folder, -1, shared

    def __enter__(self) -> None:
        try:
            if fcntl:
                self._descriptor = os.open(self._folder, os.O_RDONLY)
                fcntl.flock(self._descriptor, fcntl.LOCK_SH if self._shared else fcntl.LOCK_EX)
        except BaseException as error:
            if self._descriptor >= 0:
                os.close(self._descriptor)
            self._descriptor = -1
            if not isinstance(error, OSError):
                raise

    def __exit__(self, *_: object) -> None:
        if self._descriptor >= 0:
            fcntl.flock(self._descriptor, fcntl.LOCK_UN)  # a forked child may share the descriptor
            os.close(self._descriptor)


def allow_open_files(count: int) -> None:
    """Make room for so many more, as far as the system lets a process raise its own limit."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        os.close(in_use := os.open(os.devnull, os.O_RDONLY))  # it gets the lowest free number
        if 0 < soft < (wanted := in_use + count + USUAL_OPEN_FILES):
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (min(wanted, hard) if hard > 0 else wanted, hard)
            )


def cache_folder(chosen: PathLike | None = None) -> Path:
    """Return the folder where downloads, ground truth and neighbour lists are kept."""
    from platformdirs import user_cache_dir

    return expanded(chosen or os.environ.get("CATALYST_CACHE") or user_cache_dir("catalyst-lit"))
