"""A model with no network: a projection onto principal axes, and a trellis, with or without a head."""

from __future__ import annotations

from typing import Any

import numpy as np

from catalyst_lit.model.frozen import Network
from catalyst_lit.quantizers.matches import Matches
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.quantizers.trellis.head import HeadTrellis
from catalyst_lit.quantizers.trellis.projection import Projection
from catalyst_lit.quantizers.trellis.residual import ResidualTrellis
from catalyst_lit.search.cells import Cells
from catalyst_lit.search.model import Model, Shortcuts, refuse_overflow


def _squares(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows, dtype=np.float64)


class LinearModel(Model):
    """Its `catalyzer` is one layer of orthonormal axes, so a code decodes to a row of the input.

    A distance is the metric's own from the query to that row: the squared distance for "l2",
    1 - cosine for "cosine", and minus the product for "ip". Only plain "l2" has a mean to take off.
    If the trellis scales its points, the decoded rows have the length `catalyzer.scale`.
    """

    quantizer: Trellis | ResidualTrellis | HeadTrellis
    transform_name = "pca"
    _projection: tuple[Network, Projection] | None = None  # a cache: filling it is no revision

    def check(self) -> None:
        super().check()
        if self.quantizer.kind != Trellis.kind or len(self.catalyzer.layers) != 1:
            raise ValueError("a linear model has one layer and a trellis")
        if self.decoder is not None or self.catalyzer.skip is not None:
            raise ValueError("a linear model has no decoder and no skip path")
        if self.shortcuts != Shortcuts(self.shortcuts.integer_catalyzer):
            raise ValueError("a linear model has no shortcuts for a decoder")

    @property
    def method(self) -> str:
        quantizer = self.quantizer
        return quantizer.method if isinstance(quantizer, HeadTrellis) else super().method

    def vectors_of(self, codes: np.ndarray) -> np.ndarray:
        weight, bias = self.catalyzer.layers[0]
        return self._originals((self.quantizer.reconstruct(codes) - bias) @ weight)

    @property
    def least_distance(self) -> float:
        return -np.inf if self.space.metric == "ip" else 0.0

    def embed(self, rows: np.ndarray) -> np.ndarray:
        """The projections of mapped rows, in units of `catalyzer.scale`."""
        with np.errstate(over="ignore", invalid="ignore"):
            return refuse_overflow(self.catalyzer(rows))

    def encode(self, rows: np.ndarray, outputs: np.ndarray | None = None) -> np.ndarray:
        """It projects in integers, which is faster, and so has no use for `outputs`."""
        return self.quantizer.encode(self._rough(rows))

    def _rough(self, rows: np.ndarray) -> np.ndarray:
        own, (weight, bias) = self.catalyzer, self.catalyzer.layers[0]
        with np.errstate(over="ignore", invalid="ignore"):
            known = self._projection
            if known is None or known[0] is not own:
                known = vars(self)["_projection"] = own, Projection(own.mean, weight, own.scale)
            outputs = known[1](rows)
            return refuse_overflow(outputs + bias if bias.any() else outputs)

    def scan(self, codes: Any, queries: np.ndarray, outputs: np.ndarray, **options: Any) -> Matches:
        options.pop("cache", None)
        metric, unit, ones = self.space.metric, self.catalyzer.scale**2, np.ones(len(queries))
        if metric == "l2":
            offsets = _squares(queries - self.catalyzer.mean) + unit * bool(self.quantizer.lengths)
            slopes = 2 * unit * ones
        elif metric == "cosine":
            offsets, slopes = ones, ones
        else:  # the space has scaled the query to length 1, and the rows by `max_norm`
            offsets, slopes = 0 * ones, np.sqrt(_squares(queries)) * (unit * self.space.max_norm)
        return self.quantizer.scan_as(
            codes, outputs, offsets, slopes, products=metric == "ip", **options
        )

    def routing(self, cells: Cells, *, queries: bool) -> tuple[bool, bool]:
        if cells.space == "input":
            return False, False
        if self.quantizer.lengths and not self.residuals:  # the cells come from scaled points
            return True, False
        return False, queries and self.space.metric == "ip"
