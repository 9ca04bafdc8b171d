"""A plan and its experiment, with their earlier arguments."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from catalyst_lit.building.run import TrainedModel
from catalyst_lit.building.storage import Storage
from catalyst_lit.cli.assembly import logging_to
from catalyst_lit.cli.train import print_tables
from catalyst_lit.compat.quantizers import LatticeQuantizer
from catalyst_lit.experiments import experiment, plan
from catalyst_lit.experiments.run import run_and_log
from catalyst_lit.quantizers.lattice import SphereLattice
from catalyst_lit.vectors.splits import Splits

SWEPT_METHOD = "catalyst+lattice"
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


def carry_out(
    experiment: Any, config: dict[str, Any], folder: Path, run_id: str, test: bool = True
) -> dict[str, Any]:
    """`run_and_log`, which here also starts the config's loggers and prints the tables."""
    with logging_to(experiment, config, folder, run_id) as shown:
        metrics = run_and_log(experiment, folder, shown["figures"], shown, test)
    print_tables(metrics)
    return metrics
