"""Recall, speed and size beside Faiss: one train.py run for each data set and code length.

Finished runs in --out are kept, so the command can be stopped and repeated. All of it takes
hours on two cores, most of them LSQ's; --peers, --datasets and --bytes choose a part.
"""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

from benchmarks.common import ROOT, announce, parser
from catalyst_lit.console import table_text
from catalyst_lit.evaluation import plots
from catalyst_lit.evaluation.tables import results_table
from catalyst_lit.files import atomic_write, write_text

OURS = ["catalyst+lattice", "catalyst+lattice+rerank"]
# Settings of a peer that trade one thing for another are rows of their own.
VARIANTS = {
    "rq_beam5": "RQ,beam:5",
    "rq_norm_byte": "RQ,norm_byte:true",
    "lsq_norm_byte": "LSQ,norm_byte:true",
}
PEERS = ["pq", "opq", "opq_wide", "pq4fs", "rq", "lsq", *VARIANTS]


def measure(folder: Path, overrides: list[str]) -> dict[str, Any]:
    """The metrics of that run, which is made unless it is there."""
    path, record = folder / "metrics.json", folder / "overrides.txt"
    if not (path.exists() and record.exists() and record.read_text() == "\n".join(overrides)):
        command = [sys.executable, str(ROOT / "train.py"), *overrides, f"hydra.run.dir='{folder}'"]
        if failure := subprocess.run(command, stdout=sys.stderr).returncode:
            sys.exit(failure)
        write_text(record, "\n".join(overrides))
    return json.loads(path.read_text())


def draw(axes: Any, results: list[dict[str, Any]], speed: str, count: int, **labels: str) -> None:
    curves = {}
    for method in dict.fromkeys(r["method"] for r in results):
        groups = [
            [r for r in results if (r["method"], r["bits"]) == (method, bits)]
            for bits in {r["bits"] for r in results}
        ]
        curves[method] = [
            (
                count / statistics.mean(r[speed] for r in g),
                statistics.mean(r["recall@10"] for r in g),
            )
            for g in groups
            if g
        ]
    for method, points in curves.items():
        axes.plot(
            *zip(*sorted(points, key=lambda point: point[1]), strict=True), marker="o", label=method
        )
    axes.set(xscale="log", ylabel="recall@10", **labels)
    axes.grid(alpha=0.3)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--datasets", nargs="+", default=["photos_full", "text"])
    arguments.add_argument("--bytes", nargs="+", type=int, default=[8, 16, 32])
    arguments.add_argument("--peers", nargs="+", default=PEERS, choices=PEERS)
    arguments.add_argument("--seeds", type=int, default=3)
    arguments.add_argument("--out", type=Path, default=Path("outputs/benchmark"))
    args = arguments.parse_args()
    announce()
    shared = [
        f"methods=[{','.join(OURS + args.peers)}]",
        f"repeat.seeds={args.seeds}",
        "logger=csv",
        "figures=[]",
    ]
    for name in set(args.peers) & set(VARIANTS):
        shared.append(
            f"+quantizer.codecs.{name}={{_target_:catalyst_lit.quantizers.faiss_codecs.{VARIANTS[name]}}}"
        )
    for dataset in args.datasets:
        runs = [
            measure(
                args.out / f"{dataset}-{size}",
                [f"dataset={dataset}", f"quantizer.bits={8 * size}", *sorted(shared)],
            )
            for size in args.bytes
        ]
        results, sizes = [result for run in runs for result in run["results"]], runs[0]["dataset"]
        title, header, rows = results_table(
            results, f"{dataset}: {sizes['query']:,} queries among {sizes['base']:,} rows"
        )
        model_bytes = {(r["method"], str(r["bits"])): r["model_bytes"] for r in results}
        text = table_text(
            title,
            [*header, "model MB"],
            [[*row, f"{model_bytes[row[0], row[1]] / 1e6:.2f}"] for row in rows],
        )
        print(text)
        write_text(args.out / f"{dataset}.txt", text)
        figure, (search, encode) = plots.panels(2, 5.2, 3.8)
        draw(
            search,
            results,
            "search_s",
            sizes["query"],
            xlabel="queries a second",
            title=f"{dataset}, at {args.bytes} bytes",
        )
        draw(encode, results, "encode_s", sizes["base"], xlabel="vectors encoded a second")
        encode.legend(fontsize=8, loc="center left", bbox_to_anchor=(1, 0.5))
        with atomic_write(args.out / f"{dataset}.png") as file:
            file.write(plots.png(figure))


if __name__ == "__main__":
    main()
