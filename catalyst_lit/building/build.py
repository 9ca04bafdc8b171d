"""build: the one way from a Spec and rows to a Model."""

from __future__ import annotations

import time

from catalyst_lit import light
from catalyst_lit.building import auto
from catalyst_lit.building.choosing import Scored
from catalyst_lit.building.dout import code_of, maker_of, usable_douts
from catalyst_lit.building.for_recall import fit_for_recall
from catalyst_lit.building.heads import head_size
from catalyst_lit.building.linear import is_capped, linear_dout, shared_fit
from catalyst_lit.building.local_axes import with_local_axes
from catalyst_lit.building.reporting import with_limits
from catalyst_lit.building.staged import sizes
from catalyst_lit.building.staged.fit import Goal, StagedFit
from catalyst_lit.console import progress
from catalyst_lit.errors import CatalystError, check_type
from catalyst_lit.evaluation.methods import PCA
from catalyst_lit.quantizers.base import is_learned, kinds
from catalyst_lit.search.cells import LEAST_ROWS_PER_CELL
from catalyst_lit.search.model import Model, UnitPcaModel
from catalyst_lit.spec import (
    AUTO,
    CATALYST,
    GIVEN_DOUT,
    KMEANS,
    LEARNED_AT_OTHER_BITS,
    OWN_QUANTIZER,
    PAIRS_WITH_AUTO,
    SIGN,
    TRELLIS,
    TWO_STAGES_ELSEWHERE,
    Spec,
    refusal,
)
from catalyst_lit.training.recipe import Recipe
from catalyst_lit.training.run import Run, TrainedModel, TrainingResult
from catalyst_lit.training.training_data import TrainingData

WORTH_TWO_STAGES = 0.05  # of the score, since their scan is not exact


def is_linear(spec: Spec, recipe: Recipe) -> bool:
    """Tell whether the Spec's trellis lies on principal axes. Before any other code, they stand in for a catalyzer."""
    return spec.transform != CATALYST and spec.code == TRELLIS and not recipe.quantizer


def has_two_stages(spec: Spec, recipe: Recipe, dim: int) -> bool:
    linear = is_linear(spec, recipe)
    return linear and sizes.has_two_stages(spec, linear_dout(dim, None, recipe.model.dout))


def check_settings(recipe: Recipe | None, run: Run | None) -> None:
    check_type("recipe", recipe, Recipe | None, "Give a Recipe, such as Recipe(trainer={...}).")
    check_type("run", run, Run | None, "Give a Run, such as Run(checkpoints=folder).")


