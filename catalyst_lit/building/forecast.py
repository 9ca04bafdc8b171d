"""What a user's vectors would give at several sizes, from a sample that is measured in a minute."""

from __future__ import annotations

import bisect
import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from catalyst_lit.building.build import check
from catalyst_lit.building.choosing import index_of
from catalyst_lit.building.fitting import fit
from catalyst_lit.building.held_out import usual_queries
from catalyst_lit.building.linear import LinearFit
from catalyst_lit.building.reporting import FEWER, LEAST_GROWTH, index_bytes, megabytes, projected
from catalyst_lit.building.staged.fit import Goal, StagedFit
from catalyst_lit.building.staged.sizes import has_two_stages
from catalyst_lit.console import progress
from catalyst_lit.errors import CatalystError, whole_number
from catalyst_lit.evaluation.methods import Transform
from catalyst_lit.evaluation.recall import OVERLAP, TOP, RetrievalSet
from catalyst_lit.evaluation.tables import Table
from catalyst_lit.model.unusual import Usual
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.quantizers.faiss_codecs import CENTROIDS, PQ, FaissCodec
from catalyst_lit.quantizers.faiss_rotated import FACTOR_BITS, RaBitQ
from catalyst_lit.quantizers.trellis.tables import MAX_BITS_PER_DIM, MAX_DIM, MIN_BITS
from catalyst_lit.search.model import Model
from catalyst_lit.spec import PCA, Spec
from catalyst_lit.training.recipe import Recipe
from catalyst_lit.training.training_data import MIN_ROWS, TrainingData, held_out_sizes, hold_out
from catalyst_lit.vectors.arrays import as_floats, sample

# Of the rows that are trained on, and of those that are searched. Both bound the time.
TRAINING_VALUES, BASE_VALUES, MOST_ROWS = 6_000_000, 10_000_000, 40_000
LEAST_TRAINING_ROWS, QUERIES, PQ_ITERATIONS = 4000, 500, 8
TUNING_QUERIES, TUNING_ROWS, TUNING_DIM = 300, 3000, 1024  # wider rows try no other weighting
LINEAR = "pca+trellis"
WANTED_OVERLAP, FIRST_CANDIDATES, MOST_CANDIDATES = 0.95, 80, 1000
BITS_PER_DIM = (1 / 6, 1 / 3, 2 / 3, 2)  # of the sizes, beside that of one-bit RaBitQ

# From k and n to the k results that each query finds among the first n rows of the base.
Search = Callable[[int, int], np.ndarray]


