"""Fitting cells whose codes hold residuals, and training a catalyzer through them."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from catalyst_lit.evaluation.methods import Transform
from catalyst_lit.evaluation.recall import RetrievalSet, tuning_score
from catalyst_lit.experiments.catalyzer_job import catalyzer_job, catalyzer_parts, catalyzer_result
from catalyst_lit.experiments.recipe import Recipe
from catalyst_lit.model.frozen import Network
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.quantizers.trellis.residual import ResidualTrellis, fair_residuals
from catalyst_lit.search.cells import RESIDUAL_ROUNDS, RESIDUAL_ROWS_PER_CELL, centres_of
from catalyst_lit.training.callbacks.cells import FIRST_ROUNDS, ROWS_PER_CELL, FollowCells
from catalyst_lit.training.callbacks.evaluation import ValidateRecall
from catalyst_lit.training.job import Parts
from catalyst_lit.training.train import train
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import map_blocks, sample, unit_rows

LLOYD_ROWS, LLOYD_ROUNDS = 40_000, 4
WORTH_A_CHANGE = 0.005  # of recall@1 + recall@10; less is chance


def quick_residuals(
    embed: Transform, rows: np.ndarray, trellis: Trellis, cells: int
) -> ResidualTrellis:
    """With the steps of `trellis`. It is good enough to compare widths."""
    outputs = embed(sample(rows, 2 * ROWS_PER_CELL * cells))
    centres = centres_of(outputs, cells, FIRST_ROUNDS)
    variances = fair_residuals(centres, outputs).var(axis=0)
    return ResidualTrellis(Trellis.for_steps(trellis.steps, variances), centres)


def _parts(data: TrainingData, recipe: Recipe, trellis: Trellis, cells: int, seed: int) -> Parts:
    parts = catalyzer_parts(data, recipe, trellis, seed)
    others = [each for each in parts.callbacks if not isinstance(each, ValidateRecall)]
    return parts._replace(callbacks=[*others, FollowCells(trellis.steps, cells), ValidateRecall()])


def train_through_cells(
    data: TrainingData, recipe: Recipe, trellis: Trellis, cells: int, seed: int
) -> tuple[Network, ResidualTrellis]:
    """A catalyzer, and the quantizer that is fitted to its outputs. `trellis` gives the steps."""
    job = replace(
        catalyzer_job(data, recipe, trellis, seed),
        build=functools.partial(_parts, data, recipe, trellis, cells, seed),
    )
    network = catalyzer_result(data, recipe, trellis, train(job)).network

    def embed(rows: np.ndarray) -> np.ndarray:
        return map_blocks(lambda block: unit_rows(network(block)), rows)

    outputs = embed(sample(data.rows, RESIDUAL_ROWS_PER_CELL * cells))
    centres = centres_of(outputs, cells, RESIDUAL_ROUNDS)
    residuals = sample(fair_residuals(centres, outputs), LLOYD_ROWS)
    fitted = Trellis.for_steps(trellis.steps, residuals.var(axis=0))
    fitted, outputs = fitted.refitted(residuals, LLOYD_ROUNDS), sample(outputs, LLOYD_ROWS)
    task = data.validation
    task = RetrievalSet(embed(task.base), embed(task.queries), task.truth)
    plain, scaled = (ResidualTrellis.around(fitted, centres, outputs, s) for s in (False, True))
    return network, scaled if _score(scaled, task) > _score(plain, task) + WORTH_A_CHANGE else plain


def _score(quantizer: ResidualTrellis, task: RetrievalSet) -> float:
    return tuning_score(
        quantizer.search(quantizer.encode(task.base), task.queries, 10)[1], task.truth
    )
