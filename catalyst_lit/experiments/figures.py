"""The paper's six figures for a run. All are drawn from the validation split."""

from __future__ import annotations

import contextlib
import statistics
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from catalyst_lit.console import progress
from catalyst_lit.errors import CatalystError, one_of
from catalyst_lit.evaluation import plots, uniformity
from catalyst_lit.evaluation.methods import identity, score
from catalyst_lit.evaluation.recall import RetrievalSet
from catalyst_lit.experiments.experiment import Experiment
from catalyst_lit.model.catalyzer import Perceptron
from catalyst_lit.model.losses import koleo_loss, rank_loss
from catalyst_lit.neighbours.knn import other_rows
from catalyst_lit.quantizers.base import FixedQuantizer, is_learned
from catalyst_lit.quantizers.faiss_codecs import CENTROIDS
from catalyst_lit.quantizers.lattice import SphereLattice
from catalyst_lit.training.fit import CatalyzerSetup, train_catalyzer
from catalyst_lit.training.settings import limits_of
from catalyst_lit.vectors.arrays import map_blocks, unit_rows

FIGURES = ("curves", "moons", "distances", "angles", "angles_by_lambda", "bits", "lattice", "range")


def check_figures(names: Any) -> None:
    if not isinstance(names, list):
        raise CatalystError(
            "figures must be a list, such as 'figures=[curves,range]' or 'figures=[]'."
        )
    for name in names:
        one_of("figures", name, FIGURES)


def spread_moons(
    points: np.ndarray, rank_weight: float, koleo_weight: float, steps: int = 500
) -> np.ndarray:
    """Return 2-d points after a small network has mapped them into the unit disk."""
    rows, positives = torch.tensor(points), torch.tensor(other_rows(points, 10)).long()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        network = Perceptron(2, 2, hidden=64)
        network.start_linear(torch.eye(2))
        optimizer = torch.optim.Adam(network.parameters())

        def into_disk() -> torch.Tensor:
            y = network(rows)
            return y / (1 + y.square().sum(dim=1, keepdim=True)).sqrt()

        for step in range(steps):
            y = into_disk()
            if step % 20 == 0:
                negatives = torch.tensor(other_rows(y.detach().numpy(), 50)[:, -1]).long()
            chosen = positives[torch.arange(len(y)), torch.randint(10, (len(y),))]
            loss = rank_weight * rank_loss(y, y[chosen], y[negatives]) + koleo_weight * koleo_loss(
                y[torch.randperm(len(y))[:256]]
            )
            optimizer.zero_grad()
            loss.backward()
            optimizer.param_groups[0]["lr"] = 5e-3 * (1 - step / steps)
            optimizer.step()
        return into_disk().detach().numpy()


def two_moons(count: int = 1000) -> bytes:
    random, moon = np.random.default_rng(0), np.arange(count) % 2 == 1
    arcs = (np.exp(1j * random.uniform(0, np.pi, count)) - 0.5 - 0.25j) * np.where(moon, -0.6, 0.6)
    points = (np.c_[arcs.real, arcs.imag] + random.normal(0, 0.04, (count, 2))).astype(np.float32)
    weights = {"λ = 0": (1, 0), "λ = 0.01": (1, 0.01), "λ = 0.1": (1, 0.1), "KoLeo alone": (0, 1)}
    return plots.two_moons(
        {"input": points} | {name: spread_moons(points, *w) for name, w in weights.items()}, moon
    )


def angles_by_lambda(experiment: Experiment) -> bytes:
    """Measure the angles at each λ as in the paper, with the triplet loss at dout 8, here for two epochs."""
    data, sets = experiment.data, {}
    recipe = experiment.plan.recipe.for_rows(*data.rows.shape)
    lattice, epochs = SphereLattice(8, 10), min(2, limits_of(recipe.trainer)["max_epochs"] or 2)
    for weight in (0.0, 0.02, 1.0):
        brief = replace(
            recipe,
            loss=replace(recipe.loss, rank="triplet", lambda_koleo=weight, end_to_end=False),
            rank_loss=None,
            seed=experiment.plan.seed,
            evaluation=replace(recipe.evaluation, quantizers=[], every_n_epochs=2, bits=None),
            trainer=recipe.trainer | {"max_epochs": epochs},
        )
        setup = CatalyzerSetup(f"angles-{weight:g}", brief, lattice)
        network = train_catalyzer(setup, data, experiment.run).network
        sets[f"λ = {weight:g}"] = unit_rows(network(data.rows[:50_000]))
    return plots.angle_histograms(sets)


