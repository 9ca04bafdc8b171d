"""How much a search found.

Recall@k is the share of queries whose one true nearest neighbour is among the first k results.
Top-10 overlap is the share of the true ten nearest that are among the first ten results.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from catalyst_lit.evaluation.labels import NDCG, label_scores
from catalyst_lit.forking import cached_property
from catalyst_lit.neighbours.cache import true_neighbours
from catalyst_lit.vectors.arrays import as_floats
from catalyst_lit.vectors.qrels import Qrels

TOP = 10
OVERLAP = f"overlap@{TOP}"  # its key among the metrics
RECALL = "recall@10"  # it chooses epochs and ranks trials, unless there are labels
RANKS = (1, 10, 100)
NEAREST_FEW = 3


def recall_at(found: np.ndarray, truth: np.ndarray, k: int) -> float:
    """Return the share of queries whose `truth`, (nq,), is among the first k ids of `found`, (nq, at least k)."""
    return float((found[:, :k] == truth[:, None]).any(axis=1).mean())


def close_overlaps(found: np.ndarray, true: np.ndarray, most: int = NEAREST_FEW) -> np.ndarray:
    """Return each query's mean of its top-1 to top-`most` overlaps."""
    shares = [
        (found[:, :k, None] == true[:, None, :k]).any(axis=1).mean(axis=1)
        for k in range(1, most + 1)
    ]
    return np.mean(shares, axis=0)


@dataclass(frozen=True)
class RetrievalSet:
    """A base set, float32 queries, and each query's true nearest row.

    Its measures count a result at exactly the true distance as found, so a copy is no miss.
    """

    base: np.ndarray
    queries: np.ndarray
    truth: np.ndarray
    nearest: np.ndarray | None = None  # each query's TOP + 1 nearest rows; else found when needed
    # With labels, it also measures nDCG and MRR, and chooses by nDCG.
    labels: Qrels | None = field(default=None, kw_only=True)

    @classmethod
    def of(
        cls,
        base: np.ndarray,
        queries: np.ndarray,
        cache: Path | None = None,
        backend: str = "auto",
        device: str = "cpu",
    ) -> RetrievalSet:
        queries = as_floats(queries, "queries")
        nearest = true_neighbours(queries, base, TOP + 1, cache, backend, device)
        return cls(base, queries, nearest[:, 0], nearest)

    def smaller(self, queries: int) -> RetrievalSet:
        nearest = None if self.nearest is None else self.nearest[:queries]
        labels = self.labels and {q: each for q, each in self.labels.items() if q < queries}
        first = {"queries": self.queries[:queries], "truth": self.truth[:queries]}
        return replace(self, **first, nearest=nearest, labels=labels)

    @property
    def chosen_by(self) -> str:
        return NDCG if self.labels else RECALL

    def scores(self, found: np.ndarray) -> np.ndarray:
        """Return each query's nDCG@10 or, without labels, its overlap. Models are compared by them."""
        return label_scores(self.labels, found)[NDCG] if self.labels else self.overlaps(found)

    def tuning_score(self, found: np.ndarray) -> float:
        """Return the nDCG@10 or, without labels, recall@1 + recall@10. Settings are compared by it."""
        if self.labels:
            return float(self.scores(found).mean())
        return recall_at(found, self.truth, 1) + recall_at(found, self.truth, 10)

    def figures(self, found: np.ndarray, most: np.ndarray | None = None) -> dict[str, float]:
        """Return each recall and the overlap. `found` is (nq, k) rows, best first and padded with -1.

        A search for more results may look further, which would flatter the first ten. So the last
        recall can come from a search of its own, which found `most`.
        """
        figures = self.recalls(found) | {OVERLAP: float(self.overlaps(found).mean())}
        if most is not None:
            figures[f"recall@{RANKS[-1]}"] = self.recalls(most)[f"recall@{RANKS[-1]}"]
        if self.labels:
            figures |= {k: float(v.mean()) for k, v in label_scores(self.labels, found).items()}
        return figures

    def recalls(self, found: np.ndarray) -> dict[str, float]:
        hits = found == self.truth[:, None]
        if self.nearest is not None:
            for q in self._tied_at(1):
                hits[q] = self._distances(q, found[q]) <= self._true_distances[q, 0]
        return {f"recall@{k}": float(hits[:, :k].any(axis=1).mean()) for k in RANKS}

    def overlaps(self, found: np.ndarray, results: int = TOP) -> np.ndarray:
        """Return the share of each query's true ten that is among its first `results`, as (nq,)."""
        wanted, found = self.true_rows[:, :TOP], found[:, :results]
        counts = (found[:, :, None] == wanted[:, None]).any(axis=1).sum(axis=1)
        for q in self._tied_at(TOP):
            true, own = self._true_distances[q, :TOP], self._distances(q, found[q])
            places = (true == true[-1]).sum()  # that the rows at the last distance share
            counts[q] = (own < true[-1]).sum() + min(places, (own == true[-1]).sum())
        return counts / wanted.shape[1]

    def close_overlap(self, found: np.ndarray) -> float:
        """Return the mean of the queries' `close_overlaps`."""
        return float(close_overlaps(found, self.true_rows).mean())

    @cached_property
    def true_rows(self) -> np.ndarray:
        known = self.nearest
        return true_neighbours(self.queries, self.base, TOP + 1) if known is None else known

    @cached_property
    def _true_distances(self) -> np.ndarray:
        return np.array([self._distances(q, rows) for q, rows in enumerate(self.true_rows)])

    def _tied_at(self, rank: int) -> np.ndarray:
        """Find the queries for which the row of that rank, from 1, is no nearer than the next."""
        true = self._true_distances
        return np.flatnonzero(true[:, rank - 1] == true[:, rank] if true.shape[1] > rank else [])

    def _distances(self, query: int, rows: np.ndarray) -> np.ndarray:
        differences = self.base[rows].astype(np.float32) - self.queries[query]
        return np.where(rows < 0, np.inf, np.square(differences, dtype=np.float64).sum(axis=1))
