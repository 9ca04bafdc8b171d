"""Scoring a list of methods on one data set, training whatever networks they need."""

from __future__ import annotations

import functools
import inspect
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from catalyst_lit.console import note
from catalyst_lit.errors import CatalystError, one_of, whole_number
from catalyst_lit.evaluation.methods import PCA, RerankedLattice, Result, Transform, identity, score
from catalyst_lit.evaluation.recall import Task
from catalyst_lit.neighbours.knn import choose_backend
from catalyst_lit.quantizers.base import Quantizer, QuantizerFactory
from catalyst_lit.quantizers.faiss_codecs import CENTROIDS, FaissCodec, NotApplicable
from catalyst_lit.quantizers.lattice import SphereLattice, get_kernel
from catalyst_lit.quantizers.lattice.counting import MAX_BITS, MAX_DIM
from catalyst_lit.search.model import Model
from catalyst_lit.training import networks
from catalyst_lit.training.engine import Log, count_ranks
from catalyst_lit.training.networks import Bench, Storage, Trained
from catalyst_lit.training.recipe import Recipe
from catalyst_lit.training.tracking import Tracker
from catalyst_lit.vectors.arrays import as_floats, unit_rows
from catalyst_lit.vectors.splits import Splits

RERANK, END_TO_END, SIGN = "catalyst+lattice+rerank", "catalyst+lattice+e2e", "catalyst+sign"
QUANTIZER_ROWS = 100_000


def parse_method(method: str) -> tuple[str, str]:
    """(transform, codec); the transform is "catalyst", "pca" or ""."""
    parts = method.split("+")
    return (parts[0], parts[1]) if len(parts) > 1 else ("", method)


@dataclass(frozen=True)
class Plan:
    """What a run is to measure. Creating it checks all that can be checked without the data."""

    recipe: Recipe
    methods: Sequence[str]
    codecs: Mapping[str, QuantizerFactory]
    bits: int = 64
    r2: int | None = None
    seed: int = 0
    repeat_bits: Sequence[int] | None = None
    repeat_seeds: int = 1

    def __post_init__(self) -> None:
        whole_number("seed", self.seed, 0, 2**31 - 1024)
        whole_number("repeat.seeds", self.repeat_seeds, 1, 1000)
        whole_number("quantizer.bits", self.bits, 1, MAX_BITS)
        if not isinstance(self.methods, list | tuple) or not self.methods:
            raise CatalystError("methods must be a list, such as 'methods=[catalyst+lattice,pq]'.")
        if self.repeat_bits is not None and (
            not isinstance(self.repeat_bits, list) or self.r2 is not None
        ):
            raise CatalystError(
                "repeat.bits must be a list, such as [32,64], and quantizer.r2 must then be null."
            )
        prefixed = [
            f"{transform}+{codec}" for transform in ("catalyst", "pca") for codec in self.codecs
        ]
        plain = [codec for codec in self.codecs if codec not in ("lattice", "sign")]
        for method in self.methods:
            one_of("methods", method, [*prefixed, RERANK, END_TO_END, *plain])
        for bits in self.repeat_bits or []:
            whole_number("repeat.bits", bits, 2, MAX_BITS)
        if self.r2 is not None:
            whole_number("quantizer.r2", self.r2, 1, 2048)
        if self.needs_lattice:
            for bits in self.repeat_bits or [self.bits]:
                self.fixed_lattice(bits) or networks.usable_douts(bits, MAX_DIM)
        if SIGN in self.methods and not all(2 <= bits <= MAX_DIM for bits in self.lengths):
            raise CatalystError(f"{SIGN} takes 2 to {MAX_DIM} bits. Leave it out of methods.")
        count_ranks(self.recipe.trainer)
        choose_backend(self.recipe.mining.backend)
        get_kernel()

    @property
    def needs_lattice(self) -> bool:
        return any(parse_method(m)[0] and parse_method(m)[1] != "sign" for m in self.methods)

    @property
    def lengths(self) -> list[int]:
        """The code lengths. With a set radius, the others get the lattice's whole bytes."""
        if self.r2 is not None and (lattice := self.fixed_lattice(self.bits)):
            return [8 * lattice.code_size]
        return list(self.repeat_bits or [self.bits])

    def fixed_lattice(self, bits: int) -> SphereLattice | None:
        """The lattice, unless its width is left to the data."""
        dout = self.recipe.model.dout
        try:
            if self.r2 is not None:
                return SphereLattice(dout or min(MAX_DIM, max(4, math.ceil(bits * 3 / 8))), self.r2)
            return None if dout is None else SphereLattice.for_bits(dout, bits)
        except CatalystError as error:
            raise CatalystError(
                f"model.dout and quantizer.{'r2' if self.r2 else 'bits'} do not go together. {error}"
            ) from None


