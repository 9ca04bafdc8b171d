"""A plan on a data set: each row's model, from `build`, and its score."""

from __future__ import annotations

import contextlib
import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from catalyst_lit.building.build import build, is_linear
from catalyst_lit.building.dout import code_of
from catalyst_lit.building.held_out import split_queries
from catalyst_lit.building.networks import setup_for
from catalyst_lit.console import note, progress
from catalyst_lit.errors import CatalystError
from catalyst_lit.evaluation.comparison import baseline_for
from catalyst_lit.evaluation.decoding import Reconstruct, through_codec, through_model
from catalyst_lit.evaluation.given_truth import CHECKED_QUERIES, check_agrees
from catalyst_lit.evaluation.methods import (
    PCA,
    Result,
    Transform,
    identity,
    score,
    score_model,
)
from catalyst_lit.evaluation.metrics import SearchResults, measured
from catalyst_lit.evaluation.recall import RANKS, TOP, RetrievalSet
from catalyst_lit.experiments.labelled import with_pairs
from catalyst_lit.experiments.plan import Plan
from catalyst_lit.forking import cached_property
from catalyst_lit.model.space import Space
from catalyst_lit.model.unusual import Usual
from catalyst_lit.neighbours.cache import true_neighbours
from catalyst_lit.neighbours.devices import device_for
from catalyst_lit.quantizers.base import NotApplicable, Quantizer
from catalyst_lit.quantizers.faiss_codecs import CENTROIDS, FaissCodec
from catalyst_lit.spec import AUTO, CATALYST, PAIRS_WITH_AUTO, refusal
from catalyst_lit.training.fit import CatalyzerSetup
from catalyst_lit.training.run import Run, TrainedModel
from catalyst_lit.training.training_data import LEAST_TRAINING_ROWS, TrainingData
from catalyst_lit.vectors.arrays import as_floats, fingerprint, map_blocks, sample
from catalyst_lit.vectors.splits import Splits

QUANTIZER_ROWS = 100_000  # to train a quantizer that learns, unless it has its own `train_rows`
SAMPLED_ROWS = 10_000  # of the base, for the metrics of reconstruction
FLOATS = "floats"  # the row of an exact search of the uncompressed vectors

Case = tuple[str, int, int]  # a method, its bits and its seed


