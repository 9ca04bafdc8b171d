"""Validation recall during training, and the best weights by it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from pytorch_lightning.trainer.states import TrainerFn

from catalyst_lit.console import note
from catalyst_lit.evaluation.recall import RANKS, RECALL, RetrievalSet
from catalyst_lit.evaluation.uniformity import neighbour_distances, overlap
from catalyst_lit.quantizers.base import Quantizer, is_learned, train_codec
from catalyst_lit.quantizers.faiss_codecs import FaissCodec
from catalyst_lit.quantizers.learned import served_copy
from catalyst_lit.quantizers.sign import SignQuantizer
from catalyst_lit.vectors.arrays import map_blocks

TRAINING_ROWS = 4096  # for the quantizers that learn; enough to follow a trend


def is_last_epoch(trainer: pl.Trainer) -> bool:
    """Tell, at the end of an epoch, whether the Trainer will stop here."""
    asked_to_stop = (
        trainer.should_stop
        and trainer.current_epoch + 1 >= (trainer.min_epochs or 0)
        and trainer.global_step >= (trainer.min_steps or 0)
    )
    return (
        asked_to_stop
        or trainer.current_epoch + 1 == trainer.max_epochs
        or trainer.global_step == trainer.max_steps
    )


def _weights_of(module: Any) -> dict[str, torch.Tensor]:
    return {name: tensor.detach().cpu().clone() for name, tensor in module.state_dict().items()}


class ValidateRecall(pl.Callback):
    """A ValidateRecall logs each quantizer's recall, and keeps the best weights in `best`.

    The metrics are val/NAME/recall@1, 10 and 100, and val/NAME/overlap@10, the top-10 overlap.

    It runs whenever the Trainer validates, and once more if training ends in between.

    Args:
        task: what to search; the default is the data module's validation set.
        train: rows for the quantizers that learn; the default is the data module's.
        quantizers: by name; the default is the module's own. The first one's recall@10 is also
            logged as val/recall@10, and decides which weights are best. If the task has labels,
            val/ndcg@10 decides.
        every_n_epochs: also run after every so many epochs, if the Trainer does not validate then.
    """

    def __init__(
        self,
        task: RetrievalSet | None = None,
        train: np.ndarray | None = None,
        quantizers: Mapping[str, Quantizer] | None = None,
        every_n_epochs: int | None = None,
    ) -> None:
        self.task, self.train = task, train
        self.quantizers, self.every_n_epochs = quantizers, every_n_epochs
        self.best: dict[str, Any] = {}
        self.latest: dict[str, float] = {}  # the metrics of the last validation
        self.bits: dict[str, int] = {}  # of the quantizers that it has validated
        self.epoch = self._step = -1  # at which that was

    def on_validation_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if not trainer.sanity_checking:
            self._validate(trainer, pl_module)

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: Any) -> None:
        due = self.every_n_epochs and (trainer.current_epoch + 1) % self.every_n_epochs == 0
        if (due or is_last_epoch(trainer)) and self._step != trainer.global_step:
            self._validate(trainer, pl_module)

    def _validate(self, trainer: Any, pl_module: Any) -> None:
        """Rank 0 measures, and all ranks log its metrics, so that their callbacks act alike."""
        task = self.task or trainer.datamodule.data.validation
        self.latest = metrics = trainer.strategy.broadcast(
            self._figures(task, trainer, pl_module) if trainer.is_global_zero else {}
        )
        self.epoch, self._step = trainer.current_epoch, trainer.global_step
        chosen_by = f"val/{task.chosen_by}"
        # In float64, a logged recall is exactly the one that is reported.
        dtype = torch.float32 if pl_module.device.type == "mps" else torch.float64
        for name, value in metrics.items():
            logged = torch.tensor(value, dtype=dtype, device=pl_module.device)
            shown = name == chosen_by
            pl_module.log(name, logged, shown, reduce_fx="max", sync_dist=True, batch_size=1)
        to_beat = self.best.get("figures", {}).get(chosen_by, 0)
        if trainer.state.fn == TrainerFn.FITTING and metrics[chosen_by] >= to_beat:
            quantizer = pl_module.quantizer
            self.best = {
                "recall": metrics[f"val/{RECALL}"],
                "epoch": trainer.current_epoch,
                "weights": _weights_of(pl_module.catalyzer),
                "quantizer": _weights_of(quantizer) if is_learned(quantizer) else {},
                "figures": metrics,
            }

    def _figures(self, task: RetrievalSet, trainer: Any, pl_module: Any) -> dict[str, float]:
        rows = trainer.datamodule.rows if self.train is None else self.train
        quantizers = self.quantizers or {pl_module.quantizer.kind: pl_module.quantizer}
        train = pl_module.embed(rows[:: max(1, len(rows) // TRAINING_ROWS)])
        base, queries = map_blocks(pl_module.embed, task.base), pl_module.embed(task.queries)
        metrics: dict[str, float] = {}
        for place, (name, given) in enumerate(quantizers.items()):
            quantizer = served_copy(given) if is_learned(given) else given
            try:
                train_codec(quantizer, train)
                found = quantizer.search(map_blocks(quantizer.encode, base), queries, max(RANKS))[1]
            except Exception as error:
                if not place or not isinstance(quantizer, FaissCodec | SignQuantizer):
                    raise
                note(
                    f"  Training goes on without the metrics of {name}, for which Faiss failed: {error}"
                )
                continue
            self.bits[name] = quantizer.bits
            metrics |= {f"val/{name}/{key}": v for key, v in task.figures(found).items()}
        for key in (RECALL, task.chosen_by):
            metrics[f"val/{key}"] = metrics[f"val/{next(iter(quantizers))}/{key}"]
        return metrics | {"val/overlap": overlap(*neighbour_distances(queries, base))}

    def state_dict(self) -> dict[str, Any]:
        return self.best

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best = state_dict
