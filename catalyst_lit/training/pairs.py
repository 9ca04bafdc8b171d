"""Training on labelled pairs: a query is the anchor, and its relevant documents are the positives."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from catalyst_lit.console import progress
from catalyst_lit.model.rank_losses import Groups
from catalyst_lit.neighbours.knn import nearest_rows
from catalyst_lit.training.datamodule import NeighbourDataModule
from catalyst_lit.training.settings import MiningSettings
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.qrels import triples


class LabelledDataModule(NeighbourDataModule):
    """A LabelledDataModule gives batches of the queries of `data.pairs`.

    A query's negatives are the documents nearest to it in output space that are not relevant.
    """

    def __init__(self, data: TrainingData, mining: MiningSettings, seed: int) -> None:
        super().__init__(data, mining=mining, seed=seed)
        assert data.pairs is not None
        self.pairs, self.count = data.pairs, len(data.pairs.queries)
        queries, self.positives, self._grades = triples(data.pairs.labels).T
        self._starts = queries.searchsorted(np.arange(self.count + 1))  # of each query's positives
        self._labelled = queries * len(self.pairs.documents) + self.positives  # sorted

    def _relevance(self, queries: np.ndarray, documents: np.ndarray) -> np.ndarray:
        """Return the grades of queries and documents that broadcast against each other."""
        asked = queries * len(self.pairs.documents) + documents
        places = self._labelled.searchsorted(asked).clip(max=len(self._labelled) - 1)
        return np.where(self._labelled[places] == asked, self._grades[places], 0)

    def mine_negatives(self, module: Any) -> None:
        self.share_buffers(module)
        own, k = np.arange(self.count)[self.share], self.mining.k_neg
        most = min(k + int(np.diff(self._starts).max()), 4 * k)
        with progress("Mining negatives", minor=True):
            queries, documents = map(module.embed, (self.pairs.queries[own], self.pairs.documents))
            found = nearest_rows(queries, documents, most, self.mining.backend, self.device)
        # Where too few are irrelevant, the rest are relevant, and the listwise loss knows them as such.
        order = (self._relevance(own[:, None], found) > 0).argsort(axis=1, kind="stable")
        found = np.take_along_axis(found, order[:, :k], axis=1)
        self.negatives = self.joined(
            found[:, -1:].copy() if self.rank_loss.last_negative else found
        )

    def gather(self, rows: np.ndarray, random: np.random.Generator) -> Groups:
        assert self.positives is not None and self.negatives is not None
        first, last = self._starts[rows, None], self._starts[rows + 1, None]
        positives = self.positives[
            random.integers(first, last, (len(rows), self.rank_loss.positives))
        ]
        negatives = random.permuted(self.negatives[rows], axis=1)[:, : self.rank_loss.negatives]
        documents = np.hstack([positives, negatives])
        ids = np.hstack([len(self.pairs.documents) + rows[:, None], documents])
        vectors = np.hstack([self.pairs.queries[rows, None], self.pairs.documents[documents]])
        relevance = np.pad(
            self._relevance(rows[:, None, None], documents), [(0, 0), (0, 0), (1, 0)]
        )
        grades = torch.from_numpy(relevance).float()
        return Groups(
            torch.from_numpy(ids), torch.from_numpy(vectors), None, positives.shape[1], grades
        )
