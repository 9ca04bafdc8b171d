"""The catalyzer's LightningModule."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from catalyst_lit import migrations
from catalyst_lit.errors import CatalystError
from catalyst_lit.files import check_version
from catalyst_lit.model import freezing
from catalyst_lit.model.catalyzer import Catalyzer
from catalyst_lit.model.rank_losses import Groups, RankLoss
from catalyst_lit.model.regularizers import KoLeo
from catalyst_lit.model.space import METRICS, Space
from catalyst_lit.quantizers.base import FixedQuantizer, is_learned
from catalyst_lit.quantizers.learned import served_copy
from catalyst_lit.quantizers.sign import SignQuantizer
from catalyst_lit.search.index import Index
from catalyst_lit.search.model import Model
from catalyst_lit.training import hyperparameters as plain
from catalyst_lit.training.callbacks.checkpoint import CHECKPOINT_VERSION, STAMP
from catalyst_lit.training.callbacks.evaluation import ValidateRecall
from catalyst_lit.training.callbacks.guard import Guard
from catalyst_lit.training.callbacks.negatives import MineNegatives
from catalyst_lit.training.datamodule import NeighbourDataModule
from catalyst_lit.training.hyperparameters import Plain
from catalyst_lit.training.scheduled import MEAN_OVER_EPOCH, OptimizerFactory, ScheduledModule
from catalyst_lit.training.settings import LossSettings, OptimSettings
from catalyst_lit.vectors.arrays import as_floats, sample

STATISTICS_ROWS = 50_000  # enough to estimate a mean, a scale and principal axes
UNIT_TOLERANCE = 0.05  # on an output's length; it leaves room for bfloat16


def _check_scalars(terms: Mapping[str, Any]) -> None:
    for name, term in terms.items():
        if not isinstance(term, Tensor) or term.numel() != 1:
            raise CatalystError(
                f"The {name.replace('_', ' ')} must be a tensor of one value. Return a mean."
            )


class CatalyzerModule(ScheduledModule):
    """A CatalyzerModule trains a network on rank loss + λ · KoLeo, with any Trainer and a NeighbourDataModule.

    It brings the callbacks that mine negatives, validate and guard against NaN. Each epoch it logs
    train/loss and its parts and, after validation, val/KIND/recall@1, 10, 100 and overlap@10.

    Args:
        catalyzer: a Catalyzer, or any network from input rows to unit rows of `quantizer.dim`.
        loss: a RankLoss, or LossSettings or a dict of its fields. The default is ListwiseLoss.
        optim: OptimSettings or a dict of its fields, such as {"lr": 0.01}.
        quantizer: what the network is trained through and validated with. The default is the sign.
            One that is a torch module trains with the network, and may add a loss of its own.
        regularizer: a module from a batch of outputs to a scalar. The default is KoLeo.
        lambda_koleo: the regularizer's weight, in place of the one in `loss` (0.02).
        end_to_end: whether the loss sees quantized vectors, in place of the one in `loss` (true).
        optimizer: builds an optimiser from parameter groups; `optim` still gives the schedule.
        standardize: adapt a fresh Catalyzer to the training rows before the first step.
    """

    def training_step(self, batch: Groups, batch_idx: int) -> Tensor:
        """Compute the paper's loss, rank + λ · KoLeo, for anchors and their mined neighbours."""
        # Under the inner product, a vector has one form as a stored key and another as a query.
        forms = [batch.rows] if batch.queries is None else [batch.rows, batch.queries]
        inputs = torch.stack(forms).to(self.dtype)
        outputs = self.catalyzer(inputs.flatten(end_dim=2)).unflatten(0, inputs.shape[:3])
        keys, queries = outputs[0], outputs[-1]

        # The anchors are spread or, where they are labelled queries, their documents.
        spread = self.regularizer(keys[:, 0 if batch.relevance is None else 1])
        terms = {"koleo_loss" if type(self.regularizer) is KoLeo else "regularizer_loss": spread}
        if is_learned(self.quantizer) and (own_loss := getattr(self.quantizer, "loss", None)):
            terms["quantizer_loss"] = own_loss(keys.flatten(end_dim=1))
        _check_scalars(terms)
        if self.loss.end_to_end:
            keys = self.quantizer.straight_through(keys)
            if self.quantizer.quantizes_queries:
                queries = keys if len(forms) == 1 else self.quantizer.straight_through(queries)
        rank, metrics = self.rank_loss(batch, queries, keys)
        loss = rank + self.loss.lambda_koleo * spread + terms.get("quantizer_loss", 0)

        metrics = {"loss": loss, "rank_loss": rank, **terms, **metrics}
        for name, value in (metrics | {"lr": self.current_lr}).items():
            shown = name == "loss"
            self.log(f"train/{name}", value, shown, **MEAN_OVER_EPOCH)
        return loss

    def __init__(
        self,
        catalyzer: nn.Module | Plain | None = None,
        loss: RankLoss | LossSettings | Plain | None = None,
        optim: OptimSettings | Plain | None = None,
        quantizer: FixedQuantizer | Plain | None = None,
        *,
        regularizer: nn.Module | Plain | None = None,
        lambda_koleo: float | None = None,
        end_to_end: bool | None = None,
        optimizer: OptimizerFactory | Plain | None = None,
        standardize: bool = True,
    ) -> None:
        super().__init__(
            plain.as_settings(OptimSettings, "optim", optim),
            optimizer if callable(optimizer) else None,
        )
        self.catalyzer, self.standardize = plain.as_network(catalyzer), standardize
        self.quantizer = self._chosen_quantizer(quantizer)
        if isinstance(self.quantizer, nn.Module):  # one from a file is in eval mode
            nn.Module.train(self.quantizer)
        self.regularizer = plain.as_regularizer(regularizer)
        self.space = Space()  # the data's, once there is any
        if isinstance(loss, nn.Module) and not isinstance(loss, RankLoss):
            raise CatalystError(f"{type(loss).__name__} must inherit from catalyst_lit.RankLoss.")
        settings = (
            LossSettings.of(loss)
            if isinstance(loss, RankLoss)
            else plain.as_settings(LossSettings, "loss", loss)
        )
        given: dict[str, Any] = {"lambda_koleo": lambda_koleo, "end_to_end": end_to_end}
        self.loss = replace(
            settings or LossSettings(), **{k: v for k, v in given.items() if v is not None}
        ).for_dout(self.quantizer.dim)
        self.rank_loss = (
            loss
            if isinstance(loss, RankLoss)
            else self.loss.rank_loss(self.quantizer.quantizes_queries)
        )
        objective = plain.plain_settings(self.loss)
        self.save_hyperparameters(
            {
                "catalyzer": plain.plain_network(self.catalyzer),
                "quantizer": plain.plain_quantizer(self.quantizer),
                "loss": objective if settings else plain.own_part(loss),
                "optim": plain.plain_settings(self.optim),
                "optimizer": plain.own_part(optimizer) if callable(optimizer) else optimizer,
                "standardize": standardize,
            }
            | ({} if settings else {k: objective[k] for k in given})
            | (
                {}
                if type(self.regularizer) is KoLeo
                else {"regularizer": plain.own_part(regularizer)}
            )
        )

    def _chosen_quantizer(self, given: FixedQuantizer | Plain | None) -> FixedQuantizer:
        if given is not None:
            return plain.as_quantizer(given)
        if not isinstance(dout := getattr(self.catalyzer, "dout", None), int):
            raise CatalystError("Give a quantizer, such as SphereLattice.for_bits(24, 64).")
        return SignQuantizer(dout, dout)

    def forward(self, x: Tensor) -> Tensor:
        return self.catalyzer(x)

    def embed(self, rows: np.ndarray) -> np.ndarray:
        """Return the outputs in eval mode and float32, wherever the module is."""
        return freezing.embed(self.catalyzer, rows)

    def to_index(self) -> Index:
        """Return an empty Index with the weights as they are now. It has no decoder."""
        quantizer = served_copy(self.quantizer) if is_learned(self.quantizer) else self.quantizer
        return Index(Model(freezing.freeze(self.catalyzer), quantizer, self.space))

    def on_after_backward(self) -> None:
        if self.global_step:
            return
        trained = [p for p in self._quantizer_parameters() if p.requires_grad]
        if trained and all(p.grad is None for p in trained):
            raise CatalystError(
                f"No loss reaches the parameters of {type(self.quantizer).__name__}, so they would "
                "stay untrained. Train through it with loss.end_to_end=true, or give it a loss()."
            )

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        """Recall needs the whole set at once: ValidateRecall measures it after this one step."""

    def predict_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> Tensor:
        """Return the outputs for a batch of original vectors, or for the first tensor of one."""
        rows = batch[0] if isinstance(batch, list | tuple) else batch
        mapped = self.space.stored(as_floats(rows, "A batch to predict for"))
        return self(torch.tensor(mapped, device=self.device).to(self.dtype))

    def setup(self, stage: str) -> None:
        super().setup(stage)
        data = getattr(self.trainer, "datamodule", None)
        if stage == "predict":
            if isinstance(data, NeighbourDataModule) and self.space == Space():  # it is untrained
                self.space = data.data.space
            return
        if not isinstance(data, NeighbourDataModule):
            raise CatalystError("Give the Trainer a NeighbourDataModule(vectors) with this module.")
        self._check_outputs(data.rows[:8], data.data.space)
        if stage != "fit":
            return
        self.space, network = data.data.space, self.catalyzer
        if self.standardize and isinstance(network, Catalyzer) and network.is_fresh:
            rows = torch.tensor(sample(data.rows, STATISTICS_ROWS)).to(network.mean)
            groups = self.quantizer.groups()  # a user's adapt() may take only the rows
            network.adapt(rows, groups) if len(groups) > 1 else network.adapt(rows)

    def _check_outputs(self, rows: np.ndarray, space: Space) -> None:
        name, din, dout = type(self.catalyzer).__name__, rows.shape[1], self.quantizer.dim
        try:
            outputs = self.embed(rows)
        except RuntimeError as error:
            added = ' (the metric "ip" adds a column)' if space.extra_dims else ""
            raise CatalystError(
                f"{name} fails on rows that have dimension {din}{added}: {error}. Build it with din={din}."
            ) from error
        if outputs.shape != (len(rows), dout):
            raise CatalystError(
                f"{name} gives outputs of shape {outputs.shape[1:]}, and {self.quantizer} takes "
                f"{dout} values. Give both the same dimension."
            )
        lengths = np.linalg.norm(outputs, axis=1)
        if (np.abs(lengths[lengths > 0] - 1) > UNIT_TOLERANCE).any():
            raise CatalystError(
                f"{name} must give rows of length 1. End its forward() with "
                "torch.nn.functional.normalize(outputs, dim=1)."
            )

    def configure_callbacks(self) -> list[pl.Callback]:
        """Return the default callbacks that the Trainer does not have yet."""
        present = self.trainer.callbacks  # type: ignore[attr-defined]
        needed = (Guard, MineNegatives, ValidateRecall)
        return [kind() for kind in needed if not any(isinstance(c, kind) for c in present)]

    def undecayed_parameters(self) -> list[nn.Parameter]:
        of_losses = *self.rank_loss.parameters(), *self.regularizer.parameters()
        return [*super().undecayed_parameters(), *of_losses, *self._quantizer_parameters()]

    def _quantizer_parameters(self) -> list[nn.Parameter]:
        return list(self.quantizer.parameters()) if isinstance(self.quantizer, nn.Module) else []

    def configure_optimizers(self) -> Any:
        if not self.make_optimizer and isinstance(named := self.hparams.get("optimizer"), Mapping):
            raise plain.missing_part("optimizer", named)
        return super().configure_optimizers()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault(STAMP, {"format_version": CHECKPOINT_VERSION})

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stamp = checkpoint.get(STAMP, {})
        check_version("The checkpoint", stamp.get("format_version", 1), CHECKPOINT_VERSION)
        migrations.checkpoint(checkpoint, stamp)
        migrations.parameter_groups(checkpoint, stamp, len(self._quantizer_parameters()))
        checkpoint["state_dict"].setdefault("_extra_state", self.get_extra_state())

    def get_extra_state(self) -> Tensor:
        """Return the space, which so goes wherever the weights go, also back from a spawned process."""
        space = METRICS.index(self.space.metric), self.space.max_norm
        return torch.tensor(space, dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        self.space = Space(METRICS[int(state[0])], float(state[1]))

    def quantize(self, outputs: Tensor) -> Tensor:
        """Return the points that `outputs` are stored as."""
        return self.quantizer.straight_through(outputs.detach())
