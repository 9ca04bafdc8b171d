"""Whether added rows suit the model: their coding error, beside that of the fit's held-out rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from catalyst_lit.errors import real_number
from catalyst_lit.search.model import Model
from catalyst_lit.vectors.arrays import as_floats

BASELINE = "coding_error"  # its key in a model's report
BASELINE_ROWS = 2000
RECENT = 256  # measured rows
LEAST_SHARE, FEW_ROWS = 1 / 32, 8  # of an add's rows are measured; one in so many, if they are few
GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples pick rows evenly, and follow no period of the data
# Rows fit badly if their error is so many times the fit's, and above that of this share of its rows.
# Sorted rows come in runs that are harder than the mean.
TOO_LARGE, HARD_ROWS = 1.3, 0.8
# Rows that crowd into this share of the fit's variance have near neighbours, so less error harms them.
CROWDED, TOO_LARGE_IF_CROWDED = 0.4, 1.1
SURE, LEAST_MEASURED = 3.0, 16  # standard errors, from at least so many rows
MOST_COUNTED = 10.0  # times the median error; so a single row cannot decide
# They also fit badly if this share, and so many, have WILD times the fit's largest error.
WILD, WILD_SHARE, LEAST_WILD = 4.0, 0.005, 3
FIT_AGAIN = (
    "Searches will miss more of their neighbours. Check that they come from the same model as the "
    "fit's rows, and are scaled alike. If so, fit again on rows that include such ones, and add all "
    "rows to the new index."
)


def coding_errors(model: Model, rows: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return (n, 2) for mapped rows: the squared error, and its share of the squared distance from the mean.

    The second also rises if rows shrink. Rows of zeros are left out.
    """
    there = rows[:, : model.dim].any(axis=1)
    standard, points = model.standardized(rows[there]), model.quantizer.reconstruct(codes[there])
    decoded = model.decoded(points) if model.decoder else model.front.inverse(points)
    squares = np.einsum("ij,ij->i", *[standard[:, : model.dim]] * 2, dtype=float)
    if decoded is not None:
        errors = np.einsum("ij,ij->i", *[(standard - decoded)[:, : model.dim]] * 2, dtype=float)
    else:  # a code of directions: what the linear path drops, and what the code misses of the rest
        kept = np.square(standard @ model.front.linear_axes, dtype=float).sum(axis=1)
        missed = np.square(model.embed(rows[there]) - points).sum(axis=1)
        errors = (squares - kept).clip(0) + kept * missed
    return np.transpose([errors, errors / squares.clip(1e-30)])


def variance_of(model: Model, rows: np.ndarray) -> float:
    return float(model.standardized(rows)[:, : model.dim].var(axis=0, dtype=float).sum())


