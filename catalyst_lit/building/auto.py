"""method="auto": a search over specs. A method that takes minutes has to pass a short trial first."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from catalyst_lit import light
from catalyst_lit.building import heads
from catalyst_lit.building.choosing import Scored, index_of
from catalyst_lit.building.dout import usable_douts
from catalyst_lit.building.linear import shared_fit
from catalyst_lit.console import note, progress, verbosity
from catalyst_lit.evaluation.recall import OVERLAP, TOP
from catalyst_lit.neighbours.knn import nearest_rows
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.quantizers.trellis.groups import MOST_UNGROUPED
from catalyst_lit.search.kinds import kind_of
from catalyst_lit.search.model import Model
from catalyst_lit.spec import CATALYST, KMEANS, LATTICE, LSQ, PCA, TRELLIS, Spec
from catalyst_lit.training.recipe import Recipe
from catalyst_lit.training.run import Run, TrainedModel
from catalyst_lit.training.settings import limits_of
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import collect, sample

WORTH_MINUTES = 0.003  # of the score, which a trial must promise and a slower method must gain
SURE = 3.0  # standard errors by which one catalyzer's trial must lead, to rule the other out
LEAST_ROWS = 1000  # with fewer, the held-out rows are too few to tell methods apart
FEW_ROWS, TRIAL_ROWS = 6000, 20_000  # with few, a trial takes nearly as long as the real fit
TRIAL_CODEBOOKS, TRIAL_ROUNDS = 4, 6
LATER_CODEBOOKS = 0.6  # a head's effect on the misses grows with its bytes, to this power
LATER_ROWS = 0.04  # and the misses shrink with its training rows, to this power
# Local axes are tried if a new row's squared distances from its NEIGHBOURS are below both of these shares:
NEIGHBOURS, NEAR = 8, 0.72  # of that from the mean. SIFT has 0.65, and text with near copies 0.8
NOT_GAUSSIAN = 0.9  # of what Gaussian rows with the same covariance have
CATALYZER_BITS = 256  # it gains less the longer the code, and its trial takes longer
TRIAL_EPOCHS = 2
LATER_GAIN = 0.15  # the share of its trial's misses that a fully trained catalyzer finds
TIMED_QUERIES, NEW_ROWS = 100, 1000

Prospects = list[tuple[Spec, float]]  # each with the score that it is expected to reach


@dataclass
class MethodSearch:
    """The search of method="auto". `build` makes each model that it tries, at the size of `spec`."""

    spec: Spec
    data: TrainingData
    recipe: Recipe
    run: Run
    build: Callable[[Spec, TrainingData, Recipe, Run], TrainedModel]

    def __post_init__(self) -> None:
        self.linear = shared_fit(self.data, self.run, self.spec.bits)
        self.task = self.linear.task_for(self.spec.bits)
        self.judge = self.linear.judge_for(self.spec.bits)
        self.built: dict[Spec, tuple[TrainedModel, dict[str, float]]] = {}

    def best(self) -> TrainedModel:
        """Return the best model. Its report lists what was tried, and its seconds cover the whole search."""
        start, plain = time.perf_counter(), replace(self.spec, transform=PCA)
        best = self._score(plain)
        # Where two stages are the best that principal axes give, nothing else gains.
        prospects = self._prospects(best) if kind_of(self.built[plain][0].model).is_exact else []
        best = max(map(self._score, self.built))
        for spec, expected in (ranked := sorted(prospects, key=lambda pair: -pair[1])):
            if spec in self.built or expected >= best + WORTH_MINUTES:
                best = max(best, self._score(spec))
            else:
                note(f"  {spec.method}: left out, since its trial promises {expected:.1%}")
        quickest_first = (spec for spec in [plain, *dict(prospects)] if spec in self.built)
        good = next(spec for spec in quickest_first if self._score(spec) > best - WORTH_MINUTES)
        metrics = {spec: own for spec, (_, own) in self.built.items()}
        tried = [
            {"method": spec.method, "expected": expected, "score": None, OVERLAP: None}
            | metrics.get(spec, {})
            for spec, expected in [(plain, None), *ranked]
        ]
        model, trained = self.built[good][0]
        self._announce(model, self.built[plain][0].model)
        model = replace(model, report=model.report | {"tried": tried})
        return TrainedModel(model, trained._replace(seconds=time.perf_counter() - start))

    def _score(self, spec: Spec) -> float:
        """Return the validation score of a Spec, whose model is built the first time."""
        if spec not in self.built:
            built = self.build(spec, self.data, self.recipe, self.run)
            score, overlap = (Scored.of(built.model, t).overlap for t in (self.judge, self.task))
            note(f"  {spec.method}: score {score:.1%}, top-10 overlap {overlap:.1%} on validation")
            self.built[spec] = built, {"score": score, OVERLAP: overlap}
        return self.built[spec][1]["score"]

    def _prospects(self, first: float) -> Prospects:
        """Return the methods that may beat the first model, the fastest at searching first."""
        worth_trying = len(self.data.rows) >= LEAST_ROWS and first <= 1 - WORTH_MINUTES
        prospects: Prospects = []
        for head in (self._kmeans, self._lsq) if worth_trying else ():
            with contextlib.suppress(NotApplicable):
                prospects += head(first)
        if self.recipe.try_catalyzer or (worth_trying and self.spec.bits <= CATALYZER_BITS):
            prospects += self._catalyzers(first)
        return sorted(prospects, key=lambda p: (p[0].code != TRELLIS, p[0].head or ""))

    def _head_size(self, head: str, most_codebooks: int = heads.FULL.codebooks) -> int:
        rows, dim = self.linear.rows.shape
        return heads.head_size(head, self.spec.bits, rows, dim, most_codebooks)

    def _lsq(self, first: float) -> Prospects:
        codebooks, spec = (
            self._head_size(LSQ, TRIAL_CODEBOOKS),
            replace(self.spec, transform=PCA, head=LSQ),
        )
        with progress("Trying a head of LSQ"):
            effort = heads.Effort(codebooks, TRIAL_ROWS, TRIAL_ROUNDS)
            trial = self.linear.best(spec.bits, None, spec.cells, LSQ, effort)
        misses = (1 - trial.overlap) / (1 - first)
        longer = max(1, self._head_size(LSQ) / codebooks) ** LATER_CODEBOOKS
        fewer = min(1, TRIAL_ROWS / len(self.linear.rows)) ** LATER_ROWS
        return [(spec, 1 - (1 - first) * misses**longer * fewer)]

    def _kmeans(self, first: float) -> Prospects:
        """Fit local axes at once if the rows lie near each other. That takes seconds, and serves no others."""
        self._head_size(KMEANS)  # it refuses too few rows or bits
        linear, spec = self.linear, replace(self.spec, transform=PCA, head=KMEANS)
        parts = self.task.base[:NEW_ROWS], sample(linear.rows, TRIAL_ROWS)
        rows, n = np.vstack([linear.standardized(part) for part in parts]), len(parts[0])
        normal = np.random.default_rng(0).standard_normal(rows.shape, np.float32)
        normal *= np.sqrt(linear.axes.variances) / linear.spread
        gaps = (x[n:][nearest_rows(x[:n], x[n:], NEIGHBOURS).T] - x[:n] for x in (rows, normal))
        own, usual = (np.square(each).sum(axis=2).mean() for each in gaps)
        return [(spec, self._score(spec))] if own < min(NEAR, NOT_GAUSSIAN * usual) else []

    def _catalyzers(self, first: float) -> Prospects:
        """Return the catalyzers to try: one before local axes if those have gained, and else one for each code."""
        if light.lacking(*light.NETWORKS):
            note(f"  catalyzers: left out, since they need `{light.adding_command()}`")
            return []
        specs = [replace(self.spec, transform=CATALYST)]
        local = replace(self.spec, transform=PCA, head=KMEANS)
        if local in self.built and self._score(local) >= first + WORTH_MINUTES:
            specs = [replace(local, transform=CATALYST)]
        elif not self.spec.cells and not self.recipe.quantizer:
            with contextlib.suppress(NotApplicable):
                usable_douts(self.spec.bits, self.linear.din)
                specs.append(replace(specs[0], code=LATTICE))
        if len(self.data.rows) < FEW_ROWS:
            return [(spec, self._score(spec)) for spec in specs]
        trials = {spec: self._trial(spec) for spec in specs}
        return [
            (spec, own.overlap + LATER_GAIN * (1 - own.overlap) * (not behind))
            for spec, own in trials.items()
            for behind in [any(other.beats(own, SURE) for other in trials.values())]
        ]

    def _trial(self, spec: Spec) -> Scored:
        from catalyst_lit.building.networks import with_catalyzer

        rows = sample(self.data.rows, max(TRIAL_ROWS, 8 * min(spec.cells or 0, MOST_UNGROUPED)))
        spare = self.data.spare
        if spec.cells and spec.cells > MOST_UNGROUPED:  # its centroids need all the rows there are
            spare = collect(each for each in (self.data.rows, spare) if each is not None)
        validation = self.data.validation.smaller(1000)
        data = replace(self.data, rows=rows, validation=validation, spare=spare)
        recipe = self.recipe.for_rows(*self.data.rows.shape)
        epochs = min(TRIAL_EPOCHS, limits_of(recipe.trainer)["max_epochs"] or TRIAL_EPOCHS)
        recipe = replace(recipe, trainer=recipe.trainer | {"max_epochs": epochs})
        with progress(f"Trying {spec.method}"), verbosity(False):
            plain = replace(spec, head=None)  # a trial has too few rows for local axes
            model = with_catalyzer(plain, data, recipe, self.run, trial=True).model
        return Scored.of(model, self.judge)

    def _announce(self, chosen: Model, linear: Model) -> None:
        name = {"lsq": "lsq: the codewords of Faiss's LSQ, with no trellis"}.get(chosen.method)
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
