"""What a person sees: notes and progress on stderr, tables on stdout. Quiet unless asked."""

from __future__ import annotations

import contextlib
import io
import sys
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

_verbose: ContextVar[bool] = ContextVar("verbose", default=False)
_display: ContextVar[Progress | None] = ContextVar("display", default=None)


@contextlib.contextmanager
def verbosity(on: bool) -> Iterator[None]:
    """Show, or hide, notes and progress inside the block."""
    token = _verbose.set(on)
    try:
        yield
    finally:
        _verbose.reset(token)


def note(text: str) -> None:
    if _verbose.get():
        print(text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress(label: str, total: float | None = None) -> Iterator[Callable[[float], None]]:
    """A progress bar; the function that it yields advances it. Bars nest.

    In a log file an outermost bar is one line, and inner ones are left out.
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
            terminal = Console(stderr=True)
            if not terminal.is_terminal:
                note(f"{label} ...")
            display = stack.enter_context(
                Progress(
                    console=terminal,
                    transient=True,
                    refresh_per_second=4,
                    disable=not terminal.is_terminal,
                )
            )
            stack.callback(_display.reset, _display.set(display))
        bars, task = display, display.add_task(escape(label), total=total)
        stack.callback(bars.remove_task, task)
        yield lambda amount: bars.advance(task, amount)


def table_text(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A table whose cells are plain text, never markup, and are never cut short."""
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
