"""StagedFit: from rows to a model of two stages, for a given length or a given recall."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from catalyst_lit.building.choosing import index_of
from catalyst_lit.building.linear import LinearFit
from catalyst_lit.building.staged import sizes
from catalyst_lit.building.staged.routing import routed
from catalyst_lit.building.staged.sample import TIE, Sample
from catalyst_lit.building.staged.stages import SecondFit, fit_first
from catalyst_lit.building.staged.tuning import measured_entries
from catalyst_lit.building.weighting import QUERY_POWERS
from catalyst_lit.evaluation.recall import TOP
from catalyst_lit.quantizers.staged import StagedCode
from catalyst_lit.quantizers.staged.calibration import CalibrationEntry, CalibrationTable
from catalyst_lit.quantizers.staged.centroids import ByteCentroids
from catalyst_lit.quantizers.staged.code import SHORTEST
from catalyst_lit.quantizers.staged.reference import MAX_DEPTH
from catalyst_lit.quantizers.trellis.tables import MAX_DIM
from catalyst_lit.search.index import Index
from catalyst_lit.search.model import LinearModel, Shortcuts
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import sample

STAGE_VALUES, LEAST_STAGE_ROWS = 3_000_000, 2000  # that each stage learns from
# If the rows' lengths vary by more than this share of their spread, scaling would change their order.
ONE_LENGTH = 2e-4
AXES_PER_ROW = 4  # that are kept, at least, of rows too wide for a code to have all their axes
PULL_POWER = 1.6  # the rows that compete for a shortlist draw a query less than its neighbours do
PRIOR_QUERIES = 30  # what few queries say about an axis is mixed with a guess, worth so many
# Of the misses that a recall allows: those that the codes may cause. If that fails, the next is tried.
CODE_SHARES = 0.48, 0.22, 0.08
MISS_GROWTH = 0.12  # among n times the rows, codes cause n to this power times the misses
SEARCH_LOSS = 0.01  # without a given recall, a search may find so much less than the codes allow
SIZING_QUERIES, SIZING_ROUNDS, SIZING_DRAWS = 700, 2, 8
UNMEASURED = CalibrationTable(1, 0.0, [CalibrationEntry(0.0, 1, 1)])


class Goal(NamedTuple):
    """What a two-stage fit is asked for. It chooses what is None, and 0 `cells` mean a flat index."""

    bits: int | None = None
    cells: int | None = None
    recall: float | None = None
    rows: int | None = None  # that the index will hold


class StagedFit:
    """The fit of a two-stage code. Rows lie on the model's axes, and around their mean unless called `points`."""

    def __init__(self, data: TrainingData, dim: int | None = None, bits: int | None = None) -> None:
        self.space, self.sample = data.space, Sample.of(data)
        trained = self.sample.task.base[: self.sample.n_trained]
        least = dim or min(MAX_DIM, max(AXES_PER_ROW * len(trained), bits or 0))
        if not dim and trained.shape[1] <= MAX_DIM + self.space.extra_dims:
            least = MAX_DIM  # a high recall needs every axis
        axes = (linear := LinearFit(trained, data.validation, data.space, data.queries, least)).axes
        lengths = np.linalg.norm(linear.some[:, : linear.din], axis=1)
        if self.space.metric != "cosine" and lengths.std() > ONE_LENGTH * linear.spread:
            linear.length = None
        if linear.asked:
            axes = axes.turned_for(linear.asked.moments(axes, linear.centred), QUERY_POWERS[0])
        self.dim = dim or min(len(axes.vectors), MAX_DIM)
        self.network = linear.network(axes.first(self.dim, not linear.centred))
        self.scaled, self.products = linear.length is not None, self.space.metric == "ip"
        self.rows, self.queries = map(
            self.network, (self.sample.task.base, self.sample.task.queries)
        )
        self.mean, self.origin = self.rows.mean(axis=0), self.queries.mean(axis=0)
        self.rows -= self.mean
        self.pull, self.importance = self._pull_and_importance()

    def _pull_and_importance(self) -> tuple[np.ndarray, np.ndarray]:
        """Find each axis's pull and importance from the queries' neighbours.

        An error changes a distance by its product with the part of the query that the row does not
        share, so that part's energy is what counts.
        """
        sums, count = np.zeros((3, self.dim)), len(self.queries)
        for neighbours in self.sample.candidates[:, :TOP].T:
            rows, shared = self.rows[neighbours], 0.0 if self.products else 1.0
            points = rows + self.mean
            if self.scaled:
                shared = np.einsum("ij,ij->i", self.queries, points)[:, None]
            terms = (
                (self.queries - self.origin) * rows,
                rows**2,
                (self.queries - shared * points) ** 2,
            )
            sums += [term.mean(axis=0, dtype=np.float64) for term in terms]
        together, squares, energy = sums + 1e-30
        spread, trust = np.sqrt(squares), count / (count + PRIOR_QUERIES)
        pull = trust * together / squares + (1 - trust) * together.sum() / squares.sum()
        importance = trust * energy / energy.mean() + (1 - trust) * spread / spread.mean()
        return pull.clip(-2, 2) * pull.clip(0, 1) ** (PULL_POWER - 1), importance.clip(1e-6)

    def _some(self, rows: np.ndarray) -> np.ndarray:
        return sample(rows, max(LEAST_STAGE_ROWS, STAGE_VALUES // self.dim))

    def _cells(self, count: int) -> ByteCentroids:
        cells = ByteCentroids.fitted(self.rows[: self.sample.n_trained], count)
        biases = self.rows @ self.origin
        if not (self.scaled or self.products):
            biases -= self.rows @ self.mean + np.einsum("ij,ij->i", self.rows, self.rows) / 2
        found = self.sample.candidates[:, :TOP]
        return routed(cells, self.rows, biases, self.queries - self.origin, found)

    def index(self, goal: Goal) -> Index:
        """Return an index that has the model for `goal`, and holds the sample's base."""
        count, new = len(self.rows), self._some(self.rows[self.sample.n_trained :])
        expected = goal.rows or count
        n_cells = (
            sizes.cell_count(expected, self.sample.n_trained) if goal.cells is None else goal.cells
        )
        cells = self._cells(n_cells) if n_cells else None
        # The codewords suit new rows best, but they would overfit a few of those.
        residuals = np.array(new if len(new) >= LEAST_STAGE_ROWS else self._some(self.rows))
        if cells:
            residuals[:, : cells.dim] -= cells.points(cells.primaries(residuals))
        first = fit_first(residuals, self.importance, sizes.first_size(self.dim, goal.bits))

        def code_with(seconds: SecondFit, bits: int) -> StagedCode:
            return StagedCode(
                self.mean,
                self.origin,
                self.pull,
                first,
                seconds.stage(bits),
                cells,
                self.scaled,
                self.products,
                UNMEASURED,
            )

        draft = code_with(SecondFit(new, self.importance), 1)
        seconds = SecondFit(draft.left_by_first(new + self.mean)[2], self.importance)
        more_misses = max(1, expected / count) ** MISS_GROWTH
        bits = sizes.second_bits(goal.bits, first.size) if goal.bits else 0
        for share in CODE_SHARES:
            if goal.recall and not goal.bits:
                least = bits and bits + 8 * math.ceil(self.dim / 16)
                misses = share * (1 - goal.recall) / more_misses
                bits = max(least, self._bits_for(draft, seconds, misses))
            code = code_with(seconds, bits := min(bits, MAX_DEPTH * self.dim))
            model = LinearModel(self.network, code, self.space, shortcuts=Shortcuts(True))
            index = index_of(model, self.sample.task)
            entries = measured_entries(index, self.sample, more_misses)
            highest = entries[-1].recall
            if goal.bits or highest >= (goal.recall or 0) or bits == MAX_DEPTH * self.dim:
                break
        recall = min(goal.recall or round(highest * (1 - SEARCH_LOSS), 4), highest)
        index.model = replace(
            model, quantizer=code.with_calibration(CalibrationTable(count, recall, entries))
        )
        return index

    def _scores(self, points: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return each query's scores for the points at its `places`."""
        scores = np.einsum("qd,qkd->qk", self.queries[: len(places)], points[places], dtype=float)
        squares = np.einsum("ij,ij->i", points, points, dtype=float)[places]
        if self.scaled:
            return scores / np.sqrt(squares).clip(SHORTEST)
        return scores if self.products else scores - squares / 2

    def _bits_for(self, draft: StagedCode, seconds: SecondFit, misses: float) -> int:
        """Return the second stage's bits that lose this share of the neighbours, in whole bytes.

        It codes the queries' candidates, and finds by how much their errors may grow or must shrink.
        """
        candidates = self.sample.candidates[:SIZING_QUERIES]
        distinct, places = np.unique(candidates, return_inverse=True)
        points, places = self.rows[distinct] + self.mean, places.reshape(candidates.shape)
        true, left = self._scores(points, places), draft.left_by_first(points)[2]
        last = np.sort(true, axis=1)[:, -TOP:][:, :1] - TIE
        signs = np.random.default_rng(0).choice([-1, 1], (SIZING_DRAWS, *true.shape))
        bits = 3 * self.dim
        for _ in range(SIZING_ROUNDS):
            second = seconds.stage(bits)
            errors = self._scores(points - left + second.points(second.encode(left)), places) - true
            errors = signs * (errors - errors.mean(axis=1, keepdims=True))
            low, high = -10.0, 10.0  # the factor's logarithm
            while high - low > 0.02:
                middle = (low + high) / 2
                best = np.argsort(-(true + 2**middle * errors), axis=2)[:, :, :TOP]
                lost = (np.take_along_axis(true[None], best, axis=2) < last).mean()
                low, high = (middle, high) if lost <= misses else (low, middle)
            bits = 8 * max(2, math.ceil(seconds.bits_for(bits, 2**low) / 8))
            bits = min(bits, MAX_DEPTH * self.dim)
        return bits
