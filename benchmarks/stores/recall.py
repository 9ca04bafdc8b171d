"""The recall that a collection serves for rows that came after its fit, and for unusual queries."""

from __future__ import annotations

import shutil
from pathlib import Path

import numpy as np

from benchmarks.stores.task import K
from catalyst_lit import Collection
from catalyst_lit.console import print_table
from catalyst_lit.vectors.arrays import unit_rows

RECALL, ALLOWANCE = 0.95, 0.02
GROUP, NEIGHBOURHOODS = 200, 100  # the queries of a group, and the groups among the first rows
LATE_SHARE, BLUR = 0.02, 0.001  # of the rows, for each late kind; the noise of near-duplicates


def _around(rows: np.ndarray, row: np.ndarray, count: int) -> np.ndarray:
    return np.argsort(-(rows @ row))[:count]


def overlap(docs: Collection, rows: np.ndarray, queries: np.ndarray) -> float:
    """The collection holds `rows`, which have length 1, under their numbers."""
    shares, exact = [], rows.astype(float)
    for some in np.array_split(queries, 1 + len(queries) // GROUP):
        scores = some @ (exact.T / np.linalg.norm(exact, axis=1))
        for own, hits in zip(scores, docs.search(some, K), strict=True):
            shares.append(np.mean(own[[hit.id for hit in hits]] >= np.partition(own, -K)[-K]))
    return float(np.mean(shares))


def compare(data: Path, out: Path, count: int) -> None:
    """Each late kind is added in turn, and measured once the background has given it codes."""
    base, random = np.load(data / "base.npy")[:count], np.random.default_rng(0)
    size = GROUP + max(1000, round(LATE_SHARE * count))
    topic = random.permutation(_around(base, base[0], size))
    rows, noise = np.delete(base, topic, axis=0), random.normal(size=(size, base.shape[1]))
    late = {
        "a topic that came after the fit": base[topic],
        "a far cluster": unit_rows(np.roll(base[topic] + base[0], 1, axis=1)),
        "near-duplicates": unit_rows((rows[0] + BLUR * noise).astype(np.float32)),
    }
    queries = {
        "like the rows": np.load(data / "query.npy")[:2000],
        "headwords": np.load(data / "headwords.npy")[:2000],
        "random directions": random.normal(size=(1000, base.shape[1])).astype(np.float32),
    }
    shutil.rmtree(folder := out / "recall", ignore_errors=True)
    with Collection(folder, "cosine", RECALL, background=False) as docs:
        docs.add(rows)
        docs.optimize()
        found = {name: overlap(docs, rows, own) for name, own in queries.items()}
        found[f"the worst of {NEIGHBOURHOODS} groups of {GROUP} near rows"] = min(
            overlap(docs, rows, rows[_around(rows, row, GROUP)])
            for row in random.choice(rows, NEIGHBOURHOODS, replace=False)
        )
    for name, own in late.items():
        with Collection(folder) as docs:
            docs.add(own[GROUP:])
        with Collection(folder, background=False) as docs:
            if docs.info()["unsaved_rows"]:
                raise RuntimeError("The background has left rows without codes.")
            found[name] = overlap(docs, rows := np.vstack([rows, own[GROUP:]]), own[:GROUP])
    least = RECALL - ALLOWANCE
    print_table(
        f"Overlap in % with recall={RECALL}, which should be at least {least:.0%}",
        ["queries", "overlap", "verdict"],
        [[n, f"{100 * x:.1f}", "holds" if x >= least else "MISSED"] for n, x in found.items()],
    )
