"""fit(recall=): what the other settings leave to choose, and the model for that."""

from __future__ import annotations

from dataclasses import replace

from catalyst_lit.building.held_out import HeldOut
from catalyst_lit.building.linear import linear_width
from catalyst_lit.building.recipe import Recipe
from catalyst_lit.building.reporting import index_with, report_of, with_limits
from catalyst_lit.building.staged import sizes
from catalyst_lit.building.staged.fit import Goal, StagedFit
from catalyst_lit.console import note, progress
from catalyst_lit.errors import warn
from catalyst_lit.quantizers.staged.ladder import checked_recall
from catalyst_lit.search.fallback import PROMISED
from catalyst_lit.search.model import Model
from catalyst_lit.spec import (
    AUTO,
    PCA,
    RECALL_WITH_ONE_STAGE,
    TRELLIS,
    TWO_STAGES_ELSEWHERE,
    Spec,
    refusal,
)

FLOATS = "So `add` keeps the vectors that they fail as floats, which makes the index larger"


def goal_of(
    spec: Spec, recipe: Recipe, width: int, bits: int | None, recall: float, rows: int
) -> Goal:
    """`spec` has whatever else the user has given, and `bits` are None unless they have."""
    if spec.stages == 1:
        raise refusal(RECALL_WITH_ONE_STAGE, f"{spec} with recall={recall}")
    if spec.method not in (AUTO, f"{PCA}+{TRELLIS}") or recipe.quantizer:
        raise refusal(TWO_STAGES_ELSEWHERE, f"{spec.method} with recall={recall}")
    if bits:
        sizes.check_bits(linear_width(width, None, recipe.model.dout), bits)
    return Goal(bits, spec.cells, checked_recall(recall), rows)


def model_for(goal: Goal, held: HeldOut, dout: int | None) -> Model:
    """It has its report. A recall that is out of reach gets a warning, and the best there is."""
    with progress(f"Fitting for a recall of {goal.recall}"):
        fitted = StagedFit(held.data, dout, goal.bits)
        index = fitted.index(goal)
    model, info, base = index.model, index.info(), fitted.sample.task.base
    if info["recall"] < goal.recall:
        fix = "Leave out bits, or give more" if goal.bits else FLOATS
        warn(
            f"Codes of {model.code_size} bytes reach a recall of {info['recall']} on these vectors, "
            f"not {goal.recall}. {fix}.",
        )
    note(
        f"Chose {model.method} in two stages for {goal.rows:,} rows: {model.code_size} bytes, "
        f"{info['cells']:,} cells, and about {info['nprobe']:,} of them for a search."
    )
    model = with_limits(model, held.data)
    promise = {"expected_rows": goal.rows, PROMISED: info["recall"] if goal.bits else goal.recall}
    model, base = replace(model, report=model.report | promise), model.space.original(base)
    if info["recall"] < promise[PROMISED]:  # the report is of an index with its floats
        index = index_with(model, base)
    return replace(model, report=report_of(model, held, goal.rows or len(base), (index, base)))
