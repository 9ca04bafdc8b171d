"""The frontier as a table, a picture, and a verdict on each target."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.frontier.indexes import OURS, SYMPHONY
from benchmarks.frontier.measuring import Point
from catalyst_lit.files import atomic_write

OVERLAPS = 90, 95, 99
SMALL_BASELINE = 1000  # bytes for a row

Measured = dict[str, Any]  # what `built` gives, with its `sweeps`


def time_at(index: Measured, overlap: float) -> float:
    """The least µs of any sweep. Between two settings, the time's logarithm follows the overlap."""
    times = [p["us"] for sweep in index["sweeps"] for p in sweep if p["overlap"] >= overlap]
    for sweep in index["sweeps"]:
        for low, high in itertools.pairwise(sweep):
            if low["overlap"] < overlap <= high["overlap"]:
                between = (overlap - low["overlap"]) / (high["overlap"] - low["overlap"])
                times.append(low["us"] * (high["us"] / low["us"]) ** between)
    return min(times, default=math.inf)


def _least(indexes: Iterable[Measured], overlap: float) -> float:
    return min((time_at(index, overlap) for index in indexes), default=math.inf)


def table(indexes: list[Measured]) -> Iterator[str]:
    yield f"| index | | bytes a row | build, s | µs at {' | '.join(map(str, OVERLAPS))} |"
    yield "| --- " * (4 + len(OVERLAPS)) + "|"
    for index in indexes:
        times = (time_at(index, overlap) for overlap in OVERLAPS)
        cells = [
            index["family"],
            index["name"],
            f"{index['bytes']:,.0f}",
            "kept" if index["build_s"] is None else f"{index['build_s']:.0f}",
            *("no" if time == math.inf else f"{time:.0f}" for time in times),
        ]
        yield f"| {' | '.join(cells)} |"


def _verdict(what: str, value: float, most: float) -> str:
    return f"{what}: {value:.3g}, at most {most:g}: {'holds' if value <= most else 'MISSED'}"


def verdicts(indexes: list[Measured]) -> Iterator[str]:
    """A ratio is left out where no baseline gives it."""
    ours = {index["name"]: index for index in indexes if index["family"] == OURS}
    baselines = [index for index in indexes if index["family"] != OURS]
    graph = [index for index in baselines if index["family"] == SYMPHONY]
    small = [index for index in baselines if index["bytes"] < SMALL_BASELINE]
    for overlap, most_bytes, limits in (
        (95, 240, (("the fastest small baseline's", small, 0.6), (f"{SYMPHONY}'s", graph, 1.25))),
        (99, 350, ((f"{SYMPHONY}'s", graph, 1.5),)),
    ):
        if own := ours.get(f"fit(recall={overlap / 100})"):
            yield _verdict(f"bytes a row at {overlap}", own["bytes"], most_bytes)
            for name, others, most in limits:
                if (theirs := _least(others, overlap)) < math.inf:
                    yield _verdict(
                        f"time at {overlap} over {name}", time_at(own, overlap) / theirs, most
                    )
    for name, own in ours.items():
        yield f"{name} serves {own['sweeps'][0][0]['overlap']:.1f} by default"
    builds = [
        min(times)
        for family in (SYMPHONY, "RaBitQ HNSW")
        if (times := [p["build_s"] for p in baselines if p["family"] == family and p["build_s"]])
    ]
    if ours and builds:
        slowest = max(own["build_s"] for own in ours.values())
        yield _verdict("our slowest build over the slower graph's", slowest / max(builds), 1)


def _frontier(points: Iterable[Point]) -> Iterator[Point]:
    best = -math.inf
    for point in sorted(points, key=lambda point: point["us"]):
        if point["overlap"] > best:
            best = point["overlap"]
            yield point


def draw(sets: dict[str, list[Measured]], path: Path) -> None:
    """Above, each family at its best. Below, what each index costs at an overlap of 95."""
    from matplotlib.figure import Figure

    figure = Figure((4.4 * len(sets), 7.4), layout="constrained")
    columns = figure.subplots(2, len(sets), squeeze=False).T
    for (name, indexes), (curves, costs) in zip(sets.items(), columns, strict=True):
        for family in dict.fromkeys(index["family"] for index in indexes):
            own = [index for index in indexes if index["family"] == family]
            best = list(_frontier(p for index in own for sweep in index["sweeps"] for p in sweep))
            misses, times = [max(100 - p["overlap"], 0.1) for p in best], [p["us"] for p in best]
            (line,) = curves.plot(
                misses, times, label=family, linewidth=1.3 + 1.5 * (family == OURS)
            )
            costs.scatter(
                [i["bytes"] for i in own], [time_at(i, 95) for i in own], color=line.get_color()
            )
        curves.set(
            title=name, xscale="log", yscale="log", xlim=(15, 0.6), xlabel="top-10 overlap, %"
        )
        costs.set(xscale="log", yscale="log", xlabel="bytes a row, all counted")
        curves.set_xticks([10, 5, 2, 1], ["90", "95", "98", "99"])
        for axis in (curves.yaxis, costs.yaxis, costs.xaxis):
            low, high = axis.get_view_interval()
            ticks = [t for t in (20, 50, 100, 200, 500, 1000, 2000, 5000) if low <= t <= high]
            axis.set_ticks(ticks, [str(tick) for tick in ticks])
        for axes in (curves, costs):
            axes.minorticks_off()
            axes.grid(alpha=0.3)
    columns[0][0].set_ylabel("µs for one query")
    columns[0][1].set_ylabel("µs for one query, at an overlap of 95")
    figure.legend(*columns[0][0].get_legend_handles_labels(), loc="outside upper center", ncols=6)
    with atomic_write(path) as file:
        figure.savefig(file, format="png", dpi=100)
