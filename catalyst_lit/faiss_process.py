"""Running Faiss in a process of its own.

On macOS, torch and Faiss from pip each bring an OpenMP library, and the two crash in one process.
There, whatever is marked `@uses_faiss` runs in a helper process that never imports torch.
CATALYST_FAISS_APART=1 or 0 turns that on or off on any system.
"""

from __future__ import annotations

import atexit
import contextlib
import functools
import importlib
import itertools
import os
import pickle
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from catalyst_lit.errors import CatalystError, one_of
from catalyst_lit.forking import leave_parents_threads
from catalyst_lit.runtime import python_program, start_module

SETTING = "CATALYST_FAISS_APART"
PLAIN = (str, int, float, type(None))

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def faiss_is_apart() -> bool:
    if asked := os.environ.get(SETTING):
        return one_of(SETTING, asked, ("0", "1")) == "1"
    return sys.platform == "darwin" and python_program() is not None


def uses_faiss(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function or a method. Its arguments and its result must not be Faiss's objects.

    A method runs on a twin of its object, which stays in the helper and sends its plain attributes
    back. A user's subclass runs here, since the helper may be unable to import it.
    """
    is_method = function.__code__.co_varnames[:1] == ("self",)

    @functools.wraps(function)
    def call(*arguments: Any, **settings: Any) -> Any:
        owner = arguments[0] if is_method else None
        foreign = is_method and not type(owner).__module__.startswith("catalyst_lit.")
        if foreign or not faiss_is_apart():
            leave_parents_threads()
            return function(*arguments, **settings)
        name = function.__module__, function.__qualname__
        return _helper_of(os.getpid()).call(name, owner, arguments[is_method:], settings)

    return call


class _Helper:
    def __init__(self) -> None:
        self._lock, self._numbers = threading.Lock(), itertools.count()
        self._process: Any = None
        self._twins: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()
        atexit.register(self._stop)

    def call(self, name: tuple[str, str], owner: Any, arguments: Any, settings: Any) -> Any:
        with self._lock:
            if self._process is None:
                self._start()
            new, number = None, None if owner is None else self._twins.get(owner)
            if owner is not None and (number is None or name[1].endswith(".train")):
                new, number = owner, next(self._numbers)
                self._twins[owner] = number
            request = name, number, new, set(self._twins.values()), arguments, settings
            try:
                pickle.dump(request, self._process.stdin, pickle.HIGHEST_PROTOCOL)
                self._process.stdin.flush()
                error, result, attributes = pickle.load(self._process.stdout)
            except (OSError, EOFError, pickle.UnpicklingError) as lost:
                raise CatalystError(
                    f"The process that runs Faiss ended with code {self._stop()}. Check the free "
                    "memory, and that `python -c 'import faiss'` works."
                ) from lost
            except BaseException:  # such as Ctrl-C: its answer would go to the next call
                self._stop()
                raise
        if owner is not None:
            vars(owner).update(attributes)
        if error is not None:
            raise error
        return result

    def _start(self) -> None:
        self._process = start_module(
            __name__, variables={SETTING: "0"}, stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )

    def _stop(self) -> int | None:
        process, self._process = self._process, None
        self._twins.clear()
        if process is None:
            return None
        with contextlib.suppress(OSError), process:
            process.kill()
        return process.wait()


@functools.cache
def _helper_of(process_id: int) -> _Helper:
    """A forked process must not share its parent's pipes."""
    return _Helper()


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what Faiss prints stays out of them
    twins: dict[int, Any] = {}
    with contextlib.suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        while True:
            (module, name), number, new, alive, arguments, settings = pickle.load(sys.stdin.buffer)
            twins = {n: twin for n, twin in twins.items() if n in alive}
            own = [] if number is None else [twins.setdefault(number, new)]
            function: Any = functools.reduce(
                getattr, name.split("."), importlib.import_module(module)
            )
            error = result = None
            try:
                result = function(*own, *arguments, **settings)
            except Exception as raised:
                error = raised
            plain = {k: v for twin in own for k, v in vars(twin).items() if isinstance(v, PLAIN)}
            pickle.dump((error, result, plain), answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()


if __name__ == "__main__":
    _serve()
