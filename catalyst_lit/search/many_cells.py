"""k-means for more centres than every row could be compared with."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from catalyst_lit.console import progress
from catalyst_lit.neighbours.faiss_search import Exact, k_means
from catalyst_lit.quantizers.trellis.groups import Groups
from catalyst_lit.vectors.arrays import raw_blocks, sample

GROUPS_PER_ROOT = 4  # of the count of centres: 1,024 groups of about 64 for 65,536
ROUNDS, FIRST_GROUPING_ROUNDS, GROUPING_ROUNDS = 10, 6, 2
VALUES_AT_ONCE = 1 << 24


class Grouped(NamedTuple):
    centres: np.ndarray  # group by group
    sizes: np.ndarray  # of the groups
    cells: np.ndarray  # of the rows that the centres are the means of


def _grouping(centres: np.ndarray, leaders: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """New leaders, the order that puts the centres group by group, and the groups' sizes."""
    count = min(len(centres), round(GROUPS_PER_ROOT * math.sqrt(len(centres))))
    rounds = FIRST_GROUPING_ROUNDS if leaders is None else GROUPING_ROUNDS
    leaders = k_means(centres, count, rounds, leaders, seed=0)
    members = Exact(leaders).search(centres, 1)[:, 0]
    sizes = np.bincount(members).astype(np.int32)
    return leaders, members.argsort(kind="stable"), sizes[sizes > 0]


def grouped_centres(rows: np.ndarray, count: int) -> Grouped:
    """Each round groups the centres anew, and finds each row's cell through the groups."""
    centres, leaders = np.array(sample(rows, count), np.float32), None
    with progress(f"Fitting {count:,} cells", ROUNDS, minor=True) as advance:
        for turn in range(ROUNDS):
            leaders, order, sizes = _grouping(centres, leaders)
            groups, sums, parts = Groups(centres[order], sizes), np.zeros(centres.shape[::-1]), []
            for block in raw_blocks(rows, 1 + VALUES_AT_ONCE // rows.shape[1]):
                parts.append(groups.nearest(block, 1)[:, 0].astype(np.intp))
                for own, values in zip(sums, np.ascontiguousarray(block.T), strict=True):
                    own += np.bincount(parts[-1], values, count)
            cells = np.concatenate(parts)
            held = np.bincount(cells, minlength=count)
            centres = np.where(held[:, None], sums.T / held.clip(1)[:, None], centres[order])
            centres = np.ascontiguousarray(centres, np.float32)
            if turn < ROUNDS - 1 and (empty := int((held == 0).sum())):
                centres[held == 0] = sample(rows, empty, turn + 1)
            advance(1)
    return Grouped(centres, sizes, cells)
