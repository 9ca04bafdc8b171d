"""What a sweep shows about each setting that it varied."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from catalyst_lit.evaluation.plots import png
from catalyst_lit.evaluation.tables import PAPER_TABLE_3, Table
from catalyst_lit.evaluation.trials import Trial

LAMBDA, DOUT = "loss.lambda_koleo", "model.dout"
MAX_GRID = 10  # more values or lines than this come from a random search, and are drawn as dots

Value = float | str


def _settings(trial: Trial) -> dict[str, Value]:
    settings: dict[str, Value] = {}
    for override in trial.overrides:
        key, _, text = override.lstrip("+").partition("=")
        try:
            settings[key] = float(text) if math.isfinite(float(text)) else text
        except ValueError:
            settings[key] = text
    return settings


def _text(value: Value) -> str:
    return f"{value:g}" if isinstance(value, float) else value.replace("$", r"\$")[-40:]


def swept_values(trials: Sequence[Trial]) -> dict[str, list[Value]]:
    """Return the sorted values of each setting that differs among the finished trials."""
    values: dict[str, set[Value]] = {}
    for trial in filter(lambda trial: trial.recalls, trials):
        for key, value in _settings(trial).items():
            values.setdefault(key, set()).add(value)
    return {
        key: sorted(found, key=lambda value: (isinstance(value, str), value))
        for key, found in values.items()
        if len(found) > 1
    }


def lines_against(trials: Sequence[Trial], key: str, figure: str) -> dict[str, dict[Value, float]]:
    """Plot `figure` at each value of `key`, with one line for each choice of the other swept settings."""
    others = [other for other in swept_values(trials) if other != key]
    lines: dict[tuple[tuple[bool, Value], ...], dict[Value, float]] = {}
    for trial in trials:
        if figure in trial.figures and key in (settings := _settings(trial)):
            choice = (settings.get(other, "") for other in others)
            line = lines.setdefault(tuple((isinstance(v, str), v) for v in choice), {})
            line[settings[key]] = trial.figures[figure]
    return {
        ", ".join(
            f"{other.rpartition('.')[2]} {_text(value)}"
            for other, (_, value) in zip(others, choice, strict=True)
        ): line
        for choice, line in sorted(lines.items())
    }


def _draw(axes: Any, lines: dict[str, dict[Value, float]], values: list[Value]) -> None:
    numbers = [value for value in values if isinstance(value, float)]
    # A grid's values are spaced evenly, which suits 0 beside values that grow by factors.
    as_grid = len(values) <= MAX_GRID or len(numbers) < len(values)
    for label, line in lines.items():
        points = sorted((values.index(x) if as_grid else x, 100 * y) for x, y in line.items())
        style = {"label": label} if len(lines) <= MAX_GRID else {"color": "C0", "linestyle": ""}
        axes.plot(*zip(*points, strict=True), marker="o", markersize=3, **style)
    if as_grid:
        axes.set_xticks(range(len(values)), [_text(value) for value in values])
    elif numbers[0] > 0 and numbers[-1] > 10 * numbers[0]:
        axes.set_xscale("log")
    axes.grid(alpha=0.3)


def sweep_figures(trials: Sequence[Trial]) -> dict[str, bytes]:
    """Draw each quantizer's recall@10, and the overlap, against each swept setting, as PNGs."""
    names = list(dict.fromkeys(name for trial in trials for name in trial.figures))
    images = {}
    for key, values in swept_values(trials).items():
        rows = math.ceil(len(names) / 2)
        figure = Figure(figsize=(8.4, 2.7 * rows), layout="constrained")
        for number, name in enumerate(names, 1):
            axes, lines = figure.add_subplot(rows, 2, number), lines_against(trials, key, name)
            _draw(axes, lines, values)
            axes.set(xlabel=key, ylabel="%", title=name)
            if number == 1 and 1 < len(lines) <= MAX_GRID:
                axes.legend(fontsize=7)
        images[f"by_{re.sub(r'[^A-Za-z0-9_.]', '_', key)}"] = png(figure)
    return images


def best_lambda_table(trials: Sequence[Trial]) -> Table | None:
    """Return the paper's Table 3, if the sweep has a grid of λ and dout. Of equal trials the best counts."""
    swept = swept_values(trials)
    if DOUT not in swept or not 0 < len(swept.get(LAMBDA, ())) <= MAX_GRID:
        return None
    rows = []
    for dout in swept[DOUT]:
        here = [t for t in trials if t.recalls and _settings(t).get(DOUT) == dout]
        here.sort(key=lambda trial: trial.recalls[1])
        recalls = {_settings(trial)[LAMBDA]: trial.recalls[1] for trial in here}
        cells = [f"{100 * recalls[v]:.1f}" if v in recalls else "" for v in swept[LAMBDA]]
        best, paper = here[-1], PAPER_TABLE_3.get(here[-1].dout or 0, "none")
        rows.append(
            [_text(dout), str(best.bits), *cells, _text(_settings(best)[LAMBDA]), str(paper)]
        )
    weights = [f"λ = {_text(value)}" for value in swept[LAMBDA]]
    header = ["dout", "bits", *weights, "best λ", "the paper's, on Deep1M at r² = 100"]
    return Table("Validation recall@10 in %, by dout and λ", header, rows)
