"""A search by a vector and a text beside LanceDB's: its time, and its nDCG@10 on MedQuAD."""

from __future__ import annotations

import gzip
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.stores.task import K, Queries, payloads_of, verdict
from catalyst_lit import Collection
from catalyst_lit.console import print_table

OVERLAP, TIME_SHARE, NDCG_GAP, ROUNDS = 0.95, 0.5, 1.0, 3
Hybrid = Callable[[Any, Any], list[int]]  # from a vector and a text to ids


class Labelled(NamedTuple):
    vectors: np.ndarray
    texts: list[str]
    relevant: list[list[int]]

    @classmethod
    def of(cls, data: Path, part: str, pairs: list[dict[str, str]]) -> Labelled:
        vectors, judged = np.load(data / f"{part}.npy"), np.loadtxt(data / f"{part}.qrels", int)
        relevant = [judged[judged[:, 0] == n, 2].tolist() for n in range(len(vectors))]
        return cls(vectors, [pairs[rows[0]]["question"] for rows in relevant], relevant)


def ndcg(search: Hybrid, questions: Labelled) -> float:
    """Return the mean nDCG@10, in percent."""
    gains, scores = 1 / np.log2(np.arange(K) + 2), []
    for vector, text, relevant in zip(*questions, strict=True):
        found = np.isin(search(vector, text)[:K], relevant)
        scores.append(gains[: len(found)] @ found / gains[: len(relevant)].sum())
    return 100 * float(np.mean(scores))


def ours(folder: Path, vectors: np.ndarray, payloads: list[dict[str, Any]]) -> Hybrid:
    with Collection(folder, "cosine", text_fields=["text"], background=False) as rows:
        if not len(rows):
            rows.add(vectors, payloads=payloads)
            rows.optimize()
    rows = Collection(folder)
    return lambda vector, text: [int(hit.id) for hit in rows.search(vector, K, text=text)]


def _table(folder: Path, vectors: np.ndarray, payloads: list[dict[str, Any]], index: str) -> Any:
    """Open a table with LanceDB's keyword index, and that index of the vectors unless it is "plain"."""
    import lancedb
    import pyarrow as pa

    if index not in (database := lancedb.connect(folder)).list_tables().tables:
        lists = pa.FixedSizeListArray.from_arrays(np.ravel(vectors), vectors.shape[1])
        rows = pa.Table.from_pylist(payloads).append_column("vector", lists)
        table = database.create_table(index, rows.append_column("id", [range(len(rows))]))
        table.create_index("text", config=lancedb.index.FTS())
        if index != "plain":
            cells = {"num_partitions": round(len(rows) ** 0.5)} if index.startswith("Ivf") else {}
            table.create_index("vector", config=getattr(lancedb.index, index)(**cells))
    return database.open_table(index)


def _lance(table: Any, **settings: Any) -> Hybrid:
    """Each setting is a method of LanceDB's query, with its argument. Without a text, only the vector counts."""
    columns = [name for name in table.schema.names if name != "vector"]

    def search(vector: np.ndarray, text: str | None) -> list[int]:
        if text is None:
            asked = table.search(vector).select([*columns, "_distance"])
        else:
            asked = table.search(query_type="hybrid").vector(vector).text(text).select(columns)
        for name, value in ({"limit": K} | settings).items():
            asked = getattr(asked, name)(value)
        return [row["id"] for row in asked.to_list()]

    return search


def _seconds(search: Hybrid, vectors: np.ndarray, texts: list[str]) -> float:
    start = time.perf_counter()
    for vector, text in zip(vectors, texts, strict=True):
        search(vector, text)
    return (time.perf_counter() - start) / len(texts)