def sizes_for(dim: int) -> list[int]:
    dim = min(dim, MAX_DIM)
    sizes = {8 * max(1, round(dim * share / 64)) for share in BITS_PER_DIM}
    sizes.add(math.ceil((dim + FACTOR_BITS) / 8))
    return sorted(size for size in sizes if 8 * size <= MAX_BITS_PER_DIM * dim) or [MIN_BITS // 8]


def candidates_needed(task: RetrievalSet, found: np.ndarray) -> int | None:
    """Count the results that a rescoring must take for the wanted overlap. Return None if all are too few."""

    def enough(count: int) -> bool:
        return bool(task.overlaps(found, count).mean() >= WANTED_OVERLAP)

    counts = range(min(TOP, found.shape[1]), found.shape[1] + 1)
    place = bisect.bisect_left(counts, True, key=enough)
    return counts[place] if place < len(counts) else None


def _metrics(task: RetrievalSet, search: Search) -> tuple[float, float, int | None]:
    """Return the overlap and the close overlap among the task's rows, and the candidates that are needed."""
    for count in (FIRST_CANDIDATES, MOST_CANDIDATES):
        found = search(min(count, len(task.base)), len(task.base))
        if needed := candidates_needed(task, found):
            break
    return float(task.overlaps(found).mean()), task.close_overlap(found), needed


class Planner:
    """A Planner measures code sizes on a sample of `vectors`. Its queries are some of them, or `queries`."""

    def __init__(
        self, vectors: np.ndarray, metric: str, queries: np.ndarray | None = None, seed: int = 0
    ) -> None:
        (self.count, dim), weighing = vectors.shape, None
        held_out_sizes(self.count)  # refuses too few
        n_train = min(MOST_ROWS, max(LEAST_TRAINING_ROWS, TRAINING_VALUES // dim))
        n_base = min(MOST_ROWS, max(LEAST_TRAINING_ROWS, BASE_VALUES // dim))
        n_asked = QUERIES + TUNING_QUERIES
        rows = as_floats(sample(vectors, n_train + n_base + n_asked, seed), "vectors")
        self.space = space = (usual := Usual.of(rows, metric)).space
        rows = usual.only(rows, MIN_ROWS)
        n_held = len(rows) - max(CENTROIDS, min(n_train, len(rows) // 2))
        n_asked = min(n_asked, n_held // 4)
        asked, base, train = hold_out(rows, [n_asked, n_held - n_asked], seed)
        base = space.stored(base)
        if queries is not None:
            queries = usual_queries(queries, seed, metric)
            asked, weighing = np.split(queries, [min(QUERIES + TUNING_QUERIES, len(queries) // 2)])
            weighing = space.query(weighing)
        tuning, test = np.split(space.query(asked), [len(asked) * 3 // 8])
        with progress("Finding true neighbours and principal axes"):
            self.train, self.task = space.stored(train), RetrievalSet.of(base, test)
            self.fewer = RetrievalSet.of(base[: len(base) // FEWER], test)
            validation = RetrievalSet.of(base[:TUNING_ROWS], tuning)
            self.data = TrainingData(self.train, validation, space=space, queries=weighing)
            self.linear = LinearFit(self.train, validation, space, weighing, MAX_DIM)

    def measured(self, sizes: Sequence[int] | None = None) -> dict[str, Any]:
        """Return, for each size in bytes, the metrics of every method that has such a code."""
        dim, results = self.linear.din, []
        sizes = sorted({whole_number("--bytes", size, 1) for size in sizes or sizes_for(dim)})
        for size in sizes:
            try:
                check(Spec(PCA, bits=8 * size), Recipe(), dim, len(self.train))
            except CatalystError as error:
                raise CatalystError(f"Cannot plan for {size} bytes. {error}") from None
        with progress("Measuring each size", len(sizes)) as advance:
            for size in sizes:
                results += [self._ours(size), *self._baselines(size)]
                advance(1)
        return {
            "rows": self.count,
            "dim": dim,
            "metric": self.space.metric,
            "train_rows": len(self.train),
            "base_rows": len(self.task.base),
            "queries": len(self.task.queries),
            "results": results,
        }

    def _result(self, method: str, size: int, search: Search) -> dict[str, Any]:
        """Estimate a method's metrics among all rows, by the trend from a part of the base to the whole of it."""
        overlap, close, needed = _metrics(self.task, search)
        if (growth := self.count / len(self.task.base)) >= LEAST_GROWTH:
            _, higher, fewer = _metrics(self.fewer, search)
            overlap = projected(overlap, growth, (higher, close))
            if needed and fewer:
                needed = round(needed * max(1, needed / fewer) ** math.log(growth, FEWER))
        needed = needed if needed and needed <= MOST_CANDIDATES else None
        return {"method": method, "bytes": size, OVERLAP: overlap, "candidates": needed}

    def _ours(self, size: int) -> dict[str, Any]:
        linear, task = self.linear, self.task
        if has_two_stages(Spec(PCA, bits=8 * size), min(linear.din, MAX_DIM)):
            model: Model = StagedFit(self.data, None, 8 * size).index(Goal(8 * size, 0)).model
        elif linear.din > TUNING_DIM and not linear.asked:
            model = linear.flat(linear.axes, min(linear.din, MAX_DIM), 8 * size)
        else:
            model = linear.best(8 * size).model
        index, queries = index_of(model, task), task.queries[:, : model.dim]
        result = self._result(LINEAR, size, lambda k, n: index.search(queries, k, ids=range(n))[1])
        return result | {"index_bytes": index_bytes(index, self.count)}

    def _baselines(self, size: int) -> list[dict[str, Any]]:
        """RaBitQ gets the principal axes that are at hand, so as not to find them again."""
        dim, products, results = self.linear.din, self.space.metric == "ip", []
        with contextlib.suppress(NotApplicable):
            whole = RaBitQ(dim, 8 * size)
            axes = self.linear.widened(self.linear.axes.vectors[: whole.kept]).T.astype(np.float32)
            rabitq = RaBitQ(axes.shape[1], 8 * size, MOST_ROWS, whole.bits_per_dim, products)
            search = self._trained(rabitq, lambda x: x[:, :dim] @ axes)
            results.append(self._result("rabitq", size, search))
        pq = PQ(dim, 8 * size, inner_product=products, iterations=PQ_ITERATIONS)
        return [*results, self._result("pq", size, self._trained(pq, lambda x: x[:, :dim]))]

    def _trained(self, codec: FaissCodec, transform: Transform) -> Search:
        codec.train(transform(self.train))
        codes, queries = codec.encode(transform(self.task.base)), transform(self.task.queries)
        return lambda k, n: codec.search(codes[:n], queries, k)[1]


def recall_plan(
    vectors: np.ndarray,
    metric: str,
    recall: float,
    rows: int | None,
    queries: np.ndarray | None,
    seed: int,
) -> dict[str, Any]:
    """Return what `fit` chooses for that recall among so many `rows`, and what it then measures."""
    settings: dict[str, Any] = {"expected_rows": rows, "queries": queries, "seed": seed}
    index = fit(vectors, None, metric, recall=recall, verbose=False, **settings)
    info, report, rows = index.info(), index.report, index.report["expected_rows"]
    code: Any = index.model.quantizer
    entry = code.calibration.entry_for(info["recall"], TOP, rows)
    return {
        "rows": rows,
        "dim": index.dim,
        "metric": metric,
        **{name: info[name] for name in ("recall", "highest_recall", "method", "cells")},
        "bytes": index.model.code_size,
        "index_bytes": report["index_bytes"],
        "scanned_rows": min(rows, entry.scanned),
        "shortlist": entry.shortlist,
        "base_rows": report["held_out_base"],
        "queries": report["held_out_queries"],
        OVERLAP: next((result[OVERLAP] for result in report["results"]), math.nan),
    }


def recall_table(plan: dict[str, Any]) -> Table:
    """Format the result of `recall_plan` as a table."""
    title = (
        f"For a recall of {plan['recall']} among {plan['rows']:,} rows of dimension {plan['dim']}: "
        f"{megabytes(4 * plan['rows'] * plan['dim'])} as float32. The overlap is for all of them, from a search by "
        f"{plan['metric']} with {plan['queries']:,} held-out queries among {plan['base_rows']:,} rows."
    )
    cells = {
        "method": plan["method"],
        "bytes": str(plan["bytes"]),
        "whole index": megabytes(plan["index_bytes"]),
        "cells": f"{plan['cells']:,}",
        "rows scanned": f"{plan['scanned_rows']:,}",
        "shortlist": str(plan["shortlist"]),
        "top-10 overlap": f"{plan[OVERLAP]:.1%}",
    }
    return Table(title, list(cells), [list(cells.values())])


def plan_table(plan: dict[str, Any]) -> Table:
    """Format the result of `Planner.measured` as a table, with a row for each size."""
    by_case = {(result["bytes"], result["method"]): result for result in plan["results"]}

    def cells(size: int, method: str) -> list[str]:
        if (result := by_case.get((size, method))) is None:
            return ["none", ""]
        return [f"{result[OVERLAP]:.1%}", str(result["candidates"] or f"over {MOST_CANDIDATES}")]

    rows = [
        [str(size), megabytes(result["index_bytes"])]
        + [cell for each in (LINEAR, "rabitq", "pq") for cell in cells(size, each)]
        for (size, method), result in by_case.items()
        if method == LINEAR
    ]
    names = LINEAR, "Faiss RaBitQ", "Faiss PQ"
    title = (
        f"{plan['rows']:,} rows of dimension {plan['dim']}: {megabytes(4 * plan['rows'] * plan['dim'])} as "
        f"float32. Measured by {plan['metric']} with {plan['queries']:,} queries among "
        f"{plan['base_rows']:,} rows, after training on {plan['train_rows']:,} others.\n"
        f"Each method has its top-10 overlap, and the candidates that a rescoring needs for "
        f"{WANTED_OVERLAP:.0%}. Both are projected to all {plan['rows']:,} rows."
    )
    header = ["bytes", "whole index", *(cell for name in names for cell in (name, "candidates"))]
    return Table(title, header, rows)
