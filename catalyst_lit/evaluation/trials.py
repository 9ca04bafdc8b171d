"""A sweep's trials, ranked by their mean validation score over the seeds."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from catalyst_lit.evaluation.labels import NDCG
from catalyst_lit.evaluation.recall import RANKS, RECALL
from catalyst_lit.evaluation.tables import Table, over_seeds

NOISE_ERRORS = 2  # standard errors of a difference in the score
OK = "ok"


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
    lambda_koleo: float | None = None
    means: Mapping[str, Any] = {}  # its row of `over_seeds`

    @property
    def ranked_by(self) -> str:
        return NDCG if NDCG in self.means else RECALL

    @property
    def score(self) -> float:
        return self.means.get(NDCG, self.recalls[1] if self.recalls else 0.0)


def _trial(name: str, record: Mapping[str, Any]) -> Trial:
    config, overrides = record["config"], record["overrides"]
    weight = config["loss"].get("lambda_koleo")
    weight = weight if isinstance(weight, int | float) else None
    if "error" in record:
        sizes = config["model"].get("dout"), config["quantizer"]["r2"]
        status = f"failed: {record['error']}"
        return Trial(name, status, config, overrides, *sizes, lambda_koleo=weight)
    summary, means = record["metrics"]["summary"], over_seeds(record["metrics"]["results"])[0]
    kind = summary.get("quantizer", "lattice")  # the only kind of trials that do not name theirs
    bits, budget = summary.get(f"{kind}_bits", means["bits"]), config["quantizer"]["bits"]
    status = OK if bits <= budget else f"over quantizer.bits={budget}"
    recalls = tuple(means[f"recall@{k}"] for k in RANKS)
    validated, code = record["metrics"].get("best_epoch_figures", {}), means["method"]
    code = kind if code.endswith(f"+{kind}") else code
    figures = {f"{code}, {key}": means[key] for key in (NDCG, RECALL) if key in means}
    for key, value in validated.items():
        if found := re.fullmatch("val/(.+)/recall@10", key):
            figures.setdefault(f"{found[1]}, recall@10", value)
    if "val/overlap" in validated:
        figures["overlap"] = validated["val/overlap"]
    dout, r2, weight = summary.get("dout"), summary.get("r2"), summary.get("lambda_koleo", weight)
    return Trial(name, status, config, overrides, dout, r2, bits, recalls, figures, weight, means)


def ranked(records: Mapping[str, Mapping[str, Any]]) -> list[Trial]:
    """Return the trials, best first. Those that cannot be compared with the rest come after.

    They are the ones beyond the budget, since a longer code always recalls more, and those that
    were validated on other rows than the first trial.
    """
    trials, first = [], None
    for name, record in sorted(records.items(), key=lambda pair: (len(pair[0]), pair[0])):
        if (trial := _trial(name, record)).status == OK:
            first = first or name
            if record["validation"] != records[first]["validation"]:
                trial = trial._replace(status=f"validated on other rows than trial {first}")
        trials.append(trial)
    return sorted(trials, key=lambda t: (t.status == OK, t.score, t.recalls[:1]), reverse=True)


def within_noise(trials: Sequence[Trial], queries: int) -> str | None:
    """Return a sentence, if the first of the ranked trials leads the next by less than chance might give."""
    if len(trials) < 2 or trials[1].status != OK:
        return None
    variance, seeds = 0.0, trials[0].means.get("seeds", 1)
    for each in trials[:2]:  # a score from 0 to 1 varies at most as a share of hits does
        of_seeds = each.means.get(f"{each.ranked_by}_std", 0) ** 2 / each.means.get("seeds", 1)
        variance += each.score * (1 - each.score) / queries + of_seeds
    lead, noise = trials[0].score - trials[1].score, NOISE_ERRORS * math.sqrt(variance)
    if lead > noise:
        return None
    return (
        f"Trial {trials[0].name} leads trial {trials[1].name} by {100 * lead:.1f} points, which is "
        f"within the noise of {queries:,} validation queries{f' and {seeds} seeds' if seeds > 1 else ''} "
        f"({100 * noise:.1f} points). Raise dataset.n_val_query or repeat.seeds."
    )


def trial_rows(trials: Sequence[Trial]) -> list[dict[str, Any]]:
    """Return a row for each trial, with scores as fractions. Deviations and nDCG are there if any trial has them."""
    further = [
        key
        for key in (f"{RECALL}_std", NDCG, f"{NDCG}_std")
        if any(key in trial.means for trial in trials)
    ]
    return [
        {
            "rank": rank,
            "trial": t.name,
            "lambda_koleo": t.lambda_koleo,
            "dout": t.dout,
            "r2": t.r2,
            "bits": t.bits or None,
            **{
                f"val_{key}": t.means.get(key)
                for key in [*(f"recall@{k}" for k in RANKS), *further]
            },
            "status": t.status,
            "overrides": " ".join(t.overrides),
        }
        for rank, t in enumerate(trials, 1)
    ]


def trials_table(trials: Sequence[Trial]) -> Table:
    """Make the trials' table. Failures are cut short here, and the CSV has them whole."""
    rows = trial_rows(trials)
    shared = set.intersection(*(set(t.overrides) for t in trials))
    for row, trial in zip(rows, trials, strict=True):
        for name, value in row.items():
            is_share = name.startswith("val_") and value is not None
            row[name] = (
                f"{100 * value:.1f}" if is_share else "" if value is None else str(value)[:60]
            )
        row["overrides"] = " ".join(o for o in trial.overrides if o not in shared)
    best = trials[0]
    title = f"Trials by validation {best.ranked_by}, in %"
    if best.means:
        seeds = best.means["seeds"]
        title += f", of {best.means['method']}" + (
            f", as means of {seeds} seeds" if seeds > 1 else ""
        )
    return Table(title, list(rows[0]), [list(row.values()) for row in rows])


def recall_curves(trials: Sequence[Trial]) -> dict[str, Sequence[tuple[float, float]]]:
    """Return each dout's best recall@10 at each code length."""
    best: dict[int, dict[int, float]] = {}
    for t in trials:
        if t.recalls and t.dout:
            curve = best.setdefault(t.dout, {})
            curve[t.bits] = max(curve.get(t.bits, 0), t.recalls[1])
    return {f"dout {dout}": sorted(curve.items()) for dout, curve in sorted(best.items())}
