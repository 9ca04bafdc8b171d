"""k-means: Faiss's own, and Lloyd's rounds over any faster way to assign rows to centroids."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from catalyst_lit.console import progress
from catalyst_lit.errors import CatalystError
from catalyst_lit.faiss_process import uses_faiss
from catalyst_lit.vectors.arrays import raw_blocks, sample

SEEDING_ROUNDS = 8
VALUES_AT_ONCE = 1 << 24
BALANCED_ROUNDS, SETTLING_ROUNDS = 9, 2  # the last ones leave the sizes alone
BALANCED_ROWS_PER_CLUSTER = 64
SMALL, LARGE = 0.25, 2.0  # times the mean size of a cluster
KEPT_SPREAD = 0.98  # of the centroids' variance; the axes with the rest would only slow a query
GROUPS_PER_ROOT = 4  # of the count of centroids: 1,024 groups of about 64 for 65,536
GROUPED_ROUNDS, FIRST_GROUPING_ROUNDS, GROUPING_ROUNDS = 10, 6, 2

Assign = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from centroids and rows to their clusters


def _check_enough(rows: np.ndarray, count: int) -> None:
    if len(rows) < count:
        raise CatalystError(
            f"cells={count} needs as many vectors; there are {len(rows)}. Use fewer."
        )


@uses_faiss
def nearest_centroids(centroids: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's squared distance from its nearest centroid, and that centroid's number."""
    import faiss

    distances, numbers = faiss.knn(rows, centroids, 1)
    return distances[:, 0], numbers[:, 0]


@uses_faiss
def faiss_kmeans(
    rows: np.ndarray, count: int, rounds: int = 10, start: np.ndarray | None = None, seed: int = 0
) -> np.ndarray:
    """Return the centroids that Faiss finds, from the centroids `start` if there are any."""
    import faiss

    _check_enough(rows, count)
    kmeans = faiss.Kmeans(rows.shape[1], count, niter=rounds, min_points_per_centroid=1, seed=seed)
    kmeans.train(rows, init_centroids=start)
    return kmeans.centroids


def clusters_of(rows: np.ndarray, most: int) -> np.ndarray:
    """Return each row's cluster among at most so many. They are numbered from 0, and none is empty."""
    if most >= len(rows):
        return np.arange(len(rows))
    return np.unique(nearest_centroids(faiss_kmeans(rows, most), rows)[1], return_inverse=True)[1]


def seeds_among(rows: np.ndarray, count: int) -> np.ndarray:
    """Draw rows in turns, mostly those that are far from all so far, as k-means++ does.

    Drawn at random, they would miss some clusters, and k-means would not mend that.
    """
    random, gaps, seeds = np.random.default_rng(0), np.ones(len(rows)), []
    for turn in range(SEEDING_ROUNDS):
        chances = np.square(gaps) + 1e-30
        drawn = random.choice(len(rows), count // SEEDING_ROUNDS, False, chances / chances.sum())
        seeds.append(rows[drawn])
        new = nearest_centroids(seeds[-1], rows)[0].astype(np.float64)
        gaps = np.minimum(gaps, new) if turn else new
    return np.vstack(seeds)


def _means(centroids: np.ndarray, rows: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Move each centroid to the mean of its rows. One without rows stays, and -1 is no cluster."""
    sums, step = np.zeros(centroids.shape), 1 + VALUES_AT_ONCE // rows.shape[1]
    for block, own in zip(raw_blocks(rows, step), raw_blocks(members, step), strict=True):
        order = own.argsort(kind="stable")[(own < 0).sum() :]
        used, starts = np.unique(own[order], return_index=True)
        sums[used] += np.add.reduceat(block[order], starts)
    sizes = np.bincount(members[members >= 0], minlength=len(centroids))[:, None]
    return np.where(sizes, sums / sizes.clip(1), centroids).astype(np.float32)


def lloyd(rows: np.ndarray, count: int, rounds: int, assign: Assign) -> np.ndarray:
    centroids = rows[np.random.default_rng(0).choice(len(rows), count, replace=False)]
    for _ in range(rounds):
        centroids = _means(centroids, rows, assign(centroids, rows))
    return centroids


def _rebalance(members: np.ndarray, rows: np.ndarray, count: int, random: Any) -> None:
    """Give each cluster that is far too small half of the largest one. Its own rows get -1."""
    sizes = np.bincount(members, minlength=count)
    for small in sizes.argsort(kind="stable"):
        large, mean = sizes.argmax(), sizes.mean()
        if sizes[small] and (sizes[small] >= SMALL * mean or sizes[large] <= LARGE * mean):
            break
        inside = np.flatnonzero(members == large)
        own = rows[inside] - rows[inside].mean(axis=0)
        along = own @ (own.T @ (own @ own[random.integers(len(own))].astype(float)))
        half = inside[along.argsort(kind="stable")[: len(inside) // 2]]
        members[members == small] = -1
        members[half] = small
        sizes[small], sizes[large] = len(half), len(inside) - len(half)


def balanced_kmeans(rows: np.ndarray, count: int, assign: Assign, truncate: bool) -> np.ndarray:
    """Return centroids whose clusters are of an even size, for rows around their mean.

    With `truncate`, the rows lie on axes of falling variance, and the centroids drop the last ones.
    """
    rows, random = sample(rows, BALANCED_ROWS_PER_CLUSTER * count), np.random.default_rng(0)
    centroids = rows[random.choice(len(rows), count, replace=False)]
    for turn in range(BALANCED_ROUNDS):
        members = assign(centroids, rows)
        if turn < BALANCED_ROUNDS - SETTLING_ROUNDS:
            _rebalance(members, rows, count, random)
        centroids = _means(centroids, rows, members)
        if truncate and turn == 1:
            spread = np.square(centroids).sum(axis=0).cumsum()
            dim = int(spread.searchsorted(KEPT_SPREAD * spread[-1])) + 1
            rows, centroids = (np.ascontiguousarray(each[:, :dim]) for each in (rows, centroids))
    return centroids


def grouped_kmeans(rows: np.ndarray, count: int, router: Any) -> tuple[np.ndarray, ...]:
    """Fit more centroids than every row could be compared with, by keeping them in groups.

    `router(centroids, sizes).nearest` assigns rows through the groups. It returns the centroids
    group by group, the sizes of the groups, and each row's cluster.
    """
    _check_enough(rows, count)
    centroids, leaders = np.array(sample(rows, count), np.float32), None
    groups = min(count, round(GROUPS_PER_ROOT * math.sqrt(count)))
    with progress(f"Fitting {count:,} cells", GROUPED_ROUNDS, minor=True) as advance:
        for turn in range(GROUPED_ROUNDS):
            rounds = GROUPING_ROUNDS if turn else FIRST_GROUPING_ROUNDS
            leaders = faiss_kmeans(centroids, groups, rounds, leaders)
            in_group = nearest_centroids(leaders, centroids)[1]
            centroids = centroids[in_group.argsort(kind="stable")]
            sizes = np.unique(in_group, return_counts=True)[1].astype(np.int32)
            nearest = router(centroids, sizes).nearest
            members = np.concatenate([nearest(block, 1)[:, 0] for block in raw_blocks(rows)])
            centroids = _means(centroids, rows, members)
            empty = np.bincount(members, minlength=count) == 0
            if turn < GROUPED_ROUNDS - 1 and empty.any():
                centroids[empty] = sample(rows, int(empty.sum()), turn + 1)
            advance(1)
    return centroids, sizes, members
