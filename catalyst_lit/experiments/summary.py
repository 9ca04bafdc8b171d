"""What a run says about its main model, and the keys under which a dashboard finds its results."""

from __future__ import annotations

from typing import Any

from catalyst_lit.evaluation.labels import NDCG
from catalyst_lit.evaluation.methods import score_model
from catalyst_lit.evaluation.recall import RECALL
from catalyst_lit.evaluation.tables import over_seeds, statistics_of
from catalyst_lit.experiments.experiment import Experiment
from catalyst_lit.training.run import TrainedModel

BEST_RECALL, BEST_NDCG = "best_val_recall", "best_val_ndcg"


def _validated(experiment: Experiment, built: TrainedModel) -> dict[str, float]:
    task, model = experiment.data.validation, built.model
    found = {name.removeprefix("val/"): x for name, x in built.trained.best_metrics.items()}
    if built.trained.records:
        found[RECALL] = built.trained.best_recall
    else:  # no training has validated it
        base, nprobe = model.space.original(task.base), experiment.plan.nprobe
        found = score_model("the model", model, base, task, nprobe=nprobe)
    return {BEST_RECALL: found[RECALL]} | ({BEST_NDCG: found[NDCG]} if task.labels else {})


def summary_of(experiment: Experiment) -> dict[str, Any]:
    """Return the main model's settings, and its validation scores as means over the seeds."""
    if not (kept := experiment.kept()):
        return {}
    quantizer, report = kept.model.quantizer, kept.model.report
    return {
        "dout": quantizer.dim,
        **quantizer.facts(),
        **({"lambda_koleo": report["lambda_koleo"]} if "lambda_koleo" in report else {}),
        "method": kept.model.method,
        "quantizer": quantizer.kind,
        f"{quantizer.kind}_bits": quantizer.bits,
        "bits": quantizer.bits,
        **statistics_of([_validated(experiment, each) for each in experiment.kept_over_seeds()]),
        "best_epoch": kept.trained.best_epoch,
    }


def best_epoch_figures(experiment: Experiment) -> dict[str, float]:
    """Return all that was validated in the main model's best epoch, as means over the seeds."""
    return statistics_of([each.trained.best_metrics for each in experiment.kept_over_seeds()])


def dashboard_summary(metrics: dict[str, Any]) -> dict[str, Any]:
    """Return the numbers that a dashboard compares runs by, out of a run's metrics.json.

    Each result is under SPLIT/METHOD/64bits/NAME and, for a method's first length, SPLIT/METHOD/NAME.
    The method that a sweep ranks is also under the name "main".
    """
    best = metrics.get("best_epoch_figures", {})
    flat = metrics["summary"] | {f"best/{name}": value for name, value in best.items()}
    for row in reversed(over_seeds(metrics["results"])):
        method, bits = row.pop("method"), row.pop("bits")
        main = ["main"] if method == metrics.get("main_method") else []
        for prefix in (method, f"{method}/{bits}bits", *main):
            flat |= {f"{metrics['split']}/{prefix}/{name}": value for name, value in row.items()}
    return flat
