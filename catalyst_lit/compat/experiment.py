"""Now `catalyst_lit.experiments.plan` and `experiment`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from catalyst_lit.experiments import experiment, plan
from catalyst_lit.experiments.experiment import QUANTIZER_ROWS, TrainedModel
from catalyst_lit.experiments.plan import parse_method
from catalyst_lit.experiments.storage import Storage
from catalyst_lit.quantizers.fixed import LatticeQuantizer
from catalyst_lit.quantizers.lattice import SphereLattice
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


class Experiment(experiment.Experiment):
    """It takes a tracker in the place of loggers."""

    def __init__(
        self, plan: plan.Plan, splits: Splits, checkpoints: Storage, cache: Path | None = None,
        tracker: Any = None,
    ) -> None:  # fmt: skip
        super().__init__(plan, splits, checkpoints, cache, [tracker] if tracker else [])
