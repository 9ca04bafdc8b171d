"""An Index beside Faiss, on a user's own rows and metric."""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np

from catalyst_lit.errors import CatalystError, one_of
from catalyst_lit.evaluation.methods import Result, identity, score
from catalyst_lit.evaluation.recall import RANKS, RetrievalSet, recalls
from catalyst_lit.quantizers.base import QuantizerFactory
from catalyst_lit.quantizers.faiss_codecs import LSQ, OPQ, PQ, RQ, FastScanPQ
from catalyst_lit.search.index import Index
from catalyst_lit.vectors.arrays import as_floats, map_blocks, sample

PEERS: dict[str, QuantizerFactory] = {
    "pq": PQ,
    "opq": OPQ,
    "pq4fs": FastScanPQ,
    "rq": RQ,
    "lsq": LSQ,
}


def compare(
    index: Index, train: np.ndarray, base: np.ndarray, queries: np.ndarray, peers: Sequence[str],
    ids: np.ndarray | None = None, nprobe: int | None = None,
) -> list[Result]:  # fmt: skip
    """Recall and search time of `index`, which holds `base` under `ids`, and of Faiss's `peers`."""
    space = index.model.space
    factories = {name: PEERS[one_of("peers", name, PEERS)] for name in peers}
    queries, train = (
        as_floats(queries, "queries", index.dim),
        as_floats(sample(train, 100_000), "vectors"),
    )
    stored = base if space.metric == "l2" else map_blocks(space.stored, base)
    task = RetrievalSet.of(stored, space.query(queries))
    truth, results = task.truth if ids is None else ids[task.truth], []
    for decoder in (False, True)[: 1 + (index.model.decoder is not None)]:
        start = time.perf_counter()
        found = index.search(queries, max(RANKS), decoder=decoder, nprobe=nprobe)[1]
        method = index.model.method + ("+rerank" if decoder else "")
        results.append(
            {
                "method": method,
                "bits": index.bits,
                **recalls(found, truth),
                "search_s": time.perf_counter() - start,
            }
        )
    for name, factory in factories.items():
        if name == "pq" and space.metric == "ip":  # PQ does best on the plain inner product
            quantizer = PQ(index.dim, index.bits, inner_product=True)
            results.append(
                score(name, identity, quantizer, train, RetrievalSet(base, queries, task.truth))
            )
        else:
            peer = factory(stored.shape[1], index.bits)
            results.append(score(name, identity, peer, space.stored(train), task))
    return results


def check_same_rows(index: Index, base: np.ndarray, ids: np.ndarray, name: str) -> None:
    """A comparison on other rows than the index holds would mean nothing."""
    try:
        if len(base) != len(index):
            raise CatalystError("the counts differ")
        index.search(base[:: max(1, len(base) // 16)], 1, rerank=base, rerank_ids=ids, shortlist=1)
    except CatalystError as error:
        raise CatalystError(
            f"{name} ({len(base)} rows) is not what the index ({len(index)} rows) holds. "
            "Give the vectors that were added, in their order."
        ) from error


def describe(result: Result) -> str:
    shown = " / ".join(f"{result[f'recall@{k}']:.1%}" for k in RANKS)
    return f"{result['method']:<24} recall@1/10/100 {shown}"
