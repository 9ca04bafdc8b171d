"""The ways to weigh a code's error that a fit tries. An error counts as far as queries point its way.

The axes stay orthonormal, so that the scan stays exact and a distance stays that to the decoded row.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from catalyst_lit.building.axes import Axes
from catalyst_lit.evaluation.recall import TOP
from catalyst_lit.neighbours.knn import nearest_rows
from catalyst_lit.vectors.arrays import sample

# The queries' second moments are raised to one of these. 0 gives the least squared error, and 1 the
# least error in a product with any query. Rankings, which near rows decide, do best in between.
POWERS, QUERY_POWERS = (0.25, 0.5, 1.0, -0.25), (0.5, 0.75)
USUAL_POWER = 0.5
SEARCHED_VALUES, SEARCHING_QUERIES = 16_000_000, 4000  # to find the rows that queries ask for


class Asked(NamedTuple):
    """A user's sample queries, and the training rows that they find."""

    queries: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, queries: np.ndarray, rows: np.ndarray, din: int) -> Asked:
        """Collect the statistics of mapped queries and mapped rows."""
        rows = sample(rows, SEARCHED_VALUES // din)
        found = nearest_rows(queries[:SEARCHING_QUERIES], rows, TOP)
        return cls(queries[:, :din], rows[found.ravel(), :din])

    def moments(self, axes: Axes, centred: bool) -> np.ndarray:
        """Return the queries' second moments. Those of the rows make up for a small sample."""
        queries, of_rows = self.queries - axes.mean * centred, axes.moments(centred)
        own, prior = queries.T @ queries, len(of_rows)
        return own / max(own.trace(), 1e-300) * len(queries) + of_rows / of_rows.trace() * prior


def weightings(coded: Axes, spread: np.ndarray) -> Iterator[Axes]:
    """Return weightings of the `coded` axes for queries like the rows, which reach `spread` along each."""
    return (coded.weighed((spread / spread.max()) ** power) for power in POWERS)


def query_weightings(coded: np.ndarray, wanted: np.ndarray, moments: np.ndarray) -> Iterator[Axes]:
    """Return weightings for real queries. The trellis codes `coded` of some rows, and `wanted` of their finds."""
    axes = Axes(
        np.vstack([sample(coded, max(len(wanted), 10 * len(moments))), wanted]), shrinkage=True
    )
    return (axes.turned_for(moments, power) for power in QUERY_POWERS)
