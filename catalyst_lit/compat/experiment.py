"""Now `catalyst_lit.experiments.plan` and `experiment`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from catalyst_lit.experiments import experiment, plan
from catalyst_lit.experiments.catalyzer_job import TrainingResult
from catalyst_lit.experiments.experiment import QUANTIZER_ROWS, TrainedModel
from catalyst_lit.experiments.plan import parse_method
from catalyst_lit.experiments.storage import Storage
from catalyst_lit.quantizers.fixed import LatticeQuantizer
from catalyst_lit.quantizers.lattice import SphereLattice
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.splits import Splits

RERANK, END_TO_END, SIGN = "catalyst+lattice+rerank", "catalyst+lattice+e2e", "catalyst+sign"
Catalyst = TrainedModel


class Plan(plan.Plan):
    """Its codecs may lack the lattice, or have it as LatticeQuantizer."""

    def __post_init__(self) -> None:
        given = self.codecs.get("lattice", LatticeQuantizer)
        if getattr(given, "func", given) is LatticeQuantizer:
            object.__setattr__(self, "codecs", {**self.codecs, "lattice": SphereLattice.of})
        super().__post_init__()

    @property
    def needs_lattice(self) -> bool:
        return bool(self.trained_codecs)

    def fixed_lattice(self, bits: int) -> Any:
        return self.set_quantizer(self.main_codec, bits)


class Experiment(experiment.Experiment):
    """With a method for each role of a network."""

    def __init__(
        self, plan: plan.Plan, splits: Splits, checkpoints: Storage, cache: Path | None = None,
        tracker: Any = None,
    ) -> None:  # fmt: skip
        super().__init__(plan, splits, checkpoints, cache, [tracker] if tracker else [])

    @property
    def tracker(self) -> Any:
        return next(iter(self.loggers), None)

    @tracker.setter
    def tracker(self, tracker: Any) -> None:
        self.loggers = [tracker]

    @property
    def bench(self) -> TrainingData:
        return self.data

    def lattice(self, bits: int) -> Any:
        return self.fixed_quantizer("lattice", bits)

    def catalyst(self, bits: int, seed: int, end_to_end: bool = False) -> TrainedModel:
        method = END_TO_END if end_to_end else "catalyst+lattice"
        return self.trained(self.network_of(method, bits, seed))

    def with_decoder(self, bits: int, seed: int) -> TrainedModel:
        return self.trained(self.network_of(RERANK, bits, seed))

    def sign(self, bits: int, seed: int) -> TrainingResult:
        return self.trained(self.network_of(SIGN, bits, seed)).trained
