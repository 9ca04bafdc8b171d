"""What a run is to measure: its methods, and the quantizers that they name."""

from __future__ import annotations

import functools
import inspect
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from catalyst_lit.errors import CatalystError, one_of, whole_number
from catalyst_lit.experiments.earlier_names import EarlierPlanNames
from catalyst_lit.experiments.fit_settings import check_length
from catalyst_lit.experiments.linear_fit import linear_width
from catalyst_lit.experiments.recipe import Recipe
from catalyst_lit.experiments.width import usable_douts
from catalyst_lit.neighbours.knn import choose_backend
from catalyst_lit.quantizers.base import FixedQuantizer, NotApplicable, QuantizerFactory
from catalyst_lit.quantizers.kernels import get_kernel
from catalyst_lit.quantizers.lattice.counting import MAX_DIM, MAX_R2
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.training.ranks import count_ranks

DEFAULT_CODEC, SIGN_CODEC = "lattice", "sign"
RERANK, END_TO_END = "rerank", "e2e"  # a method's third part


def parse_method(method: str) -> tuple[str, str]:
    """(transform, codec); the transform is "catalyst", "pca" or ""."""
    parts = method.split("+")
    return (parts[0], parts[1]) if len(parts) > 1 else ("", method)


def variant_of(method: str) -> str:
    """RERANK, END_TO_END or ""."""
    return "".join(method.split("+")[2:])


def fixed_class(factory: Any) -> type[FixedQuantizer] | None:
    """The FixedQuantizer that `factory` builds, if it is such a class or a class method of one."""
    target = getattr(factory, "func", factory)
    owner = getattr(target, "__self__", target)
    return owner if isinstance(owner, type) and issubclass(owner, FixedQuantizer) else None


