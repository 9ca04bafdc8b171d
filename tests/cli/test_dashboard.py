"""What W&B gets of runs and sweeps, and the workspace that shows it."""

import json
import statistics

import pytest

from catalyst_lit.cli import dashboard, sweep, train
from catalyst_lit.cli.invocation import Invocation
from tests.helpers import SIZES, TINY, metrics, refused, wandb_runs

BASELINE = [*TINY, "logger=wandb", "methods=[lsh]"]


def history(run):
    return {key: value for row in run["history"] for key, value in row.items()}


def table(run, name):
    stored = json.loads((run["files"] / history(run)[f"{name}.path"]).read_text())
    return [dict(zip(stored["columns"], row, strict=True)) for row in stored["data"]]


def test_the_summary_and_the_table_hold_means_and_deviations_as_numbers():
    train.main([*BASELINE, "repeat.seeds=3", "repeat.bits=[16,32]", "hydra.run.dir=run"])
    (run,) = wandb_runs("run")
    for bits, row in zip((16, 32), table(run, "results"), strict=True):
        for name in ("recall@10", "mse"):
            values = [r[name] for r in metrics("run")["results"] if r["bits"] == bits]
            expected = {name: statistics.mean(values), f"{name}_std": statistics.stdev(values)}
            for key, value in expected.items():
                assert run["summary"][f"test/lsh/{bits}bits/{key}"] == row[key] == value > 0
        assert (row["method"], row["bits"], row["seeds"]) == ("lsh", bits, 3)
    assert run["summary"]["test/lsh/recall@10"] == run["summary"]["test/lsh/16bits/recall@10"]


def test_the_main_models_validation_is_a_mean_too():
    train.main([*TINY, "trainer.max_epochs=1", "logger=wandb", "repeat.seeds=2"])
    (run,) = wandb_runs("outputs")
    each = [value for key, value in history(run).items() if key.endswith("val/recall@10")]
    assert len(each) == 2 and run["config"]["loss"]["lambda_koleo"] == 0.02
    for key in ("best_val_recall", "best/val/lattice/recall@10"):
        assert run["summary"][key] == pytest.approx(statistics.mean(each))
        assert run["summary"][f"{key}_std"] == pytest.approx(statistics.stdev(each))


def test_a_multiruns_runs_are_named_and_grouped_by_their_overrides():
    train.main(["-m", *BASELINE, "quantizer.bits=16", "seed=0,1", "hydra.sweep.dir=many"])
    first, second = wandb_runs("many")
    assert (first["name"], second["name"]) == ("seed=0", "seed=1")
    assert first["group"] == second["group"] and first["group"].startswith("seed=* dataset.")
    train.main(["resume=many/1"])
    assert [run["name"] for run in wandb_runs("many/1")] == ["seed=1", "seed=1"]


def test_names():
    overrides = ["dataset=deep1m", "model.dout=32", "seed=1", "logger.project=mine"]
    assert Invocation(overrides, []).wandb_names() == {
        "name": "dataset=deep1m model.dout=32 seed=1",
        "group": "dataset=deep1m model.dout=32",
    }
    assert Invocation(overrides, ["model.dout", "seed"]).wandb_names() == {
        "name": "model.dout=32 seed=1",
        "group": "model.dout=* seed=* dataset=deep1m",
        "job_type": "model.dout=32",
    }
    long = {Invocation([f"a={'x' * 200}{n}"], []).wandb_names()["name"] for n in (1, 2)}
    assert [len(name) for name in long] == [128, 128]


def keys_of(panel):
    """The keys that a panel reads from the runs' history, and those from their summaries."""
    kind = type(panel).__name__
    if kind == "LinePlot":
        return [panel.x, *panel.y], []
    if kind in ("MediaBrowser", "WeavePanelSummaryTable"):
        return [f"{key}.path" for key in getattr(panel, "media_keys", 0) or [panel.table_name]], []
    if kind == "BarPlot":
        return [], panel.metrics
    axes = [panel.x, panel.y] if kind == "ScatterPlot" else [own.metric for own in panel.columns]
    return [], [axis.name for axis in axes]


@pytest.mark.slow
def test_a_real_sweep_logs_every_panels_keys():
    from catalyst_lit.experiments.dashboard import workspace

    brief = "trainer.max_epochs=1", "model.hidden=16", "quantizer.codecs.opq.rounds=1"
    varied = "loss.lambda_koleo=0.02", "loss/regularizer=koleo,uniformity", "model.dout=24"
    sweep.main([*SIZES, *brief, *varied, "evaluation.quantizers=[lattice,trellis,opq,sign]"])
    runs, own = wandb_runs("outputs"), workspace("someone", "project")
    assert [run["name"] for run in runs[:2]] == [
        f"loss/regularizer={n}" for n in ("koleo", "uniformity")
    ]
    panels = [panel for section in own.sections for panel in section.panels]
    assert len(panels) > 20
    for in_history, in_summary in map(keys_of, panels):
        assert in_history or in_summary
        for key in in_history:
            assert any(key in history(run) for run in runs), key
        # A point or a line needs all its numbers from one run.
        numbers = [{k for k, v in r["summary"].items() if isinstance(v, int | float)} for r in runs]
        assert any(set(in_summary) <= each for each in numbers), in_summary
    assert table(runs[-1], "trials")[0]["val_recall@10"] == max(
        run["summary"]["validation/main/recall@10"] for run in runs[:2]
    )
    assert "validation/main/recall@10" in own._to_model().model_dump_json()  # what a server gets


def test_the_command_needs_a_key_before_it_contacts_a_server(capsys):
    assert "Run `wandb login`" in refused(dashboard.main, ["--project", "mine"], capsys)
