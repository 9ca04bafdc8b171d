"""What a run is to measure: its methods as specs, and the codecs that they name."""

from __future__ import annotations

import functools
import inspect
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from catalyst_lit.building.build import check, is_linear
from catalyst_lit.errors import CatalystError, whole_number
from catalyst_lit.evaluation.metrics import Metric, mse
from catalyst_lit.forking import cached_property
from catalyst_lit.neighbours.knn import choose_backend
from catalyst_lit.quantizers.base import FixedQuantizer, NotApplicable, QuantizerFactory
from catalyst_lit.quantizers.faiss_codecs import FaissCodec
from catalyst_lit.quantizers.kernels import get_kernel
from catalyst_lit.quantizers.lattice.counting import MAX_DIM, MAX_R2
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.spec import (
    AUTO,
    CATALYST,
    LATTICE,
    MAX_CELLS,
    PCA,
    SIGN,
    TRELLIS,
    TWO_STAGES_ELSEWHERE,
    USUAL_METHODS,
    Spec,
    parts_of,
    refusal,
)
from catalyst_lit.training.recipe import Recipe
from catalyst_lit.training.settings import Factory

BASELINE_PARTS = {"transform", "code", "bits"}  # that the name of one of Faiss's codecs may state
ANY_ROWS = 10**9  # until the data is read


def fixed_class(factory: Any) -> type[FixedQuantizer] | None:
    """Return the FixedQuantizer that `factory` builds, if it is such a class or a class method of one."""
    target = getattr(factory, "func", factory)
    owner = getattr(target, "__self__", target)
    return owner if isinstance(owner, type) and issubclass(owner, FixedQuantizer) else None


class Row(NamedTuple):
    """A row of the table: a model or, with `baseline`, one of Faiss's codecs after any transform of one."""

    spec: Spec | None
    recipe: Recipe
    baseline: str | None = None


