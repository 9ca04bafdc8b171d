"""Small fixed inputs that pass through every loop of a kernel. A compiler's fault shows in the results."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from catalyst_lit.quantizers.lattice import SphereLattice
from catalyst_lit.quantizers.planes import Planes
from catalyst_lit.quantizers.staged import StagedCode
from catalyst_lit.quantizers.staged.calibration import CalibrationEntry, CalibrationTable
from catalyst_lit.quantizers.staged.centroids import ByteCentroids
from catalyst_lit.quantizers.staged.stages import TOP_LEVEL, FirstStage, SecondStage
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.quantizers.trellis.groups import CentroidGroups
from catalyst_lit.quantizers.trellis.head_search import CODEWORDS, shakes_for
from catalyst_lit.quantizers.trellis.projection import Projection
from catalyst_lit.vectors.arrays import unit_rows

DIM, ROWS, CELLS, QUERIES, BEST = 20, 320, 2, 13, 3
STEPS = np.array([(4, 1), (3, 1), (2, 1)] * 4 + [(2, 2), (2, 2)])
LENGTHS = 0.5, 1.5
EFFORT = len(STEPS), 2  # every kind of step, and a second try: more would only repeat those loops
ROUNDING = 1e-4  # of floats that kernels may sum in another order


def agree(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    return all(
        np.allclose(a, b, ROUNDING, ROUNDING) if a.dtype.kind == "f" else np.array_equal(a, b)
        for a, b in zip(first, second, strict=True)
    )


def results(extension: Any, kernel: str) -> list[np.ndarray]:
    """Run every loop of `kernel`, which must be the one in use, and return the results."""
    check = _Check(extension, kernel)
    return [*check.networks(), *check.lattice(), *check.trellis(), *check.heads(), *check.stages()]


class _Check:
    def __init__(self, extension: Any, kernel: str) -> None:
        self.extension, self.kernel, self.random = extension, kernel, np.random.default_rng(0)
        self.rows, self.queries = (unit_rows(self.normal(n, DIM)) for n in (ROWS, QUERIES))
        self.offsets = np.arange(CELLS + 1) * (ROWS // CELLS)
        self.code = Trellis.for_steps(STEPS, np.full(DIM, 1 / DIM))

    def normal(self, *shape: int) -> np.ndarray:
        return self.random.standard_normal(shape, np.float32) / np.float32(np.sqrt(DIM))

    def codes(self, size: int) -> np.ndarray:
        return self.random.integers(256, size=(ROWS, size), dtype=np.uint8)

    def networks(self) -> Iterator[np.ndarray]:
        weights = [self.normal(70, DIM), self.normal(DIM, 70)]
        biases = [self.normal(70), self.normal(DIM)]
        decoder = self.extension.Decoder(weights, biases, self.normal(DIM, DIM))
        outputs, gradients = np.empty_like(self.queries), np.empty_like(self.queries)
        decoder.outputs(self.queries, outputs, self.kernel, 1)
        decoder.gradients(self.queries, self.rows[:QUERIES], gradients, self.kernel, 1)
        levels = self.random.integers(-63, 64, (QUERIES, 8, DIM), np.int8)
        errors = np.empty(levels.shape[:2], np.float32)
        decoder.errors(levels, 0.01, self.queries, errors, self.kernel, 1)
        yield from (outputs, gradients, errors)
        yield Projection(self.normal(DIM), weights[0], 1.0)(self.queries)
        yield CentroidGroups(self.rows, np.full(ROWS // 10, 10)).nearest(self.queries, BEST)

    def lattice(self) -> Iterator[np.ndarray]:
        lattice = SphereLattice(DIM, 12)
        codes = lattice.encode(self.rows)
        for cache in (None, lattice.unpack(codes)):
            for queries in (self.queries[:1], self.queries):
                yield lattice.search(codes, queries, BEST, cache=cache)[1]

    def trellis(self) -> Iterator[np.ndarray]:
        yield self.code.with_settings(effort=EFFORT).encode(self.rows[:70])
        codes = self.codes(self.code.code_size)
        for code in (self.code, self.code.with_settings(lengths=LENGTHS)):
            for queries in (self.queries[:1], self.queries):
                yield code.search(codes, queries, BEST)[1]

    def heads(self) -> Iterator[np.ndarray]:
        extension, codebooks, size = self.extension, 2, self.code.code_size
        costs = self.random.integers(-9000, 9000, (QUERIES, codebooks, CODEWORDS), np.int32)
        pairs = np.zeros((codebooks * CODEWORDS,) * 2, np.int16)
        pairs[:CODEWORDS, CODEWORDS:] = self.random.integers(
            -3000, 3000, (CODEWORDS, CODEWORDS), np.int16
        )
        pairs[CODEWORDS:, :CODEWORDS] = pairs[:CODEWORDS, CODEWORDS:].T
        chosen = np.empty((QUERIES, codebooks), np.uint8)
        extension.search_codewords(costs, pairs, shakes_for(codebooks), chosen, self.kernel, 1)
        yield chosen
        ring = self.code.native_ring()
        centroids = self.normal(CELLS, DIM)
        codewords = self.normal(codebooks, CODEWORDS, DIM)
        router = extension.Router(self._network(centroids), False, False)
        scanner = extension.residual_scanner(*ring, centroids, None, False)
        yield self._searched(scanner, router, Planes.of(self.codes(size)).data)
        scanner = extension.head_scanner(*ring, codewords, LENGTHS, False, centroids)
        yield self._searched(scanner, router, Planes.of(self.codes(size + codebooks)).data)

    def stages(self) -> Iterator[np.ndarray]:
        ones, zeros = np.ones(DIM), np.zeros(DIM)
        first = FirstStage(4, np.arange(DIM) % 8, self.normal(DIM, 16), ones)
        second = SecondStage(np.arange(DIM) % 8 + 1, ones / TOP_LEVEL, [2000] * 8, 3 * ones, ones)
        code = StagedCode(
            zeros,
            zeros,
            ones,
            first,
            second,
            ByteCentroids.near(self.normal(CELLS, DIM)),
            False,
            False,
            CalibrationTable(1, 0.0, [CalibrationEntry(0.0, 1, 1)]),
        )
        yield (whole := code.encode(self.rows))
        codes, cells = code.split_cells(whole)
        assert cells is not None
        order = cells.argsort(kind="stable")
        lists = code.pack(codes[order], code.listings(whole)[order])
        yield self._searched(code.native_scanner(False), None, lists.data, lists.pieces.offsets)

    def _network(self, weight: np.ndarray) -> Any:
        mean, bias = np.zeros(DIM, np.float32), np.zeros(len(weight), np.float32)
        return self.extension.Network(mean, 1.0, [(weight, bias)], None, None, None)

    def _searched(
        self, scanner: Any, router: Any, codes: np.ndarray, offsets: Any = None
    ) -> np.ndarray:
        """Return the distances of a whole search, through a network in floats."""
        network = self._network(np.eye(DIM, dtype=np.float32)[::-1].copy())
        engine = self.extension.Engine(network, None, scanner, "l2", 1.0, True, 0.0)
        offsets = self.offsets if offsets is None else offsets
        part = codes, ROWS, None, None, None, None, np.empty(0, np.int64), offsets, None, 0
        distances, labels = (np.empty((QUERIES, BEST), kind) for kind in (np.float32, np.int64))
        engine.search(
            self.extension.View(scanner, router, [part]),
            BEST,
            1,
            0,
            0,
            2 * BEST,
            False,
            0.0,
            self.kernel,
            self.queries,
            distances,
            labels,
            None,
            1,
        )
        return distances
