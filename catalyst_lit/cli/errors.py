"""Turning a user's mistake, Ctrl-C or SIGTERM into one message and an exit code."""

from __future__ import annotations

import contextlib
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from catalyst_lit.console import masked, verbosity
from catalyst_lit.errors import CatalystError, Stopped
from catalyst_lit.runtime import replaced


def _stop(number: int, frame: Any) -> None:
    raise Stopped.by(number)


@contextlib.contextmanager
def command(verbose: bool = True) -> Iterator[None]:
    """Run a command, whose errors and warnings show no line of Python."""

    def as_line(message: Any, *_: Any, **__: Any) -> str:
        return f"Warning: {masked(str(message))}\n"

    in_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGTERM, _stop) if in_main else None
    if isinstance(sys.stdout, io.TextIOWrapper):  # ids and tables, whatever the locale
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        with verbosity(verbose), replaced(warnings, formatwarning=as_line):
            yield
            sys.stdout.flush()
    except CatalystError as error:
        print(f"Error: {masked(str(error))}", file=sys.stderr)
        raise SystemExit(2) from None
    except KeyboardInterrupt:
        raise Stopped.by(signal.SIGINT) from None
    except BrokenPipeError:  # as in `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise SystemExit(141) from None
    except (OSError, MemoryError) as error:
        fix = (
            "Use smaller settings"
            if isinstance(error, MemoryError)
            else "Check the path and the free space"
        )
        print(f"Error: {str(error) or 'Out of memory'}. {fix}.", file=sys.stderr)
        raise SystemExit(2) from None
    finally:
        if previous is not None:
            signal.signal(signal.SIGTERM, previous)
