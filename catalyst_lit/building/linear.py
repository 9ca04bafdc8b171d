"""Fitting a trellis on principal axes, alone or after heads, with its bits shared out by variance."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from catalyst_lit.building.axes import AXES_ROWS, Axes, along, finest_rotation
from catalyst_lit.building.choosing import CloseSet, Scored, best_model
from catalyst_lit.building.heads import (
    FULL,
    NEW_ROWS,
    Effort,
    Mapper,
    Stack,
    fit_cells,
    fit_codebooks,
)
from catalyst_lit.building.weighting import USUAL_POWER, Asked, query_weightings, weightings
from catalyst_lit.errors import whole_number
from catalyst_lit.evaluation.recall import RetrievalSet
from catalyst_lit.model.frozen import Layer, Network
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.quantizers.trellis.bases import EFFORT
from catalyst_lit.quantizers.trellis.heads import CodebookHead, fair_residuals
from catalyst_lit.quantizers.trellis.steps import steps_for
from catalyst_lit.quantizers.trellis.summed import SummedCode, usual_lengths
from catalyst_lit.quantizers.trellis.tables import MAX_BITS_PER_DIM, MAX_DIM, check_bits, effort_for
from catalyst_lit.search.model import LinearModel, Shortcuts
from catalyst_lit.training.run import Run
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import MAX_INPUT_DIM, common_length, sample
from catalyst_lit.vectors.spanning import basis_for, is_wide

LLOYD_ROUNDS, LLOYD_VALUES = 3, 4_000_000
LEAST_LLOYD_ROWS, LLOYD_ROWS = 3000, 10_000  # with fewer, the points would overfit
UNCODED_SHARE = 0.25  # with cells: axes that get no bits, for each that does
QUERIES, FEW_QUERIES, OWN_ROWS = 10_000, 250, 8000
LONG_BITS, LONG_QUERIES = 512, 1000  # a longer code is slow to search, and its overlap varies less
BEST_OF_CELL = 2.5  # standard deviations: about the largest of a hundred draws
CAPPED = 3.0  # times the error of an ideal code
AXES_PER_BIT = 2.5  # the most that one stage takes: 2 with the coarsest steps, and the uncoded ones


def linear_dout(din: int, bits: int | None, dout: int | None) -> int:
    """Return the most axes that the code may use. It raises NotApplicable if one stage cannot have `bits`."""
    dim = min(din, MAX_DIM) if dout is None else whole_number("dout", dout, 1, MAX_DIM)
    if dim > din:
        raise NotApplicable(
            f"dout={dout} is not possible: pca+trellis keeps at most the rows' {din} dimensions."
        )
    if bits is not None:
        check_bits(dim, bits)
    return dim


def fitted_trellis(
    steps: np.ndarray, outputs: np.ndarray, variances: np.ndarray, mean: Any = 0.0
) -> Trellis:
    """Make a trellis for rows of those variances. Its points are then moved to suit `outputs`, if they are enough."""
    trellis = Trellis.for_steps(steps, variances, mean)
    trellis = trellis.with_settings(effort=effort_for(trellis.bits, *EFFORT))
    return trellis.refitted(outputs, LLOYD_ROUNDS if len(outputs) >= LEAST_LLOYD_ROWS else 0)


def bonuses_for(head: CodebookHead, network: Network, rows: np.ndarray) -> np.ndarray:
    """Return each cell's bonus for inner products, since its best row beats its centroid by the cell's spread."""
    cells, count = head.choose(outputs := network(rows))[:, 0], head.codewords.shape[1]
    squares = np.square(fair_residuals(head.codewords[0], outputs, cells)).mean(axis=1)
    # A cell that holds few of these rows counts as one of the usual spread.
    spreads = (np.bincount(cells, squares, count) + squares.mean()) / (
        np.bincount(cells, minlength=count) + 1
    )
    return BEST_OF_CELL * (1 / network.scale) * np.sqrt(spreads)


def is_capped(variances: np.ndarray, bits: int) -> bool:
    """Tell whether a few axes hold so much that the finest steps leave most of the error in them."""
    levels = variances[0] * 2.0 ** -np.arange(0, 60, 0.25)[:, None]  # of the error on each axis
    enough = np.log2(np.maximum(variances / levels, 1)).sum(axis=1) / 2 >= bits
    ideal = np.minimum(variances, levels[enough.argmax() if enough.any() else -1])
    return bool(np.maximum(ideal, variances / 4**MAX_BITS_PER_DIM).sum() > CAPPED * ideal.sum())


def steps_along(coded: Axes, dim: int, bits: int) -> np.ndarray:
    return steps_for(coded.shares[:dim] / coded.shares[0], bits)


class LinearFit:
    """The work that the linear codes of some rows share, whatever their length or head.

    `space` has mapped the `rows`, the `validation` set, and `queries`, a user's sample. If the rows are
    few and wide, all work is done on a `basis` of at least `least_axes`, and only a model is widened.
    """

    def __init__(
        self,
        rows: np.ndarray,
        validation: RetrievalSet,
        space: Space,
        queries: np.ndarray | None = None,
        least_axes: int = MAX_INPUT_DIM,
        spare: np.ndarray | None = None,
    ) -> None:
        self.din = din = rows.shape[1] - space.extra_dims
        self.rows, self.task, self.space = rows[:, :din], validation.smaller(QUERIES), space
        self.basis = basis_for(self.rows, least_axes)
        self.axes = Axes(self.narrowed(sample(self.rows, AXES_ROWS)), shrinkage=True, full_dim=din)
        self.spread = np.float32(max(math.sqrt(self.axes.variances.sum()), 1e-30))
        self.asked = (
            None
            if queries is None
            else Asked._make(map(self.narrowed, Asked.of(queries, rows, din)))
        )
        self.some = sample(rows, min(LLOYD_ROWS, max(LEAST_LLOYD_ROWS, LLOYD_VALUES // din)))
        self.cells = functools.cache(
            lambda count: fit_cells(
                self.standardized, self.rows, count, space.metric == "ip", spare
            )
        )
        # What decoded rows are scaled to, if anything.
        self.length = 1.0 if space.metric == "cosine" else common_length(self.some[:, :din])

    @property
    def centred(self) -> bool:
        """Tell whether the mean is taken off first, which only plain "l2" does."""
        return self.space.metric == "l2" and self.length is None

    def unscaled(self) -> LinearFit:
        """Return this fit for codes that do not scale their points to one length."""
        (other := copy.copy(self)).length = None
        return other

    def to_outputs(self, network: Network) -> tuple[float, np.ndarray]:
        """Return the factor and the shift that take `standardized` rows to the network's scale."""
        shift = self.axes.mean * (not self.centred)
        return float(self.spread) / network.scale, shift / network.scale

    def narrowed(self, rows: np.ndarray) -> np.ndarray:
        """Project rows onto the basis, unless they are on it already."""
        if self.basis is None or rows.shape[1] < self.din:
            return rows[:, : self.din]
        return rows[:, : self.din] @ self.basis.T

    def widened(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.basis is None else rows.astype(np.float32) @ self.basis

    def standardized(self, rows: np.ndarray) -> np.ndarray:
        """Around the mean, and of length about 1."""
        return (self.narrowed(rows) - self.axes.mean.astype(np.float32)) / self.spread

    def network(self, weight: np.ndarray) -> Network:
        """Return the network that projects onto the rows of `weight`."""
        mean = self.axes.mean * self.centred
        typical = math.sqrt(self.axes.variances.sum() + np.square(self.axes.mean - mean).sum())
        scale = float(np.float32(max(self.length or typical, 1e-30)))
        padding = (0, self.space.extra_dims)  # the column that "ip" adds is not coded
        weight = np.pad(self.widened(weight).astype(np.float32), [(0, 0), padding])
        layer = Layer(weight, np.zeros(len(weight), np.float32))
        return Network(np.pad(self.widened(mean), padding).astype(np.float32), scale, [layer])

    def flat(self, coded: Axes, dim: int, bits: int) -> LinearModel:
        steps, centred = steps_along(coded, dim, bits), self.centred
        weight = coded.first(min(dim, int(steps[:, 1].sum()) + (not centred)), not centred)
        finest = len(rotation := finest_rotation(steps))
        weight[:finest] = rotation @ weight[:finest]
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

    def summed(self, coded: Axes, dim: int, bits: int, stack: Stack) -> LinearModel:
        """Make a code from the heads in `stack` and a trellis on the axes `coded`, which gets the other bits."""
        bits, shift = bits - stack.bits, self.axes.mean * (not self.centred)
        steps, weight = steps_along(coded, dim, bits) if bits > 0 else None, coded.vectors
        if steps is not None and not stack.bits:
            # Of the axes that get no bits, keep those that best tell centroids apart.
            count = int(steps[:, 1].sum())
            apart = (stack.heads[0].codewords[0] * self.spread + shift) @ weight[count:].T
            kept = np.linalg.eigh(apart.T @ apart)[1].T[::-1][: math.ceil(UNCODED_SHARE * count)]
            weight = np.vstack([weight[:count], kept @ weight[count:]])[:dim]
        network, trellis = self.network(weight), None
        factor, shift = self.to_outputs(network)
        if steps is not None:
            outputs = sample(stack.residuals, len(self.some)) @ (factor * weight.T).astype("f")
            trellis = fitted_trellis(steps, outputs, along(weight, coded.covariance) * factor**2)
        first, *later = stack.heads
        heads = [first.turned(weight, factor, shift), *(h.turned(weight, factor, 0) for h in later)]
        quantizer, scaled = SummedCode(heads, trellis), self.length is not None
        # Words fit their own training rows too well, so they are measured on new ones.
        rows = self.task.base[:NEW_ROWS] if stack.bits else self.some
        if quantizer.centroids is not None:
            quantizer = quantizer.measured_on(network(rows), scaled)
            if self.space.metric == "ip":
                bonuses = {"bonuses": bonuses_for(heads[0], network, self.some)}
                quantizer = quantizer.from_settings(quantizer.dim, quantizer.settings() | bonuses)
        elif scaled:
            quantizer = SummedCode(heads, trellis, usual_lengths(quantizer.quantize(network(rows))))
        shortcuts = Shortcuts(integer_catalyzer=quantizer.centroids is not None)
        return LinearModel(network, quantizer, self.space, shortcuts=shortcuts)

    def task_for(self, bits: int) -> RetrievalSet:
        return self.task.smaller(LONG_QUERIES) if bits > LONG_BITS else self.task

    def judge_for(self, bits: int) -> CloseSet:
        """Slower than `task_for`, and surer. Rows stand in for queries unless the user gave some."""
        task = self.task_for(bits)
        own_rows = 0 if self.asked else min(OWN_ROWS, 4 * len(task.queries))
        return CloseSet.around(task, self.space, own_rows)

    def stack(self, bits: int, cells: int | None, head: str | None, effort: Effort = FULL) -> Stack:
        stack = self.cells(cells) if cells else Stack([], self.narrowed(self.rows))
        if not head:
            return stack
        return fit_codebooks(self.standardized, self.rows, self.task.base, bits, stack, effort)

    def best(
        self,
        bits: int,
        dout: int | None = None,
        cells: int | None = None,
        head: str | None = None,
        effort: Effort = FULL,
    ) -> Scored:
        """Try a few ways to share out `bits` after any `cells` and LSQ `head`, and return the best on validation."""
        dim, stack = linear_dout(self.din, bits, dout), self.stack(bits, cells, head, effort)
        dim = min(dim, len(self.axes.vectors))
        coded = (
            Axes(stack.residuals, shrinkage=True, full_dim=self.din) if stack.heads else self.axes
        )
        task = self.judge_for(bits) if head else self.task_for(bits)

        def fitted(fit: LinearFit, axes: Axes) -> LinearModel:
            return fit.summed(axes, dim, bits, stack) if stack.heads else fit.flat(axes, dim, bits)

        first = coded
        if len(task.queries) < FEW_QUERIES and not head:  # too few to show what a weighting gains
            first = coded.weighed((coded.variances / coded.variances.max()) ** USUAL_POWER)
        fit, best = self, Scored.of(fitted(self, first), task)
        if self.length and self.space.metric != "cosine":
            scored = Scored.of(fitted(unscaled := self.unscaled(), first), task)
            fit, best = (unscaled, scored) if scored.beats(best) else (fit, best)
        if stack.bits >= bits:  # no trellis is left to share any out
            return best
        whole_rows = along(coded.vectors, fit.axes.moments(fit.centred))
        others = fit.other_axes(
            coded,
            whole_rows if stack.bits else coded.variances,
            stack.residuals,
            lambda rows: stack.left_of(self.standardized(rows)) if stack.heads else rows,
        )
        return best_model((fitted(fit, axes) for axes in others), task, best)

    def other_axes(
        self, coded: Axes, spread: np.ndarray, rows: np.ndarray, coded_of: Mapper
    ) -> Iterator[Axes]:
        """Other `weightings` of `coded`, the axes of `rows`. `coded_of` makes such rows of any."""
        yield from weightings(coded, spread)
        if self.asked:
            moments = self.asked.moments(self.axes, self.centred)
            yield from query_weightings(rows, coded_of(self.asked.rows), moments)


def shared_fit(
    data: TrainingData, run: Run, bits: int | None = None, dout: int | None = None
) -> LinearFit:
    """Return the run's LinearFit for codes of up to `bits`, which is made once."""
    least = max(dout or 0, min(MAX_DIM, round(AXES_PER_BIT * (bits or MAX_DIM))))
    least = least if is_wide(max(least, len(data.rows)), data.rows.shape[1]) else MAX_INPUT_DIM
    return run.once(
        lambda: LinearFit(data.rows, data.validation, data.space, data.queries, least, data.spare),
        data,
        least,
    )
