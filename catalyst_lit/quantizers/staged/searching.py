"""One query's search among codes of two stages. It is the NumPy twin of native/search.hpp."""

from __future__ import annotations

from typing import Any

import numpy as np

from catalyst_lit.quantizers.staged.code import StagedCode
from catalyst_lit.quantizers.staged.lists import TERM_BYTES
from catalyst_lit.quantizers.staged.reference import ENTRIES, as_levels, entries_of
from catalyst_lit.quantizers.staged.stages import gains_of

TOP_OF_TABLES, TOP_OF_WEIGHTS = 63, 8191


class Query:
    """One query's tables for two-stage codes. `query` is the transform's output."""

    def __init__(self, code: StagedCode, query: np.ndarray) -> None:
        self.code, self.query, shifted = code, query, query - code.origin
        tables, self.unit = as_levels(self._products(shifted).ravel(), TOP_OF_TABLES)
        self.tables = tables.reshape(-1, ENTRIES)
        self.of_centroids = (
            code.cells.products(shifted[None])[0] if code.cells else np.zeros(1, "f4")
        )

    def _products(self, query: np.ndarray) -> np.ndarray:
        """Return the query's product with each codeword of each half byte."""
        first = self.code.first
        products = np.zeros((2 * first.size, ENTRIES), np.float32)
        np.add.at(products, first.nibbles, query[: first.dim, None] * first.codewords)
        return products

    def cells_in_order(self, usual_rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells in the order of probing, and the rows that are enough after each."""
        cells = self.code.cells
        assert cells
        scores = self.of_centroids + cells.offsets
        order = np.argsort(-scores, kind="stable")
        return order, cells.rows_wanted(scores[order], usual_rows)

    def scanned(
        self, lists: Any, offsets: Any, probed: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the first stage's score of each listing in the `probed` cells, and its row.

        Without any, each row is scored once.
        """
        own, places, cells, listed = lists.pieces, [], [], []
        for cell in [None] if probed is None else probed:
            rows = np.arange(*([len(lists)] if cell is None else offsets[cell : cell + 2]))
            cells.append(lists.primaries(rows))
            places.append(lists.primary_places(rows, cells[-1]))
            listed.append(rows)
            if cell is not None and self.code.cells:
                spilled = np.arange(*own.spill_starts[cell : cell + 2])
                cells.append(np.full(len(spilled), cell))
                places.append(spilled + own.offsets[cell + 1])
                listed.append(own.spilled[spilled])
        firsts, terms = lists.listed_at(np.concatenate(places))
        sums = self.tables[np.arange(len(self.tables)), entries_of(firsts)].sum(axis=1)
        scores = sums.astype(np.float32) * self.unit * gains_of(terms & 255)[:, 0]
        scores += terms.view("<f4") + self.of_centroids[np.concatenate(cells)]
        return scores, np.concatenate(listed)

    def rescored(self, lists: Any, rows: np.ndarray) -> np.ndarray:
        """Return those rows' scores by both stages, as `Trellis.scan_as` defines them."""
        code, query, primaries = self.code, self.query, lists.primaries(rows)
        firsts, terms = lists.listed_at(lists.primary_places(rows, primaries))
        codewords = self._products(query)[np.arange(len(self.tables)), entries_of(firsts)]
        scores = gains_of(terms & 255)[:, 0] * codewords.sum(axis=1, dtype=np.float64)
        seconds, second = lists.pieces.rests[rows, TERM_BYTES:], code.second
        weights, unit = as_levels(query[second.axes] * second.own_scales, TOP_OF_WEIGHTS)
        sums = second.shapes(seconds) @ weights
        scores += gains_of(seconds[:, 0])[:, 0] * unit.astype(float) * sums
        scores += self.of_centroids[primaries] + code.origin_products()[primaries]
        scores += query.astype(np.float64) @ code.mean
        sizes = lists.sizes(rows)
        return scores / sizes if code.scaled else scores if code.products else scores - sizes
