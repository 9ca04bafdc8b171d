"""The step of `build` for a Spec with a recall."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from catalyst_lit.building.reporting import index_with, with_limits
from catalyst_lit.building.staged.fit import Goal, StagedFit
from catalyst_lit.console import note, progress
from catalyst_lit.errors import warn
from catalyst_lit.search.index import Index
from catalyst_lit.search.kinds import PROMISED
from catalyst_lit.search.model import Model
from catalyst_lit.spec import (
    Spec,
)
from catalyst_lit.training.run import Run
from catalyst_lit.training.training_data import TrainingData


class RecallFit(NamedTuple):
    model: Model
    filled: Index  # the fit has filled it to measure the recall, so a report need not encode again
    base: np.ndarray  # the vectors that it holds


def fit_for_recall(spec: Spec, data: TrainingData, dout: int | None, run: Run) -> RecallFit:
    """Fit two stages for `spec.recall`. If that is out of reach, warn and give the best there is."""
    return run.once(lambda: _fitted(spec, data, dout), data, spec, dout)


def _fitted(spec: Spec, data: TrainingData, dout: int | None) -> RecallFit:
    with progress(f"Fitting for a recall of {spec.recall}"):
        fitted = StagedFit(data, dout, spec.bits)
        base = data.space.original(fitted.sample.task.base)
        rows = data.index_rows or len(base)
        index = fitted.index(Goal(spec.bits, spec.cells, spec.recall, rows))
    model, info = index.model, index.info()
    if falls_short := info["recall"] < spec.recall:
        floats = "So `add` keeps the vectors that they fail as floats, which makes the index larger"
        warn(
            f"Codes of {model.code_size} bytes reach a recall of {info['recall']} on these vectors, "
            f"not {spec.recall}. {'Leave out bits, or give more' if spec.bits else floats}."
        )
    note(
        f"Chose {model.method} in two stages for {rows:,} rows: {model.code_size} bytes, "
        f"{info['cells']:,} cells, and about {info['nprobe'] or 0:,} of them for a search."
    )
    model = with_limits(model, data)
    promise = {"expected_rows": rows, PROMISED: info["recall"] if spec.bits else spec.recall}
    model = replace(model, report=model.report | promise)
    return RecallFit(
        model, index_with(model, base) if falls_short and not spec.bits else index, base
    )
