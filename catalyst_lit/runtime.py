"""The machine: how many threads to use, and what to record beside a measurement."""

from __future__ import annotations

import contextlib
import functools
import os
import platform
import subprocess
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from catalyst_lit.errors import CatalystError, whole_number
from catalyst_lit.forking import in_every_child

# Keeps a Ray that we start on this machine. Even with its usage reports off, it would ask the
# clouds' metadata addresses where it runs; a proxy without a host fails that before it connects.
LOCAL_RAY = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    "RAY_USAGE_STATS_ENABLED": "0",
    "http_proxy": "http://",
    "no_proxy": "127.0.0.1,localhost",
}

MOST_THREADS = 1024

_threads: int | None = None


def get_threads() -> int:
    """Return the native kernels' threads: as set, else OMP_NUM_THREADS, else the cores that it may use."""
    if _threads is not None:
        return _threads
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return int(asked) if asked.isdecimal() and 0 < int(asked) <= MOST_THREADS else usable_cores()


@functools.cache
def usable_cores() -> int:
    """Count the cores that this process's affinity and its container's quota allow."""
    import loky

    return min(loky.cpu_count(), MOST_THREADS)


in_every_child(usable_cores.cache_clear)  # a server may pin each of its workers


def set_threads(threads: int | None) -> None:
    """Set the native kernels' threads; None goes back to the default."""
    global _threads
    _threads = None if threads is None else whole_number("threads", threads, 1, MOST_THREADS)


@contextlib.contextmanager
def environment(variables: Mapping[str, str | None]) -> Iterator[None]:
    """Set environment variables inside the block. None takes one away."""
    before = {name: os.environ.get(name) for name in variables}
    _set(variables)
    try:
        yield
    finally:
        _set(before)


@contextlib.contextmanager
def replaced(owner: object, **attributes: object) -> Iterator[None]:
    """Give a library's module or class other attributes inside the block."""
    before = {name: getattr(owner, name) for name in attributes}
    try:
        for name, value in attributes.items():
            setattr(owner, name, value)
        yield
    finally:
        for name, value in before.items():
            setattr(owner, name, value)


def _set(variables: Mapping[str, str | None]) -> None:
    for name, value in variables.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def python_program() -> str | None:
    """Return the interpreter to start helpers with, or None in a frozen program, which has none.

    Where Python is embedded, as in uWSGI, `sys.executable` is the host program.
    """
    if getattr(sys, "frozen", False):
        return None
    own = Path(sys.executable or "").name.lower()
    is_embedded = not sys.orig_argv or "uwsgi" in own
    if own.startswith("python") or (own and not is_embedded):
        return sys.executable
    name = "python{}.{}".format(*sys.version_info)
    places = f"bin/{name}", "Scripts/python.exe", "python.exe"
    found = (Path(top, place) for top in (sys.prefix, sys.base_prefix) for place in places)
    return next((str(path) for path in found if path.is_file()), None)


def start_module(name: str, *arguments: str, **streams: Any) -> subprocess.Popen[bytes]:
    """Run a module in a new process that imports what this one does, and that Ctrl-C does not reach."""
    if (python := python_program()) is None:
        raise CatalystError("This program has no Python to start.")
    paths = os.pathsep.join(os.fsdecode(p) for p in sys.path if isinstance(p, str | os.PathLike))
    return subprocess.Popen(
        [python, "-P", "-m", name, *arguments],
        env={**os.environ, "PYTHONPATH": paths},
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        **streams,
    )


def cpu_facts() -> dict[str, str]:
    """Return the first processor's entry in /proc/cpuinfo; empty where there is none."""
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        return {key.strip(): value.strip() for key, _, value in (s.partition(":") for s in lines)}
    return {}


def describe_machine() -> dict[str, str | int]:
    from importlib import metadata

    facts = cpu_facts()
    cpu = facts.get("model name") or platform.processor() or platform.machine()
    if "cpu family" in facts:
        cpu += f" (family {facts['cpu family']}, model {facts.get('model')})"
    machine: dict[str, str | int] = {
        "cpu": cpu,
        "threads": get_threads(),
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
    }
    for package in ("catalyst-lit", "torch", "faiss-cpu", "numpy"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            machine[package] = metadata.version(package)
    return machine
