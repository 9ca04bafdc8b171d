"""Time and bytes at overlaps of 90 to 99, beside graph indexes and the best inverted lists.

    pip install --no-deps rabitqlib==0.9.0 scann==1.4.2

frontier: every index is built on all threads, then asked one query at a time on one, in a process
          of its own. The indexes take turns, and each setting keeps its fastest round. Built baselines
          in --out are kept; delete their .done files to time their builds again.
recall:   what fit(recall=) finds among rows that it has not seen, under each metric.
rerank:   search(rerank=) beside a search and the same lines of NumPy.
"""

from __future__ import annotations

import importlib.util
import json
from pathlib import Path

from benchmarks.common import announce, parser
from benchmarks.frontier import measuring, promises, report
from benchmarks.frontier.indexes import ENTRIES, Entry
from benchmarks.frontier.sets import SETS, Rows
from catalyst_lit import CatalystError, get_threads
from catalyst_lit.cli.errors import command
from catalyst_lit.files import write_text
from catalyst_lit.runtime import describe_machine

PARTS = "frontier", "recall", "rerank"
RERANK_ROWS = 3_000_000


def frontier(entries: list[Entry], rows: Rows, out: Path, rounds: int) -> list[report.Measured]:
    _ = rows.task  # found once, before the processes each need it
    indexes = [measuring.built(entry, rows, out, get_threads()) for entry in entries]
    for _turn in range(rounds):
        for entry, index in zip(entries, indexes, strict=True):
            sweeps = measuring.swept(entry, rows, out)
            for earlier, now in zip(index.setdefault("sweeps", sweeps), sweeps, strict=True):
                for point, again in zip(earlier, now, strict=False):
                    point["us"] = min(point["us"], again["us"])
    return indexes


def main() -> None:
    families = list(dict.fromkeys(entry.family for entry in ENTRIES))
    arguments = parser(__doc__)
    arguments.add_argument("--parts", nargs="+", default=PARTS, choices=PARTS)
    arguments.add_argument("--datasets", nargs="+", default=list(SETS), choices=SETS)
    arguments.add_argument("--indexes", nargs="+", default=families, choices=families)
    arguments.add_argument("--rounds", type=int, default=2)
    arguments.add_argument("--rows", type=int, help="cut each file to so many, for a quick look")
    arguments.add_argument("--data", type=Path, default=Path("data"))
    arguments.add_argument("--out", type=Path, default=Path("outputs/high_recall"))
    args = arguments.parse_args()
    entries = [entry for entry in ENTRIES if entry.family in args.indexes]
    with command(verbose=False):
        announce()
        if "frontier" in args.parts:
            for entry in entries:
                if not importlib.util.find_spec(entry.module):
                    raise CatalystError(
                        f"{entry.family} needs {entry.module}. Install it as --help says, or "
                        "leave it out of --indexes."
                    )
            sets = {}
            for name in args.datasets:
                rows = Rows(name, args.data, args.rows)
                indexes = frontier(entries, rows, args.out, args.rounds)
                title = f"{name}: {len(rows.base):,} rows of dimension {rows.base.shape[1]}"
                sets[title] = indexes
                lines = *report.table(indexes), "", *report.verdicts(indexes)
                print(f"\n{title}, {len(rows.queries):,} queries\n", *lines, sep="\n", flush=True)
            write_text(args.out / "frontier.json", json.dumps([describe_machine(), sets]))
            report.draw(sets, args.out / "frontier.png")
        for name in args.datasets if "recall" in args.parts else ():
            count = args.rows or SETS[name][1]
            for line in promises.recalls(name, args.data, count // 2, count):
                print(line, flush=True)
        if "rerank" in args.parts:
            print(*measuring.apart(1, promises.rerank_lines, args.rows or RERANK_ROWS), sep="\n")


if __name__ == "__main__":
    main()
