"""The test of a run whose base is streamed: one pass for all methods, and then their metrics."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Any

import numpy as np

from catalyst_lit.console import note, progress
from catalyst_lit.errors import CatalystError
from catalyst_lit.evaluation.decoding import through_codec, through_model
from catalyst_lit.evaluation.given_truth import CHECKED_QUERIES, check_agrees, figures_against
from catalyst_lit.evaluation.methods import Result, search_facts, too_few_rows
from catalyst_lit.evaluation.recall import RANKS, TOP
from catalyst_lit.experiments.experiment import Case, Experiment
from catalyst_lit.experiments.streaming import steps as stepping
from catalyst_lit.experiments.streaming.estimate import announce
from catalyst_lit.experiments.streaming.steps import Encoding, Scanning, Step, TrueNeighbours
from catalyst_lit.experiments.streaming.tally import Tally
from catalyst_lit.model.freezing import Unfrozen
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.search.index import Index
from catalyst_lit.search.io.contents import Shared
from catalyst_lit.search.io.folder import alone_in
from catalyst_lit.search.io.runs import INDEXES_FOLDER, PASS_FOLDER
from catalyst_lit.search.kinds import kind_of
from catalyst_lit.search.shards import Build
from catalyst_lit.training.keys import digest
from catalyst_lit.vectors.arrays import as_floats, fingerprint
from catalyst_lit.vectors.download import DownloadError
from catalyst_lit.vectors.streamed import Stream
from catalyst_lit.vectors.truth import Truth

QUERIES_AT_ONCE = 500  # against all of an index's rows; fewer would not repay decoding them


class Pass:
    """One pass over a streamed base. Each step's key is a hash of all that its findings depend on."""

    def __init__(self, experiment: Experiment, stream: Stream, folder: Path) -> None:
        self.experiment, self.stream, self.folder = experiment, stream, folder
        self.queries = as_floats(experiment.splits.query, "queries")
        self._task = stream.identity, stream.count, stream.rows_per_part, fingerprint(self.queries)
        self._pieces = [(*stream.identity, *span) for span in stream.parts]
        self.steps: dict[str, Step] = {}
        self.tallies: dict[str, Tally] = {}

    def scores(self) -> dict[Case, Result | None]:
        keys = {case: self._step_for(case) for case in self.experiment.cases()}
        truth = self._step_for_truth()
        try:
            with self.stream.workers.connected():
                self._go_through()
                true = self._truth(self.tallies[truth])
                return {
                    case: self._score(case, key, true) if key else None
                    for case, key in keys.items()
                }
        except DownloadError as error:
            raise CatalystError(f"{error} Give it resume={self.folder}.") from error
        finally:
            stepping._trained.clear()

    def _added(self, key: str, step: Step, queries: int, k: int) -> str:
        self.steps[key] = step
        self.tallies[key] = Tally(self.folder / PASS_FOLDER, key, len(self._pieces), queries, k)
        return key

    def _step_for_truth(self) -> str:
        """Make the step that finds the true neighbours. A given file of them is checked on a few queries."""
        splits, experiment = self.experiment.splits, self.experiment
        queries = self.queries[: CHECKED_QUERIES if splits.truth else None]
        backend, device = experiment.plan.recipe.mining.backend, experiment.device
        if self.stream.workers.use_ray:  # its tasks reserve no GPU, so they must not use one
            backend, device = "auto" if backend == "faiss-gpu" else backend, "cpu"
        step = TrueNeighbours(queries, splits.metric, backend, device)
        key = digest(self._task, splits.metric, len(queries))
        return self._added(
            key, step, len(queries), min(stepping.TRUE_NEIGHBOURS, self.stream.count)
        )

    def _step_for(self, case: Case) -> str | None:
        """Make the step that scores a case, or return None where the method does not exist at this length."""
        experiment, (method, bits, _) = self.experiment, case
        try:
            if why := experiment.left_out(method, bits):
                raise NotApplicable(why)
            if baseline := experiment.plan.row(*case).baseline:
                transform, make, rows = experiment.baseline(baseline, case)
                settings = getattr(experiment.plan.codecs[baseline], "keywords", None)
                return self._scanning(case, make, transform, rows, settings)
        except NotApplicable as reason:
            note(f"Left out {method}: {reason}")
            return None
        model = experiment.built(*case).model
        if isinstance(model.catalyzer, Unfrozen):  # no file can hold it
            if model.decoder or model.cells:
                raise CatalystError(
                    f"{method} needs an index to scan a streamed base. {model.catalyzer.reason}"
                )
            rows = experiment.data.rows[:1]
            return self._scanning(
                case, lambda: model.quantizer, model.embed, rows, repr(model.quantizer)
            )
        folder = self.folder / INDEXES_FOLDER / "{}-{}-seed{}".format(*case)
        build = Build(Shared(model, model.cells), folder)
        key = digest(self._task, case, build.built_from(self._pieces, None))
        return self._added(key, Encoding(build, self.stream.identity), 0, 0)

    def _scanning(
        self, case: Case, make: Any, transform: Any, rows: np.ndarray, settings: Any
    ) -> str:
        experiment, (spec, *_) = self.experiment, self.experiment.plan.row(*case)
        dim = transform(rows[:1]).shape[1]
        after = case in experiment.with_models() and experiment.built(*case).model.catalyzer
        network = after.fingerprint() if after else str(spec)
        # Passes that were stored before Faiss's codecs took a seed are those of the seed 0.
        seeded = ["seeded"] if case[2] else []
        key = digest(self._task, case, settings, experiment.data.fingerprint, network, dim, *seeded)
        step = Scanning(key, make, transform, experiment.data.space, rows, self.queries)
        with progress(f"Training {case[0]}"):
            step.trained()
        return self._added(key, step, len(self.queries), max(RANKS))

    def _done(self, key: str) -> np.ndarray:
        if not isinstance(step := self.steps[key], Encoding):
            return self.tallies[key].done
        if step.build.finished(self._pieces, None) is not None:
            return np.ones(len(self._pieces), bool)
        return np.array([step.build.has(piece) for piece in self._pieces])

    def _go_through(self) -> None:
        stream, done = self.stream, {key: self._done(key) for key in self.steps}
        sizes = np.diff(stream.parts).ravel()
        wanted = (
            (span, [k for k in done if not done[k][n]]) for n, span in enumerate(stream.parts)
        )
        if not (jobs := [job for job in wanted if job[1]]):
            return
        left = {key: int(sizes[~own].sum()) for key, own in done.items()}
        to_read, like = (
            sum(stop - start for (start, stop), _ in jobs),
            self.experiment.splits.val_base,
        )
        announce(stream, self.steps, left, to_read, like, self.queries, self.folder)
        results = stream.workers.results(stepping.go_through, (stream.rows, self.steps), jobs)
        with progress("Going through the base", stream.count) as advance:
            advance(stream.count - to_read)
            for ((start, stop), keys), findings in results:
                for key, found in zip(keys, findings, strict=True):
                    self.tallies[key].add(start // stream.rows_per_part, found)
                advance(stop - start)

    def _truth(self, exact: Tally) -> Truth:
        computed = Truth("the exact search", exact.ids, exact.distances)
        if not (given := self.experiment.splits.truth):
            return computed
        nearest = given.rows[: len(exact.ids), :1]
        check_agrees(given, figures_against(computed, nearest, nearest)["recall@1"])
        return given

    def _score(self, case: Case, key: str, truth: Truth) -> Result:
        step, tally, (method, _, seed) = self.steps[key], self.tallies[key], case
        data = self.experiment.data
        if isinstance(step, Scanning):
            (quantizer, seconds), first, most = step.trained(), tally, tally
            own = {"bits": quantizer.bits, **too_few_rows(quantizer, len(step.training_rows))}
            seconds += self.experiment.prepare(*case)[2]
            reconstruct = through_codec(step.transform, quantizer, data.space, data.rows)
        else:
            assert isinstance(step, Encoding)
            (model, trained), build = self.experiment.built(*case), step.build
            with alone_in(build.folder):
                if build.finished(self._pieces, None) is None:
                    sources = [
                        f"rows {start:,} to {stop - 1:,}" for start, stop in self.stream.parts
                    ]
                    build.finish(self._pieces, sources, None)
            reconstruct = through_model(model, data.rows)
            most, seconds = self._searched(method, key, build, max(RANKS)), trained.seconds
            first = most if kind_of(model).is_exact else self._searched(method, key, build, TOP)
            own = search_facts(
                Index.load(build.folder, verify=False), self.experiment.plan.nprobe
            ) | {
                "bits": self.experiment.shown_bits(case),
                "index": f"{INDEXES_FOLDER}/{build.folder.name}",
            }
        times = {"train_s": seconds, "encode_s": tally.seconds[0], "search_s": most.seconds[1]}
        metrics: Result = figures_against(truth, first.ids, most.ids)
        queries = data.space.query(self.queries)
        metrics |= self.experiment.measure(most.ids, truth.rows, queries, None, reconstruct)
        return {"method": method, **own, **metrics, **times, "seed": seed}

    def _searched(self, method: str, key: str, build: Build, k: int) -> Tally:
        count = len(self.queries)
        spans = [(at, min(at + QUERIES_AT_ONCE, count)) for at in range(0, count, QUERIES_AT_ONCE)]
        nprobe = self.experiment.plan.nprobe if build.empty.model.cells else None
        key = digest(key, k, *filter(None, [nprobe]))
        tally = Tally(self.folder / PASS_FOLDER, key, len(spans), count, k)
        jobs = [span for span, done in zip(spans, tally.done, strict=True) if not done]
        run = functools.partial(self.stream.workers.results, stepping.search_shards)
        with progress(f"Searching the codes of {method}", len(jobs)) as advance:
            for (start, _), found in run((build, self.queries, k, nprobe), jobs):
                tally.add(start // QUERIES_AT_ONCE, found, start)
                advance(1)
        return tally