@dataclass(frozen=True)
class Plan:
    """A Plan says what a run is to measure. Creating it checks all that can be checked without the data."""

    recipe: Recipe
    methods: Sequence[str]
    codecs: Mapping[str, QuantizerFactory]
    bits: int = 64
    r2: int | None = None
    seed: int = 0
    repeat_bits: Sequence[int] | None = None
    repeat_seeds: int | Sequence[int] = 1  # how many from `seed` on, or the seeds themselves
    default_codec: str = LATTICE  # the main one, if no method names a fixed quantizer
    cells: int | None = None  # for the methods with a trellis
    recall: float | None = None  # for auto and pca+trellis, in the place of the bits
    nprobe: int | None = None  # for the methods with cells, in the place of their own
    metrics: Mapping[str, Metric] = field(default_factory=lambda: {"mse": mse})

    def __post_init__(self) -> None:
        whole_number("seed", self.seed, 0, 2**31 - 1024)
        listed = self.repeat_seeds if isinstance(self.repeat_seeds, list) else []
        whole_number("repeat.seeds", len(listed) or self.repeat_seeds, 1, 1000)
        for seed in listed:
            whole_number("repeat.seeds", seed, 0, 2**31 - 1024)
        if not isinstance(self.methods, list | tuple) or not self.methods:
            raise CatalystError("methods must be a list, such as 'methods=[catalyst+lattice,pq]'.")
        if self.repeat_bits is not None and (
            not isinstance(self.repeat_bits, list) or self.r2 is not None
        ):
            raise CatalystError(
                "repeat.bits must be a list, such as [32,64], and quantizer.r2 must then be null."
            )
        whole_number("quantizer.bits", self.bits, 1, Trellis.max_bits)
        for bits in self.repeat_bits or []:
            whole_number("repeat.bits", bits, 2, Trellis.max_bits)
        if self.recipe.model.dout is not None:
            whole_number("model.dout", self.recipe.model.dout, 2)
        if self.r2 is not None:
            whole_number("quantizer.r2", self.r2, 1, MAX_R2)
            if not self.takes(self.main_codec, "r2"):
                raise CatalystError(
                    f"quantizer.r2 is not a setting of {self.main_codec}. Use quantizer.bits."
                )
        if self.cells is not None:
            whole_number("cells", self.cells, 1, MAX_CELLS)
            if not any(self.parts(method)["code"] == TRELLIS for method in self.methods):
                Spec(code=self._kind(self.main_codec), cells=self.cells)  # it says why not
        if self.recall is not None and not any(map(self._takes_recall, self.methods)):
            raise refusal(TWO_STAGES_ELSEWHERE, f"recall={self.recall} with these methods")
        for method, bits, _ in self.cases():
            self.why_left_out(method, bits)
        if self.nprobe is not None:
            whole_number("nprobe", self.nprobe, 1, MAX_CELLS)
            specs = (self.row(*c).spec for c in self.cases() if not self.why_left_out(*c[:2]))
            if not any(spec and (spec.cells or spec.recall) for spec in specs):
                raise CatalystError(
                    f"nprobe={self.nprobe} is not possible: no method has cells. Give cells=, "
                    "with a method such as pca+trellis."
                )
        choose_backend(self.recipe.mining.backend)
        get_kernel()

    def parts(self, method: str) -> dict[str, Any]:
        """Return the fields that a method's name states. Its `code` is one of `codecs`."""
        parts = parts_of(method) or {"code": None}
        if (codec := parts["code"]) in self.codecs and (
            "transform" in parts
            if fixed_class(self.codecs[codec])
            else parts.keys() <= BASELINE_PARTS
        ):
            return parts
        raise CatalystError(
            f"methods={method!r} is unknown: choose from {USUAL_METHODS}, or from "
            f"{', '.join(self.codecs)} after catalyst+ or pca+. Faiss's may also stand alone."
        )

    def cases(self) -> list[tuple[str, int, int]]:
        """List each (method, bits, seed). Only methods that use a seed are repeated over seeds."""
        cases = []
        for bits, method in itertools.product(self.lengths, self.methods):
            parts = self.parts(method)
            seeds = self.seeds if self._uses_seed(parts) else self.seeds[:1]
            cases += [(method, parts.get("bits", bits), seed) for seed in seeds]
        return list(dict.fromkeys(cases))

    @property
    def seeds(self) -> Sequence[int]:
        given = self.repeat_seeds
        return range(self.seed, self.seed + given) if isinstance(given, int) else given

    def _uses_seed(self, parts: Mapping[str, Any]) -> bool:
        """Tell whether a method draws at random. Principal axes are rotated at random, except for a trellis."""
        if "transform" in parts:
            return parts["transform"] != PCA or parts["code"] != TRELLIS
        kind = getattr(factory := self.codecs[parts["code"]], "func", factory)
        of_faiss = isinstance(kind, type) and issubclass(kind, FaissCodec)
        return of_faiss or self.takes(parts["code"], "seed")

    def row(self, method: str, bits: int, seed: int = 0) -> Row:
        parts, recipe = self.parts(method), replace(self.recipe, seed=seed)
        baseline = None if fixed_class(self.codecs[parts["code"]]) else parts["code"]
        if "transform" not in parts:
            return Row(None, recipe, baseline)
        codec = self.network_codec(parts["code"])
        sizes: dict[str, Any] = {"bits": bits, "cells": self.cells if codec == TRELLIS else None}
        if "recall" in parts or (self.recall is not None and self._takes_recall(method)):
            sizes |= {"bits": None, "recall": self.recall}
        fields: dict[str, Any] = {**sizes, **parts, "code": self._kind(codec)}
        spec = self._in_this_table(Spec(**fields), codec, baseline)
        if getattr(self.codecs[codec], "func", self.codecs[codec]) != Trellis.for_bits:
            make = Factory(functools.partial(self.build, codec), {"_target_": codec})
            recipe = replace(recipe, quantizer=make)
        dout = recipe.model.dout
        if not is_linear(spec, recipe) or baseline:
            given = None if spec.code == SIGN else self.set_quantizer(codec, bits)
            dout = given.dim if given else None
        elif (spec.head or spec.recall or spec.transform == AUTO) and method != self.main_method:
            dout = None  # it chooses its dimension, and model.dout is meant for another row
        return Row(spec, replace(recipe, model=replace(recipe.model, dout=dout)), baseline)

    def _takes_recall(self, method: str) -> bool:
        parts = self.parts(method)
        plain = parts.get("transform") != CATALYST and "head" not in parts
        return plain and parts["code"] == TRELLIS and parts.get("stages") != 1

    def _in_this_table(self, spec: Spec, codec: str, baseline: str | None) -> Spec:
        """Adapt a Spec to the table: a decoder goes on its end-to-end catalyzer, if it has one.

        A catalyzer that states no decoder gets none if another row shows it with one, or if its
        code is not tried.
        """
        if spec.transform != CATALYST:
            return spec
        alike = [p for p in map(self.parts, self.methods) if p["code"] == codec]
        if spec.decoder and any("end_to_end" in parts for parts in alike):
            return replace(spec, end_to_end=True)
        twin = {"decoder": True, "head": spec.head, "bits": spec.bits, "cells": spec.cells}
        unstated = {"head": None, "bits": spec.bits, "cells": spec.cells and self.cells}
        shown = any((unstated | parts).items() >= twin.items() for parts in alike)
        if spec.decoder is None and (
            baseline or shown or codec not in self.recipe.decoder.tried_for
        ):
            return replace(spec, decoder=False)
        return spec

    def why_left_out(
        self, method: str, bits: int, din: int = Trellis.max_dim, rows: int = ANY_ROWS
    ) -> str | None:
        """Say why a method's code does not exist at that size, if so. For the main method, that is an error."""
        try:
            spec, recipe, _ = self.row(method, bits)
            if spec:
                check(spec, recipe, din, rows)
        except NotApplicable as reason:
            parts = self.parts(method)
            shares_network = parts.get("transform") == CATALYST and "head" not in parts
            if method == self.main_method or (
                shares_network and self.network_codec(parts["code"]) == self.main_codec
            ):
                raise
            return str(reason)
        return None

    def _kind(self, codec: str) -> str:
        return getattr(fixed_class(self.codecs[codec]), "kind", codec)

    @property
    def trainable(self) -> list[str]:
        """Return the codecs whose catalyzer can be a run's main one: the fixed ones but the sign."""
        return [c for c, factory in self.codecs.items() if fixed_class(factory) and c != SIGN]

    @cached_property
    def main_method(self) -> str:
        """Return the first method with a catalyzer and a trainable codec, or else the first with such a codec.

        The run keeps its model. It states no decoder and no end-to-end training.
        """
        named = [m for m in self.methods if self.parts(m)["code"] in self.trainable]
        named.sort(key=lambda method: self.parts(method)["transform"] != CATALYST)
        first = next(iter(named), f"{CATALYST}+{self.default_codec}")
        if self.parts(first)["transform"] == PCA and self.parts(first)["code"] != TRELLIS:
            return f"{CATALYST}+{self.parts(first)['code']}"
        return first.replace("+rerank", "").replace("+e2e", "")

    @property
    def ranked_method(self) -> str:
        """Return the method that a sweep ranks: the main one as it is written, or else the nearest to that."""

        def order(method: str) -> tuple[bool, bool]:
            parts = self.parts(method)
            return parts.get("transform") != CATALYST, parts["code"] not in self.trainable

        return min(self.methods, key=order)

    @property
    def main_codec(self) -> str:
        """Return the main method's codec. Faiss's codecs use its catalyzer."""
        return self.parts(self.main_method)["code"]

    def network_codec(self, codec: str) -> str:
        """Return the fixed quantizer that the network in front of `codec` is trained for."""
        return codec if fixed_class(self.codecs[codec]) else self.main_codec

    @property
    def lengths(self) -> list[int]:
        """Return the code lengths. With a set radius, the others get the main quantizer's whole bytes."""
        if self.r2 is not None and (main := self.set_quantizer(self.main_codec, self.bits)):
            return [8 * main.code_size]
        return list(self.repeat_bits or [self.bits])

    def takes(self, codec: str, argument: str) -> bool:
        return argument in inspect.signature(self.codecs[codec]).parameters

    def build(self, codec: str, dim: int, bits: int, seed: int = 0, **more: Any) -> Any:
        """Return the quantizer that `codec` names. It gets those of our arguments that it takes."""
        factory, offered = self.codecs[codec], {"seed": seed, "r2": self.r2}
        arguments = {name: value for name, value in offered.items() if self.takes(codec, name)}
        if self.takes(codec, "bits") or not fixed_class(factory):
            arguments["bits"] = bits
        try:
            quantizer = factory(dim=dim, **arguments, **more)
        except (TypeError, ValueError) as error:
            raise CatalystError(f"quantizer.codecs.{codec} has a wrong setting: {error}") from error
        if fixed_class(factory) and arguments.get("r2") is None and quantizer.bits > bits:
            raise CatalystError(f"{quantizer} needs more than {bits} bits. Raise quantizer.bits.")
        if isinstance(quantizer, FaissCodec):
            quantizer.seed = seed % 2**30  # Faiss adds it to a seed of its own, in 32 bits
        return quantizer

    def set_quantizer(self, codec: str, bits: int) -> FixedQuantizer | None:
        """Return the fixed quantizer, unless its dimension is left to the data."""
        dout = self.recipe.model.dout
        if self.r2 is not None and self.takes(codec, "r2"):
            dout = dout or min(MAX_DIM, max(4, math.ceil(self.bits * 3 / 8)))
        try:
            return None if dout is None else self.build(codec, dout, bits)
        except CatalystError as error:
            raise type(error)(
                f"model.dout and quantizer.{'r2' if self.r2 else 'bits'} do not go together. {error}"
            ) from None
