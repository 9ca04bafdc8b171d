"""method="auto": a search over specs. A method that takes minutes has to pass a short trial first."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from catalyst_lit.building import heads
from catalyst_lit.building.choosing import Scored, index_of
from catalyst_lit.building.linear import shared_fit
from catalyst_lit.building.recipe import Recipe
from catalyst_lit.building.run import Run, TrainedModel
from catalyst_lit.console import note, progress, verbosity
from catalyst_lit.evaluation.recall import OVERLAP, TOP
from catalyst_lit.neighbours.faiss_search import squared_gaps
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.search.model import Model
from catalyst_lit.spec import CATALYST, KMEANS, LSQ, PCA, Spec
from catalyst_lit.training.settings import limits_of
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import sample

WORTH_MINUTES = 0.004  # of top-10 overlap, which a trial must promise and a slower method must gain
SURE = 1.0  # standard errors by which it must gain too
LEAST_ROWS, TRIAL_ROWS = 6000, 20_000  # with fewer rows, whatever is learnt is learnt by heart
TRIAL_BOOKS, TRIAL_ROUNDS = 4, 6
LATER_BOOKS = 0.6  # a head's effect on the misses grows with its bytes, to this power
CLUSTERED = 0.4  # a new row's squared distance from the nearest seed, over that from the mean
CATALYZER_BITS = 256  # it gains less the longer the code, and its trial takes longer
TRIAL_EPOCHS = 2
LATER_GAIN = 0.1  # the share of its trial's misses that a fully trained catalyzer finds
TIMED_QUERIES = 100


@dataclass
class Search:
    """`spec` gives the bits, the cells and the decoder; `build` makes each model that is tried."""

    spec: Spec
    data: TrainingData
    recipe: Recipe
    run: Run
    build: Callable[[Spec, TrainingData, Recipe, Run], TrainedModel]

    def __post_init__(self) -> None:
        self.linear = shared_fit(self.data, self.run)
        self.task = self.linear.task_for(self.spec.bits)

    def best(self) -> TrainedModel:
        """Its report has what was tried, and its seconds are those of the whole search."""
        start, plain = time.perf_counter(), replace(self.spec, transform=PCA)
        chosen, best = fastest, first = self._built(plain)
        tried = [{"method": plain.method, "expected": None, OVERLAP: first.overlap}]
        for spec, expected in sorted(self._prospects(first.overlap), key=lambda pair: -pair[1]):
            tried.append({"method": spec.method, "expected": expected, OVERLAP: None})
            if expected < best.overlap + WORTH_MINUTES:
                note(f"  {spec.method}: left out, since its trial promises {expected:.1%}")
                continue
            built, scored = self._built(spec)
            tried[-1][OVERLAP] = scored.overlap
            if scored.beats(best, SURE):
                chosen, best = built, scored
        self._announce(chosen.model, fastest.model)
        model = replace(chosen.model, report=chosen.model.report | {"tried": tried})
        return TrainedModel(model, chosen.trained._replace(seconds=time.perf_counter() - start))

    def _built(self, spec: Spec) -> tuple[TrainedModel, Scored]:
        built = self.build(spec, self.data, self.recipe, self.run)
        scored = Scored.of(built.model, self.task)
        note(f"  {spec.method}: top-10 overlap {scored.overlap:.1%} on validation")
        return built, scored

    def _prospects(self, first: float) -> list[tuple[Spec, float]]:
        """The specs that got a trial, each with the overlap that it is expected to reach."""
        worth_trying = len(self.data.rows) >= LEAST_ROWS and first <= 1 - WORTH_MINUTES
        trials = [self._lsq, self._kmeans] if worth_trying else []
        if self.recipe.try_catalyzer or (worth_trying and self.spec.bits <= CATALYZER_BITS):
            trials.append(self._catalyzer)
        prospects = []
        for trial in trials:
            with contextlib.suppress(NotApplicable):
                prospects += trial(first)
        return prospects

    def _head_size(self, head: str, most_books: int = heads.FULL.books) -> int:
        return heads.head_size(
            head, self.spec.bits, len(self.linear.rows), self.linear.din, most_books
        )

    def _lsq(self, first: float) -> list[tuple[Spec, float]]:
        books, spec = self._head_size(LSQ, TRIAL_BOOKS), replace(self.spec, transform=PCA, head=LSQ)
        with progress("Trying a head of LSQ"):
            effort = heads.Effort(books, TRIAL_ROWS, TRIAL_ROUNDS)
            trial = self.linear.best(spec.bits, None, spec.cells, LSQ, effort).overlap
        longer = max(1, self._head_size(LSQ) / books) ** LATER_BOOKS
        return [(spec, 1 - (1 - first) * ((1 - trial) / (1 - first)) ** longer)]

    def _kmeans(self, first: float) -> list[tuple[Spec, float]]:
        """It takes seconds, and serves only rows in tight clusters. For those, it is fitted at once."""
        linear, spec = self.linear, replace(self.spec, transform=PCA, head=KMEANS)
        rows, new = map(linear.standardized, (sample(linear.rows, TRIAL_ROWS), self.task.base))
        seeds = heads.seeds_among(rows, self._head_size(KMEANS))
        clustered = squared_gaps(new[: heads.NEW_ROWS], seeds).mean() < CLUSTERED
        return [(spec, self._built(spec)[1].overlap)] if clustered else []

    def _catalyzer(self, first: float) -> list[tuple[Spec, float]]:
        from catalyst_lit.building.networks import with_catalyzer

        spec, whole = replace(self.spec, transform=CATALYST), self.data
        rows = sample(whole.rows, max(TRIAL_ROWS, 8 * (spec.cells or 0)))
        data = replace(whole, rows=rows, validation=whole.validation.smaller(1000))
        recipe = self.recipe.for_rows(*whole.rows.shape)
        epochs = min(TRIAL_EPOCHS, limits_of(recipe.trainer)["max_epochs"] or TRIAL_EPOCHS)
        recipe = replace(recipe, trainer=recipe.trainer | {"max_epochs": epochs})
        with progress("Trying a catalyzer"), verbosity(False):
            model = with_catalyzer(spec, data, recipe, self.run, trial=True).model
        trial = Scored.of(model, self.task).overlap
        return [(spec, trial + LATER_GAIN * (1 - trial))]

    def _announce(self, chosen: Model, linear: Model) -> None:
        name = {"lsq": "lsq: the words of Faiss's LSQ, with no trellis"}.get(chosen.method)
        seconds = self._query_seconds(chosen)
        times = (
            ""
            if chosen is linear
            else f", {seconds / self._query_seconds(linear):.1f} times {linear.method}'s"
        )
        note(
            f"Chose {name or chosen.method}. One query among {len(self.task.base):,} rows "
            f"takes {1000 * seconds:.2f} ms{times}."
        )

    def _query_seconds(self, model: Model) -> float:
        index, times = index_of(model, self.task), []
        for query in self.task.queries[:TIMED_QUERIES, : model.dim]:
            start = time.perf_counter()
            index.search(query, TOP)
            times.append(time.perf_counter() - start)
        return float(np.median(times))
