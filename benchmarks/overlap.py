"""Top-10 overlap against bytes, beside Faiss's codecs at their best, on several sets of vectors.

Each row is measured on one thread, and as many rows at once as there are cores. Finished rows in
--out are kept, so the command can be stopped and started again. It writes a table in Markdown and
a plot for each set, and says whether each target holds.
"""

from __future__ import annotations

import functools
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.common import announce, parser
from benchmarks.fair import report
from benchmarks.fair.fit_time import fit_times
from benchmarks.fair.rows import Row, kept_row
from benchmarks.fair.sets import OUTLINES, DataSet
from catalyst_lit import get_threads
from catalyst_lit.cli.errors import command
from catalyst_lit.errors import CatalystError
from catalyst_lit.files import write_text
from catalyst_lit.runtime import environment

_data_set = functools.lru_cache(1)(DataSet)  # a worker keeps the last one


def _row(case: tuple[str, str, int], data: Path, rows: int | None, out: Path) -> Row:
    name, method, size = case
    return kept_row(_data_set(name, data, rows), method, size, out)


def main() -> None:
    methods = sorted({method for outline in OUTLINES.values() for method in outline.sizes})
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", default=["overlap"], choices=["overlap", "fit"])
    arguments.add_argument("--datasets", nargs="+", default=list(OUTLINES), choices=OUTLINES)
    arguments.add_argument("--methods", nargs="+", default=methods, choices=methods)
    arguments.add_argument("--rows", type=int, help="cut each file to so many, for a quick look")
    arguments.add_argument(
        "--data", type=Path, default=Path("data"), help="holds the sets' folders"
    )
    arguments.add_argument("--out", type=Path, default=Path("outputs/overlap"))
    args, workers = arguments.parse_args(), get_threads()
    announce()
    if "fit" in args.parts:
        print(fit_times(), flush=True)
    if "overlap" not in args.parts:
        return
    for name in args.datasets:
        DataSet(name, args.data).part("base")  # a missing set is refused now, not in an hour
    cases = [
        (name, method, size)
        for name in args.datasets
        for method, sizes in OUTLINES[name].sizes.items()
        for size in sizes
        if method in args.methods
    ]
    if not cases:
        raise CatalystError("None of those sets has any of those methods. Name others.")
    measure = functools.partial(_row, data=args.data, rows=args.rows, out=args.out)
    fresh = multiprocessing.get_context("spawn")
    with environment({"OMP_NUM_THREADS": "1"}), ProcessPoolExecutor(workers, fresh) as pool:
        measured = list(pool.map(measure, cases))
    for name in dict.fromkeys(case[0] for case in cases):
        rows = [row for case, row in zip(cases, measured, strict=True) if case[0] == name]
        title = f"{name}: {rows[0]['queries']:,} queries among {rows[0]['base']:,} rows"
        write_text(args.out / f"{name}.md", text := report.tables(rows))
        report.draw(rows, title, args.out / f"{name}.png")
        print(f"\n{title}\n\n{text}\n{report.verdicts(name, rows)}", end="")


if __name__ == "__main__":
    with command():
        main()
