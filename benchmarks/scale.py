"""Ten million real rows beside Faiss, many cells beside few, and shards up to 100 million made-up rows.

Run it with OMP_NUM_THREADS=1, after scripts/build_many_photos.py. It keeps the indexes that it has
built. Linux only.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np

from benchmarks.billion import growing, routing, searching
from benchmarks.billion.baselines import Baselines
from benchmarks.common import announce, parser, stored_part
from catalyst_lit import Index, Model, RetrievalSet, fit
from catalyst_lit.cli.errors import command

PARTS = ("search", "shards", "cells", "growth")
FEWER_CELLS, BASELINES_CELLS = 16, 4  # times as few as ours


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments.add_argument("--data", type=Path, default=Path("data"))
    arguments.add_argument("--dataset", default="photos10m")
    arguments.add_argument("--out", type=Path, default=Path("outputs/scale"))
    arguments.add_argument("--method", default="catalyst+trellis", help="for search and shards")
    arguments.add_argument("--cells", type=int, default=65_536)
    arguments.add_argument("--queries", type=int, default=4000)
    arguments.add_argument(
        "--counts", nargs="+", type=int, default=[10**7, 10**8], help="for growth"
    )
    args = arguments.parse_args()
    with command(False):
        learn, base, queries = (
            stored_part(args.dataset, args.data, p) for p in ("learn", "base", "query")
        )
    queries = np.array(queries[: args.queries], np.float32)
    announce()

    def model_file(method: str, cells: int) -> Path:
        if not (path := args.out / f"{method}-{cells}.safetensors").exists():
            fit(learn, method=method, cells=cells, verbose=False).model.save(path)
        return path

    def index_file() -> Path:
        if not (path := args.out / f"{args.method}-{args.cells}-{len(base)}.index").exists():
            index = Index.from_run(model_file(args.method, args.cells))
            index.add(base)
            index.save(path)
        return path

    if "search" in args.parts:
        baselines = Baselines(learn, base, args.cells // BASELINES_CELLS, args.out)
        searching.beside_faiss(
            Index.load(index_file()), baselines, RetrievalSet.of(base, queries, args.out)
        )
    if "shards" in args.parts:
        searching.beside_one_file(index_file(), queries)
    if "cells" in args.parts:
        few, many = (
            Model.load(model_file("pca+trellis", n))
            for n in (args.cells // FEWER_CELLS, args.cells)
        )
        routing.compare_cells(few, many, base, queries)
    if "growth" in args.parts:
        seeds = Path(learn.filename)  # type: ignore[attr-defined]
        growing.grow(model_file("pca+trellis", args.cells), seeds, queries[:1000], args.counts)


if __name__ == "__main__":
    main()
