"""A user's callbacks on a run's further networks, which may lack what a callback looks for."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from catalyst_lit.console import note
from catalyst_lit.runtime import replaced

HOOKS = [name for name in vars(pl.Callback) if name.startswith("on_") or name == "setup"]
# What a callback raises when a figure, an attribute or the form of a batch is not the catalyzer's.
MISSES = (AttributeError, LookupError, TypeError, MisconfigurationException)


@contextlib.contextmanager
def as_guests(callbacks: Sequence[pl.Callback], network: str) -> Iterator[None]:
    """Inside the block, a callback that misses something sits this network out, with a note."""
    out: set[int] = set()

    def call(callback: pl.Callback, hook: Any, *arguments: Any, **named: Any) -> None:
        try:
            if id(callback) not in out:
                hook(*arguments, **named)
        except (*MISSES, RuntimeError) as error:
            if not (isinstance(error, MISSES) or str(error).startswith("Early stopping")):
                raise
            out.add(id(callback))
            note(f"  Training {network} goes on without {type(callback).__name__}: {error!r:.160}")

    with contextlib.ExitStack() as stack:
        for callback in callbacks:
            hooks = {name: getattr(callback, name) for name in HOOKS}
            guarded = {name: functools.partial(call, callback, h) for name, h in hooks.items()}
            wrapped = {name: functools.wraps(hooks[name])(each) for name, each in guarded.items()}
            stack.enter_context(replaced(callback, **wrapped))
        yield
