"""The rows that two stages are fitted to and measured on, and the queries that look among them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from catalyst_lit.building.held_out import MAX_ROWS
from catalyst_lit.evaluation.recall import TOP, RetrievalSet
from catalyst_lit.neighbours.knn import nearest_rows
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import sample

QUERIES, CANDIDATES = 2000, 3 * TOP  # and the nearest rows of each that a code may confuse
TRAINING_SHARE = 0.7
ROWS_PER_QUERY = 8  # where rows stand in for queries, one in so many may


@dataclass(frozen=True)
class Sample:
    """The model learns from the base's first `n_trained` rows, which it then suits too well. So
    recall is counted on the others: they are like the rows that a user adds later."""

    task: RetrievalSet  # mapped
    candidates: np.ndarray  # (queries, CANDIDATES), nearest first
    n_trained: int

    @classmethod
    def of(cls, data: TrainingData) -> Sample:
        rows, queries = sample(data.rows, MAX_ROWS), data.validation.queries
        order = np.random.default_rng(0).permutation(len(rows))
        if data.queries is not None:
            queries = np.vstack([queries, data.queries])
        elif (lacking := min(QUERIES - len(queries), len(rows) // ROWS_PER_QUERY)) > 0:
            asked, order = np.split(order, [lacking])
            queries = np.vstack([queries, data.space.query(data.space.original(rows[asked]))])
        base, queries = np.vstack([rows[order], data.validation.base]), queries[:QUERIES]
        nearest = nearest_rows(queries, base, CANDIDATES)
        task = RetrievalSet(base, queries, nearest[:, 0], nearest[:, : TOP + 1])
        return cls(task, nearest, min(len(order), int(TRAINING_SHARE * len(base))))

    def recall(self, found: np.ndarray) -> tuple[float, float]:
        """The overlap on rows that the model has not learned from, and its standard error."""
        true = self.candidates[:, :TOP]
        hits = (found[:, :, None] == true[:, None]).any(axis=1)
        ties = self.task.overlaps(found) - hits.mean(axis=1)  # a row that is as near is no miss
        new = (true >= self.n_trained) | (true < self.n_trained).all()
        counts = new.sum(axis=1)
        scores = (hits & new).sum(axis=1) + ties * counts
        mean = scores.sum() / counts.sum()
        return min(1, mean), np.linalg.norm(scores - mean * counts) / counts.sum()
