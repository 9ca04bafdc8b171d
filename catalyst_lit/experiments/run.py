"""A whole run: train, score, and fill the run's folder."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

from catalyst_lit.console import note
from catalyst_lit.evaluation.labels import NDCG
from catalyst_lit.evaluation.methods import Result
from catalyst_lit.evaluation.report import write_report
from catalyst_lit.evaluation.tables import Table, bits_table, over_seeds, results_table
from catalyst_lit.experiments import figures
from catalyst_lit.experiments.experiment import Experiment
from catalyst_lit.experiments.recipes import describe_recipe
from catalyst_lit.experiments.streaming.scoring import Pass
from catalyst_lit.experiments.summary import best_epoch_figures, dashboard_summary, summary_of
from catalyst_lit.files import write_json
from catalyst_lit.model.freezing import Unfrozen
from catalyst_lit.quantizers.kernels import get_kernel
from catalyst_lit.runtime import describe_machine
from catalyst_lit.search.io.runs import (
    METRICS_FILE,
    METRICS_VERSION,
    MODELS_FOLDER,
    VALIDATION_FILE,
)
from catalyst_lit.search.model import MODEL_FILE
from catalyst_lit.training.loggers import publish

SHOWN_EPOCHS = 8  # the last
OUR_FIGURES = re.compile(
    r"epoch|train/(lr|(rank_|koleo_|regularizer_)?loss|active_triplets)"
    r"|val/(overlap|(.+/)?(recall|overlap|ndcg|mrr)@\d+)"
)


def tables_of(metrics: dict[str, Any]) -> list[Table]:
    dataset, results, lengths = metrics["dataset"], metrics["results"], metrics["lengths"]
    where = f"{dataset['name']}, {metrics['split']} split"
    sizes = (
        (dataset["query"], dataset["base"])
        if metrics["split"] == "test"
        else (dataset["val_query"], dataset["val_base"])
    )
    title = f"Recall in % on {where}: {sizes[0]:,} queries among {sizes[1]:,} rows"
    if recipe := metrics.get("recipe"):
        title += f". {describe_recipe(recipe)}"
    tables = [results_table(results, title, dataset["name"], metrics.get("metrics", ()))]
    if len(lengths) > 1:
        tables.append(bits_table(results, lengths, f"Recall@10 in % on {where}", dataset["name"]))
        if any(NDCG in result for result in results):
            tables.append(bits_table(results, lengths, f"nDCG@10 in % on {where}", key=NDCG))
    if logged := metrics.get("logged_figures"):
        epochs = sorted({int(epoch) for values in logged.values() for epoch in values})
        epochs = epochs[-SHOWN_EPOCHS:]
        rows = [
            [name, *(f"{values[str(e)]:.6g}" if str(e) in values else "" for e in epochs)]
            for name, values in logged.items()
        ]
        tables.append(
            Table("Your own logged figures", ["figure", *(f"epoch {e}" for e in epochs)], rows)
        )
    return tables


def score_and_report(
    experiment: Experiment, folder: Path, config: dict[str, Any], test: bool = True
) -> dict[str, Any] | None:
    """Finish the experiment's models, score its methods, and fill `folder` and the loggers.

    It returns what it writes to metrics.json or, without `test`, to validation.json. A cluster's
    further ranks only take part in the training, and get None.
    """
    if not experiment.run.writes:
        for case in experiment.with_models():
            experiment.built(*case)
        figures.draw(experiment, [name for name in config["figures"] if name == "angles_by_lambda"])
        return None
    files = {}
    for case in experiment.with_models():
        model = experiment.built(*case).model
        if not (experiment.plan.row(*case).baseline or isinstance(model.catalyzer, Unfrozen)):
            name = "{}/{}-{}-seed{}.safetensors".format(MODELS_FOLDER, *case)
            model.save(folder / name)
            files[case] = {"model": name, "model_bytes": (folder / name).stat().st_size}
    model_file = _save_main_model(experiment, folder)
    images, measured = figures.draw(experiment, config["figures"])

    if test and (stream := experiment.splits.stream):
        scored = Pass(experiment, stream, folder).scores()
    else:
        task = experiment.test if test else experiment.data.validation
        scored = {case: experiment.score(*case, task) for case in experiment.cases()}
    results = [result | files.get(case, {}) for case, result in scored.items() if result]
    if test and experiment.splits.qrels:
        results.append(experiment.score_floats())
    metrics = _metrics(experiment, "test" if test else "validation", results, measured)
    if recipe := config.get("recipe"):
        metrics["recipe"] = recipe

    tables = tables_of(metrics)
    facts = {
        **({"Recipe": recipe} if recipe else {}),
        "Model": metrics["summary"],
        "Data": metrics["dataset"],
        "Machine": metrics["machine"],
        "Config": {key: value for key, value in config.items() if key != "recipe"},
    }
    title = f"catalyst-lit on {experiment.splits.name}"
    paths = write_report(folder, title, tables, images, facts)
    write_json(folder / (METRICS_FILE if test else VALIDATION_FILE), metrics)
    rows = {"results": over_seeds(results)}
    publish(experiment.run.loggers, dashboard_summary(metrics), rows, paths, model_file)
    return metrics


def _save_main_model(experiment: Experiment, folder: Path) -> Path | None:
    if (kept := experiment.kept()) is None:
        return None
    if isinstance(kept.model.catalyzer, Unfrozen):
        note(f"This run gives no index, only scores. {kept.model.catalyzer.reason}")
        return None
    kept.model.save(folder / MODEL_FILE)
    return folder / MODEL_FILE


def _metrics(
    experiment: Experiment, split: str, results: list[Result], measured: dict[str, float]
) -> dict[str, Any]:
    kept = experiment.kept()
    return {
        "format_version": METRICS_VERSION,
        "split": split,
        "results": results,
        "lengths": experiment.plan.lengths,
        "main_method": experiment.plan.ranked_method,
        "metrics": list(experiment.plan.metrics),
        "summary": summary_of(experiment) | measured,
        "best_epoch_figures": best_epoch_figures(experiment),
        **(
            {"logged_figures": logged}
            if (logged := _users_figures(kept.trained.records if kept else []))
            else {}
        ),
        "dataset": {
            "name": experiment.splits.name,
            **experiment.splits.sizes(),
            "val_base": len(experiment.data.validation.base),
            "val_query": len(experiment.data.validation.queries),
        },
        "machine": describe_machine() | {"kernel": get_kernel()},
    }


def _users_figures(records: list[dict[str, float]]) -> dict[str, dict[str, float]]:
    """Collect the metrics that a user's parts have logged, by name and by epoch from 1."""
    figures: dict[str, dict[str, float]] = {}
    for record in records:
        for name, value in record.items():
            if not OUR_FIGURES.fullmatch(name) and math.isfinite(value):
                figures.setdefault(name, {})[str(int(record["epoch"]) + 1)] = value
    return figures
