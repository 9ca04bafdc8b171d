"""Results as tables of text, with the paper's metrics beside them where it has some."""

from __future__ import annotations

import csv
import io
import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from catalyst_lit.evaluation.labels import MRR, NDCG
from catalyst_lit.evaluation.methods import Result, undertrained
from catalyst_lit.evaluation.recall import OVERLAP, RANKS, RECALL

# Sablayrolles et al., ICLR 2019. Table 1: recall@1 / 10 / 100 in % at 64 bits.
PAPER_TABLE_1 = {
    "opq": {"deep1m": "15.6 / 50.3 / 88.1", "bigann1m": "20.8 / 63.6 / 95.3"},
    "catalyst+opq": {"deep1m": "21.2 / 62.8 / 93.4", "bigann1m": "24.9 / 71.1 / 97.0"},
    "lsq": {"deep1m": "20.3 / 61.4 / 94.3", "bigann1m": "28.4 / 76.2 / 98.7"},
    "pca+lattice": {"deep1m": "12.2 / 42.5 / 81.6", "bigann1m": "19.0 / 60.6 / 93.5"},
    "catalyst+lattice": {"deep1m": "22.6 / 66.9 / 95.2", "bigann1m": "28.4 / 75.8 / 98.3"},
    "catalyst+lattice+e2e": {"deep1m": "22.8 / 67.5 / 95.5", "bigann1m": "28.7 / 76.2 / 98.2"},
}
# Its last experiment: the same at a billion rows, of which it gives only the recall@10.
PAPER_BILLION = {
    "opq": {"deep1b": "recall@10 26.1", "bigann1b": "recall@10 21.3"},
    "catalyst+lattice": {"deep1b": "recall@10 37.8", "bigann1b": "recall@10 36.5"},
}
# Table 2: recall@10 in % at 16, 32, 64 and 128 bits.
PAPER_TABLE_2: dict[str, dict[str, tuple[float | None, ...]]] = {
    "lsh": {"deep1m": (0.8, 4.9, 14.6, 32.2), "bigann1m": (0.3, 2.6, 9.5, 24.4)},
    "itq": {"deep1m": (1.0, 7.3, 21.0, None), "bigann1m": (1.5, 8.5, 22.8, 41.8)},
    "catalyst+sign": {"deep1m": (2.7, 11.4, 25.5, 46.8), "bigann1m": (2.6, 11.1, 28.3, 52.2)},
}
# Table 3: the best λ for each dout, on Deep1M at r² = 100.
PAPER_TABLE_3 = {16: 0.05, 24: 0.02, 32: 0.01, 40: 0.005}
MEASURES = {f"recall@{k}": f"recall@{k}" for k in RANKS} | {OVERLAP: "top-10 overlap"}
BY_LABELS = {NDCG: "nDCG@10", MRR: "MRR@10"}
TIMES = {"train_s": "train s", "encode_s": "encode s", "search_s": "search s"}
# A result's other keys, which are not averaged over seeds.
FACTS = "method bits seed model model_bytes index cells nprobe recall train_rows rows_wanted"


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def statistics_of(each_seed: Sequence[Mapping[str, Any]]) -> dict[str, float]:
    """Return each number's mean over the seeds and, if there are several, its standard deviation as NAME_std."""
    found = {}
    for name in dict.fromkeys(name for own in each_seed for name in own):
        values = [own[name] for own in each_seed if own.get(name) is not None]
        if values and name not in FACTS.split():
            found[name] = statistics.mean(values)
            found |= {f"{name}_std": statistics.stdev(values)} if len(values) > 1 else {}
    return found


def over_seeds(results: Sequence[Result]) -> list[dict[str, Any]]:
    """Return a row of `statistics_of` for each method and code length."""
    return [
        {"method": method, "bits": bits, "seeds": len(group), **statistics_of(group)}
        for (method, bits), group in _grouped(results).items()
    ]


def _cell(results: Sequence[Result], key: str, scale: float, style: str) -> str:
    """Return the mean over seeds, with the standard deviation if there are several."""
    found = statistics_of([{key: result.get(key)} for result in results])
    return " ± ".join(f"{scale * value:{style}}" for value in found.values()) or "none"


def _percent(results: Sequence[Result], key: str) -> str:
    return _cell(results, key, 100, ".1f")


def _grouped(results: Sequence[Result]) -> dict[tuple[str, int], list[Result]]:
    groups: dict[tuple[str, int], list[Result]] = {}
    for result in results:
        groups.setdefault((result["method"], result["bits"]), []).append(result)
    return groups


def results_table(
    results: Sequence[Result], title: str, dataset: str = "", metrics: Sequence[str] = ()
) -> Table:
    """Make the results' table, with one row for each method and code length. `metrics` are further columns."""
    shares = MEASURES | (BY_LABELS if any(NDCG in result for result in results) else {})
    header = ["method", "bits", *shares.values(), *metrics, *TIMES.values()]
    rows, papers = [], []
    for (method, bits), group in _grouped(results).items():
        times = [
            f"{statistics.mean(r[key] for r in group):.2f}" if key in group[0] else ""
            for key in TIMES
        ]
        further = (_cell(group, key, 1, ".5g") for key in metrics)
        rows.append(
            [method, str(bits), *(_percent(group, key) for key in shares), *further, *times]
        )
        paper = PAPER_TABLE_1.get(method, {}) | PAPER_BILLION.get(method, {})
        papers.append(paper.get(dataset, "") if bits == 64 else "")
    if any("cells" in result for result in results):
        header.append("cells probed")
        for row, (first, *_) in zip(rows, _grouped(results).values(), strict=True):
            row.append(f"{first['nprobe']} of {first['cells']}" if "cells" in first else "no cells")
    if any(papers):
        header.append("the paper's recall, on its full splits")
        rows = [[*row, paper] for row, paper in zip(rows, papers, strict=True)]
    return Table(". ".join(filter(None, [title, undertrained(results)])), header, rows)


def bits_table(
    results: Sequence[Result],
    lengths: Sequence[int],
    title: str,
    dataset: str = "",
    key: str = RECALL,
) -> Table:
    """Make a table of recall@10 or of another share, with a column for each code length."""
    groups, rows = _grouped(results), []
    for method in dict.fromkeys(method for method, bits in groups if bits in lengths):
        rows.append([method, *(_percent(groups.get((method, bits), []), key) for bits in lengths)])
        if paper := dict(
            zip((16, 32, 64, 128), PAPER_TABLE_2.get(method, {}).get(dataset, ()), strict=False)
        ):
            rows.append(
                [f"{method}, the paper's", *(str(paper.get(bits) or "none") for bits in lengths)]
            )
    return Table(title, ["method", *(f"{bits} bits" for bits in lengths)], rows)


def as_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe; numbers stay."""
    risky = isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
    )
    return f"'{value}" if risky else value


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Write rows as CSV. Cells with a semicolon or a tab are quoted too, since some spreadsheets split on those."""
    text = io.StringIO()
    plain = csv.writer(text, lineterminator="\n")
    quoted = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for row in rows:
        splits = any(
            isinstance(cell, str) and any(mark in cell for mark in ";\t\r") for cell in row
        )
        (quoted if splits else plain).writerow(map(as_cell, row))
    return text.getvalue()
