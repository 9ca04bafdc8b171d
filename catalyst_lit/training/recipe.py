"""How a model is trained, as plain checked values. Each class mirrors the file in conf/ that explains it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any

from catalyst_lit.errors import (
    CatalystError,
    check_flags,
    check_type,
    one_of,
    real_number,
    whole_number,
)
from catalyst_lit.model.frozen import MAX_DEPTH, MAX_HIDDEN
from catalyst_lit.quantizers.base import kinds
from catalyst_lit.quantizers.trellis.tables import MAX_BITS, MAX_DIM
from catalyst_lit.training.settings import (
    ADAPTED,
    SIGN_LAMBDA,
    LossSettings,
    MiningSettings,
    OptimSettings,
    as_settings,
    limits_of,
)

ANCHORS = 700_000  # seen in a default fit at dimension 128: some minutes on two cores


def default_epochs(rows: int, width: int) -> int:
    """Count the epochs that fit a fixed budget. Small sets stop before they overfit."""
    cost = (width + 512) / (128 + 512)
    return max(2, min(12, round(ANCHORS / (rows * cost))))


@dataclass(frozen=True)
class ModelSettings:
    dout: int | None = None
    hidden: int = 512
    depth: int = 2
    skip: bool = True
    standardize: bool = True
    bfloat16: bool = True

    def __post_init__(self) -> None:
        if self.dout is not None:
            whole_number("model.dout", self.dout, 1, MAX_DIM)
        whole_number("model.hidden", self.hidden, 1, MAX_HIDDEN)
        whole_number("model.depth", self.depth, 1, MAX_DEPTH)
        check_flags("model", skip=self.skip, standardize=self.standardize, bfloat16=self.bfloat16)


@dataclass(frozen=True)
class EvaluationSettings:
    every_n_epochs: int = 2
    quantizers: list[str] = field(default_factory=lambda: ["lattice", "opq", "sign"])
    bits: int | None = None
    max_queries: int = 10_000

    def __post_init__(self) -> None:
        whole_number("evaluation.every_n_epochs", self.every_n_epochs, 1)
        whole_number("evaluation.max_queries", self.max_queries, 1)
        if self.bits is not None:
            whole_number("evaluation.bits", self.bits, 1, MAX_BITS)
        check_type("evaluation.quantizers", self.quantizers, list | tuple, "Give a list of names.")
        for name in self.quantizers:
            one_of("evaluation.quantizers", name, sorted(["opq", *kinds()]))


@dataclass(frozen=True)
class DecoderSettings:
    hidden: int = 512
    depth: int = 2
    epochs_ratio: float = 2.0
    refine: bool = True
    tried_for: list[str] = field(default_factory=lambda: ["trellis"])  # read by train.py alone

    def __post_init__(self) -> None:
        whole_number("decoder.hidden", self.hidden, 1, MAX_HIDDEN)
        whole_number("decoder.depth", self.depth, 1, MAX_DEPTH)
        real_number("decoder.epochs_ratio", self.epochs_ratio)
        check_flags("decoder", refine=self.refine)
        if not isinstance(self.tried_for, list):
            raise CatalystError("decoder.tried_for must be a list of codes, such as [trellis].")


@dataclass(frozen=True)
class SignSettings:
    lambda_koleo: float | None = None
    epochs_ratio: float = 0.35
    end_to_end: bool | None = None

    def __post_init__(self) -> None:
        if self.lambda_koleo is not None:
            real_number("sign.lambda_koleo", self.lambda_koleo)
        if self.end_to_end is not None:
            check_flags("sign", end_to_end=self.end_to_end)
        real_number("sign.epochs_ratio", self.epochs_ratio)

    def loss(self, loss: LossSettings) -> LossSettings:
        """Return the loss of the sign's network. It is `loss`, except for what is set here."""
        weight = loss.lambda_koleo if self.lambda_koleo is None else self.lambda_koleo
        return replace(
            loss,
            lambda_koleo=SIGN_LAMBDA if weight in (None, ADAPTED) else weight,
            end_to_end=loss.end_to_end if self.end_to_end is None else self.end_to_end,
        )


@dataclass(frozen=True)
class Recipe:
    """A Recipe says how to train a Spec. Its first seven fields mirror the files in conf/ of their names.

    Args:
        trainer: the arguments of Lightning's Trainer, such as max_epochs and callbacks.
        network: builds your own from din= and dout=.
        rank_loss: builds your own RankLoss.
        optimizer: builds your own from the parameter groups.
        quantizer: in the place of the code's `for_bits`, and called as that is.
        try_catalyzer: "auto" tries one, however few the rows or long the code.
        regularizer: builds your own, in the place of KoLeo.
    """

    model: ModelSettings = field(default_factory=ModelSettings)
    loss: LossSettings = field(default_factory=LossSettings)
    mining: MiningSettings = field(default_factory=MiningSettings)
    optim: OptimSettings = field(default_factory=OptimSettings)
    evaluation: EvaluationSettings = field(default_factory=EvaluationSettings)
    decoder: DecoderSettings = field(default_factory=DecoderSettings)
    sign: SignSettings = field(default_factory=SignSettings)
    trainer: dict[str, Any] = field(default_factory=lambda: {"max_epochs": 6})
    network: Callable[..., Any] | None = None
    rank_loss: Callable[..., Any] | None = None
    optimizer: Callable[..., Any] | None = None
    quantizer: Callable[..., Any] | None = None
    seed: int = 0
    try_catalyzer: bool = False
    regularizer: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        for own in fields(self):
            if is_dataclass(kind := own.default_factory):
                value = getattr(self, own.name)
                vars(self)[own.name] = as_settings(kind, own.name, value)
        check_type("trainer", self.trainer, dict, "Give the Trainer's arguments as a dict.")
        if isinstance(
            callbacks := self.trainer.get("callbacks"), Iterator
        ):  # each network needs them
            vars(self)["trainer"] = self.trainer | {"callbacks": list(callbacks)}
        limits = limits_of(self.trainer)
        check_flags("trainer", enable_checkpointing=self.keeps_checkpoints)
        if limits["max_epochs"] not in (None, ADAPTED):
            whole_number("trainer.max_epochs", limits["max_epochs"], 1)
        elif not any(limits.values()):
            raise CatalystError(
                "Nothing ends this run. Set trainer.max_epochs, max_steps or max_time."
            )

    @property
    def keeps_checkpoints(self) -> bool:
        return (asked := self.trainer.get("enable_checkpointing")) is None or asked

    def for_rows(self, rows: int, width: int) -> Recipe:
        """Return the recipe with a number for the epochs."""
        if self.trainer.get("max_epochs") != ADAPTED:
            return self
        return replace(self, trainer=self.trainer | {"max_epochs": default_epochs(rows, width)})

    def trainer_for(self, epochs_ratio: float) -> dict[str, Any]:
        """Return the Trainer's arguments for a network that trains that many times as long.

        A time limit is not scaled.
        """
        limits = limits_of(self.trainer)
        name = "max_epochs" if limits["max_epochs"] else "max_steps"
        scaled = {name: max(1, round(limits[name] * epochs_ratio))} if limits[name] else {}
        return self.trainer | scaled
