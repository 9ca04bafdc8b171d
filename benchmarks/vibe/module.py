"""An adapter for VIBE, the Vector Index Benchmark for Embeddings.

Copy this folder to vibe/algorithms/catalyst_lit in its checkout. image.def takes this project's
source from the folder where VIBE builds its images, which is below the checkout or --build-dir:

    git archive HEAD -o BUILD_DIR/images/catalyst-lit.tar
"""

from __future__ import annotations

import faiss  # noqa: F401  or VIBE would count the memory of its import as the index's
import numpy as np

from catalyst_lit import fit

from ..base.module import BaseANN

METRICS = {"euclidean": "l2", "cosine": "cosine", "normalized": "cosine", "ip": "ip"}


class CatalystLit(BaseANN):
    def __init__(self, metric: str, fitted_recall: float) -> None:
        self.metric, self.fitted_recall = METRICS[metric], fitted_recall
        self.recall: float | None = None

    def fit(self, rows: np.ndarray, queries: np.ndarray | None = None) -> None:
        self.index = fit(
            rows, metric=self.metric, recall=self.fitted_recall, queries=queries, verbose=False
        )
        self.index.add(rows)

    def fit_ood(self, rows: np.ndarray, queries: np.ndarray, neighbours: np.ndarray) -> None:
        """For the sets that have sample queries, which differ from their rows."""
        self.fit(rows, queries)

    def set_query_arguments(self, recall: float) -> None:
        self.recall = min(recall, self.index.info()["highest_recall"])

    def query(self, query: np.ndarray, count: int) -> np.ndarray:
        return self.index.search(query, count, recall=self.recall)[1][0]

    def __str__(self) -> str:
        return f"CatalystLit(fitted_recall={self.fitted_recall}, recall={self.recall})"
