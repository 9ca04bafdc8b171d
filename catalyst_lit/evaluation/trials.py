"""A sweep's trials, ranked by validation recall."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from catalyst_lit.evaluation.tables import Table

NOISE_ERRORS = 2  # standard errors of a difference in recall
COLUMNS = [
    "rank",
    "trial",
    "lambda_koleo",
    "dout",
    "r2",
    "bits",
    "val_recall@1",
    "val_recall@10",
    "val_recall@100",
    "status",
    "overrides",
]


class Trial(NamedTuple):
    name: str
    status: str
    config: dict[str, Any]
    overrides: list[str]
    dout: int | None = None
    r2: int | None = None
    bits: int = 0
    recalls: tuple[float, ...] = ()
    figures: Mapping[str, float] = {}  # each quantizer's recall@10, and the overlap


def _trial(name: str, record: Mapping[str, Any]) -> Trial:
    config = record["config"]
    if "error" in record:
        return Trial(
            name,
            f"failed: {record['error']}",
            config,
            record["overrides"],
            config["model"].get("dout"),
            config["quantizer"]["r2"],
        )
    summary, (result,) = record["metrics"]["summary"], record["metrics"]["results"]
    kind = summary.get("quantizer", "lattice")  # the only kind of trials that do not name theirs
    bits, budget = summary[f"{kind}_bits"], config["quantizer"]["bits"]
    status = "ok" if bits <= budget else f"over quantizer.bits={budget}"
    recalls = tuple(result[f"recall@{k}"] for k in (1, 10, 100))
    validated = record["metrics"].get("best_epoch_figures", {})
    figures = {f"{kind}, recall@10": result["recall@10"]}
    for key, value in validated.items():
        if found := re.fullmatch("val/(.+)/recall@10", key):
            figures.setdefault(f"{found[1]}, recall@10", value)
    if "val/overlap" in validated:
        figures["overlap"] = validated["val/overlap"]
    dout, r2 = summary["dout"], summary.get("r2")
    return Trial(name, status, config, record["overrides"], dout, r2, bits, recalls, figures)


def ranked(records: Mapping[str, Mapping[str, Any]]) -> list[Trial]:
    """Best first. A longer code always recalls more, so those beyond the budget come after."""
    trials = [_trial(name, record) for name, record in sorted(records.items())]
    return sorted(trials, key=lambda t: (t.status == "ok", t.recalls[1::-1]), reverse=True)


def within_noise(trials: Sequence[Trial], queries: int) -> str | None:
    """Return a sentence, if the first of the ranked trials leads the next by less than chance might give."""
    if len(trials) < 2 or trials[1].status != "ok":
        return None
    first, second = (trial.recalls[1] for trial in trials[:2])
    noise = NOISE_ERRORS * math.sqrt((first * (1 - first) + second * (1 - second)) / queries)
    if first - second > noise:
        return None
    return (
        f"Trial {trials[0].name} leads trial {trials[1].name} by {100 * (first - second):.1f} points, "
        f"which is within the noise of {queries:,} validation queries ({100 * noise:.1f} points). "
        "Raise dataset.n_val_query, or compare the two over several seeds with repeat.seeds."
    )


def trial_rows(trials: Sequence[Trial]) -> list[list[Any]]:
    """Return a header and a row for each trial, with recalls as fractions."""
    rows: list[list[Any]] = [COLUMNS]
    for rank, t in enumerate(trials, 1):
        settings = [t.config["loss"].get("lambda_koleo"), t.dout, t.r2, t.bits or None]
        rows.append(
            [rank, t.name, *settings, *(t.recalls or [None] * 3), t.status, " ".join(t.overrides)]
        )
    return rows


def trials_table(trials: Sequence[Trial]) -> Table:
    """Make the trials' table. Failures are cut short here, and the CSV has them whole."""
    header, *rows = trial_rows(trials)
    shared = set.intersection(*(set(t.overrides) for t in trials)) if trials else set()

    def text(name: str, value: Any) -> str:
        return (
            "" if value is None else f"{100 * value:.1f}" if "recall" in name else str(value)[:60]
        )

    cells = [
        [*map(text, header, row[:-1]), " ".join(o for o in t.overrides if o not in shared)]
        for row, t in zip(rows, trials, strict=True)
    ]
    return Table("Trials by validation recall@10, in %", header, cells)


def recall_curves(trials: Sequence[Trial]) -> dict[str, Sequence[tuple[float, float]]]:
    """Return each dout's best recall@10 at each code length."""
    best: dict[int, dict[int, float]] = {}
    for t in trials:
        if t.recalls and t.dout:
            curve = best.setdefault(t.dout, {})
            curve[t.bits] = max(curve.get(t.bits, 0), t.recalls[1])
    return {f"dout {dout}": sorted(curve.items()) for dout, curve in sorted(best.items())}
