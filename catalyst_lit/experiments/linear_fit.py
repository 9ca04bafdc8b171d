"""Fitting pca+trellis: principal axes, bits shared out by variance, and points fitted to the rows."""

from __future__ import annotations

import math

import numpy as np

from catalyst_lit.errors import whole_number
from catalyst_lit.evaluation.methods import WholeModel
from catalyst_lit.evaluation.recall import RetrievalSet, recalls
from catalyst_lit.experiments.axes import AXES_ROWS, Axes
from catalyst_lit.model.frozen import Layer, Network
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.quantizers.trellis.steps import steps_for
from catalyst_lit.quantizers.trellis.tables import MAX_DIM, check_bits, effort_for
from catalyst_lit.search.linear import LinearModel
from catalyst_lit.vectors.arrays import map_blocks, sample

LLOYD_ROWS, LLOYD_ROUNDS = 10_000, 4
# Bits are shared out as if the variances were raised to one of these. 1 gives the least squared
# error; more suits rankings that the first axes decide.
POWERS = (1.0, 0.75, 1.5, 2.0)
WORTH_A_CHANGE = 0.005  # of recall@1 + recall@10; less is chance
ONE_LENGTH = 0.02  # rows whose lengths deviate by less than this share count as of one length
UNUSUAL = 0.0005  # the share of points that may be shorter than the usual lengths, or longer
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


def _fitted(
    rows: np.ndarray, axes: Axes, space: Space, steps: np.ndarray, width: int, length: float | None
) -> LinearModel:
    """`rows` are mapped. With a `length`, decoded rows are scaled to it."""
    centred = space.metric == "l2" and length is None
    width = min(width, int(steps[:, 1].sum()) + (not centred))
    weight, mean = axes.first(width, not centred), axes.mean * centred
    typical = math.sqrt(axes.variances.sum() + np.square(axes.mean - mean).sum())
    scale = float(np.float32(max(length or typical, 1e-30)))
    padding = (0, space.extra_width)  # the column that "ip" adds is not coded
    layer = Layer(np.pad(weight, [(0, 0), padding]).astype("f"), np.zeros(width, np.float32))
    network = Network(np.pad(mean, padding).astype(np.float32), scale, [layer])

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


def _score(model: LinearModel, task: RetrievalSet) -> float:
    ids = WholeModel(model).search(map_blocks(model.encode, task.base), task.queries, 10)[1]
    found = recalls(ids, task.truth)
    return found["recall@1"] + found["recall@10"]


def fit_linear(
    rows: np.ndarray, validation: RetrievalSet, space: Space, bits: int, dout: int | None = None
) -> LinearModel:
    """The best on `validation` of a few ways to share out `bits`. `space` has mapped all rows.

    Where rows have one length, it also tries to scale the decoded rows to it.
    """
    din = rows.shape[1] - space.extra_width
    width, task = linear_width(din, bits, dout), validation.smaller(QUERIES)
    rows = sample(rows, AXES_ROWS)
    axes, rows = Axes(rows[:, :din]), sample(rows, LLOYD_ROWS)
    norms = np.sqrt(np.square(rows[:, :din], dtype=np.float64).sum(axis=1))
    lengths: list[float | None] = [1.0 if space.metric == "cosine" else None]
    if space.metric != "cosine" and norms.std() < ONE_LENGTH * norms.mean():
        lengths.append(float(norms.mean()))

    relative = axes.variances[:width] / axes.variances[0]
    shares = {(steps := steps_for(relative**power, bits)).tobytes(): steps for power in POWERS}
    best, best_score = None, -math.inf
    for steps in shares.values():
        for length in lengths:
            model = _fitted(rows, axes, space, steps, width, length)
            if (score := _score(model, task)) > best_score + WORTH_A_CHANGE:
                best, best_score, lengths = model, score, [length]
    assert best is not None
    return best
