"""Retrieval quality against bytes, by MedQuAD's labels, beside the usual ways to compress embeddings.

No method learns from the test's questions, their subjects or their answers. Ours run through
train.py with its defaults. Each baseline takes the best of its settings on the dev questions.
Finished runs in --out are kept. It takes about twenty minutes on two cores.
"""

from __future__ import annotations

import functools
import itertools
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import faiss
import numpy as np

from benchmarks.common import announce, parser, stored_part
from benchmarks.recall import measure
from catalyst_lit.cli.errors import command
from catalyst_lit.console import print_table
from catalyst_lit.evaluation.labels import MRR, NDCG, label_scores
from catalyst_lit.evaluation.methods import Result
from catalyst_lit.evaluation.tables import over_seeds
from catalyst_lit.files import write_text
from catalyst_lit.neighbours.knn import nearest_rows
from catalyst_lit.quantizers.faiss_codecs import OPQ
from catalyst_lit.quantizers.sign import hamming_search
from catalyst_lit.vectors.qrels import read_qrels, triples

SHORTLIST = 100  # that sign bits give to their rescoring
Search = Callable[[np.ndarray], np.ndarray]  # from queries to their ten best rows


class Rows(NamedTuple):
    learn: np.ndarray
    base: np.ndarray


def by_factory(key: str, rows: Rows, seed: int) -> Search:
    index = faiss.index_factory(rows.base.shape[1], key)
    index.train(rows.learn)
    index.add(rows.base)
    return lambda queries: index.search(queries, 10)[1]


def by_opq(size: int, dims_per_byte: int, rows: Rows, seed: int) -> Search:
    """Search OPQ's decoded vectors at length 1, which finds more than Faiss's own search."""
    codec = OPQ(rows.base.shape[1], 8 * size, dims_per_byte=dims_per_byte)
    codec.seed = seed
    codec.train(rows.learn)
    codes = codec.encode(rows.base)
    return lambda queries: codec.search(codes, queries, 10)[1]


def by_signs(centred: bool, rescoring: str | None, rows: Rows, seed: int) -> Search:
    """Search by Hamming distance. Rescoring compares the float query with the bits, or with int8 vectors."""
    mean = rows.learn.mean(axis=0) * centred
    codes, stored = np.packbits(rows.base > mean, axis=1), np.sign(rows.base - mean)
    if rescoring == "int8":
        (int8 := faiss.index_factory(rows.base.shape[1], "SQ8")).train(rows.learn)
        stored = int8.sa_decode(int8.sa_encode(rows.base))

    def search(queries: np.ndarray) -> np.ndarray:
        found = hamming_search(codes, np.packbits(queries > mean, axis=1), SHORTLIST)[1]
        if rescoring is None:
            return found
        asked = queries - mean if rescoring == "bits" else queries
        scores = np.array([stored[own] @ query for own, query in zip(found, asked, strict=True)])
        return np.take_along_axis(found, (-scores).argsort(axis=1), axis=1)

    return search


