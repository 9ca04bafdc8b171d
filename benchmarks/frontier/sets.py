"""The rows and the queries that every index gets."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from benchmarks.common import stored_part
from catalyst_lit.evaluation.recall import RetrievalSet
from catalyst_lit.files import cache_folder
from catalyst_lit.model.space import Space
from catalyst_lit.vectors.arrays import as_floats, fingerprint

SETS = {  # the metric, and how many rows of the base are used
    "dictionary": ("cosine", 100_000),
    "words": ("cosine", 100_000),
    "photos_full": ("l2", 200_000),
}
QUERIES = 2000


@dataclass
class Rows:
    """Under cosine, all are scaled to length 1 beforehand, so that no index pays for that."""

    name: str
    data: Path
    most: int | None = None

    @property
    def metric(self) -> str:
        return SETS[self.name][0]

    def _part(self, part: str, count: int) -> np.ndarray:
        rows = stored_part(self.name, self.data, part)[: min(count, self.most or count)]
        return np.array(Space(self.metric).stored(as_floats(rows, part)))

    @cached_property
    def base(self) -> np.ndarray:
        return self._part("base", SETS[self.name][1])

    @cached_property
    def queries(self) -> np.ndarray:
        return self._part("query", QUERIES)

    @cached_property
    def task(self) -> RetrievalSet:
        return RetrievalSet.of(self.base, self.queries, cache_folder())

    @cached_property
    def folder(self) -> str:
        """For the indexes that were built from these very rows."""
        return f"{self.name}-{fingerprint(self.base)[:8]}"
