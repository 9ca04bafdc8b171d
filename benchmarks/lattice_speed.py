"""The lattice beside Faiss on 8-byte codes of 24-wide unit vectors, at equal threads."""

from __future__ import annotations

import faiss
import numpy as np

from benchmarks.common import seconds
from catalyst_lit import SphereLattice, get_threads, set_threads
from catalyst_lit.console import print_table
from catalyst_lit.vectors.arrays import unit_rows

K = 100


def measure(count: int, n_queries: int) -> None:
    rows = unit_rows(np.random.default_rng(0).standard_normal((count + n_queries, 24), np.float32))
    base, queries = rows[:count], rows[count:]
    lattice, pq = SphereLattice.for_bits(24, 64), faiss.IndexPQ(24, 8, 8)
    # 16 sub-vectors do not divide 24. The scan's cost does not depend on the width.
    fast, padding = faiss.index_factory(32, "PQ16x4fs"), np.linalg.qr(rows[:32])[0].T.copy()
    pq.train(base[:20_000])
    fast.train(base[:20_000] @ padding)
    fast.add(base @ padding)
    # Faiss has a special path for sub-vectors of dimension 4, which zeros can fill 24 up to.
    padded_pq, padded = (
        faiss.IndexPQ(32, 8, 8),
        np.pad(base.reshape(-1, 8, 3), [(0, 0), (0, 0), (0, 1)]).reshape(-1, 32),
    )
    padded_pq.train(padded[:20_000])
    wide_queries, codes = queries @ padding, lattice.encode(base)
    cache, encoding = lattice.unpack(codes), seconds(lambda: lattice.encode(base))

    # Each case: name, ours, IndexPQ's, PQ16x4fs's, and the least ratio to IndexPQ that is wanted.
    cases: list[tuple[str, float, float, float | None, float | None]] = [
        (f"encode {count:,}", encoding, seconds(lambda: pq.add(base), 1), None, 3),
        (
            "the same, PQ padded to 32",
            encoding,
            seconds(lambda: padded_pq.sa_encode(padded)),
            None,
            3,
        ),
        (
            f"{n_queries:,} queries, k = {K}",
            seconds(lambda: lattice.search(codes, queries, K), 5),
            seconds(lambda: pq.search(queries, K), 2),
            seconds(lambda: fast.search(wide_queries, K), 5),
            3,
        ),
    ]
    single = (
        seconds(lambda: pq.search(queries[:1], K), 30),
        seconds(lambda: fast.search(wide_queries[:1], K), 30),
    )
    cases.append(
        ("one query", seconds(lambda: lattice.search(codes, queries[:1], K), 30), *single, 1 / 3)
    )
    cached = seconds(lambda: lattice.search(codes, queries[:1], K, cache=cache), 30)
    cases.append(("one query, decoded cache (24 B a code)", cached, *single, 1))
    threads = get_threads()
    set_threads(1)  # Faiss gives one query one thread, however many it has
    cases.append(
        (
            "one query, one thread",
            seconds(lambda: lattice.search(codes, queries[:1], K), 30),
            *single,
            None,
        )
    )

    header = [
        "",
        "lattice ms",
        "IndexPQ ms",
        "PQ16x4fs ms",
        "speed / IndexPQ",
        "speed / PQ16x4fs",
        "target",
    ]
    table = [
        [
            name,
            f"{1e3 * ours:.1f}",
            f"{1e3 * theirs:.1f}",
            f"{1e3 * scan:.1f}" if scan else "",
            f"{theirs / ours:.2f}",
            f"{scan / ours:.2f}" if scan else "",
            f"{target:.2g}: {'holds' if theirs / ours >= target else 'MISSED'}" if target else "",
        ]
        for name, ours, theirs, scan, target in cases
    ]
    print_table(f"{count:,} codes, {threads} threads", header, table)
    set_threads(threads)