def baselines(dim: int, sizes: list[int]) -> Iterator[tuple[str, int, list[functools.partial]]]:
    """Yield each baseline's name, its bytes, and its settings to choose from."""
    make = functools.partial
    yield "int8", dim, [make(by_factory, "SQ8")]
    for name, size, rescoring in (
        ("sign bits", dim // 8, None),
        ("sign bits, rescored with the float query", dim // 8, "bits"),
        ("sign bits, rescored from int8", dim // 8 + dim, "int8"),
    ):
        yield name, size, [make(by_signs, centred, rescoring) for centred in (False, True)]
    for size in sizes:
        kinds = itertools.product((8, 4), ("PCA", "PCAR"), ("", ",L2norm"))
        keys = (f"{pca}{min(dim, 8 * size // bits)}{norm},SQ{bits}" for bits, pca, norm in kinds)
        yield "truncated PCA", size, [make(by_factory, key) for key in keys]
        widths = sorted({min(each, dim // size) for each in (4, 8, 16, dim)})
        yield "OPQ", size, [make(by_opq, size, width) for width in widths]


def quality(search: Search, folder: Path, part: str) -> dict[str, float]:
    found = search(np.load(folder / f"{part}.npy"))
    scores = label_scores(read_qrels(folder / f"{part}.qrels"), found)
    return {name: float(each.mean()) for name, each in scores.items()}


def baseline_results(rows: Rows, folder: Path, sizes: list[int], seeds: int) -> Iterator[Result]:
    for name, size, settings in baselines(rows.base.shape[1], sizes):
        best = max(settings, key=lambda make: quality(make(rows, 0), folder, "dev")[NDCG])
        for seed in range(seeds if name == "OPQ" else 1):
            yield {"method": name, "bits": 8 * size} | quality(best(rows, seed), folder, "query")


def model_labelled(rows: Rows, folder: Path, path: Path) -> Path:
    """Write pairs that need no person: each training question with the floats' nearest training answer."""
    learned = np.unique(triples(read_qrels(folder / "train.qrels"))[:, 1])
    nearest = learned[nearest_rows(np.load(folder / "train.npy"), rows.base[learned], 1)[:, 0]]
    write_text(path, "".join(f"{query} 0 {row} 1\n" for query, row in enumerate(nearest)))
    return path


def our_results(rows: Rows, folder: Path, out: Path, shared: list[str]) -> Iterator[Result]:
    runs = {
        "": ("pca+trellis,catalyst+trellis+plain", "null"),
        ", model-labelled pairs": (
            "catalyst+trellis+plain",
            model_labelled(rows, folder, out / "model-labelled.qrels"),
        ),
        ", MedQuAD's pairs": ("catalyst+trellis+plain,catalyst+opq", folder / "train.qrels"),
    }
    for number, (suffix, (methods, pairs)) in enumerate(runs.items()):
        own = [f"dataset.folder='{folder}'", f"methods=[{methods}]", f"dataset.train_pairs={pairs}"]
        measure(out / str(number), ["dataset=medquad", *own, *shared])
        for result in json.loads((out / str(number) / "metrics.json").read_text())["results"]:
            if not (suffix and result["method"] == "floats"):
                yield result | {"method": result["method"].removesuffix("+plain") + suffix}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--data", type=Path, default=Path("data"))
    arguments.add_argument("--bytes", nargs="+", type=int, default=[8, 16, 32, 48])
    arguments.add_argument("--seeds", type=int, default=3)
    arguments.add_argument("--out", type=Path, default=Path("outputs/labels"))
    arguments.add_argument("--set", nargs="+", default=[], help="more overrides for train.py")
    args = arguments.parse_args()
    announce()
    folder = args.data.absolute() / "medquad"
    rows = Rows(*(np.array(stored_part("medquad", args.data, part)) for part in Rows._fields))
    sizes = [f"repeat.bits={[8 * size for size in args.bytes]}", f"repeat.seeds={args.seeds}"]
    shared = [*sizes, "evaluation.quantizers=[]", "logger=csv", "figures=[]", *args.set]
    results = list(our_results(rows, folder, args.out.absolute(), shared))
    results += baseline_results(rows, folder, args.bytes, args.seeds)
    means = sorted(over_seeds(results), key=lambda row: (-row["bits"], -row[NDCG]))
    (floats,) = (row[NDCG] for row in means if row["method"] == "floats")
    table = [
        [
            row["method"],
            str(row["bits"] // 8),
            f"{100 * row[NDCG]:.1f}",
            f"{100 * row[f'{NDCG}_std']:.1f}" if row["seeds"] > 1 else "",
            f"{100 * row[NDCG] / floats:.1f}",
            f"{100 * row[MRR]:.1f}",
        ]
        for row in means
    ]
    header = ["method", "bytes", "nDCG@10", "±", "% of the floats'", "MRR@10"]
    print_table("MedQuAD's test questions, in %", header, table)


if __name__ == "__main__":
    with command(verbose=False):
        main()
