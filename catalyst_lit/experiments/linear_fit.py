"""Fitting pca+trellis: principal axes, bits shared out by variance, and points fitted to the rows."""

from __future__ import annotations

import math

import numpy as np

from catalyst_lit.errors import whole_number
from catalyst_lit.evaluation.methods import WholeModel
from catalyst_lit.evaluation.recall import RetrievalSet, tuning_score
from catalyst_lit.experiments.axes import AXES_ROWS, Axes
from catalyst_lit.model.frozen import Layer, Network
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.quantizers.trellis.residual import UNUSUAL, ResidualTrellis, fair_residuals
from catalyst_lit.quantizers.trellis.steps import steps_for
from catalyst_lit.quantizers.trellis.tables import MAX_DIM, check_bits, effort_for
from catalyst_lit.search.cells import RESIDUAL_ROUNDS, RESIDUAL_ROWS_PER_CELL, centres_of
from catalyst_lit.search.linear import LinearModel
from catalyst_lit.search.model import Shortcuts
from catalyst_lit.vectors.arrays import map_blocks, sample

LLOYD_ROWS, LLOYD_ROUNDS = 10_000, 4
# Bits are shared out as if the variances were raised to one of these. 1 gives the least squared
# error; more suits rankings that the first axes decide.
POWERS = (1.0, 0.75, 1.5, 2.0)
WORTH_A_CHANGE = 0.005  # of recall@1 + recall@10; less is chance
ONE_LENGTH = 0.02  # rows whose lengths deviate by less than this share count as of one length
UNCODED_SHARE = 0.25  # with cells: axes that get no bits, for each that does
QUERIES = 10_000
EFFORT = 64, 24  # little: most of the error lies in the axes that get few bits or none


def linear_width(din: int, bits: int, dout: int | None) -> int:
    """The most axes that the code may use. Raises NotApplicable if `bits` do not fit them."""
    width = min(din, MAX_DIM) if dout is None else whole_number("dout", dout, 1, MAX_DIM)
    if width > din:
        raise NotApplicable(
            f"dout={dout} is not possible: pca+trellis keeps at most the rows' {din} dimensions."
        )
    check_bits(width, bits)
    return width


def _network(weight: np.ndarray, axes: Axes, space: Space, length: float | None) -> Network:
    """Projects onto the rows of `weight`. Only plain "l2" takes the mean off first."""
    mean = axes.mean * (space.metric == "l2" and length is None)
    typical = math.sqrt(axes.variances.sum() + np.square(axes.mean - mean).sum())
    scale = float(np.float32(max(length or typical, 1e-30)))
    padding = (0, space.extra_width)  # the column that "ip" adds is not coded
    layer = Layer(np.pad(weight, [(0, 0), padding]).astype("f"), np.zeros(len(weight), np.float32))
    return Network(np.pad(mean, padding).astype(np.float32), scale, [layer])


def _fitted(
    rows: np.ndarray, axes: Axes, space: Space, steps: np.ndarray, width: int, length: float | None
) -> LinearModel:
    """`rows` are mapped. With a `length`, decoded rows are scaled to it."""
    centred = space.metric == "l2" and length is None
    weight = axes.first(min(width, int(steps[:, 1].sum()) + (not centred)), not centred)
    network = _network(weight, axes, space, length)
    scale, mean = network.scale, axes.mean * centred
    variances = ((weight @ axes.covariance) * weight).sum(axis=1).clip(0) / scale**2
    centre, outputs = weight @ (axes.mean - mean) / scale, network(rows)
    trellis = Trellis.for_steps(steps, variances, centre)
    trellis = trellis.with_settings(effort=effort_for(trellis.bits, *EFFORT))
    trellis = trellis.refitted(outputs, LLOYD_ROUNDS)
    if length is not None:
        lengths = np.linalg.norm(trellis.quantize(outputs), axis=1)
        usual = np.quantile(lengths, [UNUSUAL, 1 - UNUSUAL]).clip(1e-3)
        trellis = trellis.with_settings(lengths=[round(float(n), 4) for n in usual])
    return LinearModel(network, trellis, space)


