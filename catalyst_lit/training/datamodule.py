"""The catalyzer's data module: anchors with their mined positives and negatives."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader

from catalyst_lit.console import progress
from catalyst_lit.errors import CatalystError, whole_number
from catalyst_lit.files import expanded
from catalyst_lit.model.rank_losses import Groups, RankLoss
from catalyst_lit.neighbours.cache import cached
from catalyst_lit.neighbours.knn import other_rows
from catalyst_lit.training.batches import ShuffledRows
from catalyst_lit.training.hyperparameters import Plain, as_settings
from catalyst_lit.training.settings import MiningSettings, OptimSettings
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import as_matrix, raw_blocks, unit_rows
from catalyst_lit.vectors.reading import read_vectors

PREDICTED_ROWS = 2048  # in a batch


def as_ip_queries(rows: np.ndarray) -> np.ndarray:
    """Convert rows that Space("ip").stored has lifted to what Space("ip").query would give."""
    return np.pad(unit_rows(rows[:, :-1]), [(0, 0), (0, 1)])


class NeighbourDataModule(ShuffledRows):
    """A NeighbourDataModule gives a CatalyzerModule its batches. It mines each row's positives once.

    Args:
        vectors: an array or a file, out of which a ninth or so is held for validation. To choose
            those rows yourself, give a TrainingData, which also has the metric and the cache.
        metric: "l2", "cosine" or "ip". With "ip" the network takes one more input.
        batch_size: anchors a batch on each device, in place of the module's `optim.batch_size`.
        mining: MiningSettings or a dict of its fields, such as {"k_neg": 100}.
        seed: of the held-out rows and of the batches.
        cache: a folder that keeps the positives for later runs.
    """

    def __init__(
        self,
        vectors: Any,
        metric: str | None = None,
        *,
        batch_size: int | None = None,
        mining: MiningSettings | Plain | None = None,
        seed: int = 0,
        cache: str | Path | None = None,
    ) -> None:
        seed, data = whole_number("seed", seed, 0), vectors
        self._given: np.ndarray | None = None
        if not isinstance(data, TrainingData):
            rows = read_vectors(data) if isinstance(data, str | os.PathLike) else data
            self._given = rows = as_matrix(rows, "vectors")
            data = TrainingData.of(rows, metric or "l2", seed, expanded(cache) if cache else None)
        elif metric or cache:
            raise CatalystError("A TrainingData has its own metric and cache. Leave them out here.")
        size = OptimSettings.batch_size if batch_size is None else batch_size
        super().__init__(len(data.rows), whole_number("batch_size", size, 2), seed)
        self._followed = (
            self.batch_size if batch_size is None else None
        )  # until a Tuner sets another
        self.data, self.mining = data, as_settings(MiningSettings, "mining", mining)
        self.mining.check_rows(len(data.rows), "The data")
        self.rows = np.require(data.rows, np.float32, ["C", "W", "E"])
        self.queries = as_ip_queries(self.rows) if data.inner_product else None
        self.rank_loss = RankLoss()  # says which rows a group holds; `setup` takes the module's
        self.positives: np.ndarray | None = None
        self.negatives: np.ndarray | None = None  # from MineNegatives: (n, k_neg), or (n, 1)

    def val_dataloader(self) -> Any:
        """Return a loader of one step, after which ValidateRecall searches the whole validation set."""
        return range(1)

    def predict_dataloader(self) -> Any:
        """Return a loader of all `vectors` in their order or, for a TrainingData, of its training rows."""
        rows = self.data.space.original(self.rows) if self._given is None else self._given
        return DataLoader(list(raw_blocks(rows, PREDICTED_ROWS)), None, collate_fn=torch.tensor)  # type: ignore[arg-type]

    def setup(self, stage: str = "fit") -> None:
        if stage != "fit":
            return
        super().setup(stage)
        self.negatives = None
        module: Any = self.trainer.lightning_module if self.trainer else None
        self.rank_loss = getattr(module, "rank_loss", self.rank_loss)
        if self.batch_size == self._followed and hasattr(module, "optim"):
            self.batch_size = self._followed = module.optim.batch_size
        if self.positives is None:
            self._find_positives()

    def _find_positives(self) -> None:
        k, probes = self.mining.k_pos, None if self.mining.exact else self.mining.positive_probes
        if probes and self.queries is not None:
            probes *= 4  # such queries lie away from the cells
        label = f"positives-{k}-{probes or 'exact'}-{self.mining.backend}"
        inputs = [self.rows] if self.queries is None else [self.rows, self.queries]

        def mine() -> np.ndarray:
            with progress("Mining positives"):
                self.positives = self.joined(self.mine(self.rows, self.queries, k, probes))
            return self.positives

        def call_all_to_mine() -> np.ndarray:
            self._from_rank_0(None)
            return mine()

        # Only rank 0 touches the cache. It sends what it finds there, or None to have all mine.
        if self.rank == 0:
            found = cached(self.data.cache, label, inputs, call_all_to_mine)
            if self.positives is None:
                self.positives = self._from_rank_0(found)
        else:
            sent = self._from_rank_0(None)
            self.positives = mine() if sent is None else sent

    def _from_rank_0(self, value: np.ndarray | None) -> np.ndarray | None:
        return self.trainer.strategy.broadcast(value) if self.trainer else value

    @property
    def share(self) -> slice:
        """Return the rows that this rank mines for."""
        return slice(
            self.count * self.rank // self.ranks, self.count * (self.rank + 1) // self.ranks
        )

    @property
    def device(self) -> str:
        return str(self.trainer.strategy.root_device) if self.trainer else "cpu"

    def share_buffers(self, module: Any) -> None:
        """Give all ranks the first one's BatchNorm statistics, which drift apart after the last step."""
        for buffer in module.buffers() if self.ranks > 1 else ():
            torch.distributed.broadcast(buffer, 0)

    def mine(
        self, rows: np.ndarray, queries: np.ndarray | None, k: int, probes: int | None
    ) -> np.ndarray:
        return other_rows(
            rows,
            k,
            queries=queries,
            part=self.share,
            probes=probes,
            backend=self.mining.backend,
            device=self.device,
        )

    def mine_negatives(self, module: Any) -> None:
        """Find each row's k_neg nearest rows among the module's outputs."""
        self.share_buffers(module)

        def outputs(rows: np.ndarray) -> np.ndarray:
            return self.joined(module.embed(rows[self.share]))

        with progress("Mining negatives", minor=True):
            queries = None if self.queries is None else outputs(self.queries)
            probes = None if self.mining.exact else self.mining.negative_probes
            found = self.mine(outputs(self.rows), queries, self.mining.k_neg, probes)
        self.negatives = self.joined(
            found[:, -1:].copy() if self.rank_loss.last_negative else found
        )

    def joined(self, share: np.ndarray) -> np.ndarray:
        """Return every rank's share of an array, in order."""
        if self.ranks == 1:
            return share
        shares: list[Any] = [None] * self.ranks
        torch.distributed.all_gather_object(shares, share)
        return np.concatenate(shares)

    def gather(self, rows: np.ndarray, random: np.random.Generator) -> Groups:
        if self.negatives is None and self.trainer:  # a Tuner runs without callbacks
            self.mine_negatives(self.trainer.lightning_module)
        if self.positives is None or self.negatives is None:
            raise CatalystError(
                "NeighbourDataModule mines with a CatalyzerModule. Give both to a Trainer."
            )
        positives = random.permuted(self.positives[rows], axis=1)[:, : self.rank_loss.positives]
        negatives = random.permuted(self.negatives[rows], axis=1)[:, : self.rank_loss.negatives]
        ids = np.hstack([rows[:, None], positives, negatives])
        queries = None if self.queries is None else torch.from_numpy(self.queries[ids])
        return Groups(
            torch.from_numpy(ids), torch.from_numpy(self.rows[ids]), queries, positives.shape[1]
        )
