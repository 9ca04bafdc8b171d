"""A whole run: train, score, and fill the run's folder."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from catalyst_lit.evaluation.report import write_report
from catalyst_lit.evaluation.tables import Table, bits_table, results_table
from catalyst_lit.files import write_json
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.lattice import get_kernel
from catalyst_lit.runtime import describe_machine
from catalyst_lit.search.model import MODEL_FILE
from catalyst_lit.training import figures
from catalyst_lit.training.experiment import Experiment

METRICS_FILE, VALIDATION_FILE, METRICS_VERSION = "metrics.json", "validation.json", 1


def tables_of(metrics: dict[str, Any]) -> list[Table]:
    dataset, results, lengths = metrics["dataset"], metrics["results"], metrics["lengths"]
    where = f"{dataset['name']}, {metrics['split']} split"
    sizes = (
        (dataset["query"], dataset["base"])
        if metrics["split"] == "test"
        else (dataset["val_query"], dataset["val_base"])
    )
    tables = [
        results_table(
            results,
            f"Recall in % on {where}: {sizes[0]:,} queries among {sizes[1]:,} rows",
            dataset["name"],
        )
    ]
    if len(lengths) > 1:
        tables.append(bits_table(results, lengths, f"Recall@10 in % on {where}", dataset["name"]))
    return tables


def run_experiment(
    experiment: Experiment, folder: Path, figure_names: Sequence[str], config: dict[str, Any],
    test: bool = True,
) -> dict[str, Any]:  # fmt: skip
    """Returns what it writes to metrics.json or, without `test`, to validation.json.

    `config` is only shown.
    """
    cases = experiment.cases()
    # The lattice's network comes first, so that its checkpoint is checkpoints/last.ckpt.
    for case in sorted(cases, key=lambda case: "lattice" not in case[0]):
        if case[0].startswith("catalyst"):
            experiment.prepare(*case)
    kept = experiment.kept()
    summary: dict[str, float] = {}
    if kept:
        replace(kept.model, space=Space(experiment.splits.metric)).save(folder / MODEL_FILE)
        lattice = kept.model.lattice
        summary = {"dout": lattice.dim, "r2": lattice.r2, "lattice_bits": lattice.bits}
    if trained := kept.trained if kept else next(iter(experiment.signs.values()), None):
        summary |= {"best_val_recall": trained.best_recall, "best_epoch": trained.best_epoch}

    task = experiment.test if test else experiment.bench.validation
    results = [result for case in cases if (result := experiment.score(*case, task))]
    images, measured = figures.draw(experiment, figure_names)
    sizes = {part: len(rows) for part, rows in experiment.splits.arrays().items()}
    metrics: dict[str, Any] = {
        "format_version": METRICS_VERSION,
        "split": "test" if test else "validation",
        "results": results,
        "lengths": experiment.plan.lengths,
        "summary": summary | measured,
        "dataset": {
            "name": experiment.splits.name,
            **sizes,
            "val_query": len(experiment.bench.validation.queries),
        },
        "machine": describe_machine() | {"kernel": get_kernel()},
    }
    tables = tables_of(metrics)
    facts = {
        "Model": metrics["summary"],
        "Data": metrics["dataset"],
        "Machine": metrics["machine"],
        "Config": config,
    }
    write_report(folder, f"catalyst-lit on {experiment.splits.name}", tables, images, facts)
    write_json(folder / (METRICS_FILE if test else VALIDATION_FILE), metrics)

    flat = {
        f"{metrics['split']}/{r['method']}/{key}": r[key]
        for r in reversed(results)
        for key in r
        if key.startswith("recall")
    }
    paths = {name: folder / "figures" / f"{name}.png" for name in images}
    experiment.tracker.publish(
        metrics["summary"] | flat, tables[0], paths, folder / MODEL_FILE if kept else None
    )
    return metrics