def with_baseline(model: Model, rows: np.ndarray, growth: float = 1.0) -> Model:
    """Record in the model's report the coding error of new rows: `growth` times that of these mapped ones."""
    if not len(rows := as_floats(rows[:: 1 + len(rows) // BASELINE_ROWS], "validation rows")):
        return model
    if not len(errors := growth * coding_errors(model, rows, model.encode(rows)).clip(1e-30)):
        return model
    counted = np.minimum(errors, cap := MOST_COUNTED * np.median(errors, axis=0))
    mean = counted.mean(axis=0)
    figures = {
        "mean": mean,
        "cap": cap,
        "deviation": counted.std(axis=0) / mean,
        "hard": np.quantile(counted, HARD_ROWS, axis=0) / mean,
        "largest": errors.max(axis=0),
    }
    rounded = {name: [float(f"{value:.3g}") for value in pair] for name, pair in figures.items()}
    baseline = {
        "rows": len(errors),
        **({"decoded": True} if model.decoder else {}),
        "variance": float(f"{variance_of(model, rows):.3g}"),
        **rounded,
    }
    return replace(model, report=model.report | {BASELINE: baseline})


def _problem(fit: dict[str, Any], recent: np.ndarray, rows: int, crowded: bool) -> str | None:
    """Say what is wrong with so many measured rows, beyond chance."""
    chance = SURE * np.multiply(fit["deviation"], math.sqrt(1 / rows + 1 / fit["rows"]))
    limits = np.maximum(TOO_LARGE + chance, fit["hard"])
    if crowded:
        limits[0] = TOO_LARGE_IF_CROWDED + chance[0]
    if rows >= LEAST_MEASURED and (recent[:2] > limits).any():
        return f"their coding error is at least {recent[:2].max():.1f} times that of the fit's rows"
    if recent[2] > WILD_SHARE + 2 / fit["rows"] and round(recent[2] * rows) >= LEAST_WILD:
        return (
            f"{recent[2]:.1%} of them have a coding error far above that of any of the fit's rows"
        )
    return None


@dataclass(frozen=True)
class Drift:
    """The coding errors of an index's added rows. Errors are multiples of the fit's, of both kinds."""

    added: int = 0
    measured: int = 0
    overall: tuple[float, ...] = (0.0, 0.0)
    recent: tuple[float, ...] = (0.0, 0.0, 0.0)  # and then the share of wild ones
    found: bool = False
    misses: tuple[float, ...] = ()  # of the last probes of fallback.py. A file does not hold them

    def to_array(self) -> np.ndarray:
        """Return the values as a file has them."""
        return np.array([self.added, self.measured, self.found, *self.overall, *self.recent], "<f8")

    @classmethod
    def from_array(cls, stored: np.ndarray) -> Drift:
        added, measured, found, *errors = (
            real_number("drift", n) for n in stored.reshape(8).tolist()
        )
        return cls(int(added), int(measured), tuple(errors[:2]), tuple(errors[2:]), bool(found))

    @classmethod
    def joined(cls, parts: Sequence[Drift]) -> Drift:
        """Join the drifts of several indexes' rows, in this order."""
        if not (measured := [part for part in parts if part.measured]):
            return cls(sum(part.added for part in parts), found=any(part.found for part in parts))
        overall = np.average([p.overall for p in measured], 0, [p.added for p in measured])
        return cls(
            sum(part.added for part in parts),
            sum(part.measured for part in parts),
            tuple(overall.tolist()),
            measured[-1].recent,
            any(part.found for part in parts),
        )

    def chosen(self, model: Model, count: int) -> np.ndarray:
        """Choose which of so many new rows to measure. A model that has lost its decoder has other errors."""
        if not (fit := model.report.get(BASELINE)) or (fit.get("decoded") and not model.decoder):
            return np.zeros(count, bool)
        share = 1 / FEW_ROWS if count < FEW_ROWS else max(LEAST_SHARE, RECENT / count)
        return np.arange(self.added, self.added + count) * GOLDEN % 1 < share

    def after(
        self, model: Model, count: int, errors: np.ndarray, variance: float
    ) -> tuple[Drift, str | None]:
        """Return the drift with `count` more rows, and a sentence if they fit badly.

        Some have those `errors` and that `variance`.
        """
        if not (fit := model.report.get(BASELINE)):
            return self, None
        added = self.added + count
        if not len(errors):
            return Drift(added, self.measured, self.overall, self.recent, self.found), None
        distinct = np.unique(errors[:, 0].astype(np.float32), return_index=True)[1]
        errors = errors[distinct]  # many copies of one hard row are no drift
        new, wild = len(errors), (errors[:, 0] > WILD * fit["largest"][0]).sum()
        sums = np.minimum(errors, fit["cap"]).sum(axis=0) / fit["mean"]
        old = min(self.measured, max(0, RECENT - new))
        recent = (np.multiply(self.recent, old) + np.append(sums, wild)) / (old + new)
        overall = (np.multiply(self.overall, self.added) + sums / new * count) / added
        crowded = new >= LEAST_MEASURED and variance < CROWDED * fit["variance"]
        problem = _problem(fit, recent, old + new, crowded)
        found = self.found or bool(problem)
        drift = Drift(
            added, self.measured + new, tuple(overall.tolist()), tuple(recent.tolist()), found
        )
        drifted = "The added rows have drifted from those that the model was fitted to"
        return drift, problem and f"{drifted}: {problem}."

    def facts(self) -> dict[str, Any]:
        """Return the entries of `Index.info` that describe the drift."""
        errors = {"coding_error": self.overall, "recent_coding_error": self.recent[:2]}
        shown = {
            name: round(max(pair), 2) if self.measured else None for name, pair in errors.items()
        }
        return shown | {"drifted": self.found}
