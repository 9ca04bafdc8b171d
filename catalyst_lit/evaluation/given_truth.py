"""Recall against a list of true neighbours, without the rows of the base."""

from __future__ import annotations

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.evaluation.recall import OVERLAP, RANKS, TOP
from catalyst_lit.vectors.truth import Truth

CHECKED_QUERIES = 32  # for these, a file's nearest neighbour is compared with an exact search
LEAST_AGREEING = 0.8  # rounding may decide between two neighbours


def figures_against(truth: Truth, found: np.ndarray, most: np.ndarray) -> dict[str, float]:
    """As `RetrievalSet.figures`. It sees only the ties that are listed with their distances."""
    rows = truth.rows
    places = np.broadcast_to(np.arange(rows.shape[1]), rows.shape)
    distances = places if truth.distances is None else truth.distances

    def listed(results: np.ndarray) -> np.ndarray:
        return np.array([np.isin(true, own) for true, own in zip(rows, results, strict=True)])

    figures, nearest = {}, distances == distances[:, :1]
    for k in RANKS:
        hits = listed((most if k == RANKS[-1] else found)[:, :k]) & nearest
        figures[f"recall@{k}"] = float(hits.any(axis=1).mean())
    if rows.shape[1] >= TOP:
        hits, last = listed(found[:, :TOP]), distances == distances[:, TOP - 1 : TOP]
        before_last = (hits & ~last)[:, :TOP].sum(axis=1)
        at_last = np.minimum((hits & last).sum(axis=1), last[:, :TOP].sum(axis=1))
        figures[OVERLAP] = float((before_last + at_last).mean() / TOP)
    return figures


def check_agrees(truth: Truth, share: float) -> None:
    """`share` of the checked queries have the nearest neighbour that `truth` says."""
    if share < LEAST_AGREEING:
        raise CatalystError(
            f"{truth.name} has the nearest row of only {share:.0%} of the first queries. It must be "
            "for these queries, this metric and just these rows of the base, in their order. Give "
            "another dataset.ground_truth, or leave it out to have it computed."
        )
