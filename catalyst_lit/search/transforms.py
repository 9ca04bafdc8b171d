"""A model's first part: it takes rows and queries into the code's space, and says what a distance is."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.forking import cached_property
from catalyst_lit.model.frozen import Network
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.integer_network import in_integers, packed
from catalyst_lit.quantizers.matches import Matches
from catalyst_lit.quantizers.trellis.projection import Projection
from catalyst_lit.search.cells import Cells
from catalyst_lit.spec import CATALYST, PCA, TRELLIS
from catalyst_lit.vectors.arrays import MAX_MAGNITUDE, unit_rows


def refuse_overflow(outputs: np.ndarray) -> np.ndarray:
    if outputs.size and not -MAX_MAGNITUDE <= outputs.min() <= outputs.max() <= MAX_MAGNITUDE:
        raise CatalystError(
            "Some vectors are so much larger than the training rows that the network "
            "overflows. Scale them as the training rows were."
        )
    return outputs


@dataclass
class Transform:
    """A catalyzer. Its outputs have length 1, and a distance is the squared one between them."""

    name: ClassVar[str] = CATALYST  # in a method's name
    stored_as: ClassVar[str] = CATALYST  # in a file
    keeps_distances: ClassVar[bool] = False  # true: outputs are not scaled to length 1

    network: Network
    space: Space
    quantizer: Any

    def check(self, has_decoder: bool) -> None:
        self.network.check()
        if self.network.dout != self.quantizer.dim or self.network.din <= self.space.extra_dims:
            raise ValueError("its quantizer does not fit its catalyzer")

    def standardized(self, rows: np.ndarray) -> np.ndarray:
        return (rows - self.network.mean) / np.float32(self.network.scale)

    def original(self, standard: np.ndarray) -> np.ndarray:
        return self.space.original(standard * np.float32(self.network.scale) + self.network.mean)

    def embed(self, rows: np.ndarray, integers: bool = False) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            outputs = self._in_integers(rows) if integers else self.network(rows)
            return refuse_overflow(outputs if self.keeps_distances else unit_rows(outputs))

    def _in_integers(self, rows: np.ndarray) -> np.ndarray:
        return in_integers(self.network, refuse_overflow(self.standardized(rows)))

    def native(self, extension: Any, integers: bool) -> Any:
        """Return the network as search/engine.py runs it."""
        return native_network(extension, self.network, packed(self.network) if integers else None)

    def scan(self, codes: Any, queries: np.ndarray, outputs: np.ndarray, **options: Any) -> Matches:
        return self.quantizer.scan(codes, outputs, **options)

    def routing(self, cells: Cells, queries: bool) -> tuple[bool, bool]:
        return False, False

    @cached_property
    def linear_axes(self) -> np.ndarray:
        """Return (din, n), orthonormal: what the network's linear path keeps of a standardised row."""
        network = self.network
        path = network.layers[0].weight if len(network.layers) == 1 else network.skip
        return np.empty((network.din, 0), np.float32) if path is None else np.linalg.qr(path.T)[0]

    def inverse(self, points: np.ndarray) -> np.ndarray | None:
        """Return the standardised rows that have these outputs, if it can tell without a decoder."""
        return None


class UnitPca(Transform):
    """Principal axes in a catalyzer's place, for a code that takes only vectors of length 1."""

    name, stored_as = PCA, "unit_pca"


class Pca(Transform):
    """One layer of orthonormal axes, so a code decodes to a row of the input.

    A distance is the metric's own from the query to that row: the squared distance for "l2",
    1 - cosine for "cosine", and minus the product for "ip". Only plain "l2" has a mean to take off.
    If the trellis scales its points, the decoded rows have the length `network.scale`.
    """

    name, stored_as, keeps_distances = PCA, PCA, True

    def check(self, has_decoder: bool) -> None:
        super().check(has_decoder)
        one_layer = len(self.network.layers) == 1 and self.network.skip is None
        if self.quantizer.kind != TRELLIS or has_decoder or not one_layer:
            raise ValueError("a linear model has one layer and a trellis, and no decoder")

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self.network.mean, self.network.layers[0].weight, self.network.scale)

    def _in_integers(self, rows: np.ndarray) -> np.ndarray:
        outputs, bias = self._projection(rows), self.network.layers[0].bias
        return outputs + bias if bias.any() else outputs

    def native(self, extension: Any, integers: bool) -> Any:
        return native_network(extension, self.network, None, self._projection if integers else None)

    def scan(self, codes: Any, queries: np.ndarray, outputs: np.ndarray, **options: Any) -> Matches:
        options.pop("cache", None)
        products = self.space.metric == "ip"
        return self.quantizer.scan_as(
            codes, outputs, *self.line(queries), products=products, **options
        )

    def line(self, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return two numbers for each original query: a distance is the first, less the second times a score."""
        metric, unit, ones = self.space.metric, self.network.scale**2, np.ones(len(queries))
        centred = queries - self.network.mean if metric == "l2" else queries
        squares = np.einsum("ij,ij->i", centred, centred, dtype=np.float64)
        if metric == "l2":
            return squares + (unit if self.quantizer.lengths else 0), 2 * unit * ones
        if metric == "cosine":
            return ones, ones
        # The space has scaled the query to length 1, and the rows by `max_norm`.
        return 0 * ones, np.sqrt(squares) * (unit * self.space.max_norm)

    def routing(self, cells: Cells, queries: bool) -> tuple[bool, bool]:
        if cells.space == "input":
            return False, False
        if self.quantizer.lengths and not cells.residual:  # the cells come from scaled points
            return True, False
        return False, queries and self.space.metric == "ip"

    def inverse(self, points: np.ndarray) -> np.ndarray:
        weight, bias = self.network.layers[0]
        return (points - bias) @ weight


def native_network(
    extension: Any, network: Network, in_8_bits: Any = None, in_16_bits: Projection | None = None
) -> Any:
    """Return the extension's form of `network`: in floats, or in one of its two forms in integers."""
    panels = in_16_bits and (in_16_bits.panels, in_16_bits.top, in_16_bits.unit)
    return extension.Network(
        network.mean, network.scale, network.layers, network.skip, in_8_bits, panels
    )
