"""method="auto": the linear code, unless something that takes minutes proves better."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from catalyst_lit.console import note, progress, verbosity
from catalyst_lit.evaluation.recall import OVERLAP, TOP
from catalyst_lit.experiments import head_fit
from catalyst_lit.experiments.choosing import Scored, index_of
from catalyst_lit.experiments.fit_settings import CATALYZER, LINEAR, NetworkSettings
from catalyst_lit.experiments.linear_fit import LinearFit
from catalyst_lit.neighbours.faiss_search import squared_gaps
from catalyst_lit.quantizers.trellis.head import KMEANS, LSQ
from catalyst_lit.search.model import Model
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import sample

WORTH_MINUTES = 0.01  # of top-10 overlap, which a trial must promise
SURE = 2.0  # standard errors by which a slower code must gain
LEAST_ROWS, TRIAL_ROWS = 6000, 20_000  # with fewer rows, whatever is learnt is learnt by heart
TRIAL_BOOKS, TRIAL_ROUNDS = 4, 6
LATER_BOOKS = 0.6  # a head's effect on the misses grows with its bytes, to this power
CLUSTERED = 0.4  # a new row's squared distance from the nearest seed, over that from the mean
CATALYZER_BITS = 256  # it gains less the longer the code, and its trial takes longer
TRIAL_EPOCHS = 2
LATER_GAIN = 0.1  # the share of its trial's misses that a fully trained catalyzer finds
TIMED_QUERIES = 100


class Prospect(NamedTuple):
    """What a short trial says of a method."""

    method: str
    overlap: float  # that it is expected to reach
    fit: Callable[[], Scored]


@dataclass
class Auto:
    data: TrainingData
    linear: LinearFit
    bits: int
    cells: int | None
    settings: NetworkSettings
    seed: int

    def model(self) -> Model:
        """Its report has what was tried."""
        with progress(f"Fitting {LINEAR}"):
            best = first = self.linear.best(self.bits, cells=self.cells)
        note(f"  {LINEAR}: top-10 overlap {first.overlap:.1%} on validation")
        tried = [{"method": LINEAR, "expected": None, OVERLAP: first.overlap}]
        for method, expected, fit in sorted(self._prospects(first), key=lambda p: -p.overlap):
            tried.append({"method": method, "expected": expected, OVERLAP: None})
            if expected < best.overlap + WORTH_MINUTES:
                note(f"  {method}: left out, since its trial promises {expected:.1%}")
                continue
            with progress(f"Fitting {method}, which may take minutes"):
                scored = fit()
            tried[-1][OVERLAP] = scored.overlap
            note(f"  {method}: top-10 overlap {scored.overlap:.1%} on validation")
            best = scored if scored.beats(best, SURE) else best
        self._announce(best.model, first.model)
        best.model.report = best.model.report | {"tried": tried}
        return best.model

    def _prospects(self, first: Scored) -> Iterator[Prospect]:
        asked_for = self.settings.given()
        worth_trying = len(self.data.rows) >= LEAST_ROWS and first.overlap <= 1 - WORTH_MINUTES
        if worth_trying and not self.cells:  # cells already are a head, of no bytes
            yield from self._lsq(first)
            yield from self._kmeans()
        if asked_for or (worth_trying and self.bits <= CATALYZER_BITS):
            yield self._catalyzer()

    def _lsq(self, first: Scored) -> Iterator[Prospect]:
        """The trial has a shorter head, since the time grows with the square of its bytes."""
        linear, bits = self.linear, self.bits
        if (books := head_fit.books_for(linear, bits, TRIAL_BOOKS)) < 1:
            return
        with progress("Trying a head of LSQ"):
            trial = head_fit.fit_lsq_head(linear, bits, books, TRIAL_ROWS, TRIAL_ROUNDS)
        longer = max(1, head_fit.books_for(linear, bits) / books) ** LATER_BOOKS
        expected = 1 - (1 - first.overlap) * ((1 - trial.overlap) / (1 - first.overlap)) ** longer
        yield Prospect(LSQ, expected, lambda: head_fit.fit_lsq_head(linear, bits))

    def _kmeans(self) -> Iterator[Prospect]:
        """It takes seconds, and serves only rows in tight clusters. For those, it is fitted at once."""
        linear = self.linear
        if not (count := head_fit.centres_for(linear, self.bits)):
            return
        rows = linear.standardized(sample(linear.rows, TRIAL_ROWS))
        new = linear.standardized(linear.task.base[: head_fit.NEW_ROWS])
        if squared_gaps(new, head_fit.seeds_among(rows, count)).mean() < CLUSTERED:
            with progress("Trying a head of k-means"):
                scored = head_fit.fit_kmeans_head(linear, self.bits)
            yield Prospect(KMEANS, scored.overlap, lambda: scored)

    def _catalyzer(self) -> Prospect:
        def fitted(data: TrainingData, settings: NetworkSettings) -> Scored:
            from catalyst_lit.experiments.network_fit import fit_networks

            model = fit_networks(data, CATALYZER, self.bits, self.cells, settings, self.seed)
            return Scored.of(model, self.linear.task)

        rows = sample(self.data.rows, max(TRIAL_ROWS, 8 * (self.cells or 0)))
        data = replace(self.data, rows=rows, validation=self.data.validation.smaller(1000))
        epochs = min(TRIAL_EPOCHS, self.settings.epochs or TRIAL_EPOCHS)
        with progress("Trying a catalyzer"), verbosity(False):
            trial = fitted(data, replace(self.settings, epochs=epochs))
        expected = trial.overlap + LATER_GAIN * (1 - trial.overlap)
        return Prospect(CATALYZER, expected, lambda: fitted(self.data, self.settings))

    def _announce(self, chosen: Model, linear: Model) -> None:
        name = {"lsq": "lsq: the words of Faiss's LSQ, with no trellis"}.get(chosen.method)
        own = self._query_seconds(chosen)
        times = (
            ""
            if chosen is linear
            else f", {own / self._query_seconds(linear):.1f} times {LINEAR}'s"
        )
        note(
            f"Chose {name or chosen.method}. One query among {len(self.linear.task.base):,} rows "
            f"takes {1000 * own:.2f} ms{times}."
        )

    def _query_seconds(self, model: Model) -> float:
        index, times = index_of(model, self.linear.task), []
        for query in self.linear.task.queries[:TIMED_QUERIES, : model.dim]:
            start = time.perf_counter()
            index.search(query, TOP)
            times.append(time.perf_counter() - start)
        return float(np.median(times))
