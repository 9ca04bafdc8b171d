"""Choosing a catalyzer's code, and so the dimension of its output, from the bits and the data."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from catalyst_lit.building.axes import AXES_ROWS, Axes, rotation_within
from catalyst_lit.errors import CatalystError
from catalyst_lit.evaluation.methods import PCA
from catalyst_lit.evaluation.recall import RetrievalSet
from catalyst_lit.quantizers.base import FixedQuantizer, NotApplicable, is_learned, kinds
from catalyst_lit.quantizers.lattice import SphereLattice
from catalyst_lit.quantizers.lattice.counting import MAX_DIM
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.quantizers.trellis.tables import MAX_BITS_PER_DIM
from catalyst_lit.search.cells import TRIAL_ROUNDS, fit_centroids, quick_code, trained_through
from catalyst_lit.spec import SIGN, TRELLIS, Spec
from catalyst_lit.training.recipe import Recipe
from catalyst_lit.training.run import Run
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import map_blocks, sample
from catalyst_lit.vectors.spanning import basis_for

FINE_DIMS_PER_BIT = 0.625  # above it, a coordinate has too few bits to be called fine
CLOSE_TO_BEST, TRELLIS_CLOSE_TO_BEST = 0.955, 0.97  # of the best dimension's score
QUERIES, TRELLIS_QUERIES = 4000, 10_000  # enough to order the dimensions, in seconds
TRELLIS_DIMS_PER_BIT = (0.27, 0.31, 0.34, 0.375, 0.41, 0.45, 0.5, 0.625, 0.75, 1.0)
# A catalyzer evens out the variances, but not wholly: its outputs have about those of the inputs'
# principal axes, raised to such a power.
TILTS, SMALLEST_VARIANCE = (0.3, 0.5), 1e-4
ROWS_PER_CELL = 16  # for centroids that only compare dimensions

ForBits = Callable[[int, int], FixedQuantizer]  # called with the dimension and the bits


def usable_douts(
    bits: int, din: int, make: ForBits = SphereLattice.for_bits, most: int = MAX_DIM
) -> list[int]:
    """Return the output dimensions worth trying: from 4 bits a dimension down to 1."""
    shares, usable = (4, 5, 6, 7, 8, 10, 12, 16), []
    reason = "Use 8 bits or more, or set model.dout."
    for dim in sorted({min(most, max(4, round(bits * share / 16))) for share in shares}):
        try:
            make(dim, bits)
            usable.append(dim)
        except CatalystError as error:
            reason = str(error) if isinstance(error, NotApplicable) else reason
    if not usable:
        raise NotApplicable(f"No output dimension fits quantizer.bits={bits}. {reason}")
    return [dim for dim in usable if dim <= din] or usable[:1]


def _score(project: PCA, quantizer: FixedQuantizer, task: RetrievalSet) -> float:
    codes = map_blocks(lambda x: quantizer.encode(project(x)), task.base)
    return task.tuning_score(quantizer.search(codes, project(task.queries), 10)[1])


def choose_dout(data: TrainingData, bits: int, make: ForBits = SphereLattice.for_bits) -> int:
    """Return the smallest dimension at which PCA with the quantizer is close to its best on validation.

    That takes seconds, and the trained catalyzer's best dimension lies there or a little below. On wide
    inputs PCA keeps gaining from more outputs where the catalyzer, which folds the other inputs
    into few, only loses precision. So a coarse dimension is tried only if it keeps half of the inputs.
    """
    task, scores, din = data.validation.smaller(QUERIES), {}, data.rows.shape[1]
    usable = usable_douts(bits, din, make)
    dims = [w for w in usable if w <= FINE_DIMS_PER_BIT * bits or 2 * w >= din] or usable[:1]
    pca = PCA.train(data.rows, dims[-1])
    for dim in dims:
        scores[dim] = _score(pca.narrowed(dim), make(dim, bits), task)
    return next(dim for dim in dims if scores[dim] >= CLOSE_TO_BEST * max(scores.values()))


def _trellises(variances: np.ndarray, bits: int, dout: int | None) -> list[Trellis]:
    """Return the trellises that are worth trying, by rising dimension.

    `variances` are of the inputs' principal axes.
    """
    din, least = len(variances), math.ceil(bits / MAX_BITS_PER_DIM)
    dims = sorted({min(Trellis.max_dim, max(least, round(bits * s))) for s in TRELLIS_DIMS_PER_BIT})
    dims = [w for w in dims if w <= din and (w <= FINE_DIMS_PER_BIT * bits or 2 * w >= din)]
    found = []
    for dim in [dout] if dout else dims or [max(least, min(din, Trellis.max_dim))]:
        own = np.pad(variances[:dim], (0, max(0, dim - din)), mode="edge") / variances[0]
        for tilt in TILTS:  # rounded, so that a run finds the same one when it resumes elsewhere
            found.append(
                Trellis.for_variances((own.clip(SMALLEST_VARIANCE) ** tilt).round(3), bits)
            )
    return found


def choose_trellis(
    data: TrainingData, bits: int, dout: int | None = None, cells: int | None = None
) -> Trellis:
    """Choose a trellis's steps and, unless it is given, its dimension, in the way of `choose_dout`.

    With `cells`, each is judged as the code of the residuals from so many centroids.
    """
    task, scores = data.validation.smaller(TRELLIS_QUERIES), []
    rows, random = sample(data.rows, AXES_ROWS), np.random.default_rng(0)
    basis = basis_for(rows, max(bits, dout or 0))
    axes = Axes(rows if basis is None else rows @ basis.T)
    mean = axes.mean.astype(np.float32) if basis is None else rows.mean(axis=0)
    for trellis in (trellises := _trellises(axes.variances, bits, dout)):
        vectors = axes.vectors[: trellis.dim].T.astype(np.float32)
        vectors = vectors if basis is None else basis.T @ vectors
        rotation = rotation_within(trellis.groups(), random)[: vectors.shape[1]].astype(np.float32)
        pca = PCA(mean, vectors, rotation)
        judged: FixedQuantizer = trellis
        if cells := cells and trained_through(cells, len(data.rows)):
            outputs = pca(sample(data.rows, ROWS_PER_CELL * cells))
            judged = quick_code(trellis.steps, *fit_centroids(outputs, cells, TRIAL_ROUNDS))
        scores.append(_score(pca, judged, task))
    enough = TRELLIS_CLOSE_TO_BEST * max(scores)
    close = [t for t, s in zip(trellises, scores, strict=True) if s >= enough]
    narrowest = [trellis for trellis in close if trellis.dim == close[0].dim]
    return max(narrowest, key=lambda trellis: scores[trellises.index(trellis)])


def maker_of(spec: Spec, recipe: Recipe) -> ForBits:
    return recipe.quantizer or kinds()[spec.code].for_bits


def code_of(spec: Spec, data: TrainingData, recipe: Recipe, run: Run) -> FixedQuantizer:
    """Return the fixed quantizer that a catalyzer is trained for, at the recipe's dimension if it has one."""
    make, bits = maker_of(spec, recipe), spec.bits
    dout = bits if spec.code == SIGN else recipe.model.dout  # the sign has one bit a coordinate

    def choose() -> FixedQuantizer:
        if spec.code == TRELLIS and not recipe.quantizer:
            return choose_trellis(data, bits, dout, spec.cells)
        return make(dout or choose_dout(data, bits, make), bits)

    if is_learned(kinds()[spec.code]):  # all seeds share its dimension, but not its first weights
        from catalyst_lit.quantizers.learned import seeded

        make, make_own = seeded(make, 0), seeded(make, recipe.seed)
        return make_own(run.once(choose, data, spec.code, bits, dout, recipe.quantizer).dim, bits)
    return run.once(choose, data, spec.code, bits, dout, spec.cells, recipe.quantizer)