def check(spec: Spec, recipe: Recipe, dim: int, rows: int, spare: int = 0) -> None:
    """Refuse, before any training, what so many training rows of that dimension cannot give.

    The centroids of one stage learn from the `spare` rows too.
    """
    dout, make, linear = recipe.model.dout, maker_of(spec, recipe), is_linear(spec, recipe)
    if spec.transform == CATALYST or (spec.transform == AUTO and recipe.try_catalyzer):
        light.require(
            "A catalyzer", *light.NETWORKS, instead='give method="pca+trellis" or a recall'
        )
    chooses_dout = (spec.transform == AUTO and not spec.recall) or (linear and spec.head)
    fits_trellis = chooses_dout or (spec.transform != CATALYST and (spec.head or spec.cells))
    if (spec.stages == 2 or spec.recall) and not linear:
        raise refusal(TWO_STAGES_ELSEWHERE, spec)
    if recipe.quantizer and fits_trellis:
        raise refusal(OWN_QUANTIZER, spec)
    if recipe.evaluation.bits and is_learned(kinds()[spec.code]):
        raise refusal(LEARNED_AT_OTHER_BITS, spec)
    if dout is not None and chooses_dout:
        raise refusal(GIVEN_DOUT, spec)
    for_cells = rows if has_two_stages(spec, recipe, dim) else rows + spare
    if spec.cells and spec.cells > (most := for_cells // LEAST_ROWS_PER_CELL):
        raise CatalystError(
            f"cells={spec.cells} is too many for {for_cells} training rows. Use at most {most}, "
            "or train on more rows."
        )
    if has_two_stages(spec, recipe, dim):
        sizes.check_bits(linear_dout(dim, None, dout), spec.bits or sizes.LEAST_BITS)
    elif linear:
        linear_dout(dim, spec.bits, dout)
    elif dout is not None or spec.code == SIGN:
        make(dout if dout and spec.code != SIGN else spec.bits, spec.bits)
    elif spec.code != TRELLIS or recipe.quantizer:
        usable_douts(spec.bits, dim, make, kinds()[spec.code].max_dim)
    if spec.head:
        head_size(spec.head, spec.bits, rows, dim if linear else 1)


def _linear(spec: Spec, data: TrainingData, dout: int | None, run: Run) -> Model:
    dim = linear_dout(data.rows.shape[1] - data.space.extra_dims, None, dout)

    def two_stages() -> Model:
        return StagedFit(data, dout, spec.bits).index(Goal(spec.bits, spec.cells or 0)).model

    if sizes.has_two_stages(spec, dim):
        return two_stages()
    linear = shared_fit(data, run, spec.bits, dout)
    if spec.head == KMEANS:
        return with_local_axes(linear, data, spec.bits, spec.cells)
    model = linear.best(spec.bits, dout, spec.cells, spec.head).model
    is_open = not (spec.stages or spec.head) and sizes.LEAST_BITS <= spec.bits <= sizes.most_bits(
        dim
    )
    is_open &= (spec.cells or 0) <= len(data.rows) // LEAST_ROWS_PER_CELL
    if is_open and is_capped(linear.axes.variances, spec.bits):  # two stages give an axis more bits
        other, judge = two_stages(), linear.judge_for(spec.bits)
        one, two = Scored.of(model, judge), Scored.of(other, judge)
        if two.beats(one, auto.SURE) and two.overlap > one.overlap + WORTH_TWO_STAGES:
            return two.model
    return model


def build(
    spec: Spec | str, data: TrainingData, recipe: Recipe | None = None, run: Run | None = None
) -> TrainedModel:
    """Train what `spec` describes. `fit`, `catalyst-index build` and `train.py` all come here.

    It returns `model`, for `Index(model)`, and `trained`, with the catalyzer's metrics. The default
    recipe is that of `train.py`, and the default run keeps and logs nothing.
    """
    start = time.perf_counter()
    check_type("data", data, TrainingData, "Give TrainingData.of(vectors), or call fit(vectors).")
    check_settings(recipe, run)
    spec, recipe, run = Spec.parse(spec), recipe or Recipe(), run or Run()
    spare = 0 if data.spare is None else len(data.spare)
    check(spec, recipe, data.rows.shape[1] - data.space.extra_dims, len(data.rows), spare)
    if spec.recall:
        model = fit_for_recall(spec, data, recipe.model.dout, run).model
        return TrainedModel(model, TrainingResult(model.catalyzer, [], time.perf_counter() - start))
    if spec.transform == AUTO:
        if data.pairs:
            raise refusal(PAIRS_WITH_AUTO, spec)
        return auto.MethodSearch(spec, data, recipe, run, build).best()
    if spec.transform == CATALYST:
        from catalyst_lit.building.networks import with_catalyzer

        built = with_catalyzer(spec, data, recipe, run)
        return built._replace(model=with_limits(built.model, data))

    seed = 0 if is_linear(spec, recipe) else recipe.seed  # of the rotation

    def on_principal_axes() -> TrainedModel:
        with progress(f"Fitting {spec.method}"):
            if is_linear(spec, recipe):
                model = _linear(spec, data, recipe.model.dout, run)
            else:
                code = code_of(spec, data, recipe, run)
                model = UnitPcaModel(
                    PCA.train(data.rows, code.dim, seed).network(), code, data.space
                )
        model = with_limits(model, data)
        return TrainedModel(model, TrainingResult(model.catalyzer, [], time.perf_counter() - start))

    return run.once(on_principal_axes, data, spec, recipe.model.dout, recipe.quantizer, seed)
