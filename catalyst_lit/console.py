"""What a person sees: notes and progress on stderr, tables on stdout. Quiet unless asked."""

from __future__ import annotations

import contextlib
import functools
import io
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from rich.progress import Progress

LINE_SECONDS = 30.0
SHORTEST_SECRET = 6  # characters. A shorter text also stands in others by chance

secrets: dict[str, str] = {}  # texts that no log may hold, each with what to show in its place

_verbose: ContextVar[bool] = ContextVar("verbose", default=False)
_display: ContextVar[Progress | _Log | None] = ContextVar("display", default=None)


@contextlib.contextmanager
def verbosity(on: bool) -> Iterator[None]:
    """Show, or hide, notes and progress inside the block."""
    token = _verbose.set(on)
    try:
        yield
    finally:
        _verbose.reset(token)


def is_verbose() -> bool:
    return _verbose.get()


def masked(text: str) -> str:
    """Replace the `secrets` in a text."""
    if long := sorted(
        (own for own in secrets if len(own) >= SHORTEST_SECRET), key=len, reverse=True
    ):
        return re.sub("|".join(map(re.escape, long)), lambda found: secrets[found[0]], text)
    return text


def note(text: str) -> None:
    if _verbose.get():
        print(masked(text), file=sys.stderr, flush=True)


@dataclass(eq=False)
class _Step:
    label: str
    total: float | None
    done: float = 0

    def advance(self, amount: float) -> None:
        self.done += amount

    def __str__(self) -> str:
        return f"{self.label}: {self.done / self.total:.0%}" if self.total else self.label


class _Log:
    """Progress for a file or a pipe: a line every so often, with all the steps that are open."""

    def __init__(self) -> None:
        self.steps: list[_Step] = []
        self._ended, self._ticker = (
            threading.Event(),
            threading.Thread(target=self._tick, daemon=True),
        )

    def __enter__(self) -> Self:
        self._ticker.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._ticker.join()

    def _tick(self) -> None:
        start = time.monotonic()
        while not self._ended.wait(LINE_SECONDS):
            minutes, seconds = divmod(round(time.monotonic() - start), 60)
            with contextlib.suppress(OSError, ValueError):  # the pipe is closed
                sys.stderr.write(f"  {minutes}:{seconds:02} {'; '.join(map(str, self.steps))}\n")
                sys.stderr.flush()


@contextlib.contextmanager
def progress(
    label: str, total: float | None = None, *, minor: bool = False
) -> Iterator[Callable[[float], None]]:
    """Show a progress bar, and yield the function that advances it. Bars nest.

    In a log file, an outermost step is announced by one line, unless it is `minor`: those come
    again and again. Every half minute another line says how far the open steps are.
    """
    if not _verbose.get():
        yield lambda amount: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with contextlib.ExitStack() as stack:
        display = _display.get()
        if display is None:
            if (terminal := Console(stderr=True)).is_terminal:
                bars = Progress(console=terminal, transient=True, refresh_per_second=4)
                display = stack.enter_context(bars)
            else:
                display = stack.enter_context(_Log())
                if not minor:
                    note(f"{label} ...")
            stack.callback(_display.reset, _display.set(display))
        if isinstance(display, _Log):
            display.steps.append(step := _Step(masked(label), total))
            stack.callback(display.steps.remove, step)
            yield step.advance
        else:
            task = display.add_task(escape(masked(label)), total=total)
            stack.callback(display.remove_task, task)
            yield functools.partial(display.advance, task)


def table_text(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Return a table whose cells are plain text, never markup, and are never cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for column, name in enumerate(header):
        table.add_column(Text(name), justify="right" if column else "left", no_wrap=True)
    for row in rows:
        table.add_row(*map(Text, row))
    text = io.StringIO()
    Console(file=text, width=1000, color_system=None).print(table)
    return "\n".join([title, *map(str.rstrip, text.getvalue().splitlines()), ""])


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    print(f"\n{table_text(title, header, rows)}", end="", flush=True)
