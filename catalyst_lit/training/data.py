"""The data modules. Every batch is a function of the seed and its position, so resuming is exact."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor

from catalyst_lit.neighbours.cache import cached
from catalyst_lit.neighbours.knn import other_rows
from catalyst_lit.training.recipe import LossSettings, MiningSettings
from catalyst_lit.vectors.arrays import unit_rows


class ShuffledRows(pl.LightningDataModule):
    """Deals out row numbers, a fresh permutation each epoch, in whole batches only.

    The loader just counts. Rows are gathered when a batch is about to be used, in the training
    process, so no worker or prefetch can hold on to last epoch's negatives.
    """

    def __init__(self, count: int, batch_size: int, seed: int) -> None:
        super().__init__()
        self.count, self.batch_size, self.seed = count, batch_size, seed
        self.epoch, self.step = -1, 0
        self._order: tuple[int, np.ndarray] = (-1, np.empty(0))

    @property
    def rank(self) -> int:
        return self.trainer.global_rank if self.trainer else 0

    @property
    def ranks(self) -> int:
        return self.trainer.world_size if self.trainer else 1

    @property
    def rows_per_batch(self) -> int:
        return min(self.batch_size, max(2, self.count // self.ranks))

    def train_dataloader(self) -> range:
        return range(max(1, self.count // (self.rows_per_batch * self.ranks)))

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        epoch = self.trainer.current_epoch if self.trainer else 0
        if epoch != self.epoch:
            self.epoch, self.step = epoch, 0
        if self._order[0] != epoch:
            self._order = epoch, np.random.default_rng([self.seed, epoch]).permutation(self.count)
        number = self.step * self.ranks + self.rank
        self.step += 1
        rows = self._order[1].take(
            number * self.rows_per_batch + np.arange(self.rows_per_batch), mode="wrap"
        )
        return self.gather(rows, np.random.default_rng([self.seed, epoch, number + 1]))

    def gather(self, rows: np.ndarray, random: np.random.Generator) -> Any:
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        return {"epoch": self.epoch, "step": self.step}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.epoch, self.step = state_dict["epoch"], state_dict["step"]


class Groups(NamedTuple):
    """One group for each anchor: the anchor, then its positives, then its negatives."""

    ids: Tensor  # (anchors, group)
    rows: Tensor  # (anchors, group, din)
    queries: Tensor | None  # the same rows in the form of queries, where that differs
    n_positives: int


def as_ip_queries(rows: np.ndarray) -> np.ndarray:
    """Rows that Space("ip").stored has lifted, as Space("ip").query would give them."""
    return np.pad(unit_rows(rows[:, :-1]), [(0, 0), (0, 1)])


class NeighbourDataModule(ShuffledRows):
    """Mines each row's positives once; the MineNegatives callback supplies `negatives`."""

    def __init__(
        self,
        rows: np.ndarray,
        mining: MiningSettings,
        loss: LossSettings,
        batch_size: int = 96,
        seed: int = 0,
        cache: Path | None = None,
        inner_product: bool = False,
    ) -> None:
        super().__init__(len(rows), batch_size, seed)
        mining.check_rows(len(rows), "The data")
        self.rows = np.require(rows, np.float32, ["C", "W", "E"])
        self.queries = as_ip_queries(self.rows) if inner_product else None
        self.mining, self.loss, self.cache = mining, loss, cache
        self.positives: np.ndarray | None = None
        self.negatives: np.ndarray | None = None  # (n, k_neg), or (n, 1) for the triplet loss

    def setup(self, stage: str = "fit") -> None:
        if self.positives is not None:
            return
        k, probes = self.mining.k_pos, None if self.mining.exact else self.mining.positive_probes
        if probes and self.queries is not None:
            probes *= 4  # such queries lie away from the cells
        label = f"positives-{k}-{probes or 'exact'}-{self.mining.backend}"
        inputs = [self.rows] if self.queries is None else [self.rows, self.queries]

        def mine() -> np.ndarray:
            self.positives = self.joined(self.mine(self.rows, self.queries, k, probes))
            return self.positives

        def call_all_to_mine() -> np.ndarray:
            self._from_rank_0(None)
            return mine()

        # Only rank 0 touches the cache. It sends what it finds there, or None to have all mine.
        if self.rank == 0:
            found = cached(self.cache, label, inputs, call_all_to_mine)
            if self.positives is None:
                self.positives = self._from_rank_0(found)
        else:
            sent = self._from_rank_0(None)
            self.positives = mine() if sent is None else sent

    def _from_rank_0(self, value: np.ndarray | None) -> np.ndarray | None:
        return self.trainer.strategy.broadcast(value) if self.trainer else value

    @property
    def share(self) -> slice:
        """The rows that this rank mines for."""
        return slice(
            self.count * self.rank // self.ranks, self.count * (self.rank + 1) // self.ranks
        )

    def mine(
        self, rows: np.ndarray, queries: np.ndarray | None, k: int, probes: int | None
    ) -> np.ndarray:
        return other_rows(
            rows, k, queries=queries, part=self.share, probes=probes, backend=self.mining.backend
        )

    def joined(self, share: np.ndarray) -> np.ndarray:
        """Every rank's share of an array, in order."""
        if self.ranks == 1:
            return share
        shares: list[Any] = [None] * self.ranks
        torch.distributed.all_gather_object(shares, share)
        return np.concatenate(shares)

    def gather(self, rows: np.ndarray, random: np.random.Generator) -> Groups:
        if self.positives is None or self.negatives is None:
            raise RuntimeError("NeighbourDataModule needs the MineNegatives callback.")
        listwise = self.loss.rank == "listwise"
        positives = random.permuted(self.positives[rows], axis=1)[
            :, : self.loss.positives if listwise else 1
        ]
        negatives = random.permuted(self.negatives[rows], axis=1)[:, : self.loss.negatives]
        ids = np.hstack([rows[:, None], positives, negatives])
        queries = None if self.queries is None else torch.from_numpy(self.queries[ids])
        return Groups(
            torch.from_numpy(ids), torch.from_numpy(self.rows[ids]), queries, positives.shape[1]
        )


class PairDataModule(ShuffledRows):
    """Matching rows of `inputs` and `targets`."""

    def __init__(self, inputs: np.ndarray, targets: np.ndarray, batch_size: int, seed: int) -> None:
        super().__init__(len(inputs), batch_size, seed)
        self.inputs, self.targets = inputs, targets

    def gather(self, rows: np.ndarray, random: np.random.Generator) -> tuple[Tensor, Tensor]:
        return torch.from_numpy(self.inputs[rows]), torch.from_numpy(self.targets[rows])
