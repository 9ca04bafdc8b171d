"""Serving from inverted lists, beside Faiss's: k = 10, one thread, through `Index.search`.

It needs the photo set and the text set (docs/results.md). The first run fits every index, which
takes an hour or more, and keeps them in --keep. Empty that folder after a change to `fit`.
RUN, the folder of `python train.py dataset=photos_full`, takes the place of the lattice model.
"""

from __future__ import annotations

import functools
import itertools
import math
from pathlib import Path
from typing import NamedTuple

import faiss
import numpy as np

from benchmarks.common import announce, parser
from benchmarks.serving import changing, curves
from benchmarks.serving.curves import K, Point
from benchmarks.serving.indexes import Shelf, text_baselines
from catalyst_lit import Index, set_threads
from catalyst_lit.building.held_out import MAX_ROWS
from catalyst_lit.console import print_table
from catalyst_lit.evaluation import plots
from catalyst_lit.evaluation.recall import RetrievalSet, recall_at
from catalyst_lit.files import atomic_write, cache_folder
from catalyst_lit.neighbours.knn import nearest_rows
from catalyst_lit.search.cells import default_cells
from catalyst_lit.vectors.arrays import as_floats, unit_rows
from catalyst_lit.vectors.splits import from_folder

PARTS = ("speed", "local", "recall", "text", "updates", "filter", "threads")
SPEEDS = {"single": "one query at a time", "batch": "in a batch"}
METRICS = {"L2": faiss.METRIC_L2, "IP": faiss.METRIC_INNER_PRODUCT}
OURS, WITH_DECODER = "catalyst+trellis", "catalyst+trellis, with the decoder"
LOCAL, LOCAL_RECALLS = "kmeans+trellis", (75, 80, 85, 88, 90)
MANY_PROBES, SHORT = 256, 16


class Target(NamedTuple):
    what: str
    figure: float
    bound: float
    at_least: bool = True

    def row(self) -> list[str]:
        holds = self.figure >= self.bound if self.at_least else self.figure <= self.bound
        wanted = f"{'≥' if self.at_least else '≤'} {self.bound:g}"
        return [self.what, f"{self.figure:.2f}", wanted, "holds" if holds else "MISSED"]


def families(points: list[Point]) -> dict[str, list[Point]]:
    return {p.family: [other for other in points if other.family == p.family] for p in points}


def show(title: str, accuracy: str, points: list[Point]) -> None:
    rows = []
    for own in families(points).values():
        best = [point for speed in SPEEDS for point in curves.frontier(own, speed)]
        rows += [
            [
                p.family,
                p.setting,
                str(p.nprobe),
                *(f"{v:.1f}" for v in (p.accuracy, p.single, p.p99, p.batch)),
            ]
            for p in sorted(own, key=lambda p: p.accuracy)
            if any(p is other for other in best)
        ]
    header = ["", "", "nprobe", accuracy, "one query: median µs", "p99", "in a batch, µs"]
    print_table(f"{title}: the settings that no faster one matches", header, rows)