def _fastest_lance(
    folder: Path, base: np.ndarray, payloads: list[Any], queries: np.ndarray, texts: list[str]
) -> Hybrid:
    """Return the fastest hybrid search whose vector half reaches the overlap on these queries."""
    truth, found = Queries.of(base, queries, None).truth, []
    for index, effort, refine in [
        ("IvfSq", "nprobes", 0), ("IvfPq", "nprobes", 15), ("IvfRq", "nprobes", 3),
        ("HnswSq", "ef", 0), ("HnswFlat", "ef", 0),
    ]:  # fmt: skip
        table = _table(folder, base, payloads, index)
        for level in (16, 24, 32, 48, 64, 96, 160, 240):
            search = _lance(
                table, **{effort: level}, **({"refine_factor": refine} if refine else {})
            )
            hits = (own & set(search(q, None)) for q, own in zip(queries, truth, strict=True))
            if sum(map(len, hits)) >= OVERLAP * K * len(queries):
                seconds = min(_seconds(search, queries, texts) for _ in range(2))
                found.append((seconds, f"{index}, {effort}={level}", search))
                break
    print(f"LanceDB's fastest hybrid search has {min(found)[1]}", flush=True)
    return min(found)[2]


def compare_time(data: Path, out: Path, count: int, queries: int) -> None:
    base, payloads = np.load(data / "base.npy")[:count], payloads_of(data, count)
    vectors, texts = np.load(data / "query.npy"), json.loads((data / "query.json").read_bytes())
    validation = vectors[:queries], texts[:queries]
    searches = (
        ours(out / f"hybrid-{count}", base, payloads),
        _fastest_lance(out / f"hybrid-LanceDB-{count}", base, payloads, *validation),
    )
    for search in searches:
        _seconds(search, *validation)
    tests = vectors[-queries:], texts[-queries:]
    own, theirs = np.mean([[_seconds(n, *tests) for n in searches] for _ in range(ROUNDS)], axis=0)
    print(
        f"one hybrid query among {count:,} rows: {1e6 * own:,.0f} µs, LanceDB {1e6 * theirs:,.0f}"
    )
    print(
        f"that is {own / theirs:.2f}, at most {TIME_SHARE}: {verdict(own <= TIME_SHARE * theirs)}"
    )


def compare_quality(data: Path, pairs: Path, out: Path) -> None:
    """LanceDB searches the vectors exactly here. Its best fusion and depth are chosen on the dev questions."""
    from lancedb.rerankers import LinearCombinationReranker, RRFReranker

    with gzip.open(pairs, "rt", encoding="utf-8") as lines:
        rows = [json.loads(line) for line in lines]
    dev, test = (Labelled.of(data, name, rows) for name in ("dev", "query"))
    base, payloads = np.load(data / "base.npy"), [{"text": row["answer"]} for row in rows]
    own = ours(out / "medquad", base, payloads)
    table = _table(out / "medquad-LanceDB", base, payloads, "plain")
    fusions = {f"RRF, K={k}": RRFReranker(k) for k in (1, 10, 60)}
    fusions |= {f"linear, weight {w}": LinearCombinationReranker(w) for w in (0.5, 0.7, 0.85)}
    lances = {
        f"{name}, depth {depth}": _lance(table, rerank=fusion, limit=depth)
        for name, fusion in fusions.items()
        for depth in (10, 40)
    }
    best = max(lances, key=lambda name: ndcg(lances[name], dev))
    searches: dict[str, Hybrid] = {
        "Collection, hybrid": own,
        "Collection, the vector alone": lambda vector, _: own(vector, None),
        "Collection, the text alone": lambda _, text: own(None, text),
        "LanceDB, hybrid by default": _lance(table),
        f"LanceDB, hybrid with {best}": lances[best],
    }
    scores = [ndcg(search, test) for search in searches.values()]
    cells = [[name, f"{score:.1f}"] for name, score in zip(searches, scores, strict=True)]
    print_table(f"MedQuAD, {len(test.texts):,} test questions", ["search", "nDCG@10"], cells)
    gap = max(scores[-2:]) - scores[0]
    print(f"below LanceDB by {gap:.1f}, at most {NDCG_GAP}: {verdict(gap <= NDCG_GAP)}")
