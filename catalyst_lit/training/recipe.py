"""How to train, as plain checked values. Each class mirrors the file in conf/ that explains it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from catalyst_lit.errors import CatalystError, one_of, real_number, whole_number
from catalyst_lit.model.catalyzer import MAX_DEPTH, MAX_HIDDEN
from catalyst_lit.neighbours.knn import BACKENDS
from catalyst_lit.quantizers.lattice.counting import MAX_BITS, MAX_DIM

MAX_MINED = 4096


def _check_flags(group: str, **flags: Any) -> None:
    for name, value in flags.items():
        if not isinstance(value, bool):
            raise CatalystError(f"{group}.{name}={value!r} is not possible: give true or false.")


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
        _check_flags("model", skip=self.skip, standardize=self.standardize, bfloat16=self.bfloat16)


@dataclass(frozen=True)
class LossSettings:
    rank: str = "listwise"
    lambda_koleo: float = 0.02
    end_to_end: bool = True
    temperature: float = 0.08
    positives: int = 3
    negatives: int = 4
    anchors_per_list: int = 16

    def __post_init__(self) -> None:
        one_of("loss.rank", self.rank, ("listwise", "triplet"))
        real_number("loss.lambda_koleo", self.lambda_koleo)
        real_number("loss.temperature", self.temperature, 1e-3)
        _check_flags("loss", end_to_end=self.end_to_end)
        for name in ("positives", "negatives", "anchors_per_list"):
            whole_number(f"loss.{name}", getattr(self, name), 1, MAX_MINED)


@dataclass(frozen=True)
class MiningSettings:
    k_pos: int = 10
    k_neg: int = 50
    exact: bool = False
    positive_probes: int = 16
    negative_probes: int = 4
    backend: str = "auto"

    def __post_init__(self) -> None:
        for name in ("k_pos", "k_neg", "positive_probes", "negative_probes"):
            whole_number(f"mining.{name}", getattr(self, name), 1, MAX_MINED)
        one_of("mining.backend", self.backend, BACKENDS)
        _check_flags("mining", exact=self.exact)

    def check_rows(self, count: int, name: str) -> None:
        key = "k_neg" if self.k_neg >= self.k_pos else "k_pos"
        if count <= getattr(self, key):
            raise CatalystError(
                f"{name} leaves {count} training rows, and mining.{key}={getattr(self, key)} needs "
                f"more than that. Give more rows, or lower mining.{key}."
            )


@dataclass(frozen=True)
class OptimSettings:
    name: str = "adamw"
    lr: float = 0.003
    momentum: float = 0.9
    weight_decay: float = 0.05
    batch_size: int = 96
    warmup: float = 0.05
    steps: list[list[float]] | None = None

    def __post_init__(self) -> None:
        one_of("optim.name", self.name, ("adamw", "sgd"))
        real_number("optim.lr", self.lr, 0, 1e30)
        real_number("optim.momentum", self.momentum, 0, 0.9999)
        real_number("optim.weight_decay", self.weight_decay)
        real_number("optim.warmup", self.warmup, 0, 0.99)
        whole_number("optim.batch_size", self.batch_size, 2)
        for step in self.steps if isinstance(self.steps, list) else filter(None, [self.steps]):
            if not isinstance(step, list) or len(step) != 2:
                raise CatalystError(
                    "optim.steps must be [epoch, factor] pairs, such as [[80,0.5]]."
                )
            for value in step:
                real_number("optim.steps", value)

    def rate(self, epoch: float, epochs: float) -> float:
        """The learning rate `epoch` epochs into a run; a fraction counts."""
        if self.steps is not None:
            return self.lr * max(((e, f) for e, f in self.steps if e <= epoch), default=(0, 1))[1]
        done = epoch / epochs
        rising = 0.01 + done / self.warmup if self.warmup else 1
        return self.lr * max(0, min(rising, (1 - done) / (1 - self.warmup), 1))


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
            one_of("evaluation.quantizers", name, ("lattice", "opq", "sign"))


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
        _check_flags("decoder", refine=self.refine)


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

    def __post_init__(self) -> None:
        whole_number("trainer.max_epochs", self.trainer.get("max_epochs"), 1)

    def trainer_for(self, epochs_ratio: float) -> dict[str, Any]:
        return self.trainer | {
            "max_epochs": max(1, round(self.trainer["max_epochs"] * epochs_ratio))
        }
