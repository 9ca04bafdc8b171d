"""The nearest rows, from torch's matrix products on any device."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from catalyst_lit.neighbours.faiss_search import ROUNDS, ROWS_PER_CENTRE

DISTANCES_AT_ONCE, RESULTS_AT_ONCE = 1 << 22, 1 << 23
# So many centres are themselves searched through cells, which keeps the cost near linear.
NESTED_FROM_CELLS, CENTRES_PER_CELL, NESTED_PROBES = 2048, 64, 8


class Exact:
    def __init__(self, base: np.ndarray | Tensor, device: str) -> None:
        self.rows = _on(device, base)
        self.norms = self.rows.square().sum(dim=1)

    def search(self, queries: np.ndarray, k: int) -> np.ndarray:
        return self.nearest(_on(self.rows.device, queries), k).cpu().numpy()

    def nearest(self, queries: Tensor, k: int) -> Tensor:
        at_once = DISTANCES_AT_ONCE * (1 if queries.is_cpu else 8)
        found = []
        for part in queries.split(max(64, at_once // len(self.rows))):
            distances = torch.addmm(self.norms, part, self.rows.T, alpha=-2)
            found.append(distances.topk(k, largest=False)[1])
        return torch.cat(found)


class Lists(Exact):
    """Looks into the `probes` nearest of so many `cells`. Results that it lacks are -1.

    Each cell is compared with all the queries that probe it, in one product.
    """

    queries_at_once = 1 << 16

    def __init__(self, base: np.ndarray | Tensor, cells: int, probes: int, device: str) -> None:
        rows = _on(device, base)
        self.router, self.probes = _router(_centres(rows, cells), probes), min(probes, cells)
        members = self.router.nearest(rows, 1)[:, 0]
        self.ids = members.argsort(stable=True)
        self.ends = torch.bincount(members, minlength=cells).cumsum(0).tolist()
        super().__init__(rows[self.ids], device)

    def cells_of(self, queries: np.ndarray) -> np.ndarray:
        return self.router.search(queries, 1)[:, 0]

    def nearest(self, queries: Tensor, k: int) -> Tensor:
        parts = queries.split(
            max(1, min(self.queries_at_once, RESULTS_AT_ONCE // (self.probes * k)))
        )
        return torch.cat([self._nearest(part, k) for part in parts])

    def _nearest(self, queries: Tensor, k: int) -> Tensor:
        cells, visits = self.router.nearest(queries, self.probes).ravel().sort(stable=True)
        distances = queries.new_full((len(visits), k), torch.inf)
        ids = visits.new_full((len(visits), k), -1)
        probed, counts = cells.unique_consecutive(return_counts=True)
        for cell, own in zip(probed.tolist(), visits.split(counts.tolist()), strict=True):
            rows = slice(self.ends[cell - 1] if cell > 0 else 0, self.ends[cell] * (cell >= 0))
            if count := min(k, rows.stop - rows.start):
                # Copies of one vector all fall into one cell, which may thus be huge.
                for some in own.split(max(64, DISTANCES_AT_ONCE // (rows.stop - rows.start))):
                    asking = queries.index_select(0, some // self.probes)
                    near = torch.addmm(self.norms[rows], asking, self.rows[rows].T, alpha=-2)
                    near, places = near.topk(count, largest=False, sorted=False)
                    distances[some, :count], ids[some, :count] = near, self.ids[rows][places]
        best = distances.view(len(queries), -1).topk(k, largest=False)[1]
        return ids.view(len(queries), -1).gather(1, best)


def _on(device: str | torch.device, rows: np.ndarray | Tensor) -> Tensor:
    return rows if isinstance(rows, Tensor) else torch.tensor(rows, device=device)


def _router(centres: Tensor, probes: int) -> Exact:
    if len(centres) < NESTED_FROM_CELLS:
        return Exact(centres, "")
    return Lists(centres, len(centres) // CENTRES_PER_CELL, max(NESTED_PROBES, probes // 2), "")


def _centres(rows: Tensor, count: int) -> Tensor:
    """k-means on a sample. It leaves torch's own random numbers alone."""
    drawn = np.random.default_rng(0).permutation(len(rows))[: ROWS_PER_CENTRE * count]
    some = rows[_on(rows.device, drawn)]
    centres = some[:count]
    for _ in range(ROUNDS):
        members = _router(centres, 1).nearest(some, 1)[:, 0].clamp(min=0)
        sizes = torch.bincount(members, minlength=count)[:, None]
        sums = torch.zeros_like(centres).index_add_(0, members, some)
        centres = torch.where(sizes > 0, sums / sizes.clamp(min=1), centres)
    return centres
