"""The metrics that a run's config lists, beside the recalls that every result has."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.forking import cached_property
from catalyst_lit.search.model import Model


@dataclass(frozen=True)
class SearchResults:
    """What one method has found. A metric is a function from these to a number, or to None if it has none.

    Args:
        found: each query's 100 results, as rows of the base, best first and padded with -1.
        nearest: its 10 true nearest rows.
        queries: the queries. Under "cosine" and "ip" they have length 1.
        base: the vectors that were searched, or None if they were streamed.
        sample: up to 10,000 of those or, if they were streamed, of the validation's.
        model: the method's model. It is None for floats, Faiss's codecs and a streamed base.

    `reconstructed` has the vectors that the codes of `sample` decode to.
    """

    found: np.ndarray
    nearest: np.ndarray
    queries: np.ndarray
    base: np.ndarray | None
    sample: np.ndarray
    _reconstruct: Callable[[np.ndarray], np.ndarray | None]
    model: Model | None = None

    @cached_property
    def reconstructed(self) -> np.ndarray | None:
        """Return the vectors that the codes of `sample` decode to, or None if the codec cannot decode."""
        return self._reconstruct(self.sample)


Metric = Callable[[SearchResults], float | None]


def mse(results: SearchResults) -> float | None:
    """Return the mean squared distance from a vector to its reconstruction, summed over the dimensions."""
    if (reconstructed := results.reconstructed) is None:
        return None
    return float(np.square(reconstructed - results.sample, dtype=np.float64).sum(axis=1).mean())


def measured(metrics: Mapping[str, Metric], results: SearchResults) -> dict[str, float | None]:
    """Return each metric's value, with None in the place of one that is not finite."""
    values: dict[str, float | None] = {}
    for name, metric in metrics.items():
        value = metric(results)
        try:
            values[name] = float(value) if value is not None and math.isfinite(value) else None
        except (TypeError, ValueError) as error:
            raise CatalystError(
                f"metrics.{name} gives a {type(value).__name__}. Return one number, such as a mean."
            ) from error
    return values
