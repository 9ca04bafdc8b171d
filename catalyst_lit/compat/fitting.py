"""The steps that `fit` had earlier, on top of `build`."""

from __future__ import annotations

import contextlib
from collections import namedtuple
from dataclasses import replace
from typing import Any

import numpy as np

from catalyst_lit.building import heads
from catalyst_lit.building.build import build, check
from catalyst_lit.building.held_out import training_rows
from catalyst_lit.building.linear import LinearFit
from catalyst_lit.building.recipe import Recipe
from catalyst_lit.building.width import ROWS_PER_CELL
from catalyst_lit.compat.quantizers import KMEANS, LSQ
from catalyst_lit.errors import whole_number
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.search.cells import TRIAL_ROUNDS, fit_centres, quick_code
from catalyst_lit.spec import AUTO, TRELLIS, Spec
from catalyst_lit.training.settings import Factory
from catalyst_lit.vectors.arrays import sample

LINEAR, LATTICE, CATALYZER = "pca+trellis", "catalyst+lattice", "catalyst+trellis"
RERANK = "+rerank"
METHODS = (LATTICE, LATTICE + RERANK, CATALYZER, CATALYZER + RERANK, LINEAR, LSQ, KMEANS, AUTO)
WORTH_A_CHANGE = 0.005
Prospect = namedtuple("Prospect", "method overlap fit")


def takes_cells(method: str) -> bool:
    return Spec.parse(method).code == TRELLIS


def check_length(name: str, bits: Any, least: int, kind: Any) -> int:
    return whole_number(name, bits, least, kind.max_bits)


def check_method(method: str, bits: int, din: int, settings: Any) -> None:
    check(settings.spec(method, bits, None), settings.recipe(0), din, 10**9)


def checked_cells(cells: Any, method: str, count: int) -> int:
    check(Spec.parse(method, cells=cells), Recipe(), 1024, training_rows(count))
    return int(cells)


def fit_networks(data: Any, method: str, bits: int, cells: Any, settings: Any, seed: int) -> Any:
    return build(settings.spec(method, bits, cells), data, settings.recipe(seed)).model


class Auto:
    def __init__(self, data: Any, linear: Any, bits: int, cells: Any, settings: Any, seed: int):
        padding = (0, 0), (0, data.space.extra_width)
        data = replace(data, queries=linear.asked and np.pad(linear.asked.queries, padding))
        self.model = lambda: fit_networks(data, AUTO, bits, cells, settings, seed)


def fit_linear(
    rows: Any, validation: Any, space: Any, bits: int, dout: Any = None, cells: Any = None
) -> Any:
    return LinearFit(rows, validation, space).best(bits, dout, cells).model


def books_for(fit: LinearFit, bits: int, most: int = heads.FULL.books, head: str = "lsq") -> int:
    with contextlib.suppress(NotApplicable):
        return heads.head_size(head, bits, len(fit.rows), fit.din, most)
    return 0


def centres_for(fit: LinearFit, bits: int) -> int:
    return books_for(fit, bits, head="kmeans")


def fit_kmeans_head(fit: LinearFit, bits: int) -> Any:
    return fit.best(bits, head="kmeans")


def fit_lsq_head(
    fit: LinearFit, bits: int, most_books: int = heads.FULL.books, most_rows: int = heads.FULL.rows,
    rounds: int = heads.FULL.rounds,
) -> Any:  # fmt: skip
    return fit.best(bits, head="lsq", effort=heads.Effort(most_books, most_rows, rounds))


def quick_residuals(embed: Any, rows: Any, trellis: Any, cells: int) -> Any:
    outputs = embed(sample(rows, ROWS_PER_CELL * cells))
    return quick_code(trellis.steps, *fit_centres(outputs, cells, TRIAL_ROUNDS))


def train_catalyzer(data: Any, recipe: Recipe, quantizer: Any, seed: int = 0) -> Any:
    from catalyst_lit.compat import networks  # it imports torch

    return networks.train_catalyzer(data, recipe, quantizer, seed)


def train_through_cells(data: Any, recipe: Recipe, trellis: Any, cells: int, seed: int) -> Any:
    recipe = replace(
        recipe, quantizer=Factory(lambda dim, bits: trellis, {"_target_": TRELLIS}), seed=seed
    )
    recipe = replace(recipe, model=replace(recipe.model, dout=trellis.dim))
    model = build(Spec(bits=trellis.bits, cells=cells, decoder=False), data, recipe).model
    return model.catalyzer, model.quantizer
