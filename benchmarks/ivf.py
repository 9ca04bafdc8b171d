"""Inverted lists beside the flat scan and Faiss's IVF, at 8 bytes a code, k = 10.

RUN is the folder of `python train.py dataset=photos_full`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import faiss
import numpy as np

from benchmarks.common import announce, parser, seconds
from catalyst_lit import Index
from catalyst_lit.console import print_table
from catalyst_lit.evaluation import plots
from catalyst_lit.evaluation.recall import RetrievalSet, recall_at
from catalyst_lit.files import atomic_write, cache_folder
from catalyst_lit.search.cells import default_cells
from catalyst_lit.vectors.arrays import as_floats
from catalyst_lit.vectors.splits import from_folder

K, SINGLES, PROBES = 10, 100, (2, 4, 8, 12, 16, 24, 32, 64)


class Point(NamedTuple):
    nprobe: int
    recall: float
    batch: float  # queries a second
    single: float


def measure(search: Callable[[np.ndarray], Any], task: RetrievalSet, nprobe: int = 0) -> Point:
    batch = seconds(lambda: search(task.queries), 2)
    single = seconds(lambda: [search(query[None]) for query in task.queries[:SINGLES]], 7)
    return Point(
        nprobe,
        recall_at(search(task.queries)[1], task.truth, K),
        len(task.queries) / batch,
        SINGLES / single,
    )


def our_curve(index: Index, task: RetrievalSet, decoder: bool) -> list[Point]:
    return [
        measure(functools.partial(index.search, k=K, nprobe=n, decoder=decoder), task, n)
        for n in PROBES
    ]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("run", type=Path, metavar="RUN")
    arguments.add_argument("--data", default="data/photos")
    arguments.add_argument("--plot", type=Path, default=Path("outputs/ivf.png"))
    args = arguments.parse_args()
    announce()
    splits = from_folder(args.data, "python scripts/build_photos.py full")
    task, cells = (
        RetrievalSet.of(splits.base, splits.query, cache_folder()),
        default_cells(len(splits.base)),
    )

    index, by_input = Index.from_run(args.run), Index.from_run(args.run)
    index.add(splits.base)
    flat = measure(functools.partial(index.search, k=K, decoder=False), task)
    curves = {"flat lattice": [flat]}
    index.partition(cells)
    curves["lattice, cells in output space"] = our_curve(index, task, False)
    if index.model.decoder is not None:
        curves["the same, with the decoder"] = our_curve(index, task, True)
    by_input.partition(cells, vectors=splits.train)
    by_input.add(splits.base)
    curves["lattice, cells in input space"] = our_curve(by_input, task, False)
    for codec in ("PQ8np", "PQ16x4fsr"):  # both encode residuals
        peer = faiss.index_factory(splits.dim, f"IVF{cells},{codec}")
        peer.train(as_floats(splits.train[:100_000], "train"))
        peer.add(as_floats(splits.base, "base"))
        curves[f"Faiss IVF,{codec.removesuffix('np')}"] = [
            measure(
                functools.partial(peer.search, k=K, params=faiss.SearchParametersIVF(nprobe=n)),
                task,
                n,
            )
            for n in PROBES
        ]

    rows = [
        [name, str(p.nprobe or ""), f"{100 * p.recall:.1f}", f"{p.batch:,.0f}", f"{p.single:,.0f}",
         f"{p.recall / flat.recall:.1%}", f"{p.batch / flat.batch:.1f}", f"{p.single / flat.single:.1f}"]
        for name, points in curves.items() for p in points
    ]  # fmt: skip
    header = [
        "",
        "nprobe",
        "recall@10",
        "queries/s, batch",
        "one by one",
        "of flat recall",
        "batch / flat",
        "one by one / flat",
    ]
    print_table(
        f"{cells} cells, {len(task.queries):,} queries among {len(splits.base):,} codes",
        header,
        rows,
    )
    figure, panels = plots.panels(2, 5.2, 3.8)
    for axes, speed, title in zip(
        panels,
        ("batch", "single"),
        ("All queries in one batch", "One query at a time"),
        strict=True,
    ):
        points = {
            name: [(getattr(p, speed), p.recall) for p in curve] for name, curve in curves.items()
        }
        plots.draw_curves(
            axes, points, xlabel="queries a second", ylabel="recall@10", xscale="log", title=title
        )
    with atomic_write(args.plot) as file:
        file.write(plots.png(figure))


if __name__ == "__main__":
    main()
