"""Recall@k: the share of queries whose one true nearest neighbour is among the first k results."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from catalyst_lit.neighbours.cache import ground_truth
from catalyst_lit.vectors.arrays import as_floats

RANKS = (1, 10, 100)


def recall_at(found: np.ndarray, truth: np.ndarray, k: int) -> float:
    """`found` is (nq, at least k) ids, best first; `truth` is (nq,)."""
    return float((found[:, :k] == truth[:, None]).any(axis=1).mean())


def recalls(found: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    return {f"recall@{k}": recall_at(found, truth, k) for k in RANKS}


@dataclass(frozen=True)
class RetrievalSet:
    """A base set, float32 queries, and each query's true nearest row."""

    base: np.ndarray
    queries: np.ndarray
    truth: np.ndarray

    @classmethod
    def of(
        cls, base: np.ndarray, queries: np.ndarray, cache: Path | None = None, backend: str = "auto"
    ) -> RetrievalSet:
        queries = as_floats(queries, "queries")
        return cls(base, queries, ground_truth(queries, base, cache, backend))

    def smaller(self, queries: int) -> RetrievalSet:
        return RetrievalSet(self.base, self.queries[:queries], self.truth[:queries])


Task = RetrievalSet  # its earlier name


def tuning_score(ids: np.ndarray, truth: np.ndarray) -> float:
    """recall@1 + recall@10, by which `fit` compares its choices."""
    found = recalls(ids, truth)
    return found["recall@1"] + found["recall@10"]
