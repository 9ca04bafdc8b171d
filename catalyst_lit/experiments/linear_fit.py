"""Fitting pca+trellis: principal axes, bits shared out by variance, and points fitted to the rows."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from catalyst_lit.errors import whole_number
from catalyst_lit.evaluation.recall import RetrievalSet
from catalyst_lit.experiments.axes import AXES_ROWS, Axes, along, rotation_within
from catalyst_lit.experiments.choosing import Scored, best_model
from catalyst_lit.experiments.weighting import Asked, query_weightings, weightings
from catalyst_lit.model.frozen import Layer, Network
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.quantizers.trellis.residual import (
    ResidualTrellis,
    fair_residuals,
    nearest_centres,
)
from catalyst_lit.quantizers.trellis.steps import steps_for
from catalyst_lit.quantizers.trellis.summed import usual_lengths
from catalyst_lit.quantizers.trellis.tables import MAX_BITS_PER_DIM, MAX_DIM, check_bits, effort_for
from catalyst_lit.search.cells import RESIDUAL_ROUNDS, RESIDUAL_ROWS_PER_CELL, centres_of
from catalyst_lit.search.linear import LinearModel
from catalyst_lit.search.model import Model, Shortcuts
from catalyst_lit.vectors.arrays import common_length, sample

LLOYD_ROUNDS, LLOYD_VALUES = 3, 4_000_000
LEAST_LLOYD_ROWS, LLOYD_ROWS = 3000, 10_000  # with fewer, the points would learn the rows by heart
UNCODED_SHARE = 0.25  # with cells: axes that get no bits, for each that does
QUERIES = 10_000
LONG_BITS, LONG_QUERIES = 512, 1000  # a longer code is slow to search, and its overlap varies less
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


def fitted_trellis(
    steps: np.ndarray, outputs: np.ndarray, variances: np.ndarray, mean: Any = 0.0
) -> Trellis:
    """For rows of those variances. Its points are then moved to suit `outputs`, if they are enough."""
    trellis = Trellis.for_steps(steps, variances, mean)
    trellis = trellis.with_settings(effort=effort_for(trellis.bits, *EFFORT))
    return trellis.refitted(outputs, LLOYD_ROUNDS * (len(outputs) >= LEAST_LLOYD_ROWS))


def steps_along(coded: Axes, width: int, bits: int) -> np.ndarray:
    return steps_for(coded.shares[:width] / coded.shares[0], bits)


class LinearFit:
    """What the linear codes of some rows share, whatever their length or head.

    `space` has mapped the `rows`, the `validation` set, and `queries`, a user's sample.
    """

    def __init__(
        self, rows: np.ndarray, validation: RetrievalSet, space: Space,
        queries: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        self.din = din = rows.shape[1] - space.extra_width
        self.rows, self.task, self.space = rows[:, :din], validation.smaller(QUERIES), space
        self.axes = Axes(sample(self.rows, AXES_ROWS), wary=True)
        self.spread = np.float32(max(math.sqrt(self.axes.variances.sum()), 1e-30))
        self.asked = None if queries is None else Asked.of(queries, rows, din)
        self.some = sample(rows, min(LLOYD_ROWS, max(LEAST_LLOYD_ROWS, LLOYD_VALUES // din)))
        # What decoded rows are scaled to. `best` sets it to None if that is no help.
        self.length = 1.0 if space.metric == "cosine" else common_length(self.some[:, :din])

    @property
    def centred(self) -> bool:
        """Only plain "l2" takes the mean off first."""
        return self.space.metric == "l2" and self.length is None

    def standardized(self, rows: np.ndarray) -> np.ndarray:
        """Around the mean, and of length about 1."""
        return (rows[:, : self.din] - self.axes.mean.astype(np.float32)) / self.spread

    def network(self, weight: np.ndarray) -> Network:
        """Projects onto the rows of `weight`."""
        mean = self.axes.mean * self.centred
        typical = math.sqrt(self.axes.variances.sum() + np.square(self.axes.mean - mean).sum())
        scale = float(np.float32(max(self.length or typical, 1e-30)))
        padding = (0, self.space.extra_width)  # the column that "ip" adds is not coded
        weight = np.pad(weight.astype(np.float32), [(0, 0), padding])
        layer = Layer(weight, np.zeros(len(weight), np.float32))
        return Network(np.pad(mean, padding).astype(np.float32), scale, [layer])

    def other_axes(
        self, coded: Axes, spread: np.ndarray, rows: np.ndarray,
        coded_of: Callable[[np.ndarray], np.ndarray],
    ) -> Iterator[Axes]:  # fmt: skip
        """Other `weightings` of `coded`, the axes of `rows`. `coded_of` makes such rows of any."""
        yield from weightings(coded, spread)
        if self.asked:
            moments = self.asked.moments(self.axes, self.centred)
            yield from query_weightings(rows, coded_of(self.asked.rows), moments)

    def flat(self, coded: Axes, width: int, bits: int) -> LinearModel:
        steps, centred = steps_along(coded, width, bits), self.centred
        weight = coded.first(min(width, int(steps[:, 1].sum()) + (not centred)), not centred)
        # The finest steps cannot give the first axes their due. Mixed, those share the error evenly.
        finest = int((steps[:, 0] == MAX_BITS_PER_DIM).sum())
        weight[:finest] = rotation_within([finest], np.random.default_rng(0)) @ weight[:finest]
        network, variances = self.network(weight), coded.variances[: len(weight)].copy()
        variances[:finest] = along(weight[:finest], coded.covariance)
        variances[-1:] = along(weight[-1:], coded.covariance)  # `first` may have turned it
        centre, outputs = weight @ (coded.mean - self.axes.mean * centred), network(self.some)
        scale = network.scale
        trellis = fitted_trellis(steps, outputs, variances / scale**2, centre / scale)
        if self.length is not None:
            if len(outputs) < LEAST_LLOYD_ROWS:  # new rows then decode to shorter points
                outputs = np.vstack([outputs, network(self.task.base)])
            trellis = trellis.with_settings(lengths=usual_lengths(trellis.quantize(outputs)))
        return LinearModel(network, trellis, self.space)

    def best(self, bits: int, dout: int | None = None, cells: int | None = None) -> Scored:
        """The best on validation of a few ways to share out `bits`.

        With `cells`, the codes hold the residuals from so many centres.
        """
        width, around = linear_width(self.din, bits, dout), cells and _Cells(self, cells)
        fitted = functools.partial(around.fitted if around else self.flat, width=width, bits=bits)
        coded = around.axes if around else self.axes
        if bits > LONG_BITS:
            self.task = self.task.smaller(LONG_QUERIES)
        best = Scored.of(fitted(coded), self.task)
        if (length := self.length) and self.space.metric != "cosine":
            self.length = None
            if (unscaled := Scored.of(fitted(coded), self.task)).beats(best):
                best = unscaled
            else:
                self.length = length
        others = (
            self.other_axes(coded, coded.variances, around.residuals, around.left_of)
            if around
            else self.other_axes(coded, coded.variances, self.rows, np.asarray)
        )
        return best_model(map(fitted, others), self.task, best)


class _Cells:
    """Centres among the rows, and the principal axes of what they leave."""

    def __init__(self, fit: LinearFit, count: int) -> None:
        self.fit, self.spread = fit, fit.spread
        rows = fit.standardized(sample(fit.rows, RESIDUAL_ROWS_PER_CELL * count))
        self.centres = centres_of(rows, count, RESIDUAL_ROUNDS)
        self.residuals = sample(fair_residuals(self.centres, rows), AXES_ROWS) * self.spread
        self.axes = Axes(self.residuals, wary=True)

    def left_of(self, rows: np.ndarray) -> np.ndarray:
        rows = self.fit.standardized(rows)
        return (rows - self.centres[nearest_centres(self.centres, rows)]) * self.spread

    def fitted(self, coded: Axes, width: int, bits: int) -> LinearModel:
        """Axes that get no bits still tell centres apart, so the best of them stay."""
        fit, steps = self.fit, steps_along(coded, width, bits)
        count = int(steps[:, 1].sum())
        centres = self.centres.astype(np.float64) * self.spread + fit.axes.mean * (not fit.centred)
        apart = centres @ (left := coded.vectors[count:]).T
        kept = np.linalg.eigh(apart.T @ apart)[1].T[::-1][: math.ceil(UNCODED_SHARE * count)]
        weight = np.vstack([coded.vectors[:count], kept @ left])[:width]
        network = fit.network(weight)
        variances, weight = along(weight, coded.covariance), weight / network.scale
        outputs = sample(self.residuals, len(fit.some)) @ weight.T.astype(np.float32)
        quantizer = ResidualTrellis.around(
            fitted_trellis(steps, outputs, variances / network.scale**2),
            (centres @ weight.T).astype(np.float32),
            network(fit.some),
            scaled=fit.length is not None,
        )
        shortcuts = Shortcuts(integer_catalyzer=True)
        return LinearModel(network, quantizer, fit.space, shortcuts=shortcuts)


def fit_linear(
    rows: np.ndarray, validation: RetrievalSet, space: Space, bits: int, dout: int | None = None,
    cells: int | None = None,
) -> Model:  # fmt: skip
    """The model of `LinearFit.best`."""
    return LinearFit(rows, validation, space).best(bits, dout, cells).model
