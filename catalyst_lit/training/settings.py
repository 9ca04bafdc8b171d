"""How a network is trained, as plain checked values. Importing them does not import torch."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from catalyst_lit.errors import CatalystError, check_flags, one_of, real_number, whole_number
from catalyst_lit.evaluation.tables import PAPER_TABLE_3
from catalyst_lit.neighbours.knn import BACKENDS

Settings = TypeVar("Settings")

ADAPTED = "auto"  # in the place of λ or of the epochs: chosen for the data, as `fit` does
PAPER = "paper"  # in the place of λ: the paper's for the output dimension
USUAL_LAMBDA, SIGN_LAMBDA = 0.02, 1.0
MAX_MINED = 4096
FIRST_FACTOR = 0.01  # of the learning rate, at the start of the warm-up


@dataclass(frozen=True)
class LossSettings:
    """The whole objective, as plain checked values. conf/loss/listwise.yaml explains them."""

    rank: str = "listwise"
    lambda_koleo: Any = None  # a number, ADAPTED or PAPER; None is the usual one for the code
    end_to_end: bool = True
    temperature: float = 0.08
    positives: int = 3
    negatives: int = 4
    anchors_per_list: int = 16

    def __post_init__(self) -> None:
        one_of("loss.rank", self.rank, ("listwise", "triplet"))
        if self.lambda_koleo not in (None, ADAPTED, PAPER):
            real_number("loss.lambda_koleo", self.lambda_koleo)
        real_number("loss.temperature", self.temperature, 1e-3)
        check_flags("loss", end_to_end=self.end_to_end)
        for name in ("positives", "negatives", "anchors_per_list"):
            whole_number(f"loss.{name}", getattr(self, name), 1, MAX_MINED)

    @classmethod
    def of(cls, loss: Any) -> LossSettings | None:
        """Return the settings of a built-in rank loss; None for any other."""
        from catalyst_lit.model.rank_losses import ListwiseLoss, TripletLoss

        if type(loss) is ListwiseLoss:
            names = ("temperature", "positives", "negatives", "anchors_per_list")
            return cls(**{name: getattr(loss, name) for name in names})
        return cls("triplet") if type(loss) is TripletLoss else None

    def for_dout(self, dout: int) -> LossSettings:
        """Return the settings with a number for λ."""
        between = np.interp(dout, list(PAPER_TABLE_3), np.log(list(PAPER_TABLE_3.values())))
        named = {
            None: USUAL_LAMBDA,
            ADAPTED: USUAL_LAMBDA * (24 / max(dout, 12)) ** 2.5,  # the paper's falls about so
            PAPER: float(f"{np.exp(between):.3g}"),
        }
        return replace(self, lambda_koleo=named.get(self.lambda_koleo, self.lambda_koleo))

    def rank_loss(self, between_codes: bool = False) -> Any:
        """Return the RankLoss. `between_codes` says that queries are quantized too."""
        from catalyst_lit.model import rank_losses as losses

        if self.rank == "triplet":
            return losses.TripletLoss()
        start = losses.LOG_SHARPNESS_BETWEEN_CODES if between_codes else losses.LOG_SHARPNESS
        return losses.ListwiseLoss(
            self.temperature, self.positives, self.negatives, self.anchors_per_list, start
        )


@dataclass(frozen=True)
class MiningSettings:
    """The checked settings of mining. conf/mining/default.yaml explains them."""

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
        check_flags("mining", exact=self.exact)

    def check_rows(self, count: int, name: str) -> None:
        key = "k_neg" if self.k_neg >= self.k_pos else "k_pos"
        if count <= getattr(self, key):
            raise CatalystError(
                f"{name} leaves {count} training rows, and mining.{key}={getattr(self, key)} needs "
                f"more than that. Give more rows, or lower mining.{key}."
            )


@dataclass(frozen=True)
class OptimSettings:
    """The checked settings of the optimiser. conf/optim/adamw.yaml explains them."""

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

    def optimizer(self, groups: list[dict[str, Any]], fused: bool) -> Any:
        import torch

        if self.name == "sgd":
            return torch.optim.SGD(groups, self.lr, self.momentum, weight_decay=self.weight_decay)
        return torch.optim.AdamW(
            groups, self.lr, (self.momentum, 0.999), weight_decay=self.weight_decay, fused=fused
        )

    def factor(self, epoch: float, done: float | None) -> float:
        """Return the share of `lr` after `epoch` epochs, which are the share `done` of the run.

        A run without an end has no such share. It warms up within its first epoch and stays there.
        """
        if self.steps is not None:
            return max(((e, f) for e, f in self.steps if e <= epoch), default=(0, 1))[1]
        position = epoch if done is None else done
        rising = FIRST_FACTOR + position / self.warmup if self.warmup else 1
        falling = 1 if done is None else (1 - done) / (1 - self.warmup)
        return max(0, min(rising, falling, 1))


@dataclass(frozen=True)
class Factory:
    """A Factory builds a user's part anew for each network and on each rank.

    `settings` say what it builds. They stand for it in the keys of checkpoints.
    """

    build: Callable[..., Any] = field(compare=False)
    settings: Mapping[str, Any]

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self.build(*arguments, **named)

    def __str__(self) -> str:
        return json.dumps(self.settings, sort_keys=True, default=str)

    @property
    def __name__(self) -> str:
        return str(self.settings.get("_target_", "part"))


def limits_of(trainer: Mapping[str, Any]) -> dict[str, Any]:
    """Return the Trainer arguments that end a run; None where there is no limit."""
    limits = {name: trainer.get(name) for name in ("max_epochs", "max_steps", "max_time")}
    return {name: None if value in (None, -1) else value for name, value in limits.items()}


def check_package(name: str, part: Any) -> None:
    """Refuse an object, a class or a class's path from the `lightning` package."""
    kind = part if isinstance(part, type) else type(part)
    paths = [part] if isinstance(part, str) else [base.__module__ for base in kind.__mro__]
    if any(path.startswith(("lightning.pytorch.", "lightning.fabric.")) for path in paths):
        raise CatalystError(
            f"{name} comes from lightning.pytorch, and catalyst-lit uses pytorch_lightning, which "
            "has the same classes under another name. Write pytorch_lightning for lightning.pytorch."
        )


def as_settings(kind: type[Settings], argument: str, value: Any) -> Settings:
    """Return `value` as the dataclass `kind`; a mapping gives the fields that are not at their default."""
    if isinstance(value, kind):
        return value
    try:
        return kind(**(value or {}))
    except TypeError as error:
        fields = ", ".join(getattr(kind, "__dataclass_fields__", ()))
        raise CatalystError(f"{argument}={value!r} is not possible: it takes {fields}.") from error
