"""The benchmark's rows as tables, plots and verdicts."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from benchmarks.fair.rows import Row
from benchmarks.fair.sets import (
    AUTO,
    BOTH,
    FROM,
    HEADWORD_BYTES,
    LINEAR,
    LOCAL,
    NETWORK,
    OUTLINES,
    WITH_QUERIES,
)
from catalyst_lit.evaluation import plots
from catalyst_lit.evaluation.recall import OVERLAP
from catalyst_lit.files import atomic_write

NAMES = {
    "pq": "PQ",
    "opq": "OPQ",
    "rq": "RQ",
    "prq": "PRQ",
    "lsq": "LSQ",
    "lsq_full": "LSQ, fully trained",
    "plsq": "PLSQ",
    "rabitq": "RaBitQ",
    "eden": "EDEN",
    "turboquant": "TurboQuant",
    "rabitq1": "RaBitQ, one bit",
    "eden1": "EDEN, one bit",
}
LINES = {  # of a plot: the methods that each joins, and its style
    AUTO: ((AUTO,), "C3o-"),
    LINEAR: ((LINEAR,), "C1o-"),
    LOCAL: ((LOCAL,), "ko-"),
    "Faiss LSQ, PLSQ": (("lsq", "lsq_full", "plsq"), "C0s--"),
    "Faiss RQ, PRQ": (("rq", "prq"), "C9D--"),
    "Faiss OPQ": (("opq",), "C2^--"),
    "Faiss PQ": (("pq",), "C7v--"),
    "Faiss TurboQuant": (("turboquant",), "C5P:"),
    "Faiss EDEN": (("eden",), "C6x:"),
    "Faiss RaBitQ": (("rabitq",), "C4+:"),
}
NOISE = 2  # standard errors


def _name(method: str) -> str:
    if method.endswith(WITH_QUERIES):
        return _name(method.removesuffix(WITH_QUERIES)) + WITH_QUERIES
    return NAMES.get(method, f"`{method}`")


def _markdown(header: Sequence[str], lines: Sequence[Sequence[str]]) -> str:
    every = header, ["---"] * len(header), *lines
    return "".join(f"| {' | '.join(cells)} |\n".replace("|  ", "| ") for cells in every)


def _cell(row: Row | None) -> str:
    if row is None:
        return ""
    fewer = f" at {row['bytes']}" if row["bytes"] != row["size"] else ""
    return f"{100 * row[OVERLAP]:.1f} / {100 * row['recall@1']:.1f}{fewer}"


def tables(rows: Sequence[Row]) -> str:
    """Markdown: the overlap and recall@1 of all methods, then the times of some."""
    by_case, sizes = {(r["method"], r["size"]): r for r in rows}, sorted({r["size"] for r in rows})
    methods = dict.fromkeys(r["method"] for r in rows if not r["method"].endswith(WITH_QUERIES))
    found = [[_name(m), *(_cell(by_case.get((m, size))) for size in sizes)] for m in methods]
    text = _markdown(["overlap / recall@1 at bytes:", *map(str, sizes)], found)
    costs = [
        [
            str(auto["size"]),
            f"`{auto['chosen']}`",
            *(
                f"{auto[key] * unit:.{digits}f} ({linear[key] * unit:.{digits}f})"
                for key, unit, digits in (
                    ("fit_s", 1, 0),
                    ("encode_s", 1e6 / auto["base"], 0),
                    ("query_s", 1e3, 2),
                )
            ),
        ]
        for size in sizes
        if (auto := by_case.get((AUTO, size))) and (linear := by_case.get((LINEAR, size)))
    ]
    header = ["bytes", "`auto` chose", "fit s (`pca+trellis`)", "µs to add a row", "ms a query"]
    text += f"\n{_markdown(header, costs)}" if costs else ""
    fits = [
        [
            _name(r["method"]),
            str(r["size"]),
            f"{r['fit_s']:.0f}",
            f"{r['model_bytes'] / 1e6:.1f}",
            f"{1e3 * r['query_s']:.2f}",
        ]
        for r in rows
        if r["method"].partition(FROM)[0] in (LOCAL, NETWORK, BOTH)
    ]
    text += f"\n{_markdown(['', 'bytes', 'fit s', 'model MB', 'ms a query'], fits)}" if fits else ""
    words = [[_name(r["method"]), f"{100 * r['headwords']:.1f}"] for r in rows if "headwords" in r]
    header = [f"headwords as queries, {HEADWORD_BYTES} bytes", "overlap"]
    return text + (f"\n{_markdown(header, words)}" if words else "")


def draw(rows: Sequence[Row], title: str, path: Path) -> None:
    figure, (axes,) = plots.panels(1, 7.5, 4.4)
    for label, (methods, style) in LINES.items():
        points = sorted((r["bytes"], 100 * r[OVERLAP]) for r in rows if r["method"] in methods)
        if points:
            width = 2.2 if label in (AUTO, LINEAR, LOCAL) else 1
            axes.plot(
                *zip(*points, strict=True), style, label=label, lw=width, ms=5, zorder=width + 2
            )
    sizes = sorted({r["size"] for r in rows if r["method"] != LINEAR})
    axes.set(xscale="log", xlabel="bytes a vector", ylabel="top-10 overlap, %", title=title)
    axes.set_xticks(sizes, map(str, sizes))
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8, loc="lower right")
    with atomic_write(path) as file:
        file.write(plots.png(figure))


def leads(name: str, rows: Sequence[Row]) -> Iterator[tuple[str, float, float]]:
    """Each target that these rows can judge: its words, our lead in points, and the lead that it asks."""
    by_case = {(row["method"], row["size"]): row for row in rows}

    def lead(
        ours: str, size: int, baselines: Sequence[str], theirs: int = 0, key: str = OVERLAP
    ) -> float:
        cases = [(ours, size), *((baseline, theirs or size) for baseline in baselines)]
        own, *others = (by_case[case][key] if case in by_case else math.nan for case in cases)
        return 100 * (own - max(others)) if all(map(math.isfinite, others)) else math.nan

    if name == "clusters":
        yield "auto over PQ and OPQ, in recall@10", lead(AUTO, 8, ("pq", "opq"), key="recall@10"), 0
    if name.startswith("dictionary"):
        one_bit, asked = (104, 7) if name.endswith("768") else (56, 9)
        fewer, rotated = 2 * one_bit // 3, ("rabitq1", "eden1")
        yield (
            f"{LINEAR} over one-bit RaBitQ and EDEN at {one_bit}",
            lead(LINEAR, one_bit, rotated),
            asked,
        )
        yield f"the same with {fewer} bytes", lead(LINEAR, fewer, rotated, one_bit), 0
        for size in (32, 56):
            yield f"{LINEAR} over OPQ at {size}", lead(LINEAR, size, ["opq"]), 2
        for size in (16, 32, 56):
            baselines = [
                baseline
                for baseline in ("opq", "prq", "plsq")
                if size in OUTLINES[name].sizes[baseline]
            ]
            yield (
                f"auto over {', '.join(map(_name, baselines))} at {size}",
                lead(AUTO, size, baselines),
                3,
            )
        yield "auto over LSQ at 8", lead(AUTO, 8, ["lsq"]), 0
        gain = lead(LINEAR + WITH_QUERIES, HEADWORD_BYTES, [LINEAR], key="headwords")
        yield "sample queries, on headwords", gain, 2
    for row in rows:
        if row["method"] == AUTO:
            noise = 100 * NOISE * row["overlap_error"]
            yield f"auto over {LINEAR} at {row['size']}", lead(AUTO, row["size"], [LINEAR]), -noise
            ours = [m for m, size in by_case if size == row["size"] and "+" in m and "@" not in m]
            if len(ours := [m for m in ours if not m.endswith(WITH_QUERIES)]) > 1:
                yield f"auto over our others at {row['size']}", lead(AUTO, row["size"], ours), -0.5


def ratios(rows: Sequence[Row]) -> Iterator[tuple[str, float, float, bool]]:
    """The targets of local axes: their words, the ratio, its bound, and whether it holds."""
    by_case = {(row["method"], row["size"]): row for row in rows}
    for (method, size), row in by_case.items():
        network, lsq = by_case.get((NETWORK, size)), by_case.get(("lsq_full", size))
        baselines = [r["recall@1"] for (m, s), r in by_case.items() if s == size and m in NAMES]
        if method == LOCAL and network:
            ratio = row["recall@1"] / network["recall@1"]
            yield f"{LOCAL} over {NETWORK} at {size}, in recall@1", ratio, 0.97, ratio >= 0.97
            ratio = row["fit_s"] / network["fit_s"]
            yield "the same in the time of the fit", ratio, 0.2, ratio <= 0.2
        if method == LOCAL and baselines:
            ratio = row["recall@1"] / max(baselines)
            yield (
                f"{LOCAL} over the best of {len(baselines)} Faiss codecs at {size}",
                ratio,
                1,
                ratio > 1,
            )
        if FROM in method and lsq:
            ratio = row["recall@1"] / lsq["recall@1"]
            yield f"{method} over LSQ, in recall@1", ratio, 1.3, ratio >= 1.3


def verdicts(name: str, rows: Sequence[Row]) -> str:
    return "".join(
        f"{words}: {ratio:.2f} times, of {bound:g} asked: {'holds' if holds else 'MISSED'}\n"
        for words, ratio, bound, holds in ratios(rows)
    ) + "".join(
        f"{words}: {lead:+.1f} points, of {asked:.1f} asked: {'holds' if lead >= asked else 'MISSED'}\n"
        for words, lead, asked in leads(name, rows)
        if not math.isnan(lead)
    )