@dataclass(frozen=True)
class Plan(EarlierPlanNames):
    """What a run is to measure. Creating it checks all that can be checked without the data."""

    recipe: Recipe
    methods: Sequence[str]
    codecs: Mapping[str, QuantizerFactory]
    bits: int = 64
    r2: int | None = None
    seed: int = 0
    repeat_bits: Sequence[int] | None = None
    repeat_seeds: int = 1
    default_codec: str = DEFAULT_CODEC  # the main one, if no method names a fixed quantizer

    def __post_init__(self) -> None:
        whole_number("seed", self.seed, 0, 2**31 - 1024)
        whole_number("repeat.seeds", self.repeat_seeds, 1, 1000)
        if not isinstance(self.methods, list | tuple) or not self.methods:
            raise CatalystError("methods must be a list, such as 'methods=[catalyst+lattice,pq]'.")
        if self.repeat_bits is not None and (
            not isinstance(self.repeat_bits, list) or self.r2 is not None
        ):
            raise CatalystError(
                "repeat.bits must be a list, such as [32,64], and quantizer.r2 must then be null."
            )
        for method in self.methods:
            one_of("methods", method, self._possible_methods())
        main = fixed_class(
            self.codecs[one_of("the main quantizer", self.main_codec, self.trainable)]
        )
        assert main is not None
        check_length("quantizer.bits", self.bits, 1, main)
        for bits in self.repeat_bits or []:
            check_length("repeat.bits", bits, 2, main)
        self._check_quantizers()
        count_ranks(self.recipe.trainer)
        choose_backend(self.recipe.mining.backend)
        get_kernel()

    def _possible_methods(self) -> list[str]:
        return [
            *(f"{transform}+{codec}" for transform in ("catalyst", "pca") for codec in self.codecs),
            *(f"catalyst+{c}+{v}" for c in self.trainable for v in (RERANK, END_TO_END)),
            *(codec for codec, factory in self.codecs.items() if not fixed_class(factory)),
        ]

    def _check_quantizers(self) -> None:
        if self.r2 is not None:
            whole_number("quantizer.r2", self.r2, 1, MAX_R2)
            if not self.takes(self.main_codec, "r2"):
                raise CatalystError(
                    f"quantizer.r2 is not a setting of {self.main_codec}. Use quantizer.bits."
                )
        for method, bits in itertools.product(self.methods, self.lengths):
            self.why_left_out(method, bits)
        method = f"catalyst+{SIGN_CODEC}"
        if method in self.methods and not all(2 <= bits <= MAX_DIM for bits in self.lengths):
            raise CatalystError(f"{method} takes 2 to {MAX_DIM} bits. Leave it out of methods.")

    def why_left_out(self, method: str, bits: int, din: int = Trellis.max_dim) -> str | None:
        """If its fixed quantizer has no code of that length. For the main one, that is an error."""
        front, codec = parse_method(method)
        if not front or (codec := self.network_codec(codec)) == SIGN_CODEC:
            return None
        try:
            if self.is_linear(method):
                linear_width(din, bits, self.recipe.model.dout)
            elif not self.set_quantizer(codec, bits):
                usable_douts(bits, din, functools.partial(self.build, codec), self.max_dim(codec))
        except NotApplicable as reason:
            if codec == self.main_codec and (
                method == self.main_method or not self.is_linear(method)
            ):
                raise
            return str(reason)
        return None

    def max_dim(self, codec: str) -> int:
        return (fixed_class(self.codecs[codec]) or FixedQuantizer).max_dim

    def is_linear(self, method: str) -> bool:
        """pca+trellis is a model of its own. Other pca+ methods only stand in for a catalyzer."""
        front, codec = parse_method(method)
        return front == "pca" and fixed_class(self.codecs[codec]) is Trellis

    @property
    def main_method(self) -> str:
        """What a sweep's trials score: the main quantizer's catalyzer, unless it has only pca+trellis."""
        own = [m for m in self.methods if parse_method(m)[1] == self.main_codec]
        return own[0] if own and all(map(self.is_linear, own)) else f"catalyst+{self.main_codec}"

    @property
    def trainable(self) -> list[str]:
        """The codecs whose catalyzer a run can keep as a model: the fixed ones but the sign."""
        return [c for c, factory in self.codecs.items() if fixed_class(factory) and c != SIGN_CODEC]

    @property
    def main_codec(self) -> str:
        """The one whose model the run keeps, and whose catalyzer Faiss's codecs use."""
        in_order = sorted(map(parse_method, self.methods), key=lambda m: m[0] != "catalyst")
        return next((codec for _, codec in in_order if codec in self.trainable), self.default_codec)

    def network_codec(self, codec: str) -> str:
        """The fixed quantizer that the network in front of `codec` is trained for."""
        return codec if fixed_class(self.codecs[codec]) else self.main_codec

    @property
    def trained_codecs(self) -> list[str]:
        """The fixed quantizers, other than the sign, whose width some method needs."""
        parts = (parse_method(method) for method in self.methods if not self.is_linear(method))
        used = (self.network_codec(codec) for front, codec in parts if front)
        return [codec for codec in dict.fromkeys(used) if codec != SIGN_CODEC]

    @property
    def lengths(self) -> list[int]:
        """The code lengths. With a set radius, the others get the main quantizer's whole bytes."""
        if self.r2 is not None and (main := self.set_quantizer(self.main_codec, self.bits)):
            return [8 * main.code_size]
        return list(self.repeat_bits or [self.bits])

    def takes(self, codec: str, argument: str) -> bool:
        return argument in inspect.signature(self.codecs[codec]).parameters

    def build(self, codec: str, dim: int, bits: int, seed: int = 0) -> Any:
        """The quantizer that `codec` names. It gets those of our arguments that it takes."""
        factory, offered = self.codecs[codec], {"seed": seed, "r2": self.r2}
        arguments = {name: value for name, value in offered.items() if self.takes(codec, name)}
        if self.takes(codec, "bits") or not fixed_class(factory):
            arguments["bits"] = bits
        try:
            quantizer = factory(dim=dim, **arguments)
        except (TypeError, ValueError) as error:
            raise CatalystError(f"quantizer.codecs.{codec} has a wrong setting: {error}") from error
        if fixed_class(factory) and arguments.get("r2") is None and quantizer.bits > bits:
            raise CatalystError(f"{quantizer} needs more than {bits} bits. Raise quantizer.bits.")
        return quantizer

    def set_quantizer(self, codec: str, bits: int) -> FixedQuantizer | None:
        """The fixed quantizer, unless its width is left to the data."""
        dout = self.recipe.model.dout
        if self.r2 is not None and self.takes(codec, "r2"):
            dout = dout or min(MAX_DIM, max(4, math.ceil(self.bits * 3 / 8)))
        try:
            return None if dout is None else self.build(codec, dout, bits)
        except CatalystError as error:
            raise type(error)(
                f"model.dout and quantizer.{'r2' if self.r2 else 'bits'} do not go together. {error}"
            ) from None
