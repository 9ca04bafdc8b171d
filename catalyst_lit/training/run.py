"""A Run says where networks leave their checkpoints and metrics, and remembers what is trained."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from catalyst_lit.errors import CatalystError
from catalyst_lit.files import PathLike
from catalyst_lit.model.frozen import Network
from catalyst_lit.quantizers.base import FixedQuantizer
from catalyst_lit.search.model import Model
from catalyst_lit.training.keys import digest
from catalyst_lit.training.settings import check_package

Made = TypeVar("Made")


class TrainingResult(NamedTuple):
    network: Network
    records: list[dict[str, float]]  # each epoch's metrics
    seconds: float
    best_epoch: int = 0
    best_recall: float = 0.0
    best_metrics: Mapping[str, float] = {}  # all that was validated in that epoch
    quantizer: FixedQuantizer | None = None  # of that epoch, if it has trained with the network


class TrainedModel(NamedTuple):
    model: Model
    trained: TrainingResult  # of its catalyzer; the seconds include those of its other parts

    def after(self, seconds: float) -> TrainedModel:
        return self._replace(trained=self.trained._replace(seconds=self.trained.seconds + seconds))


@dataclass
class Run:
    """The checkpoints and loggers of some builds. A part that several calls of `build` share is trained once.

    Args:
        checkpoints: a folder for them. A stopped build then goes on where it was.
        loggers: Lightning's. Every network after the first logs with its name in front.
    """

    checkpoints: PathLike | None = None
    loggers: Sequence[Any] = ()
    # The commands set these four.
    shared: bool = field(default=False, init=False)  # with the other trials of a sweep
    code: str = field(
        default="", init=False
    )  # a hash of the user's code that such trials train with
    model_file: Path | None = field(default=None, init=False)  # that a resumed run may have saved
    cluster: Any = field(default=None, init=False)  # Lightning's ClusterEnvironment
    first_name: str | None = field(default=None, init=False)  # of the first network
    made: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        given: Any = self.loggers or ()
        self.loggers = list(given) if isinstance(given, Iterable) else [given]
        for logger in self.loggers:
            check_package("A run's logger", logger)
            if not hasattr(logger, "log_metrics"):
                raise CatalystError(
                    f"loggers has {logger!r:.60}. Give Lightning's, such as CSVLogger(folder)."
                )

    @property
    def writes(self) -> bool:
        """Tell whether this process writes files and logs. Of a cluster's ranks, only the first does."""
        return self.cluster is None or self.cluster.global_rank() == 0

    def once(self, make: Callable[[], Made], source: object, *settings: Any) -> Made:
        """Call `make`, unless it has run for that very `source` and equal `settings`."""
        if (key := (id(source), digest(*settings))) not in self.made:
            self.made[key] = source, make()  # holding the source keeps its id from being reused
        return self.made[key][1]
