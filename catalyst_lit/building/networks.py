"""The steps of a model that has a catalyzer: its code, the catalyzer, heads, the decoder, shortcuts.

Of all that `build` may do, only this needs torch.
"""

from __future__ import annotations

import functools
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from catalyst_lit.building.choosing import best_model, shortlists
from catalyst_lit.building.dout import code_of
from catalyst_lit.building.heads import fit_cells, fit_codebooks
from catalyst_lit.building.mixture import fit_mixture
from catalyst_lit.building.shortcuts import with_shortcuts
from catalyst_lit.evaluation.recall import RetrievalSet
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.quantizers.trellis.steps import steps_for
from catalyst_lit.quantizers.trellis.summed import SummedCode
from catalyst_lit.search.model import Model
from catalyst_lit.spec import KMEANS, LATTICE, SIGN, TRELLIS, Spec
from catalyst_lit.training.decoder import train_decoder
from catalyst_lit.training.fit import CatalyzerSetup, train_catalyzer
from catalyst_lit.training.process_state import usual_modes
from catalyst_lit.training.recipe import Recipe
from catalyst_lit.training.run import Run, TrainedModel
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import map_blocks, sample

LLOYD_ROWS, LLOYD_ROUNDS, MIXTURE_QUERIES = 40_000, 4, 1000
DECODER_WEIGHTS = (0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
REFINEMENTS = (0.0, 0.5, 1.0)


def _network_name(spec: Spec, recipe: Recipe, role: str, detail: str) -> str:
    """Name a network's folder and metrics, as in "trellis-decoder64-256cells-seed0"."""
    codec = getattr(recipe.quantizer, "__name__", spec.code)
    if not role or (codec, role) == (SIGN, "e2e"):
        role = codec
    elif codec != LATTICE:
        role = f"{codec}-{role}"
    cells = f"-{spec.cells}cells" if spec.cells else ""
    return f"{role}{spec.bits}{cells}{detail}-seed{recipe.seed}"


def setup_for(
    spec: Spec, data: TrainingData, recipe: Recipe, run: Run, trial: bool = False
) -> CatalyzerSetup:
    """Choose the code and the settings that the catalyzer of `spec` is trained with."""
    code, recipe = code_of(spec, data, recipe, run), recipe.for_rows(*data.rows.shape)
    loss = recipe.loss
    if spec.code == SIGN:
        loss = recipe.sign.loss(loss)
        recipe = replace(recipe, trainer=recipe.trainer_for(recipe.sign.epochs_ratio))
    loss = replace(loss.for_dout(code.dim), end_to_end=loss.end_to_end or spec.end_to_end)
    name = _network_name(spec, recipe, "e2e" if loss.end_to_end else "", "-trial" if trial else "")
    return CatalyzerSetup(name, replace(recipe, loss=loss), code, spec.cells, trial)


@usual_modes()
def with_catalyzer(
    spec: Spec, data: TrainingData, recipe: Recipe, run: Run, trial: bool = False
) -> TrainedModel:
    """Build a model with a catalyzer. The networks of a `trial` take no other's place or name."""
    setup = setup_for(spec, data, recipe, run, trial)
    trained, recipe = train_catalyzer(setup, data, run), setup.recipe
    report, start = {"lambda_koleo": recipe.loss.lambda_koleo}, time.perf_counter()
    model = Model(trained.network, trained.quantizer or setup.quantizer, data.space, report=report)
    if spec.cells or spec.head:
        model = run.once(functools.partial(_with_heads, model, spec, data), trained, spec.head)
    built = TrainedModel(model, trained).after(time.perf_counter() - start)
    if spec.decoder is not False:
        detail = ("-trial" if trial else "") + (f"-{spec.head}" if spec.head else "")
        built = _with_decoder(built, spec, data, recipe, run, detail)
    model = built.model
    if not (spec.decoder or model.decoder_weight):  # validation has found no use for it
        model = replace(model, decoder=None)
    if spec.code == TRELLIS and model.catalyzer.layers:  # a network in torch can take none
        model = with_shortcuts(model, data.validation)
    return built._replace(model=model)


def _with_decoder(
    built: TrainedModel, spec: Spec, data: TrainingData, recipe: Recipe, run: Run, detail: str
) -> TrainedModel:
    """Train a decoder. For some codes, a draft first refines the codes that it learns from."""
    model = built.model
    if recipe.decoder.refine and model.quantizer.decoder_learns_refined:
        name = _network_name(spec, recipe, "decoder-draft", detail)
        draft = train_decoder(name, model, data, recipe, run, draft=True)
        model = replace(model, decoder=draft.network, refinement=1.0)
        built = built.after(draft.seconds)
    name = _network_name(spec, recipe, "decoder", detail)
    decoder, start = train_decoder(name, model, data, recipe, run, draft=False), time.perf_counter()
    reaches = REFINEMENTS if recipe.decoder.refine else (0.0,)
    tune = functools.partial(
        _tuned, replace(model, decoder=decoder.network), data.validation, reaches
    )
    model = run.once(tune, decoder, reaches)
    return built._replace(model=model).after(decoder.seconds + time.perf_counter() - start)


def _with_heads(model: Model, spec: Spec, data: TrainingData) -> Model:
    """Return the model with heads and a trellis that are fitted to its trained catalyzer's outputs."""
    embed, task = functools.partial(map_blocks, model.embed), data.validation
    stack = fit_cells(embed, data.rows, spec.cells, spare=data.spare) if spec.cells else None
    if spec.head == KMEANS:
        fitted = fit_mixture(embed, data, spec.bits, stack and stack.heads[0])
        mixture, report = fitted.code(spec.bits), model.report | {"train_rows": fitted.rows}
        codes = mixture.with_settings(lengths=None), mixture
        variants = (replace(model, quantizer=code, report=report) for code in codes)
        return best_model(variants, task.smaller(MIXTURE_QUERIES)).model
    steps = model.quantizer.steps  # type: ignore[attr-defined]  # those that it was trained through
    if spec.head:
        stack = fit_codebooks(embed, data.rows, task.base, spec.bits, stack)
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


def _tuned(model: Model, task: RetrievalSet, reaches: Sequence[float]) -> Model:
    """Return `model` with the refinement and the decoder's weight that find the most neighbours."""
    scored = []
    for reach in reaches:
        refining = replace(model, refinement=reach)
        codes = map_blocks(refining.encode, task.base)
        *distances, ids = shortlists(refining, codes, task.queries)
        for weight in DECODER_WEIGHTS if reach else (0.0, *DECODER_WEIGHTS):
            trial = replace(refining, decoder_weight=weight)
            order = trial.blend(*distances).argsort(axis=1, kind="stable")
            scored.append((task.tuning_score(np.take_along_axis(ids, order, axis=1)), trial))
    return max(scored, key=lambda pair: pair[0])[1]