def baseline_curves(experiment: Experiment, lengths: Sequence[int]) -> dict[str, plots.Curve]:
    """Return the mean validation recall@10 of PQ and OPQ over the seeds, at the whole bytes nearest to `lengths`."""
    rows, task = experiment.data.rows, experiment.data.validation
    sizes = sorted({8 * max(1, round(bits / 8)) for bits in lengths})

    def recall(codec: str, bits: int) -> float:
        made = (experiment.quantizer(codec, rows.shape[1], bits, s) for s in experiment.plan.seeds)
        return statistics.mean(score(codec, identity, own, rows, task)["recall@10"] for own in made)

    return {
        codec: [(bits, recall(codec, bits)) for bits in sizes]
        for codec in ("pq", "opq")
        if len(rows) >= CENTROIDS
    }


def _length_curve(
    outputs: RetrievalSet, like: FixedQuantizer, lengths: Sequence[int]
) -> plots.Curve:
    """Measure recall@10 of quantizers of one kind and dimension, at those of `lengths` that it has."""
    curve, learned = [], is_learned(like)  # a learned one has only the length that was trained
    for bits in [like.bits] if learned else lengths:
        with contextlib.suppress(CatalystError):
            quantizer = like if learned else like.for_bits(like.dim, bits)
            curve.append(
                (bits, score(like.kind, identity, quantizer, outputs.queries, outputs)["recall@10"])
            )
    return curve


def draw(experiment: Experiment, names: Sequence[str]) -> tuple[dict[str, bytes], dict[str, float]]:
    """Draw the figures that apply to this run, and return them with the measurements behind them."""
    images, kept = {}, experiment.kept()
    measured: dict[str, float] = {}
    if not names:
        return {}, {}
    with progress("Drawing the figures"):
        if "moons" in names:
            images["moons"] = two_moons()
        if "lattice" in names and (not kept or isinstance(kept.model.quantizer, SphereLattice)):
            images["lattice"] = plots.lattice_size(kept.model.quantizer.dim if kept else 24)
        if kept is None or not kept.trained.records:  # the rest show a catalyzer
            return images, {}
        model, task = kept.model, experiment.data.validation
        kind = model.quantizer.kind
        inputs = RetrievalSet(map_blocks(identity, task.base), task.queries, task.truth)
        outputs = RetrievalSet(
            map_blocks(model.embed, task.base), model.embed(task.queries), task.truth
        )
        spaces = {"input": inputs, "output": outputs}
        if "curves" in names:
            images["curves"] = plots.training_curves(kept.trained.records)
        if "distances" in names:
            distances = {
                name: uniformity.neighbour_distances(t.queries, t.base)
                for name, t in spaces.items()
            }
            images["distances"] = plots.distance_histograms(distances)
            measured |= {
                f"overlap_{name}": uniformity.overlap(*pair) for name, pair in distances.items()
            }
        if "angles" in names:
            images["angles"] = plots.angle_histograms(
                {name: t.base[:100_000] for name, t in spaces.items()}
            )
        if "angles_by_lambda" in names:
            images["angles_by_lambda"] = angles_by_lambda(experiment)
        if "bits" in names:
            lengths = [
                max(1, model.quantizer.code_size * 2 * quarters) for quarters in (2, 3, 4, 5, 6)
            ]
            curves = {
                f"catalyst+{kind}, dout {model.quantizer.dim}": _length_curve(
                    outputs, model.quantizer, lengths
                )
            }
            images["bits"] = plots.recall_against_bits(
                {k: v for k, v in curves.items() if v} | baseline_curves(experiment, lengths[::2])
            )
        if "range" in names:
            counts = {name: uniformity.range_curve(t) for name, t in spaces.items()}
            counts[kind] = uniformity.quantized_range_curve(outputs, model.quantizer)
            images["range"] = plots.range_search(counts)
            at_80 = list(uniformity.RECALL_LEVELS).index(0.8)
            measured |= {
                f"range_results_at_80_{name}": float(curve[at_80]) for name, curve in counts.items()
            }
    return {name: images[name] for name in FIGURES if name in images}, measured
