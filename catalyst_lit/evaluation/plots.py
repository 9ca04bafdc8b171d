"""The figures, as PNG bytes. They use no pyplot, so they need no display and keep no state."""

from __future__ import annotations

import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from catalyst_lit.evaluation.uniformity import RECALL_LEVELS, overlap, plane_angles
from catalyst_lit.quantizers.lattice.counting import atom_counts, point_counts

Curve = Sequence[tuple[float, float]]


def panels(count: int, width: float = 4.6, height: float = 3.4, **axes: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width * count, height), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False, subplot_kw=axes)[0]


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()


def draw_curves(axes: Any, curves: Mapping[str, Curve], **labels: str) -> None:
    for name, points in curves.items():
        axes.plot(*zip(*points, strict=True), marker="o", markersize=3, label=name)
    axes.set(**labels)
    axes.grid(alpha=0.3)
    axes.legend(fontsize=8)


def curves_figure(curves: Mapping[str, Curve], **labels: str) -> bytes:
    figure, (axes,) = panels(1, 6, 3.8)
    draw_curves(axes, curves, **labels)
    return png(figure)


def training_curves(records: Sequence[Mapping[str, float]]) -> bytes:
    def series(*endings: str) -> dict[str, Curve]:
        names = dict.fromkeys(
            name for record in records for name in record if name.endswith(endings)
        )
        return {
            n.partition("/")[2]: [(r["epoch"] + 1, r[n]) for r in records if n in r] for n in names
        }

    figure, (losses, recall) = panels(2)
    draw_curves(losses, series("_loss", "active_triplets"), xlabel="epoch", title="Training")
    validated = series("recall@10", "overlap")
    validated.pop("recall@10", None)  # a second name of the main quantizer's
    draw_curves(recall, validated, xlabel="epoch", title="Validation")
    return png(figure)


def distance_histograms(spaces: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> bytes:
    figure, all_axes = panels(len(spaces))
    for axes, (name, (near, far)) in zip(all_axes, spaces.items(), strict=True):
        edges = np.linspace(0, max(float(far.max()), 1e-9), 50)
        axes.hist(near, edges, alpha=0.6, label="1st neighbour")
        axes.hist(far, edges, alpha=0.6, label="100th neighbour")
        axes.set(
            title=f"{name}: overlap {overlap(near, far):.1%}", xlabel="distance", ylabel="queries"
        )
        axes.legend(fontsize=8)
    return png(figure)


def angle_histograms(sets: Mapping[str, np.ndarray]) -> bytes:
    """Draw polar histograms. The radius is the root of the density, so that all outlines have one area."""
    figure, all_axes = panels(len(sets), 3, 3.2, projection="polar")
    for axes, (name, rows) in zip(all_axes, sets.items(), strict=True):
        for seed in (0, 1):
            density, edges = np.histogram(
                plane_angles(rows, seed), 48, (-np.pi, np.pi), density=True
            )
            axes.fill((edges[1:] + edges[:-1]) / 2, np.sqrt(2 * np.pi * density), alpha=0.45)
        axes.plot(np.linspace(0, 2 * np.pi, 100), np.ones(100), "k--", linewidth=0.7)
        axes.set(title=name, xticks=[], yticks=[])
    reach = max(axes.get_ylim()[1] for axes in all_axes)
    for axes in all_axes:
        axes.set_ylim(0, reach)
    return png(figure)


def recall_against_bits(curves: Mapping[str, Curve]) -> bytes:
    return curves_figure(curves, xlabel="bits a vector", ylabel="validation recall@10")


def lattice_size(dim: int = 24, r2: int = 144) -> bytes:
    figure, (atoms, points) = panels(2)
    for axes, counts, label in (
        (atoms, atom_counts(dim, r2), "atoms"),
        (points, point_counts(dim, r2), "points"),
    ):
        curve = [(math.sqrt(n), float(count)) for n, count in enumerate(counts) if n and count]
        draw_curves(axes, {f"d = {dim}": curve}, xlabel="radius r", ylabel=label, yscale="log")
    return png(figure)


def range_search(results: Mapping[str, np.ndarray]) -> bytes:
    curves = {
        name: list(zip(RECALL_LEVELS, np.maximum(counts, 1e-3), strict=True))
        for name, counts in results.items()
    }
    return curves_figure(
        curves,
        xlabel="recall of the nearest neighbour",
        ylabel="mean results a query",
        yscale="log",
    )


def two_moons(sets: Mapping[str, np.ndarray], moon: np.ndarray, spacing: float = 0.22) -> bytes:
    """Draw each set of 2-d points over the hexagonal lattice's cells."""
    steps = np.arange(-10, 11)
    centroids = spacing * (steps[:, None] + steps * np.exp(1j * np.pi / 3)).ravel()
    corners = spacing / math.sqrt(3) * np.exp(1j * np.pi * (np.arange(7) / 3 + 1 / 6))
    outlines = corners[:, None] + centroids[np.abs(centroids) < 1 + spacing / 2]
    figure, all_axes = panels(len(sets), 2.6, 2.9)
    for axes, (name, points) in zip(all_axes, sets.items(), strict=True):
        axes.plot(outlines.real, outlines.imag, color="0.8", linewidth=0.5, zorder=0)
        axes.scatter(*points.T, s=2, c=np.where(moon, "tab:orange", "tab:blue"))
        axes.set(title=name, aspect="equal", xlim=(-1.25, 1.25), ylim=(-1.25, 1.25))
        axes.set_axis_off()
    return png(figure)
