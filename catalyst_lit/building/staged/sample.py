"""The rows that two stages are fitted to and measured on, and the queries that look among them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from catalyst_lit.building.held_out import MAX_ROWS
from catalyst_lit.evaluation.recall import TOP, RetrievalSet
from catalyst_lit.neighbours.knn import nearest_rows
from catalyst_lit.training.training_data import TrainingData, hold_out
from catalyst_lit.vectors.arrays import sample

QUERIES, CANDIDATES = 2000, 3 * TOP  # and the nearest rows of each that a code may confuse
TRAINING_SHARE = 0.7
TIE = 2e-6  # distances so close are the same but for rounding
ROWS_PER_QUERY = 8  # where rows stand in for queries, one in so many may


@dataclass(frozen=True)
class Sample:
    """The model learns from the base's first `n_trained` rows, which it then suits too well. So
    recall is counted on the others: they are like the rows that a user adds later."""

    task: RetrievalSet  # mapped
    candidates: np.ndarray  # (queries, CANDIDATES), nearest first
    n_trained: int
    as_near: np.ndarray  # for each candidate: whether it is as near as the tenth

    @classmethod
    def of(cls, data: TrainingData) -> Sample:
        rows, queries = sample(data.rows, MAX_ROWS), data.validation.queries
        lacking = (
            min(QUERIES - len(queries), len(rows) // ROWS_PER_QUERY) if data.queries is None else 0
        )
        asked, rows = hold_out(rows, [max(0, lacking)], seed=0)
        more = (
            data.space.query(data.space.original(asked)) if data.queries is None else data.queries
        )
        base, queries = (
            np.vstack([rows, data.validation.base]),
            np.vstack([queries, more])[:QUERIES],
        )
        if data.space.metric != "l2":  # zeros have no direction, and so no neighbours
            base, queries = (x[x.any(axis=1)] if x.any() else x for x in (base, queries))
        nearest = nearest_rows(queries, base, CANDIDATES)
        task = RetrievalSet(base, queries, nearest[:, 0], nearest[:, : TOP + 1])
        squares = np.transpose([np.square(base[own] - queries).sum(axis=1) for own in nearest.T])
        as_near = squares <= squares[:, :TOP].max(axis=1, keepdims=True) * (1 + TIE)
        return cls(task, nearest, max(1, min(len(rows), int(TRAINING_SHARE * len(base)))), as_near)

    def recall(self, found: np.ndarray) -> tuple[float, float]:
        """Return the overlap on rows that the model has not learned from, and its standard error.

        If those are found more often than the rest, they have pushed others out. They cannot when
        all rows are new, so that difference counts against the overlap too.
        """
        true = self.candidates[:, :TOP]
        seen = (found[:, :, None] == self.candidates[:, None]).any(axis=1)
        hits, near = seen[:, :TOP], (seen & self.as_near).sum(axis=1)
        # Ties are no misses.
        ties = np.maximum(self.task.overlaps(found), near / TOP) - hits.mean(axis=1)
        new = (true >= self.n_trained) | (true < self.n_trained).all()
        counts = new.sum(axis=1)
        scores = (hits & new).sum(axis=1) + ties * counts
        mean = scores.sum() / counts.sum()
        of_all = (hits.mean(axis=1) + ties).mean()
        error = np.linalg.norm(scores - mean * counts) / counts.sum()
        return max(0, min(1, of_all - abs(of_all - mean))), error
