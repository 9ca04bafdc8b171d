"""Learned lattice and trellis codes for similarity search.

The names below load on first use, so importing the package costs almost nothing.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from catalyst_lit.errors import CatalystError
    from catalyst_lit.evaluation.recall import RetrievalSet
    from catalyst_lit.experiments.fitting import fit
    from catalyst_lit.model.catalyzer import Catalyzer
    from catalyst_lit.model.losses import koleo_loss
    from catalyst_lit.model.rank_losses import Groups, ListwiseLoss, RankLoss, TripletLoss
    from catalyst_lit.quantizers.base import FixedQuantizer
    from catalyst_lit.quantizers.kernels import available_kernels, get_kernel, set_kernel
    from catalyst_lit.quantizers.lattice import SphereLattice
    from catalyst_lit.quantizers.sign import SignQuantizer
    from catalyst_lit.quantizers.trellis import Trellis
    from catalyst_lit.runtime import get_threads, set_threads
    from catalyst_lit.search.filters import IdFilter
    from catalyst_lit.search.index import Index
    from catalyst_lit.training.callbacks.evaluation import ValidateRecall
    from catalyst_lit.training.callbacks.guard import Guard
    from catalyst_lit.training.callbacks.negatives import MineNegatives
    from catalyst_lit.training.datamodule import NeighbourDataModule
    from catalyst_lit.training.module import CatalyzerModule
    from catalyst_lit.training.training_data import TrainingData
    from catalyst_lit.vectors.reading import read_vectors

__version__ = "0.1.0"
__all__ = [
    "CatalystError",
    "Catalyzer",
    "CatalyzerModule",
    "FixedQuantizer",
    "Groups",
    "Guard",
    "IdFilter",
    "Index",
    "ListwiseLoss",
    "MineNegatives",
    "NeighbourDataModule",
    "RankLoss",
    "RetrievalSet",
    "SignQuantizer",
    "SphereLattice",
    "TrainingData",
    "Trellis",
    "TripletLoss",
    "ValidateRecall",
    "available_kernels",
    "fit",
    "get_kernel",
    "get_threads",
    "koleo_loss",
    "read_vectors",
    "set_kernel",
    "set_threads",
]

_HOMES = {
    "CatalystError": "errors",
    "Catalyzer": "model.catalyzer",
    "CatalyzerModule": "training.module",
    "FixedQuantizer": "quantizers.base",
    "Groups": "model.rank_losses",
    "Guard": "training.callbacks.guard",
    "IdFilter": "search.filters",
    "Index": "search.index",
    "ListwiseLoss": "model.rank_losses",
    "MineNegatives": "training.callbacks.negatives",
    "NeighbourDataModule": "training.datamodule",
    "RankLoss": "model.rank_losses",
    "RetrievalSet": "evaluation.recall",
    "SignQuantizer": "quantizers.sign",
    "SphereLattice": "quantizers.lattice",
    "TrainingData": "training.training_data",
    "Trellis": "quantizers.trellis",
    "TripletLoss": "model.rank_losses",
    "ValidateRecall": "training.callbacks.evaluation",
    "available_kernels": "quantizers.kernels",
    "fit": "experiments.fitting",
    "get_kernel": "quantizers.kernels",
    "get_threads": "runtime",
    "koleo_loss": "model.losses",
    "read_vectors": "vectors.reading",
    "set_kernel": "quantizers.kernels",
    "set_threads": "runtime",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