class _Cells:
    """Centres among the rows, and the principal axes of what they leave."""

    def __init__(self, rows: np.ndarray, axes: Axes, count: int) -> None:
        spread = np.float32(max(math.sqrt(axes.variances.sum()), 1e-30))
        rows = (sample(rows, RESIDUAL_ROWS_PER_CELL * count) - axes.mean.astype("f")) / spread
        centres = centres_of(rows, count, RESIDUAL_ROUNDS)
        residuals = fair_residuals(centres, rows) * spread
        self.centres = centres.astype(np.float64) * spread + axes.mean
        self.axes, self.residuals = (
            Axes(sample(residuals, AXES_ROWS)),
            sample(residuals, LLOYD_ROWS),
        )

    def fitted(
        self, rows: np.ndarray, axes: Axes, space: Space, steps: np.ndarray, width: int,
        length: float | None,
    ) -> LinearModel:  # fmt: skip
        """As `_fitted`. Axes that get no bits still tell centres apart, so the best of them stay."""
        coded, centred = int(steps[:, 1].sum()), space.metric == "l2" and length is None
        centres, left = self.centres - axes.mean * centred, self.axes.vectors[coded:]
        along = centres @ left.T
        kept = np.linalg.eigh(along.T @ along)[1].T[::-1][: math.ceil(UNCODED_SHARE * coded)]
        weight = np.vstack([self.axes.vectors[:coded], kept @ left])[:width]
        network = _network(weight, axes, space, length)
        residuals = (self.residuals @ (weight.T / network.scale)).astype(np.float32)
        trellis = Trellis.for_steps(steps, residuals.var(axis=0))
        trellis = trellis.with_settings(effort=effort_for(trellis.bits, *EFFORT))
        quantizer = ResidualTrellis.around(
            trellis.refitted(residuals, LLOYD_ROUNDS),
            (centres @ weight.T / network.scale).astype(np.float32),
            network(rows),
            scaled=length is not None,
        )
        return LinearModel(network, quantizer, space, shortcuts=Shortcuts(integer_catalyzer=True))


def _score(model: LinearModel, task: RetrievalSet) -> float:
    ids = WholeModel(model).search(map_blocks(model.encode, task.base), task.queries, 10)[1]
    return tuning_score(ids, task.truth)


def fit_linear(
    rows: np.ndarray, validation: RetrievalSet, space: Space, bits: int, dout: int | None = None,
    cells: int | None = None,
) -> LinearModel:  # fmt: skip
    """The best on `validation` of a few ways to share out `bits`. `space` has mapped all rows.

    Where rows have one length, it also tries to scale the decoded rows to it. With `cells`,
    the codes hold the residuals from so many centres.
    """
    din = rows.shape[1] - space.extra_width
    width, task = linear_width(din, bits, dout), validation.smaller(QUERIES)
    some = sample(rows, AXES_ROWS)
    axes = Axes(some[:, :din])
    around = _Cells(rows[:, :din], axes, cells) if cells else None
    rows, coded_axes = sample(some, LLOYD_ROWS), around.axes if around else axes
    norms = np.sqrt(np.square(rows[:, :din], dtype=np.float64).sum(axis=1))
    lengths: list[float | None] = [1.0 if space.metric == "cosine" else None]
    if space.metric != "cosine" and norms.std() < ONE_LENGTH * norms.mean():
        lengths.append(float(norms.mean()))

    relative = coded_axes.variances[:width] / coded_axes.variances[0]
    shares = {(steps := steps_for(relative**power, bits)).tobytes(): steps for power in POWERS}
    best, best_score = None, -math.inf
    for steps in shares.values():
        for length in lengths:
            model = (around.fitted if around else _fitted)(rows, axes, space, steps, width, length)
            if (score := _score(model, task)) > best_score + WORTH_A_CHANGE:
                best, best_score, lengths = model, score, [length]
    assert best is not None
    return best
