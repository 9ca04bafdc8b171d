"""Running Faiss in a process of its own.

On macOS, torch and Faiss from pip each bring an OpenMP library, and the two crash in one process.
There, whatever is marked `@uses_faiss` runs in a helper process that never imports torch.
CATALYST_FAISS_APART=1 or 0 turns that on or off on any system.
"""

from __future__ import annotations

import functools
import itertools
import os
import sys
import threading
import weakref
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from catalyst_lit.errors import CatalystError, one_of
from catalyst_lit.forking import leave_parents_threads
from catalyst_lit.runtime import python_program

SETTING = "CATALYST_FAISS_APART"
PLAIN = (str, int, float, type(None))

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_held: dict[int, Any] = {}  # in the helper: the twins, by their numbers


def faiss_is_apart() -> bool:
    if asked := os.environ.get(SETTING):
        return one_of(SETTING, asked, ("0", "1")) == "1"
    return sys.platform == "darwin" and python_program() == sys.executable


def uses_faiss(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a function or method that calls Faiss. Its arguments and result must not be Faiss's objects.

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
        return _helper_of(os.getpid()).call(call, owner, arguments[is_method:], settings)

    return call


class _Helper:
    """One worker of loky's, and the numbers of the twins that it holds."""

    def __init__(self) -> None:
        self._lock, self._numbers = threading.Lock(), itertools.count()
        self._pool: Any = None
        self._twins: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()

    def call(self, function: Callable[..., Any], owner: Any, arguments: Any, settings: Any) -> Any:
        import loky

        with self._lock:
            pool = self._pool = self._pool or loky.ProcessPoolExecutor(1, env={SETTING: "0"})
            new, number = None, None if owner is None else self._twins.get(owner)
            if owner is not None and (number is None or function.__name__ == "train"):
                new, number = owner, next(self._numbers)
                self._twins[owner] = number
            alive = set(self._twins.values())
            try:
                task = pool.submit(_in_helper, function, number, new, alive, arguments, settings)
                result, attributes = task.result()
            except loky.BrokenProcessPool as lost:
                self._pool, self._twins = None, weakref.WeakKeyDictionary()
                raise CatalystError(
                    "The process that runs Faiss has ended. Check the free memory, and that "
                    "`python -c 'import faiss'` works."
                ) from lost
        if owner is not None:
            vars(owner).update(attributes)
        return result


@functools.cache
def _helper_of(process_id: int) -> _Helper:
    """Return this process's helper. A forked process must not share its parent's worker."""
    return _Helper()


def _in_helper(
    function: Any, number: int | None, new: Any, alive: set[int], arguments: Any, settings: Any
) -> tuple[Any, dict[str, Any]]:
    for gone in _held.keys() - alive:
        del _held[gone]
    twins = [] if number is None else [_held.setdefault(number, new)]
    result = function(*twins, *arguments, **settings)
    return result, {k: v for twin in twins for k, v in vars(twin).items() if isinstance(v, PLAIN)}