class Catalyst(NamedTuple):
    model: Model
    trained: Trained


@dataclass
class Experiment:
    """A plan on a data set. Each network is trained once, when a method first needs it."""

    plan: Plan
    splits: Splits
    checkpoints: Storage
    cache: Path | None = None
    tracker: Tracker = field(default_factory=Tracker)
    catalysts: dict[tuple[int, int, bool], Catalyst] = field(default_factory=dict, init=False)
    reranking: dict[tuple[int, int], Catalyst] = field(default_factory=dict, init=False)
    signs: dict[tuple[int, int], Trained] = field(default_factory=dict, init=False)
    _lattices: dict[int, SphereLattice] = field(default_factory=dict, init=False)
    _names: list[str] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        rows, plan = len(self.splits.train), self.plan
        plan.recipe.mining.check_rows(rows, self.splits.name)
        for method in plan.methods:
            codec = parse_method(method)[1]
            if codec not in ("lattice", "sign"):
                try:
                    quantizer = self.quantizer(codec, self.splits.dim, plan.lengths[0], plan.seed)
                except NotApplicable:
                    continue
                if isinstance(quantizer, FaissCodec) and rows < CENTROIDS:
                    raise CatalystError(
                        f"{self.splits.name} leaves {rows} training rows, and {method} needs "
                        f"{CENTROIDS}. Give more rows, or set 'methods=[catalyst+lattice]'."
                    )

    @functools.cached_property
    def bench(self) -> Bench:
        queries = self.splits.val_query[: self.plan.recipe.evaluation.max_queries]
        validation = Task.of(
            self.splits.val_base, queries, self.cache, self.plan.recipe.mining.backend
        )
        return Bench(as_floats(self.splits.train, self.splits.name), validation, self.cache)

    @functools.cached_property
    def test(self) -> Task:
        return Task.of(
            self.splits.base, self.splits.query, self.cache, self.plan.recipe.mining.backend
        )

    def lattice(self, bits: int) -> SphereLattice:
        if bits not in self._lattices:
            asked = self.plan.bits if self.plan.r2 else bits
            self._lattices[bits] = self.plan.fixed_lattice(asked) or SphereLattice.for_bits(
                networks.choose_dout(self.bench, bits), bits
            )
        return self._lattices[bits]

    def quantizer(self, codec: str, dim: int, bits: int, seed: int) -> Quantizer:
        factory = self.plan.codecs[codec]
        offered = {"seed": seed, "r2": self.plan.r2}
        try:
            return factory(
                dim=dim,
                bits=bits,
                **{k: v for k, v in offered.items() if k in inspect.signature(factory).parameters},
            )
        except (TypeError, ValueError) as error:
            raise CatalystError(f"quantizer.codecs.{codec} has a wrong setting: {error}") from error

    def place(self, name: str) -> tuple[Storage, Log]:
        """The run's first network has checkpoints/ and the plain metric names; others go below."""
        self._names.append(name)
        first = len(self._names) == 1
        folder, shared = self.checkpoints
        prefix = "" if first else f"{name}/"
        return (
            Storage(folder if first or shared else folder / name, shared),
            lambda record: self.tracker.log({prefix + key: value for key, value in record.items()}),
        )

    def catalyst(self, bits: int, seed: int, end_to_end: bool = False) -> Catalyst:
        recipe = self.plan.recipe
        end_to_end = end_to_end or recipe.loss.end_to_end
        if (key := (bits, seed, end_to_end)) not in self.catalysts:
            recipe, lattice = (
                replace(recipe, loss=replace(recipe.loss, end_to_end=end_to_end)),
                self.lattice(bits),
            )
            place = self.place(f"{'e2e' if end_to_end else 'lattice'}{bits}-seed{seed}")
            trained = networks.train_catalyzer(self.bench, recipe, lattice, seed, *place)
            self.catalysts[key] = Catalyst(Model(trained.network, lattice), trained)
        return self.catalysts[key]

    def with_decoder(self, bits: int, seed: int) -> Catalyst:
        """On the end-to-end network if the run has one."""
        if (bits, seed) not in self.reranking:
            model, trained = self.catalyst(bits, seed, END_TO_END in self.plan.methods)
            model, decoder = networks.add_decoder(
                self.bench, self.plan.recipe, model, seed, *self.place(f"decoder{bits}-seed{seed}")
            )
            self.reranking[bits, seed] = Catalyst(
                model, trained._replace(seconds=trained.seconds + decoder.seconds)
            )
        return self.reranking[bits, seed]

    def sign(self, bits: int, seed: int) -> Trained:
        """One bit a coordinate takes a network of its own, as wide as the code is long."""
        if (bits, seed) not in self.signs:
            recipe = self.plan.recipe
            loss = replace(
                recipe.loss,
                lambda_koleo=recipe.sign.lambda_koleo,
                end_to_end=recipe.loss.rank == "listwise",
            )
            recipe = replace(
                recipe, loss=loss, trainer=recipe.trainer_for(recipe.sign.epochs_ratio)
            )
            self.signs[bits, seed] = networks.train_catalyzer(
                self.bench, recipe, bits, seed, *self.place(f"sign{bits}-seed{seed}")
            )
        return self.signs[bits, seed]

    def prepare(self, method: str, bits: int, seed: int) -> tuple[Transform, int, float]:
        """The method's transform, the width of its output, and the seconds that training it took."""
        transform, codec = parse_method(method)
        if method == RERANK:
            return identity, self.splits.dim, self.with_decoder(bits, seed).trained.seconds
        if method == SIGN:
            sign = self.sign(bits, seed)
            return lambda x: unit_rows(sign.network(x)), bits, sign.seconds
        if transform == "catalyst":
            model, trained = self.catalyst(bits, seed, method == END_TO_END)
            return model.embed, model.lattice.dim, trained.seconds
        if transform == "pca":
            width = bits if codec == "sign" else self.lattice(bits).dim
            rows, start = self.bench.rows, time.perf_counter()
            return PCA.train(rows, width), width, time.perf_counter() - start
        return identity, self.splits.dim, 0.0

    def score(self, method: str, bits: int, seed: int, task: Task) -> Result | None:
        """None where the method does not exist at this length."""
        transform, width, seconds = self.prepare(method, bits, seed)
        quantizer: Quantizer
        if method == RERANK:
            quantizer = RerankedLattice(
                self.with_decoder(bits, seed).model, None if self.plan.r2 else bits
            )
        else:
            try:
                quantizer = self.quantizer(parse_method(method)[1], width, bits, seed)
            except NotApplicable as reason:
                note(f"Left out: {reason}")
                return None
        rows = self.bench.rows
        result = score(
            method,
            transform,
            quantizer,
            rows[:: max(1, len(rows) // QUANTIZER_ROWS)],
            task,
            seconds,
        )
        if isinstance(quantizer, RerankedLattice):
            result["model_bytes"] = len(quantizer.model.to_bytes())
        elif method in ("catalyst+lattice", END_TO_END):
            model = self.catalyst(bits, seed, method == END_TO_END).model
            result["model_bytes"] = len(model.to_bytes())
        elif isinstance(quantizer, FaissCodec) and transform is identity:
            result["model_bytes"] = quantizer.model_bytes()
        return result | {"seed": seed}

    def cases(self) -> list[tuple[str, int, int]]:
        """(method, bits, seed). Only methods that use a seed are repeated over seeds."""
        plan = self.plan

        def seeds(method: str) -> range:
            transform, codec = parse_method(method)
            seeded = (
                transform == "catalyst"
                or "seed" in inspect.signature(plan.codecs[codec]).parameters
            )
            return range(plan.seed, plan.seed + (plan.repeat_seeds if seeded else 1))

        return [
            (m, bits, seed)
            for bits in plan.lengths
            for m in dict.fromkeys(plan.methods)
            for seed in seeds(m)
        ]

    def kept(self) -> Catalyst | None:
        """The model that the run stores: that of its first length and seed."""
        return next(iter((self.reranking or self.catalysts).values()), None)
