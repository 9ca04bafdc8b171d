"""The LightningModules: the catalyzer with its loss, and the decoder."""

from __future__ import annotations

from typing import Any

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor, nn

from catalyst_lit.model import losses
from catalyst_lit.model.catalyzer import Catalyzer, Perceptron
from catalyst_lit.quantizers.lattice import SphereLattice
from catalyst_lit.training.data import Groups
from catalyst_lit.training.recipe import LossSettings, OptimSettings


class ScheduledModule(pl.LightningModule):
    """Sets the learning rate from the position in the run, and averages figures over an epoch."""

    def __init__(self, optim: OptimSettings) -> None:
        super().__init__()
        self.optim = optim
        self.record: dict[str, float] = {}  # this epoch's figures; callbacks add theirs
        self._sums: dict[str, Any] = {}
        self._steps = 0

    def configure_optimizers(self) -> torch.optim.Optimizer:
        own, optim = list(self.parameters(recurse=False)), self.optim
        layers = [p for child in self.children() for p in child.parameters()]
        groups: list[dict[str, Any]] = [{"params": layers}, {"params": own, "weight_decay": 0.0}]
        if optim.name == "sgd":
            return torch.optim.SGD(
                groups, optim.lr, optim.momentum, weight_decay=optim.weight_decay
            )
        # Lightning cannot clip gradients for a fused optimiser under mixed precision.
        fused = self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
        return torch.optim.AdamW(
            groups, optim.lr, (optim.momentum, 0.999), weight_decay=optim.weight_decay, fused=fused
        )

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        trainer, batches = self.trainer, self.trainer.num_training_batches
        epochs = float(trainer.max_epochs or 1)
        if trainer.max_steps > 0:
            epochs = min(epochs, trainer.max_steps * trainer.accumulate_grad_batches / batches)
        rate = self.optim.rate(self.current_epoch + batch_idx / batches, epochs)
        for group in trainer.optimizers[0].param_groups:
            group["lr"] = rate
        self._steps += 1
        self.tally(lr=rate)

    def tally(self, **figures: Tensor | float) -> None:
        """Cheaper than `self.log` on every step, which costs a tenth of a step on a CPU."""
        for name, value in figures.items():
            self._sums[name] = self._sums.get(name, 0) + (
                value.detach() if isinstance(value, Tensor) else value
            )

    def end_record(self) -> dict[str, float]:
        means = {f"train/{name}": float(total) / self._steps for name, total in self._sums.items()}
        record = {"epoch": self.current_epoch, **means, **self.record}
        self.record, self._sums, self._steps = {}, {}, 0
        return record


class CatalyzerModule(ScheduledModule):
    """Trains `catalyzer` on rank + λ · KoLeo. End to end, keys pass through `lattice`, or through
    the sign if there is none."""

    def __init__(
        self,
        catalyzer: Catalyzer,
        loss: LossSettings,
        optim: OptimSettings,
        lattice: SphereLattice | None = None,
    ) -> None:
        super().__init__(optim)
        self.catalyzer, self.loss, self.lattice = catalyzer, loss, lattice
        if loss.rank == "listwise":
            self.log_sharpness = nn.Parameter(torch.tensor(3.5 if lattice else 2.0))

    def forward(self, x: Tensor) -> Tensor:
        return self.catalyzer(x)

    @torch.no_grad()
    def embed(self, rows: np.ndarray) -> np.ndarray:
        """Outputs in eval mode and float32, wherever the module is."""
        was_training, mean = self.catalyzer.training, self.catalyzer.mean
        self.catalyzer.eval()
        outputs = np.empty((len(rows), self.catalyzer.dout), np.float32)
        for start in range(0, len(rows), 2048):
            block = torch.tensor(rows[start : start + 2048]).to(mean)
            outputs[start : start + 2048] = self.catalyzer(block).float().cpu().numpy()
        self.catalyzer.train(was_training)
        return outputs

    def quantize(self, outputs: Tensor) -> Tensor:
        assert self.lattice is not None
        # NaN is left for the loss to show; the guard then names its cause.
        flat = outputs.flatten(end_dim=-2).float().nan_to_num(0, 0, 0).cpu().numpy()
        return torch.from_numpy(self.lattice.quantize(flat)).to(outputs).view_as(outputs)

    def training_step(self, batch: Groups, batch_idx: int) -> Tensor:
        forms = (
            batch.rows[None] if batch.queries is None else torch.stack([batch.rows, batch.queries])
        )
        outputs = self.catalyzer(forms.flatten(end_dim=2)).unflatten(0, forms.shape[:3])
        keys, queries = outputs[0], outputs[-1]
        koleo = losses.koleo_loss(keys[:, 0])
        if self.loss.end_to_end and self.lattice is None:  # Hamming search quantizes queries too
            keys = queries = losses.signs(keys)
        elif self.loss.end_to_end:
            keys = losses.straight_through(keys, self.quantize)
        violations = losses.triplet_violations(
            queries[:, 0], keys[:, 1], keys[:, 1 + batch.n_positives]
        )
        rank = (
            violations.mean()
            if self.loss.rank == "triplet"
            else self._listwise(batch, queries, keys)
        )
        total = rank + self.loss.lambda_koleo * koleo
        self.tally(
            loss=total,
            rank_loss=rank,
            koleo_loss=koleo,
            active_triplets=(violations > 0).float().mean(),
        )
        return total

    def _listwise(self, batch: Groups, queries: Tensor, keys: Tensor) -> Tensor:
        anchors = len(batch.ids)
        lists = next(
            n
            for n in range(max(1, anchors // self.loss.anchors_per_list), 0, -1)
            if anchors % n == 0
        )

        def listed(x: Tensor) -> Tensor:
            return x.reshape(lists, -1, *x.shape[2:])

        ids = listed(batch.ids)
        same = ids[:, :, None] == ids[:, None]
        inputs = batch.rows if batch.queries is None else batch.queries
        targets = losses.neighbour_targets(
            listed(inputs), listed(batch.rows), same, self.loss.temperature
        )
        return losses.listwise_loss(
            listed(queries), listed(keys), targets, same, self.log_sharpness.exp()
        )


class DecoderModule(ScheduledModule):
    """Trains `decoder` from lattice points back to standardised inputs, on squared error."""

    def __init__(self, decoder: Perceptron, optim: OptimSettings) -> None:
        super().__init__(optim)
        self.decoder = decoder

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        loss = nn.functional.mse_loss(self.decoder(batch[0]), batch[1])
        self.tally(loss=loss)
        return loss
