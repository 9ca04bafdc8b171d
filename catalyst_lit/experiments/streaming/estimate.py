"""How long a pass will take and how much disk it needs, from a trial on a few rows."""

from __future__ import annotations

import shutil
import time
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from catalyst_lit.console import note, progress
from catalyst_lit.errors import CatalystError
from catalyst_lit.evaluation.recall import RANKS
from catalyst_lit.experiments.streaming.steps import Encoding, Step
from catalyst_lit.search.index import Index
from catalyst_lit.vectors.streamed import Stream

TRIAL_ROWS, TRIAL_SHARE = 100_000, 0.05  # at most so many rows, and that share of those left
TIMED_DOWNLOAD = 50_000_000  # bytes
LABEL_BYTES = 4


def _in_words(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(2, seconds):.0f} seconds"


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"


def _seconds(step: Step, rows: np.ndarray, queries: np.ndarray) -> float:
    if not isinstance(step, Encoding):
        found = step(rows, (0, len(rows)))
        return found.encode_s + found.search_s
    index, start = Index(step.build.empty.model), time.perf_counter()
    index.add(rows)
    index.search(queries, max(RANKS), decoder=False)  # the decoder's time does not grow
    return time.perf_counter() - start


def _disk_per_row(step: Step) -> int:
    """Estimate a step's bytes on disk for each row. Cells need their pieces and their shards at once."""
    if not isinstance(step, Encoding):
        return 0
    model = step.build.empty.model
    return model.code_size if step.build.keeps_pieces else 2 * (model.code_size + LABEL_BYTES)


def _download(stream: Stream, rows: int) -> str:
    if not (size := rows * stream.rows.bytes_per_row):
        return ""
    if size < TIMED_DOWNLOAD / TRIAL_SHARE:
        return f" The download of {_size(size)} comes on top."
    some, start = 1 + TIMED_DOWNLOAD // stream.rows.bytes_per_row, time.perf_counter()
    stream.rows.read(0, some)
    seconds = (time.perf_counter() - start) * rows / some
    return f" The download of {_size(size)} takes about {_in_words(seconds)} more."


def announce(
    stream: Stream,
    steps: Mapping[str, Step],
    left: Mapping[str, int],
    to_read: int,
    like_the_base: np.ndarray,
    queries: np.ndarray,
    folder: Path,
) -> None:
    """Print what a pass will take, and refuse a disk that is too small. `left` has each step's unseen rows."""
    disk = sum(left[key] * _disk_per_row(step) for key, step in steps.items())
    if disk > (free := shutil.disk_usage(folder).free):
        raise CatalystError(
            f"The codes need {_size(disk)}, and {folder} has {_size(free)}. Free some space, "
            "score fewer methods, or lower dataset.n_base."
        )
    rows = like_the_base[: min(TRIAL_ROWS, max(RANKS) + round(TRIAL_SHARE * to_read))]
    with progress("Timing a few rows", minor=True):
        each = {key: _seconds(step, rows, queries) for key, step in steps.items() if left[key]}
    seconds = sum(left[key] * own / len(rows) for key, own in each.items())
    note(
        f"{to_read:,} of the {stream.count:,} rows of {stream.rows.source} are left. Encoding and "
        f"scanning them takes about {_in_words(seconds)} on one such machine, and {_size(disk)} of "
        f"disk in {folder}.{_download(stream, to_read)}"
    )
