"""Run: where builds leave their checkpoints and figures, and what they have made so far."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from catalyst_lit.building.storage import Storage, digest
from catalyst_lit.errors import CatalystError
from catalyst_lit.files import PathLike, expanded
from catalyst_lit.model.frozen import Network
from catalyst_lit.search.model import Model
from catalyst_lit.spec import LATTICE, SIGN
from catalyst_lit.training.settings import check_package

if TYPE_CHECKING:
    from catalyst_lit.training.job import Job, States

Made = TypeVar("Made")


class TrainingResult(NamedTuple):
    network: Network
    records: list[dict[str, float]]  # each epoch's figures
    seconds: float
    best_epoch: int = 0
    best_recall: float = 0.0
    best_figures: Mapping[str, float] = {}  # all that was validated in that epoch


class TrainedModel(NamedTuple):
    model: Model
    trained: TrainingResult  # of its catalyzer; the seconds include those of its other parts

    def after(self, seconds: float) -> TrainedModel:
        return self._replace(trained=self.trained._replace(seconds=self.trained.seconds + seconds))


class NetworkId(NamedTuple):
    """One network of a run: a catalyzer for `codec` or, with `decoder`, that catalyzer's decoder."""

    codec: str
    bits: int
    seed: int
    end_to_end: bool
    decoder: bool = False
    draft: bool = False  # of the decoder
    detail: str = ""  # what else sets it apart, such as "-256cells"

    @property
    def name(self) -> str:
        """Of its checkpoint's folder, and in front of its logged figures."""
        role = "decoder" if self.decoder else "e2e" if self.end_to_end else ""
        role += "-draft" * self.draft
        if not role or (self.codec == SIGN and not self.decoder):
            role = self.codec
        elif self.codec != LATTICE:
            role = f"{self.codec}-{role}"
        return f"{role}{self.bits}{self.detail}-seed{self.seed}"


@dataclass
class Run:
    """Give one Run to several calls of `build`, and a part that they share is trained once.

    Args:
        checkpoints: a folder for them. A stopped build then goes on where it was.
        loggers: Lightning's. Every network after the first logs with its name in front.
    """

    checkpoints: Storage | PathLike | None = None
    loggers: Sequence[Any] = ()
    models: dict[NetworkId, TrainedModel] = field(default_factory=dict, init=False, repr=False)
    _made: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)
    _first_name: str | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        given: Any = self.loggers or ()
        self.loggers = list(given) if isinstance(given, Iterable) else [given]
        for logger in self.loggers:
            check_package("A run's logger", logger)
            if not hasattr(logger, "log_metrics"):
                raise CatalystError(
                    f"loggers has {logger!r:.60}. Give Lightning's, such as CSVLogger(folder)."
                )

    def once(self, make: Callable[[], Made], source: object, *settings: Any) -> Made:
        """What `make` gives, unless it has run for that very `source` and equal `settings`."""
        if (key := (id(source), digest(*settings))) not in self._made:
            self._made[key] = source, make()  # holding the source keeps its id from being reused
        return self._made[key][1]

    def place_of(self, name: str, may_lead: bool = True) -> tuple[Any, Sequence[Any]]:
        """A network's Storage and loggers. The first has the folder itself; others go below."""
        from catalyst_lit.training.loggers import Prefixed

        storage = self.checkpoints
        if storage is not None and not isinstance(storage, Storage):
            storage = Storage(expanded(storage))
        self._first_name = self._first_name or (name if may_lead else None)
        if name == self._first_name:
            return storage, self.loggers
        if storage and not storage.shared:
            storage = Storage(storage.folder / name)
        return storage, [Prefixed(logger, f"{name}/") for logger in self.loggers]

    def train(
        self, name: str, job_in: Callable[[Any], Job], result: Callable[[States], Made],
        *settings: Any, may_lead: bool = True,
    ) -> Made:  # fmt: skip
        """The `result` of the job that `job_in` makes for a Storage. `settings` shape the result."""
        from catalyst_lit.training.train import train

        storage, loggers = self.place_of(name, may_lead)
        job = replace(job_in(storage), loggers=loggers, further=name != self._first_name)
        if (key := digest(name, job.key, job.trainer, *settings)) not in self._made:
            self._made[key] = result(train(job))
        return self._made[key]
