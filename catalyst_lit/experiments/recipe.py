"""How a run trains, as plain checked values. Each class mirrors the file in conf/ that explains it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from catalyst_lit.errors import CatalystError, check_flags, one_of, real_number, whole_number
from catalyst_lit.model.catalyzer import MAX_DEPTH, MAX_HIDDEN
from catalyst_lit.model.rank_losses import LossSettings
from catalyst_lit.quantizers.base import kinds
from catalyst_lit.quantizers.trellis.tables import MAX_BITS, MAX_DIM
from catalyst_lit.training.callbacks.checkpoint import limits_of
from catalyst_lit.training.datamodule import MiningSettings
from catalyst_lit.training.job import Factory
from catalyst_lit.training.optimizing import OptimSettings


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
            whole_number("model.dout", self.dout, 2, MAX_DIM)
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
        for name in self.quantizers:
            one_of("evaluation.quantizers", name, sorted(["opq", *kinds()]))


@dataclass(frozen=True)
class DecoderSettings:
    hidden: int = 512
    depth: int = 2
    epochs_ratio: float = 2.0
    refine: bool = True

    def __post_init__(self) -> None:
        whole_number("decoder.hidden", self.hidden, 1, MAX_HIDDEN)
        whole_number("decoder.depth", self.depth, 1, MAX_DEPTH)
        real_number("decoder.epochs_ratio", self.epochs_ratio)
        check_flags("decoder", refine=self.refine)


@dataclass(frozen=True)
class SignSettings:
    lambda_koleo: float = 1.0
    epochs_ratio: float = 0.35

    def __post_init__(self) -> None:
        real_number("sign.lambda_koleo", self.lambda_koleo)
        real_number("sign.epochs_ratio", self.epochs_ratio)


@dataclass(frozen=True)
class Recipe:
    model: ModelSettings = field(default_factory=ModelSettings)
    loss: LossSettings = field(default_factory=LossSettings)
    mining: MiningSettings = field(default_factory=MiningSettings)
    optim: OptimSettings = field(default_factory=OptimSettings)
    evaluation: EvaluationSettings = field(default_factory=EvaluationSettings)
    decoder: DecoderSettings = field(default_factory=DecoderSettings)
    sign: SignSettings = field(default_factory=SignSettings)
    trainer: dict[str, Any] = field(default_factory=lambda: {"max_epochs": 6})  # Lightning's
    network: Factory | None = None  # a user's own, called with din= and dout=
    rank_loss: Factory | None = None  # a user's own
    optimizer: Factory | None = None  # a user's own, called with the parameter groups

    def __post_init__(self) -> None:
        limits = limits_of(self.trainer)
        if limits["max_epochs"] is not None:
            whole_number("trainer.max_epochs", limits["max_epochs"], 1)
        elif not (limits["max_steps"] or limits["max_time"]):
            raise CatalystError(
                "Nothing ends this run. Set trainer.max_epochs, max_steps or max_time."
            )

    def trainer_for(self, epochs_ratio: float) -> dict[str, Any]:
        """For a network that trains that many times as long. A time limit is not scaled."""
        limits = limits_of(self.trainer)
        name = "max_epochs" if limits["max_epochs"] else "max_steps"
        scaled = {name: max(1, round(limits[name] * epochs_ratio))} if limits[name] else {}
        return self.trainer | scaled

    def without_callbacks(self) -> Recipe:
        """For a network that does not log what the user's callbacks watch."""
        return replace(self, trainer={k: v for k, v in self.trainer.items() if k != "callbacks"})
