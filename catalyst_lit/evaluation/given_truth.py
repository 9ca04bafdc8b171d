"""Recall against a list of true neighbours, without the rows of the base."""

from __future__ import annotations

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.evaluation.recall import OVERLAP, RANKS, TOP
from catalyst_lit.vectors.truth import Truth

CHECKED_QUERIES = 32  # for these, a file's nearest neighbour is compared with an exact search
LEAST_AGREEING = 0.8  # rounding may decide between two neighbours


def figures_against(truth: Truth, found: np.ndarray, most: np.ndarray) -> dict[str, float]:
    """Measure as `RetrievalSet.figures` does, but see only the ties that the truth lists with their distances."""
    rows = truth.rows
    places = np.broadcast_to(np.arange(rows.shape[1]), rows.shape)
    distances = places if truth.distances is None else truth.distances

    def listed(results: np.ndarray) -> np.ndarray:
        return np.array([np.isin(true, own) for true, own in zip(rows, results, strict=True)])

    metrics, nearest = {}, distances == distances[:, :1]
    for k in RANKS:
        hits = listed((most if k == RANKS[-1] else found)[:, :k]) & nearest
        metrics[f"recall@{k}"] = float(hits.any(axis=1).mean())
    if rows.shape[1] >= TOP:
        hits, last = listed(found[:, :TOP]), distances == distances[:, TOP - 1 : TOP]
        before_last = (hits & ~last)[:, :TOP].sum(axis=1)
        at_last = np.minimum((hits & last).sum(axis=1), last[:, :TOP].sum(axis=1))
        metrics[OVERLAP] = float((before_last + at_last).mean() / TOP)
    return metrics


def check_agrees(truth: Truth, share: float) -> None:
    """Refuse a file of ground truth if too small a `share` of the checked queries agree with it."""
    if share < LEAST_AGREEING:
        raise CatalystError(
            f"{truth.name} has the nearest row of only {share:.0%} of the first queries. It must be "
            "for these queries, this metric and just these rows of the base, in their order. Give "
            "another dataset.ground_truth, or leave it out to have it computed."
        )