class Photos:
    def __init__(self, shelf: Shelf, fitting: dict[str, int]) -> None:
        self.shelf, splits = shelf, shelf.splits
        self.task = RetrievalSet.of(splits.base, splits.query, cache_folder())
        self.cells = default_cells(len(splits.base))
        self.fitted = functools.partial(shelf.ours, bits=64, method=OURS, **fitting)
        self.index = self.fitted(cells=self.cells)

    def points(self, run: Path | None) -> list[Point]:
        cells, index = self.cells, self.index
        points = curves.our_points(OURS, f"{cells} cells", index, False)
        points += curves.our_points(WITH_DECODER, f"{cells} cells", index, True)
        points += curves.our_points(WITH_DECODER, f"shortlist={SHORT}", index, True, SHORT)
        lattice = Index.from_run(run) if run else self.fitted(method="catalyst+lattice")
        lattice.add(self.task.base[len(lattice) :])
        lattice.partition(cells)
        for decoder, family in enumerate(
            ("catalyst+lattice", "catalyst+lattice, with the decoder")
        ):
            points += curves.our_points(family, f"{cells} cells", lattice, bool(decoder))
        for codec in ("PQ8np", "PQ16x4fsr"):  # both encode residuals
            for count in (cells // 2, cells, 2 * cells):
                baseline = self.shelf.baseline(f"IVF{count},{codec}")
                family = f"Faiss IVF,{codec.removesuffix('np')}"
                points += curves.baseline_points(family, f"{count} cells", baseline)
        curves.measure(points, self.task.queries, lambda ids: recall_at(ids, self.task.truth, K))
        return points

    def speed(self, points: list[Point]) -> list[Target]:
        ours = [p for p in points if p.family in (OURS, WITH_DECODER)]
        baselines = [p for p in points if p.family.startswith("Faiss") and p.accuracy >= 65]
        targets = [
            Target(
                f"Faiss's time over ours at a recall@10 from 65 up, the least, {how}",
                min((lead for _, lead in curves.leads(ours, baselines, speed)), default=math.nan),
                1,
            )
            for speed, how in SPEEDS.items()
        ]
        ratio = math.inf
        if own := curves.fastest_at(ours, 85, "single"):
            alike = "Faiss IVF,PQ8", f"{self.cells} cells", own.nprobe
            ratio = own.single / next(
                p.single for p in points if (p.family, p.setting, p.nprobe) == alike
            )
        what = "our time for a recall@10 of 85 over IVF,PQ8's for as many cells"
        return [*targets, Target(what, ratio, 3, at_least=False)]

    def local_axes(self) -> list[Target]:
        """Both methods learn from the same rows, and try a third of the usual cells too."""
        network, local = [], []
        for cells in (self.cells // 3, self.cells):
            index = self.fitted(cells=cells)
            for shortlist in (SHORT, None):
                setting = f"{cells} cells, shortlist={shortlist}"
                network += curves.our_points(WITH_DECODER, setting, index, True, shortlist)
            index = self.shelf.ours(bits=64, method=LOCAL, cells=cells, max_rows=MAX_ROWS)
            local += curves.our_points(LOCAL, f"{cells} cells", index, False)
        points = network + local
        curves.measure(points, self.task.queries, lambda ids: recall_at(ids, self.task.truth, K))
        show("Local axes, 8 bytes", "recall@10", points)
        return [
            Target(
                f"{LOCAL}'s time over the decoder's for a recall@10 of {recall}",
                curves.time_at(local, recall) / curves.time_at(network, recall),
                0.5,
                at_least=False,
            )
            for recall in LOCAL_RECALLS
        ]

    def recall(self) -> list[Target]:
        """Faiss's two get an exact scan of all their decoded rows, scaled to one length if that helps."""
        task, found = self.task, {}
        flat = self.fitted(cells=None)
        for decoder, suffix in ((False, ", no decoder"), (True, "")):
            found[f"flat{suffix}"] = flat.search(task.queries, K, decoder=decoder)[1]
            found[f"residuals{suffix}"] = self.index.search(
                task.queries, K, nprobe=MANY_PROBES, decoder=decoder
            )[1]
        length = np.linalg.norm(as_floats(task.base[:10_000], "base"), axis=1).mean()
        for codec in ("RQ", "LSQ"):
            baseline = self.shelf.baseline(f"IVF{self.cells},{codec}8x8")
            rows = baseline.reconstruct_n(0, baseline.ntotal)
            found[f"Faiss IVF,{codec}"] = max(
                (faiss.knn(task.queries, each, K)[1] for each in (rows, length * unit_rows(rows))),
                key=lambda ids: recall_at(ids, task.truth, 1),
            )
        first = {name: 100 * recall_at(ids, task.truth, 1) for name, ids in found.items()}
        table = [
            [name, f"{first[name]:.1f}", f"{100 * recall_at(ids, task.truth, K):.1f}"]
            for name, ids in found.items()
        ]
        print_table(f"Residuals at nprobe={MANY_PROBES}", ["", "recall@1", "recall@10"], table)
        return [
            Target(f"points of recall@1 above {name}", first["residuals"] - first[name], bound)
            for name, bound in (("flat", 3), ("Faiss IVF,RQ", 0), ("Faiss IVF,LSQ", 0))
        ]

    def updates(self, counts: list[int]) -> list[Target]:
        rows, targets, task = [], [], self.task
        for kind, name in ((int, "integer"), (str, "string")):
            times = changing.update_times(self.index.model, task.base, task.queries, counts, kind)
            for count, (first, later) in zip(counts, times, strict=True):
                rows.append([name, f"{count:,}", f"{later:.0f}", f"{first / 1e3:.0f}"])
            what = f"add, search and remove among {counts[1]:,} over {counts[0]:,}, {name} ids"
            targets.append(Target(what, times[1][1] / times[0][1], 2, at_least=False))
        print_table("One add, search and remove", ["ids", "rows", "mean µs", "the first, ms"], rows)
        refined, plain = changing.add_times(self.index.model, task.base[:20_000])
        print(f"A large add: {refined:.0f} µs a row, or {plain:.0f} without refining")
        return targets

    def filter(self) -> list[Target]:
        times = {
            name: changing.filter_times(self.index, self.task.queries, name == WITH_DECODER)
            for name in (OURS, WITH_DECODER)
        }
        rows = [[name, f"{whole:.1f}", f"{half:.1f}"] for name, (whole, half) in times.items()]
        print_table("A prepared filter, median µs", ["", "all rows", "half of them"], rows)
        return [
            Target(f"time with the filter over time without, {name}", half / whole, 1.5, False)
            for name, (whole, half) in times.items()
        ]

    def threads(self) -> list[Target]:
        baseline = self.shelf.baseline(f"IVF{self.cells},PQ8np")
        baseline.nprobe = self.index.info()["nprobe"]

        def faiss_search(query: np.ndarray) -> None:
            faiss.omp_set_num_threads(1)  # a new thread starts with the default
            baseline.search(query, K)

        searches: dict[str, curves.Search] = {
            OURS: functools.partial(self.index.search, k=K, decoder=False),
            WITH_DECODER: functools.partial(self.index.search, k=K),
            "Faiss IVF,PQ8": faiss_search,
        }
        rates = {name: changing.thread_rates(s, self.task.queries) for name, s in searches.items()}
        rows = [[name, f"{a:,.0f}", f"{b:,.0f}", f"{b / a:.2f}"] for name, (a, b) in rates.items()]
        print_table("Queries a second", ["", "one Python thread", "two", "ratio"], rows)
        return [
            Target(f"two Python threads over one, {name}", rates[name][1] / rates[name][0], 1.8)
            for name in (OURS, WITH_DECODER)
        ]


def text_points(shelf: Shelf, size: int) -> list[Point]:
    splits, cells = shelf.splits, default_cells(len(shelf.splits.base))
    index = shelf.ours(bits=8 * size, metric="cosine", method="pca+trellis", cells=cells)
    points = curves.our_points("pca+trellis", f"{cells} cells", index, False)
    for family, descriptions in text_baselines(splits.dim, size, cells).items():
        for description in descriptions:
            for name, metric in METRICS.items():
                setting = f"{description.split(',')[0]}, {name}"
                index = shelf.baseline(description, metric)
                points += curves.baseline_points(f"Faiss {family}", setting, index)
    queries = as_floats(splits.query, "query")
    truth = nearest_rows(queries, splits.base, K)
    curves.measure(points, queries, lambda ids: (ids[:, :, None] == truth[:, None]).any(1).mean())
    return points


def text_speed(size: int, points: list[Point]) -> list[Target]:
    (ours, *baselines), targets, rows = families(points).values(), [], []
    for own, (speed, how) in itertools.product(baselines, SPEEDS.items()):
        leads = curves.leads(ours, own, speed)
        behind = [f"{accuracy:.1f}" for accuracy, lead in leads if lead < 1]
        last = behind[-1] if behind else "none"
        rows.append([own[0].family, how, last, *(f"{value:.1f}" for value in leads[-1])])
        what = f"text, {size} B: time of {own[0].family} over ours, the least, {how}"
        targets.append(Target(what, min(lead for _, lead in leads), 1))
    header = ["", "", "is faster up to an overlap of", "its best", "its time there over ours"]
    print_table(f"Text, {size} bytes", header, rows)
    return targets


def plot(panels: dict[tuple[str, str], list[Point]], path: Path) -> None:
    figure, all_axes = plots.panels(len(panels), 4.6, 4)
    for axes, ((title, accuracy), points) in zip(all_axes, panels.items(), strict=True):
        best = {name: list(curves.frontier(p, "single")) for name, p in families(points).items()}
        plots.draw_curves(
            axes,
            {name: [(p.single, p.accuracy) for p in own] for name, own in best.items()},
            xlabel="µs for one query: median, shaded to the 99th percentile",
            ylabel=accuracy,
            xscale="log",
            title=title,
        )
        for line, own in zip(axes.get_lines(), best.values(), strict=True):
            bounds = zip(*((p.accuracy, p.single, p.p99) for p in own), strict=True)
            axes.fill_betweenx(*bounds, color=line.get_color(), alpha=0.12, linewidth=0)
        axes.xaxis.set_major_formatter("{x:g}")
    with atomic_write(path) as file:
        file.write(plots.png(figure))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("run", type=Path, metavar="RUN", nargs="?")
    arguments.add_argument("--data", default="data/photos")
    arguments.add_argument("--text", default="data/text")
    arguments.add_argument("--text-bytes", nargs="+", type=int, choices=(32, 56), default=(32, 56))
    arguments.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments.add_argument("--counts", nargs=2, type=int, default=[100_000, 2_000_000])
    arguments.add_argument("--epochs", type=int, help="fewer than `fit` takes, for a trial")
    arguments.add_argument("--keep", type=Path, default=Path("outputs/ivf"))
    arguments.add_argument("--plot", type=Path, default=Path("outputs/ivf.png"))
    args = arguments.parse_args()
    set_threads(1)
    announce()
    targets, panels = [], {}
    if "text" in args.parts:
        text = Shelf(from_folder(args.text, "python scripts/build_text.py"), args.keep)
    if set(args.parts) != {"text"}:
        shelf = Shelf(from_folder(args.data, "python scripts/build_photos.py full"), args.keep)
        photos = Photos(shelf, {"epochs": args.epochs} if args.epochs else {})
    if "speed" in args.parts:
        panels[name := ("Photos, 8 bytes", "recall@10")] = points = photos.points(args.run)
        show(*name, points)
        targets += photos.speed(points)
    targets += photos.local_axes() if "local" in args.parts else []
    targets += photos.recall() if "recall" in args.parts else []
    for size in args.text_bytes if "text" in args.parts else ():
        panels[name := (f"Text, {size} bytes", "top-10 overlap")] = points = text_points(text, size)
        show(*name, points)
        targets += text_speed(size, points)
    targets += photos.updates(args.counts) if "updates" in args.parts else []
    targets += photos.filter() if "filter" in args.parts else []
    targets += photos.threads() if "threads" in args.parts else []
    print_table("Targets", ["", "measured", "target", ""], [target.row() for target in targets])
    if panels:
        plot(panels, args.plot)


if __name__ == "__main__":
    main()
