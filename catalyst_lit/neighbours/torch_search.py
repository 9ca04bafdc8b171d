"""The nearest rows, from torch's matrix products on any device."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from catalyst_lit.forking import cached_property
from catalyst_lit.neighbours.kmeans import lloyd

DISTANCES_AT_ONCE, RESULTS_AT_ONCE = 1 << 22, 1 << 22
LEAST_QUERIES = 64  # of a product


class TorchFlat:
    def __init__(self, base: np.ndarray, device: str) -> None:
        self.base, self.device = base, device

    @cached_property
    def _rows(self) -> tuple[Tensor, Tensor]:
        rows = torch.tensor(self.base, device=self.device)
        return rows, rows.square().sum(dim=1)

    def search(self, queries: np.ndarray, k: int) -> np.ndarray:
        (rows, norms), at_once = self._rows, DISTANCES_AT_ONCE * (1 if self.device == "cpu" else 8)
        parts = torch.tensor(queries, device=self.device).split(
            max(LEAST_QUERIES, at_once // len(rows))
        )
        found = [torch.addmm(norms, p, rows.T, alpha=-2).topk(k, largest=False)[1] for p in parts]
        return torch.cat(found).cpu().numpy()


class TorchIVF:
    """An inverted file in torch. Each cell is compared with all the queries that probe it, in one product."""

    queries_at_once = 1 << 16

    def __init__(self, base: np.ndarray, members: np.ndarray, cells: int, device: str) -> None:
        self.device, order = device, members.argsort(kind="stable")
        rows, sizes = (
            torch.from_numpy(base[order]).to(device),
            np.bincount(members, minlength=cells),
        )
        each = rows, rows.square().sum(dim=1), torch.tensor(order, device=device)
        self.cells = list(zip(*(tensor.split(sizes.tolist()) for tensor in each), strict=True))

    def search(self, queries: np.ndarray, probed: np.ndarray, k: int) -> np.ndarray:
        """Search each query's `probed` cells. Results that it lacks are -1."""
        at_once = max(1, RESULTS_AT_ONCE // (probed.shape[1] * k))
        parts = (torch.tensor(a, device=self.device).split(at_once) for a in (queries, probed))
        found = [self._search(some, cells, k) for some, cells in zip(*parts, strict=True)]
        return torch.cat(found).cpu().numpy()

    def _search(self, queries: Tensor, probed: Tensor, k: int) -> Tensor:
        cells, visits = probed.ravel().sort(stable=True)
        cells, counts = cells.unique_consecutive(return_counts=True)
        distances = queries.new_full((len(visits), k), torch.inf)  # in the order of `visits`
        ids, askers, last = visits.new_full((len(visits), k), -1), visits // probed.shape[1], 0
        for cell, count in zip(cells.tolist(), counts.tolist(), strict=True):
            (rows, norms, own), last = self.cells[cell], last + count
            if cell < 0 or not (kept := min(k, len(rows))):
                continue
            step = max(LEAST_QUERIES, DISTANCES_AT_ONCE // len(rows))  # copies make huge cells
            for first in range(last - count, last, step):
                these = slice(first, min(first + step, last))
                near = torch.addmm(norms, queries.index_select(0, askers[these]), rows.T, alpha=-2)
                near, places = near.topk(kept, largest=False, sorted=False)
                distances[these, :kept], ids[these, :kept] = near, own[places]
        places = visits.argsort().view(probed.shape)
        best = distances[places].flatten(1).topk(k, largest=False)[1]
        return ids[places.gather(1, best // k), best % k]


@dataclass(frozen=True)
class TorchBackend:
    device: str

    def exact(self, base: np.ndarray) -> TorchFlat:
        return TorchFlat(base, self.device)

    def lists(self, base: np.ndarray, members: np.ndarray, cells: int) -> TorchIVF:
        return TorchIVF(base, members, cells, self.device)

    def centroids(self, rows: np.ndarray, count: int, rounds: int) -> np.ndarray:
        return lloyd(rows, count, rounds, lambda own, x: self.exact(own).search(x, 1)[:, 0])
