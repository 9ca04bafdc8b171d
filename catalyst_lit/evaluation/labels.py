"""Retrieval quality by relevance labels, from ir-measures."""

from __future__ import annotations

import numpy as np

from catalyst_lit.vectors.qrels import Qrels

CUTOFF = 10
NDCG, MRR = f"ndcg@{CUTOFF}", f"mrr@{CUTOFF}"


def label_scores(labels: Qrels, found: np.ndarray) -> dict[str, np.ndarray]:
    """Return the nDCG@10 and the reciprocal rank of each labelled query, in the order of `labels`.

    `found` is (nq, k) rows, best first and padded with -1.
    """
    import ir_measures

    names = {ir_measures.nDCG @ CUTOFF: NDCG, ir_measures.RR @ CUTOFF: MRR}
    qrels, run = {}, {}
    for place, (query, own) in enumerate(labels.items()):
        qrels[str(place)] = {str(document): grade for document, grade in own.items()}
        rows = found[query, :CUTOFF].tolist()
        run[str(place)] = {str(row): float(-rank) for rank, row in enumerate(rows) if row >= 0}
    scores = {name: np.zeros(len(labels)) for name in names.values()}
    for each in ir_measures.iter_calc(list(names), qrels, run):
        scores[names[each.measure]][int(each.query_id)] = each.value
    return scores
