"""Recall, speed and size beside Faiss: one train.py run for each data set, code length and seed.

The baselines run with the first seed. Finished runs in --out are kept, so the command can be stopped,
or repeated with more seeds, and the tables and plots show all that are there. All of it takes many
hours on two cores, most of them LSQ's; --peers, --datasets and --bytes choose a part.
"""

from __future__ import annotations

import itertools
import json
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

from matplotlib import ticker

from benchmarks.common import ROOT, announce, parser
from catalyst_lit.console import table_text
from catalyst_lit.evaluation import plots
from catalyst_lit.evaluation.methods import Result
from catalyst_lit.evaluation.tables import results_table
from catalyst_lit.files import atomic_write, write_text

OURS = ["catalyst+lattice", "catalyst+lattice+rerank"]
# Settings of a baseline that trade one thing for another are rows of their own.
VARIANTS = {
    "rq_beam5": "RQ,beam:5",
    "rq_norm_byte": "RQ,norm_byte:true",
    "lsq_norm_byte": "LSQ,norm_byte:true",
}
BASELINES = ["pq", "opq", "opq_wide", "pq4fs", "rq", "lsq", *VARIANTS]
MARKERS = "ooss^^DDvvP"


def measure(folder: Path, overrides: list[str]) -> None:
    """Make that run, unless it is there."""
    path, record = folder / "metrics.json", folder / "overrides.txt"
    if not (path.exists() and record.exists() and record.read_text() == "\n".join(overrides)):
        command = [sys.executable, str(ROOT / "train.py"), *overrides, f"hydra.run.dir='{folder}'"]
        if failure := subprocess.run(command, stdout=sys.stderr).returncode:
            sys.exit(failure)
        write_text(record, "\n".join(overrides))


def draw(axes: Any, results: list[Result], speed: str, count: int, **labels: str) -> None:
    """A line for each method, through its code lengths."""
    for number, method in enumerate(OURS + BASELINES):
        own = [r for r in results if r["method"] == method]
        groups = [
            [r for r in own if r["bits"] == bits] for bits in sorted({r["bits"] for r in own})
        ]
        if groups:
            axes.plot(
                [count / statistics.mean(r[speed] for r in group) for group in groups],
                [statistics.mean(r["recall@10"] for r in group) for group in groups],
                f"C{number % 10}{MARKERS[number]}-",
                linewidth=2 if method in OURS else 0.8,
                label=method,
            )
    axes.set(xscale="log", ylabel="recall@10", **labels)
    # The default labels run into each other on an axis of about one decade.
    axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    axes.grid(alpha=0.3)


def report(out: Path, dataset: str) -> None:
    """Print and write the table and the plots of the data set's finished runs."""
    paths = sorted(out.glob(f"{dataset}-*/metrics.json"))
    runs = [json.loads(path.read_text()) for path in paths]
    runs.sort(key=lambda run: run["lengths"])
    results, sizes = [result for run in runs for result in run["results"]], runs[0]["dataset"]
    title, header, rows = results_table(
        results, f"{dataset}: {sizes['query']:,} queries among {sizes['base']:,} rows"
    )
    model_bytes = {(r["method"], str(r["bits"])): r["model_bytes"] for r in results}
    rows = [[*row, f"{model_bytes[row[0], row[1]] / 1e6:.2f}"] for row in rows]
    text = table_text(title, [*header, "model MB"], rows)
    print(text)
    write_text(out / f"{dataset}.txt", text)
    lengths = ", ".join(dict.fromkeys(str(run["lengths"][0] // 8) for run in runs))
    figure, (search, encode) = plots.panels(2, 5.2, 3.8)
    draw(search, results, "search_s", sizes["query"], xlabel="queries a second")
    draw(encode, results, "encode_s", sizes["base"], xlabel="vectors encoded a second")
    figure.suptitle(f"{dataset} at {lengths} bytes, from bottom to top")
    encode.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
    with atomic_write(out / f"{dataset}.png") as file:
        file.write(plots.png(figure))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--datasets", nargs="+", default=["photos_full", "text"])
    arguments.add_argument("--bytes", nargs="+", type=int, default=[8, 16, 32])
    arguments.add_argument("--peers", nargs="+", default=BASELINES, choices=BASELINES)
    arguments.add_argument("--seeds", type=int, default=3)
    arguments.add_argument("--out", type=Path, default=Path("outputs/benchmark"))
    arguments.add_argument("--set", nargs="+", default=[], help="more overrides for train.py")
    args = arguments.parse_args()
    announce()
    shared = [
        "evaluation.quantizers=[lattice]",
        "logger=csv",
        "figures=[]",
        *(
            f"+quantizer.codecs.{name}={{_target_:catalyst_lit.quantizers.faiss_codecs.{settings}}}"
            for name, settings in VARIANTS.items()
            if name in args.peers
        ),
        *args.set,
    ]
    for dataset in args.datasets:
        for size, seed in itertools.product(args.bytes, range(args.seeds)):
            methods = ",".join(OURS if seed else OURS + args.peers)
            own = [f"dataset={dataset}", f"quantizer.bits={8 * size}", f"seed={seed}"]
            measure(args.out / f"{dataset}-{size}-{seed}", [*own, f"methods=[{methods}]", *shared])
        report(args.out, dataset)


if __name__ == "__main__":
    main()
