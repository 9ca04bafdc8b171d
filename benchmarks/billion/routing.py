"""What many cells cost: choosing a query's cells, and adding a row."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable

import numpy as np

from catalyst_lit import Index, Model, get_kernel
from catalyst_lit.console import print_table
from catalyst_lit.search.engine import Engine
from catalyst_lit.search.kinds import Request

ADDED_ROWS, ROUNDS = 200_000, 3
PROBES = 32, 128  # the defaults of 4,096 cells and of 65,536


def _seconds(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def compare_cells(few: Model, many: Model, base: np.ndarray, queries: np.ndarray) -> None:
    """Queries are routed in one call, so that no time in Python hides a difference."""
    rows, table = np.array(base[:ADDED_ROWS]), []

    def adding(model: Model) -> Callable[[], object]:
        return lambda: Index(model).add(rows)

    def routing(model: Model, nprobe: int) -> Callable[[], object]:
        now, request = (
            Index(model)._current_snapshot(),
            Request(10, 10, min(nprobe, len(few.cells or ()) - 1)),
        )
        return functools.partial(Engine(model, get_kernel()).probed, now, queries, request)

    pairs = {"add a row": (len(rows), adding(few), adding(many))}
    for ours, theirs in ((PROBES[0],) * 2, (PROBES[1],) * 2, PROBES):
        name = f"find a query's {ours} cells" + f", or {theirs} of the many" * (ours != theirs)
        pairs[name] = len(queries), routing(few, ours), routing(many, theirs)
    for name, (count, *actions) in pairs.items():
        rounds = [list(map(_seconds, actions)) for _ in range(ROUNDS)]
        first, second = 1e6 * np.min(rounds, axis=0) / count
        table.append([name, f"{first:.1f}", f"{second:.1f}", f"{second / first:.2f}"])
    counts = [f"{len(model.cells or ()):,} cells" for model in (few, many)]
    print_table(f"µs, with {few.method}", ["", *counts, "ratio"], table)