@dataclass
class Experiment:
    """A plan on a data set. Each part of a model is trained once, when a row first needs it."""

    plan: Plan
    splits: Splits
    run: Run
    cache: Path | None = None
    _built: dict[Case, TrainedModel] = field(default_factory=dict, init=False)
    _left_out: dict[tuple[str, int], str | None] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        (rows, dim), plan = self.splits.train.shape, self.plan
        plan.recipe.mining.check_rows(rows, self.splits.name)
        for method, bits, seed in self.cases():
            self._left_out[method, bits] = why = plan.why_left_out(method, bits, dim, rows)
            if not why and (baseline := plan.row(method, bits).baseline):
                with contextlib.suppress(NotApplicable):
                    if (
                        isinstance(self.quantizer(baseline, dim, bits, seed), FaissCodec)
                        and rows < CENTROIDS
                    ):
                        raise CatalystError(
                            f"{self.splits.name} leaves {rows} training rows, and {method} needs "
                            f"{CENTROIDS}. Give more rows, or set 'methods=[catalyst+lattice]'."
                        )
        if self.splits.pairs:
            self._check_pairs_are_used()
        if self.splits.truth and not self.splits.stream:
            self.test  # noqa: B018  a wrong file is refused before any training

    def _check_pairs_are_used(self) -> None:
        specs = [spec for case in self.with_models() if (spec := self.plan.row(*case).spec)]
        for spec in specs:
            if spec.transform == AUTO and not spec.recall:
                raise refusal(PAIRS_WITH_AUTO, spec)
        if all(spec.transform != CATALYST for spec in specs):
            raise CatalystError(
                "dataset.train_pairs reaches no model, since only a catalyzer trains on pairs. "
                "Add a method such as catalyst+trellis, or leave the pairs out."
            )

    @property
    def device(self) -> str:
        trainer = self.plan.recipe.trainer
        return device_for(trainer.get("accelerator", "auto"), trainer.get("devices"))

    def left_out(self, method: str, bits: int) -> str | None:
        """Say why the method does not exist at this length, if it does not."""
        return self._left_out.get((method, bits))

    @cached_property
    def data(self) -> TrainingData:
        """Return the training data. As in `fit`, outliers are left out, and sample queries validate and weigh."""
        splits, queries, weighing = self.splits, self.splits.val_query, None
        space = (usual := Usual.of(splits.train, splits.metric)).space
        if splits.train_queries is not None:
            queries, unused, weighing = split_queries(
                splits.train_queries, self.plan.seed, space.metric
            )
            queries, weighing = np.vstack([queries, unused]), space.query(weighing)
        queries = queries[: self.plan.recipe.evaluation.max_queries]
        usual.name_far_rows(splits.train, f"training rows of {splits.name}", numbered=False)
        least = max(LEAST_TRAINING_ROWS, self.plan.recipe.mining.k_neg + 1)
        base, rows, whole = usual.only(splits.val_base), usual.only(splits.train, least), None
        asked = queries if weighing is not None else usual.only(queries)
        if not (
            space.extra_dims
            or (base is splits.val_base and rows is splits.train and asked is queries)
        ):
            whole = fingerprint(
                as_floats(splits.train, splits.name), splits.val_base, as_floats(queries, "queries")
            )
        validation = self._with_truth("validation", base, asked, space)
        rows = as_floats(self._lifted(rows, space), splits.name)
        data = TrainingData(
            rows,
            validation,
            self.cache,
            space.metric == "ip",
            space,
            weighing,
            whole,
            index_rows=splits.sizes()["base"],
        )
        most = self.plan.recipe.evaluation.max_queries
        return with_pairs(data, splits, self.plan.seed, most) if splits.pairs else data

    @cached_property
    def test(self) -> RetrievalSet:
        """Return the test set. Its truth comes from a space that keeps the order of all rows, however long."""
        splits, space = self.splits, self.data.space
        whole = max(space, Space.around(splits.base, splits.metric), key=lambda s: s.max_norm)
        if splits.stream:
            raise CatalystError(
                f"The base of {splits.name} is streamed. Score it with score_and_report."
            )
        checked = splits.query[: CHECKED_QUERIES if splits.truth else None]
        task = self._with_truth("test", splits.base, checked, whole)
        if given := splits.truth:
            check_agrees(given, task.recalls(given.rows[: len(checked), :1])["recall@1"])
            queries = as_floats(splits.query, "queries")
            queries = space.query(queries) if space.extra_dims else queries
            nearest = given.rows[:, : TOP + 1] if given.rows.shape[1] >= TOP else None
            task = RetrievalSet(task.base, queries, given.rows[:, 0], nearest)
        task = replace(task, labels=splits.qrels)
        return task if whole is space else replace(task, base=self._lifted(splits.base, space))

    @staticmethod
    def _lifted(rows: np.ndarray, space: Space) -> np.ndarray:
        """Map rows into the space. The splits are scaled for "cosine" already, so only "ip" is left."""
        return map_blocks(space.stored, rows) if space.extra_dims else rows

    def _with_truth(
        self, split: str, base: np.ndarray, queries: np.ndarray, space: Space
    ) -> RetrievalSet:
        recipe = self.plan.recipe
        queries = space.query(as_floats(queries, "queries")) if space.extra_dims else queries
        with progress(f"Finding the true neighbours of the {split} queries"):
            base = self._lifted(base, space)
            return RetrievalSet.of(base, queries, self.cache, recipe.mining.backend, self.device)

    def quantizer(self, codec: str, dim: int, bits: int, seed: int, **more: Any) -> Quantizer:
        return self.plan.build(codec, dim, bits, seed, **more)

    def cases(self) -> list[Case]:
        return self.plan.cases()

    def built(self, method: str, bits: int, seed: int) -> TrainedModel:
        """Return the row's model or, for one of Faiss's codecs, the one whose catalyzer it follows."""
        if (case := (method, bits, seed)) not in self._built:
            spec, recipe, _ = self.plan.row(*case)
            assert spec is not None
            self._built[case] = build(spec, self.data, recipe, self.run)
        return self._built[case]

    def with_models(self) -> list[Case]:
        """Return the cases that need a model, in the order of training: the main codec's catalyzers first."""
        plan, ranks = self.plan, {}
        for case in self.cases():
            if not self._left_out[case[:2]] and (row := plan.row(*case)).spec:
                catalyzer = row.spec.transform == CATALYST
                if catalyzer or not row.baseline:
                    ranks[case] = not catalyzer, plan.parts(case[0])["code"] != plan.main_codec
        return sorted(ranks, key=ranks.__getitem__)

    def catalyzers(self) -> list[CatalyzerSetup]:
        """List the catalyzers that the rows need, in the order of their training."""
        rows = (self.plan.row(*case) for case in self.with_models())
        return [
            setup_for(spec, self.data, recipe, self.run)
            for spec, recipe, _ in rows
            if spec and spec.transform == CATALYST
        ]

    def _main_cases(self) -> list[Case]:
        """Return the cases that have the main method's transform, head and code, whatever their decoder."""
        plan, cases = self.plan, self.with_models()

        def body(method: str) -> list[object]:
            parts = plan.parts(method)
            return [parts["transform"], parts.get("head"), plan.network_codec(parts["code"])]

        main = [case for case in cases if body(case[0]) == body(plan.main_method)]
        return main or [case for case in cases if not plan.row(*case).baseline]

    def kept_over_seeds(self) -> list[TrainedModel]:
        """Return the models of the main model's row, one for each seed."""
        cases, kept = self._main_cases(), self.kept()
        row = next((case[:2] for case in cases if self.built(*case) is kept), None)
        return [self.built(*case) for case in cases if case[:2] == row]

    def kept(self) -> TrainedModel | None:
        """Return the run's main model: the main method's first, with a decoder if any row has one."""
        models = [self.built(*case) for case in self._main_cases()]
        return max(models, key=lambda each: each.model.decoder is not None, default=None)

    def main_dout(self) -> int | None:
        """Return the dimension of the main model, if it has one length and no network must be trained to tell."""
        if len(self.plan.lengths) > 1 or not (cases := self._main_cases()):
            return None
        spec, recipe, _ = self.plan.row(*cases[0])
        if spec is None or spec.transform == AUTO:
            return None
        if is_linear(spec, recipe):
            return self.built(*cases[0]).model.quantizer.dim
        return code_of(spec, self.data, recipe, self.run).dim

    def prepare(self, method: str, bits: int, seed: int) -> tuple[Transform, int, float]:
        """Return the method's transform, the dimension of its output, and the seconds that training it took."""
        (spec, recipe, baseline), rows = self.plan.row(method, bits, seed), self.data.rows
        if spec is None:
            return identity, rows.shape[1], 0.0
        if baseline and spec.transform != CATALYST:
            dim, start = code_of(spec, self.data, recipe, self.run).dim, time.perf_counter()
            return PCA.train(rows, dim, seed), dim, time.perf_counter() - start
        model, trained = self.built(method, bits, seed)
        return model.embed, model.quantizer.dim, trained.seconds

    def score(self, method: str, bits: int, seed: int, task: RetrievalSet) -> Result | None:
        """Score one method, or return None where it does not exist at this length."""
        try:
            if why := self.left_out(method, bits):
                raise NotApplicable(why)
            if baseline := self.plan.row(method, bits, seed).baseline:
                return self._score_baseline(baseline, (method, bits, seed), task) | {"seed": seed}
        except NotApplicable as reason:
            note(f"Left out {method}: {reason}")
            return None
        model, trained = self.built(method, bits, seed)
        measure = self._measure_on(task, through_model(model, self.data.rows))
        further = trained.seconds, functools.partial(measure, model=model)
        if model.quantizer.quantizes_queries and not model.decoder:  # as binary codes are searched
            result = score(method, model.embed, model.quantizer, task.queries, task, *further)
        else:
            base = self._originals(task)
            result = score_model(method, model, base, task, *further, self.plan.nprobe)
        return result | {"bits": self.shown_bits((method, bits, seed)), "seed": seed}

    def score_floats(self) -> Result:
        """Score an exact search of the test's uncompressed vectors."""
        base, task, backend = self.splits.base, self.test, self.plan.recipe.mining.backend
        whole = max(
            self.data.space, Space.around(base, self.splits.metric), key=lambda s: s.max_norm
        )
        rows, most = self._lifted(base, whole), max(RANKS)
        found = true_neighbours(task.queries, rows, most, self.cache, backend, self.device)
        found = np.pad(found, [(0, 0), (0, most - found.shape[1])], constant_values=-1)
        result = {"method": FLOATS, "bits": 32 * self.splits.dim, "seed": self.plan.seed}
        return result | task.figures(found) | self._measure_on(task, identity)(found)

    def _originals(self, task: RetrievalSet) -> np.ndarray:
        is_test = task is vars(self).get("test")
        return self.splits.base if is_test else self.data.space.original(task.base)

    def _measure_on(self, task: RetrievalSet, reconstruct: Reconstruct) -> Callable[..., Result]:
        return lambda found, model=None: self.measure(
            found, task.true_rows, task.queries, self._originals(task), reconstruct, model
        )

    def measure(
        self,
        found: np.ndarray,
        nearest: np.ndarray,
        queries: np.ndarray,
        base: np.ndarray | None,
        reconstruct: Reconstruct,
        model: Any = None,
    ) -> Result:
        """Return the plan's metrics of a search for mapped queries. A streamed base is None."""
        rows = as_floats(
            sample(self.splits.val_base if base is None else base, SAMPLED_ROWS), "base"
        )
        queries = queries[:, : self.splits.dim]
        results = SearchResults(found, nearest[:, :TOP], queries, base, rows, reconstruct, model)
        return measured(self.plan.metrics, results)

    def shown_bits(self, case: Case) -> int:
        """Return the length that a case is listed under. A radius or a recall gives a model its own."""
        model, spec = self.built(*case).model, self.plan.row(*case).spec
        if spec and spec.recall:
            return 8 * model.code_size
        return model.quantizer.bits if self.plan.r2 else case[1]

    def baseline(
        self, codec: str, case: Case
    ) -> tuple[Transform, Callable[[], Quantizer], np.ndarray]:
        """Return what a row's vectors go through first, what makes its codec, and the rows that it learns from."""
        transform, dim, _ = self.prepare(*case)
        make = functools.partial(self.plan.build, codec, bits=case[1], seed=case[2])
        if transform is identity:
            transform, quantizer = baseline_for(codec, make, dim, self.data.space)
            again = functools.partial(_codec_of, codec, make, dim, self.data.space)
        else:
            quantizer = (again := functools.partial(make, dim))()
        return (
            transform,
            again,
            sample(self.data.rows, getattr(quantizer, "train_rows", QUANTIZER_ROWS)),
        )

    def _score_baseline(self, codec: str, case: Case, task: RetrievalSet) -> Result:
        transform, make, rows = self.baseline(codec, case)
        quantizer, seconds = make(), self.prepare(*case)[2]
        reconstruct = through_codec(transform, quantizer, self.data.space, self.data.rows)
        measure = self._measure_on(task, reconstruct)
        result = score(case[0], transform, quantizer, rows, task, seconds, measure)
        if self.plan.row(*case).spec is None and isinstance(quantizer, FaissCodec):
            result["model_bytes"] = quantizer.model_bytes()
        return result


def _codec_of(codec: str, make: Any, dim: int, space: Space) -> Quantizer:
    return baseline_for(codec, make, dim, space)[1]
