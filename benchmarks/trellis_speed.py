"""The trellis's methods through an Index, beside Faiss: search, what it loses, and encoding."""

from __future__ import annotations

import functools
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import faiss
import numpy as np

from catalyst_lit import Index, fit, get_threads
from catalyst_lit.console import note, print_table
from catalyst_lit.evaluation.recall import recall_at
from catalyst_lit.quantizers.faiss_codecs import OPQ, RQ, FastScanPQ
from catalyst_lit.quantizers.trellis.tables import MAX_BITS_PER_DIM
from catalyst_lit.search.model import Model
from catalyst_lit.vectors.arrays import as_floats, unit_rows

K, SINGLE_QUERIES, ROUNDS = 10, 50, 5
TRAINING_ROWS, BASELINE_ROWS = 40_000, 4096  # the time to encode or scan hardly depends on training
LINEAR_ROWS, NETWORK_ROWS, RQ_ROWS = 100_000, 20_000, 5000  # that are encoded
SHORT_BYTES = 32  # up to here the catalyzer is measured too, and Gaussian rows have dimension 128
SEARCH_HEADER = [
    "bytes",
    "method",
    "one query, ms",
    "fast scan",
    "ratio",
    "in a batch, ms",
    "fast scan",
    "ratio",
    "target",
    "recall@10",
    "exact scan",
]
ENCODE_HEADER = ["bytes", "method", "µs a row", "peer", "its µs", "speed ratio", "target"]


@functools.lru_cache(maxsize=1)
def gaussian_rows(count: int, width: int) -> np.ndarray:
    return unit_rows(np.random.default_rng(0).standard_normal((count, width), np.float32))


def in_turns(*actions: Callable[[], object]) -> list[float]:
    """Each one's median seconds. They take turns, so that a busy spell slows all alike."""
    times: list[list[float]] = [[] for _ in actions]
    for _ in range(ROUNDS):
        for action, own in zip(actions, times, strict=True):
            start = time.perf_counter()
            action()
            own.append(time.perf_counter() - start)
    return [statistics.median(own) for own in times]


def verdict(target: float | None, holds: bool) -> str:
    return f"{target:g}: {'holds' if holds else 'MISSED'}" if target else ""


def exact_scan(model: Model, codes: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """The ids that Faiss finds among the decoded codes, every point scaled fully if any is."""
    points = model.quantizer.reconstruct(codes)
    points = unit_rows(points) if model.quantizer.settings()["lengths"] else points
    return faiss.knn(model.embed(queries), points, K)[1]


def search_row(
    model: Model, baseline: Any, base: np.ndarray, queries: np.ndarray, truth: np.ndarray
) -> list[str]:
    index, size, few = Index(model), model.quantizer.code_size, queries[:SINGLE_QUERIES, None]
    index.add(base)
    found = index.search(queries, K)[1]
    single = in_turns(lambda: [index.search(q, K) for q in few], lambda: [baseline(q) for q in few])
    batch = in_turns(lambda: index.search(queries, K), lambda: baseline(queries))
    cells, target = [str(size), model.method], 2 if size <= SHORT_BYTES else 2.5
    for (ours, theirs), count in ((single, len(few)), (batch, len(queries))):
        cells += [
            f"{1e3 * ours / count:.3f}",
            f"{1e3 * theirs / count:.3f}",
            f"{ours / theirs:.2f}",
        ]
    exact = exact_scan(model, index._snapshot.whole().codes[:], queries)
    return [
        *cells,
        verdict(target, max(single[0] / single[1], batch[0] / batch[1]) <= target),
        *(f"{100 * recall_at(ids, truth, K):.1f}" for ids in (found, exact)),
    ]


def fast_scan(base: np.ndarray, size: int) -> Callable[[np.ndarray], Any]:
    """The search of PQ…x4fs, with no wrapper of ours unless the rows need padding."""
    codec = FastScanPQ(base.shape[1], 8 * size)
    codec.train(base[:BASELINE_ROWS])
    codes = codec.encode(base)
    codec.search(codes, base[:1], K)
    if codec.padded_dim == base.shape[1]:
        return lambda queries: codec._scanner.search(queries, K)
    return lambda queries: codec.search(codes, queries, K)


def encode_rows(linear: Model, trained: Model | None, base: np.ndarray) -> list[list[str]]:
    size, width = linear.quantizer.code_size, base.shape[1]
    encoders: dict[str, tuple[Callable[[np.ndarray], object], np.ndarray]] = {}
    pairs: list[tuple[str, str, float | None]] = [(linear.method, "OPQ", 3)]

    def add_baseline(name: str, codec: Any, count: int) -> None:
        codec.train(base[:BASELINE_ROWS])
        encoders[name] = codec.encode, base[:count]

    def add_ours(name: str, model: Model, count: int) -> None:
        encoders[name] = lambda rows: Index(model).add(rows), base[:count]

    add_baseline("OPQ", OPQ(width, 8 * size, rounds=1, iterations=2, start="random"), LINEAR_ROWS)
    add_ours(linear.method, linear, LINEAR_ROWS)
    if trained:  # a beam of 16 is that of train.py; 5 is Faiss's default
        for beam in (16, 5):
            add_baseline(f"RQ, beam {beam}", RQ(width, 8 * size, beam=beam, train_beam=5), RQ_ROWS)
        for suffix, reach, target in (("", 0.0, 5), (", refined", 1.0, 2)):
            name = trained.method + suffix
            add_ours(name, replace(trained, refinement=reach), NETWORK_ROWS)
            pairs += [(name, "RQ, beam 16", target), (name, "RQ, beam 5", None)]
    times = in_turns(*(functools.partial(encode, rows) for encode, rows in encoders.values()))
    micros = {
        name: 1e6 * seconds / len(rows)
        for (name, (_, rows)), seconds in zip(encoders.items(), times, strict=True)
    }
    table = []
    for ours, baseline, least in pairs:
        ratio = micros[baseline] / micros[ours]
        figures = f"{micros[ours]:.2f}", baseline, f"{micros[baseline]:.2f}", f"{ratio:.1f}"
        table.append([str(size), ours, *figures, verdict(least, ratio >= (least or 0))])
    return table


def measure(given: np.ndarray | None, count: int, n_queries: int, sizes: Sequence[int]) -> None:
    searches, encodings = [], []
    for size in sizes:
        rows = (
            gaussian_rows(count + n_queries, 128 if size <= SHORT_BYTES else 384)
            if given is None
            else as_floats(given[-(count + n_queries) :], "--vectors")
        )
        base, queries = rows[:-n_queries], rows[-n_queries:]
        if 8 * size > MAX_BITS_PER_DIM * base.shape[1]:
            note(f"Left out: {size} bytes are too many for rows of this width.")
            continue
        settings: dict[str, Any] = {"bits": 8 * size, "max_rows": TRAINING_ROWS, "verbose": False}
        linear, trained = fit(base, method="pca+trellis", **settings).model, None
        if size <= SHORT_BYTES:
            trained = fit(base, method="catalyst+trellis+rerank", epochs=1, **settings).model
        baseline, truth = fast_scan(base, size), faiss.knn(queries, base, 1)[1][:, 0]
        for model in filter(None, (linear, trained and replace(trained, decoder=None))):
            searches.append(search_row(model, baseline, base, queries, truth))
        encodings += encode_rows(linear, trained, base)
    where = f"{'Gaussian' if given is None else 'real'} rows, {get_threads()} threads"
    print_table(f"Search of {len(base):,} codes, k = {K}: {where}", SEARCH_HEADER, searches)
    print_table(f"Encoding: {where}", ENCODE_HEADER, encodings)
