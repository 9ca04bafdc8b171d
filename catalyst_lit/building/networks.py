"""The steps of a model that has a catalyzer: its code, the catalyzer, heads, the decoder, shortcuts.

Of all that `build` may do, only this needs torch.
"""

from __future__ import annotations

import contextlib
import functools
import time
from dataclasses import replace
from typing import Any

import numpy as np

from catalyst_lit.building.catalyzer import catalyzer_job, catalyzer_result
from catalyst_lit.building.choosing import best_model
from catalyst_lit.building.decoder import decoder_job, decoder_result, needs_draft
from catalyst_lit.building.heads import fit_cells, fit_words
from catalyst_lit.building.recipe import Recipe
from catalyst_lit.building.run import NetworkId, Run, TrainedModel, TrainingResult
from catalyst_lit.building.shortcuts import with_shortcuts
from catalyst_lit.building.storage import Storage
from catalyst_lit.building.width import code_of
from catalyst_lit.errors import CatalystError
from catalyst_lit.model.frozen import differ_by_rounding
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.quantizers.trellis.steps import steps_for
from catalyst_lit.quantizers.trellis.summed import SummedCode
from catalyst_lit.search.model import Model
from catalyst_lit.spec import SIGN, TRELLIS, Spec
from catalyst_lit.training.torch_state import usual_modes
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import map_blocks, sample

LLOYD_ROWS, LLOYD_ROUNDS = 40_000, 4


def recipe_for(spec: Spec, recipe: Recipe, dout: int) -> Recipe:
    loss = replace(
        recipe.loss.for_width(dout), end_to_end=recipe.loss.end_to_end or spec.end_to_end
    )
    if spec.code != SIGN:
        return replace(recipe, loss=loss)
    through = loss.rank == "listwise" or spec.end_to_end  # the paper's loss ignores the sign
    loss = replace(loss, lambda_koleo=recipe.sign.lambda_koleo, end_to_end=through)
    return replace(recipe, loss=loss, trainer=recipe.trainer_for(recipe.sign.epochs_ratio))


@usual_modes()
def with_catalyzer(
    spec: Spec, data: TrainingData, recipe: Recipe, run: Run, trial: bool = False
) -> TrainedModel:
    """The networks of a `trial` are kept apart, so that they take no other's place or name."""
    code, seed = code_of(spec, data, recipe, run), recipe.seed
    recipe = recipe_for(spec, recipe.for_rows(*data.rows.shape), code.dim)
    codec = getattr(recipe.quantizer, "__name__", spec.code)
    detail = (f"-{spec.cells}cells" if spec.cells else "") + "-trial" * trial
    network = NetworkId(codec, spec.bits, seed, recipe.loss.end_to_end, detail=detail)
    trained = run.train(
        network.name,
        lambda storage: catalyzer_job(data, recipe, code, seed, storage, spec.cells),
        lambda states: _as_saved(catalyzer_result(data, recipe, code, states), run),
        may_lead=not trial,
    )
    model = Model(
        trained.network, code, data.space, report={"lambda_koleo": recipe.loss.lambda_koleo}
    )
    run.models[network], start = TrainedModel(model, trained), time.perf_counter()
    if spec.cells or spec.head:
        model = run.once(functools.partial(_with_heads, model, spec, data), trained, spec.head)
        network = network._replace(detail=detail + (f"-{spec.head}" if spec.head else ""))
    built = TrainedModel(model, trained).after(time.perf_counter() - start)
    if spec.decoder is not False:
        for draft in (True, False) if needs_draft(type(model.quantizer), recipe) else (False,):
            built = _with_decoder(
                built, data, recipe, run, network._replace(decoder=True, draft=draft)
            )
    model = built.model
    if not (spec.decoder or model.decoder_weight):  # validation has found no use for it
        model = replace(model, decoder=None)
    # A lattice's file stays of the version without shortcuts, and a network in torch can take none.
    if spec.code == TRELLIS and model.catalyzer.layers:
        model = with_shortcuts(model, data.validation)
    return built._replace(model=model)


def _as_saved(trained: TrainingResult, run: Run) -> TrainingResult:
    """With the catalyzer of the model that the run saved before, if that is the same network.

    torch's square root rounds differently from CPU to CPU, so freezing a checkpoint again can
    change the weights' last bits. The decoder's key holds every bit.
    """
    path = run.checkpoints.model if isinstance(run.checkpoints, Storage) else None
    if path and path.is_file():
        with contextlib.suppress(CatalystError):  # a damaged model is written again
            if differ_by_rounding(trained.network, saved := Model.load(path).catalyzer):
                return trained._replace(network=saved)
    return trained


def _with_heads(model: Model, spec: Spec, data: TrainingData) -> Model:
    """With heads and a trellis that are fitted to the trained catalyzer's outputs."""
    embed, task = functools.partial(map_blocks, model.embed), data.validation
    stack = fit_cells(embed, data.rows, spec.cells, spare=data.spare) if spec.cells else None
    steps: Any = model.lattice.steps  # those that it was trained through
    if spec.head:
        stack = fit_words(embed, data.rows, task.base, spec.head, spec.bits, stack)
        variances, left = np.sort(stack.residuals.var(axis=0))[::-1], spec.bits - stack.bits
        steps = steps_for(variances, left) if left > 0 else None
    assert stack is not None
    residuals, trellis = sample(stack.residuals, LLOYD_ROWS), None
    if steps is not None:
        trellis = Trellis.for_steps(steps, residuals.var(axis=0)).refitted(residuals, LLOYD_ROUNDS)
    code, outputs = SummedCode(stack.heads, trellis), embed(sample(data.rows, LLOYD_ROWS))
    models = (
        replace(model, quantizer=code.measured_on(outputs, scaled)) for scaled in (False, True)
    )
    return best_model(models, task).model


def _with_decoder(
    before: TrainedModel, data: TrainingData, recipe: Recipe, run: Run, network: NetworkId
) -> TrainedModel:
    model, decoder = run.train(
        network.name,
        lambda storage: decoder_job(
            data, recipe, before.model, recipe.seed, storage, network.draft
        ),
        lambda states: decoder_result(data, recipe, before.model, states, network.draft),
        recipe.decoder.refine,
        may_lead=False,
    )
    run.models[network] = before._replace(model=model).after(decoder.seconds)
    return run.models[network]
