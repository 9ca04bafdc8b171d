"""fit: from a user's vectors to a trained, empty Index."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from catalyst_lit.building.build import build, check, check_settings, has_two_stages
from catalyst_lit.building.for_recall import fit_for_recall
from catalyst_lit.building.held_out import (
    ENOUGH_ROWS_PER_CELL,
    MAX_ROWS,
    HeldOut,
    sample_size,
    spare_rows,
    training_rows,
)
from catalyst_lit.building.reporting import report_of
from catalyst_lit.building.staged import sizes
from catalyst_lit.console import verbosity
from catalyst_lit.errors import CatalystError, flag, real_number, whole_number
from catalyst_lit.model.unusual import Usual
from catalyst_lit.quantizers.lattice import SphereLattice
from catalyst_lit.quantizers.trellis.tables import MAX_BITS, MAX_BITS_PER_DIM, MAX_DIM, MIN_BITS
from catalyst_lit.search.cells import default_cells
from catalyst_lit.search.index import Index
from catalyst_lit.spec import (
    AUTO,
    DEFAULT_RECALL,
    PCA,
    Spec,
)
from catalyst_lit.training.recipe import DecoderSettings, EvaluationSettings, ModelSettings, Recipe
from catalyst_lit.training.run import Run
from catalyst_lit.training.settings import ADAPTED, LossSettings
from catalyst_lit.training.training_data import MIN_ROWS, held_out_sizes
from catalyst_lit.vectors.arrays import as_matrix, check_finite
from catalyst_lit.vectors.reading import read_vectors

NETWORK_ONLY = ("lambda_koleo", "epochs", "hidden", "accelerator")


@dataclass(frozen=True)
class NetworkSettings:
    """The arguments of `fit` that make its recipe, with the same defaults."""

    dout: int | None = None
    lambda_koleo: float | None = None
    epochs: int | None = None
    hidden: int = 512
    decoder: bool = True
    refine: bool = True
    accelerator: str = "auto"

    def given(self) -> list[str]:
        """Return the settings that only a network has, and that are not at their defaults."""
        return [n for n in NETWORK_ONLY if getattr(self, n) != getattr(NetworkSettings, n)]

    def recipe(self, seed: int) -> Recipe:
        epochs = ADAPTED if self.epochs is None else whole_number("epochs", self.epochs, 1)
        weight = self.lambda_koleo
        return Recipe(
            ModelSettings(self.dout, self.hidden),
            LossSettings(
                lambda_koleo=ADAPTED if weight is None else real_number("lambda_koleo", weight)
            ),
            evaluation=EvaluationSettings(every_n_epochs=1, quantizers=[]),
            decoder=DecoderSettings(refine=self.refine),
            trainer={"max_epochs": epochs, "accelerator": self.accelerator},
            seed=seed,
            try_catalyzer=bool(self.given()),
        )

    def applied_to(self, spec: Spec) -> Spec:
        """Refuse settings that the spec has no use for, and apply `decoder` to it."""
        if (spec.transform == PCA or spec.recall) and (given := self.given()):
            subject = "recall" if spec.recall else spec.method
            raise CatalystError(
                f"{subject} trains no network, so it takes no {given[0]}. Leave it out."
            )
        if spec.decoder and not self.decoder:
            raise CatalystError(
                f"{spec} needs the decoder. Leave out decoder=False (--no-decoder), or +rerank."
            )
        return spec if self.decoder else replace(spec, decoder=False)


def spec_for(
    method: str | Spec | None,
    bits: int | None,
    recall: float | None,
    dim: int,
    network: bool,
    needs_trellis: bool,
) -> Spec:
    """Apply the defaults of `fit` and of `catalyst-index build` to what a call has given.

    The method is "auto", unless a `network`'s settings ask for the paper's, or no trellis is so long.
    """
    if (method, bits, recall) == (None, None, None) and not network:
        recall = DEFAULT_RECALL
    if method is None:
        length, dim = bits or MIN_BITS, min(dim, MAX_DIM)
        one_stage = bits is None or MIN_BITS <= length <= MAX_BITS_PER_DIM * dim
        has_trellis = one_stage or sizes.LEAST_USEFUL_BITS <= length <= sizes.most_bits(dim)
        has_lattice = length <= SphereLattice.max_bits and not needs_trellis and recall is None
        method = "catalyst+lattice" if has_lattice and (network or not has_trellis) else AUTO
    return Spec.parse(method, bits, recall=recall)


def cells_for(vectors: np.ndarray, expected: int | None = None, count: int | None = None) -> int:
    """Return a good `cells` for an index of `expected` rows, or of all `vectors`. The fit samples `count`."""
    count = count or sample_size(vectors)
    rows = len(vectors) - count + training_rows(count)
    return max(1, min(default_cells(expected or len(vectors)), rows // ENOUGH_ROWS_PER_CELL))


def _with_cells_for(
    spec: Spec, recipe: Recipe, vectors: np.ndarray, count: int, expected: int
) -> Spec:
    if spec.cells:
        raise CatalystError("expected_rows (--rows) chooses the cells. Leave out one of the two.")
    spec = replace(
        spec, cells=cells_for(vectors, whole_number("expected_rows", expected, 1), count)
    )
    if has_two_stages(
        spec, recipe, vectors.shape[1]
    ):  # their centroids learn from the sample alone
        return replace(spec, cells=cells_for(vectors[:count], expected, count))
    return spec


def as_rows(source: Any, name: str, dim: int | None = None) -> np.ndarray:
    """Return the checked vectors of an array or a file."""
    rows = read_vectors(source) if isinstance(source, str | os.PathLike) else source
    return as_matrix(rows, name, dim)


def fit(
    vectors: Any,
    bits: int | None = None,
    metric: str = "l2",
    *,
    recall: float | None = None,
    expected_rows: int | None = None,
    total_rows: int | None = None,
    method: str | Spec | None = None,
    queries: Any = None,
    cells: int | None = None,
    dout: int | None = None,
    lambda_koleo: float | None = None,
    epochs: int | None = None,
    hidden: int = 512,
    decoder: bool = True,
    refine: bool = True,
    max_rows: int | None = None,
    accelerator: str = "auto",
    seed: int = 0,
    verbose: bool = True,
    recipe: Recipe | None = None,
    run: Run | None = None,
) -> Index:
    """Train on `vectors`, an array or a file, and return an empty index.

    `metric` is "l2", "cosine" or "ip". `recall`, such as 0.95, is the share of the true ten nearest
    that a search should return. It chooses the method, the bits, the cells and the search's settings,
    for an index of `expected_rows` rows: by default as many as `vectors` has, or `total_rows` if they
    are only a sample. A call without `recall`, `bits` or `method` fits for a recall of 0.95.

    `bits` fixes the size instead. `method` is a Spec or its name, which stands for 64 bits unless it
    or `bits` says otherwise. The default is "auto": it fits "pca+trellis" in seconds, and spends
    minutes on another method only if a short trial says that it may gain. With a network's settings,
    such as `epochs` or a `recipe`, the default is the paper's "catalyst+lattice".

    `queries` is a sample of real ones, for when they differ from the rows, as questions do from
    passages. With `cells`, the index has so many inverted lists and codes each row's residual from
    its cell's centroid: faster searches and more recall. In its place, `expected_rows` chooses the
    count that suits an index of so many rows.

    A fit learns from a sample of `max_rows`, and many cells from some more. By default the sample has
    200,000, and "kmeans+trellis" streams up to 20 million.

    `dout`, `lambda_koleo` and `epochs` are chosen from the bits and the data unless given.
    `decoder` gives a catalyzer the network that re-ranks results, and keeps it if it helps, or if
    the method ends in "+rerank". `refine` lets `add` look for the code that it decodes best: more
    recall, slower adding. What the whole index will find and take, beside Faiss PQ, is in
    `index.report` and, if `verbose`, on stderr.

    A `recipe` takes the place of the settings that shape the training, and may hold your own network,
    loss and callbacks. A `run` gives the networks loggers and a folder for checkpoints.
    """
    check_settings(recipe, run)
    decoder, refine, verbose = map(
        flag, ("decoder", "refine", "verbose"), (decoder, refine, verbose)
    )
    vectors = as_rows(vectors, "vectors")
    bits = None if bits is None else whole_number("bits", bits, 8, MAX_BITS)
    settings = NetworkSettings(dout, lambda_koleo, epochs, hidden, decoder, refine, accelerator)
    network = bool(recipe or run) or settings != NetworkSettings()
    needs_trellis = any(each is not None for each in (queries, cells, expected_rows))
    spec = spec_for(method, bits, recall, vectors.shape[1], network, needs_trellis)
    spec = settings.applied_to(Spec.parse(spec, cells=cells))
    rows = len(vectors) if total_rows is None else whole_number("total_rows", total_rows, 1)
    rows = rows if expected_rows is None else whole_number("expected_rows", expected_rows, 1)
    if recipe and (seed or replace(settings, decoder=True) != NetworkSettings()):
        raise CatalystError("A recipe has its own dout, epochs, seed and so on. Set them there.")
    recipe = recipe or settings.recipe(whole_number("seed", seed, 0, 2**32))
    held_out_sizes(len(vectors))  # refuses too few
    limit = MAX_ROWS if max_rows is None else whole_number("max_rows", max_rows, MIN_ROWS)
    count = sample_size(vectors, limit)
    if expected_rows is not None and not spec.recall:
        spec = _with_cells_for(spec, recipe, vectors, count, expected_rows)
    in_two = has_two_stages(spec, recipe, vectors.shape[1])
    spare = 0 if in_two else spare_rows(len(vectors), count, spec.cells)
    check(spec, recipe, vectors.shape[1], training_rows(count), spare)
    if queries is not None:
        check_finite(queries := as_rows(queries, "queries", vectors.shape[1]), "queries")
    check_finite(vectors, "vectors")
    (usual := Usual.of(vectors, metric)).name_far_rows(vectors)

    with verbosity(verbose):
        held = HeldOut.of(vectors, usual, count, recipe.seed, queries, spare, max_rows is None)
        data, run = replace(held.data, index_rows=rows), run or Run()
        model = build(spec, data, recipe, run).model
        filled = fit_for_recall(spec, data, recipe.model.dout, run)[1:] if spec.recall else None
        return Index(replace(model, report=report_of(model, held, rows, filled)))
