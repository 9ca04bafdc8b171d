import csv
import json
import os
import shlex
from pathlib import Path

import pytest

from catalyst_lit import Index
from catalyst_lit.cli import sweep, train
from catalyst_lit.evaluation.trials import Trial, within_noise
from catalyst_lit.runtime import LOCAL_RAY
from tests.helpers import BRIEF, ROOT, SIZES, TINY, metrics, python, refused, wandb_runs


def outcome():
    (folder,) = Path("outputs").glob("sweep-*")
    return folder, list(csv.DictReader((folder / "trials.csv").read_text().splitlines()))


def test_a_two_trial_sweep(capsys):
    command = [
        "sweep=lambda",
        "loss.lambda_koleo=0.01,3",
        *SIZES,
        *BRIEF,
        "figures=[distances]",
        "cache=cache",
    ]
    sweep.main(command)
    (folder, trials), printed = outcome(), capsys.readouterr().out
    *runs, whole = wandb_runs(folder)
    assert [run["config"]["loss"]["lambda_koleo"] for run in runs] == [0.01, 3]
    assert len({run["id"] for run in runs}) == 2 and runs[0]["group"] == runs[1]["group"] != ""
    shown = {key: value for row in whole["history"] for key, value in row.items()}
    table = json.loads((whole["files"] / shown["trials.path"]).read_text())
    assert whole["group"] == runs[0]["group"] and whole["exit_code"] == 0
    assert [row[1] for row in table["data"]] == [trial["trial"] for trial in trials]
    assert "figures/by_loss.lambda_koleo.path" in shown
    for run in runs:
        logged = {key: value for row in run["history"] for key, value in row.items()}
        assert {
            "train/rank_loss",
            "train/koleo_loss",
            "train/active_triplets",
            "train/lr",
            "val/overlap",
        } <= logged.keys()
        assert run["summary"]["best_val_recall"] == logged["val/lattice/recall@10"]
        assert (run["files"] / logged["figures/distances.path"]).read_bytes().startswith(b"\x89PNG")
        assert "model" in run["artifacts"] and "results.path" in logged and run["exit_code"] == 0
    assert float(trials[0]["val_recall@10"]) >= float(trials[1]["val_recall@10"])
    winner = (folder / "winner/model.safetensors").read_bytes()
    assert Index.from_run(folder).model.to_bytes() == winner
    assert Index.from_run(folder, "catalyst+lattice").bits == 64
    assert "within the noise of 50 validation queries" in printed
    assert "The winner may be chance" in (folder / "report.html").read_text()
    assert [path.parent.name for path in folder.glob("*/metrics.json")] == ["winner"]
    assert sorted(p.name.split("-")[0] for p in Path("cache/neighbours").glob("*.npz")) == [
        "positives",
        "truth11",
        "truth11",
    ]
    assert (folder / "figures/bits.png").exists() and "Trials by" in (
        folder / "report.html"
    ).read_text()

    sweep.main(command)
    assert capsys.readouterr().err.count("it is finished") == 3 and len(wandb_runs(folder)) == 3
    again = printed.split("Reproduce the winner:")[1].splitlines()[1]
    train.main([*shlex.split(again)[2:], "logger=csv", "hydra.run.dir=again"])
    assert (
        Path("again/model.safetensors").read_bytes()
        == (folder / "winner/model.safetensors").read_bytes()
    )


@pytest.mark.slow
@pytest.mark.parametrize(("end_to_end", "networks"), [("false", 1), ("true", 3)])
def test_radii_share_a_network_and_a_failure_loses_nothing(end_to_end, networks):
    sweep.main(["sweep=radius", "quantizer.r2=10,0,79,200", f"loss.end_to_end={end_to_end}", *TINY])
    folder, trials = outcome()
    assert [(t["r2"], t["status"].split()[0]) for t in trials] == [
        ("79", "ok"),
        ("10", "ok"),
        ("200", "over"),
        ("0", "failed:"),
    ]
    assert len(list(folder.glob("networks/*/last.ckpt"))) == networks
    assert metrics(folder / "winner")["summary"]["r2"] == 79


def test_a_sweep_without_a_finished_trial_fails(capsys):
    arguments = ["sweep=full", "dataset=files", "model.dout=24", "quantizer.r2=79"]
    assert "No trial finished" in refused(sweep.main, arguments, capsys)
    assert len(outcome()[1]) == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        "sweep=dout model.dout=24,32 hydra/launcher=joblib hydra.launcher.n_jobs=2",
        "sweep=dout model.dout=24,32 hydra/launcher=submitit_local",
        "sweep=dout model.dout=24,32 hydra/launcher=ray",
        "sweep=optuna hydra.sweeper.n_trials=2",
    ],
)
def test_launchers_and_optuna(overrides):
    done = python(
        ROOT / "sweep.py", *overrides.split(), *TINY, env=os.environ | LOCAL_RAY, timeout=400
    )
    assert done.returncode == 0, done.stderr
    assert [trial["status"] for trial in outcome()[1]] == ["ok", "ok"]


def test_a_lead_within_the_noise_is_told():
    def trial(name, recall, status="ok"):
        return Trial(name, status, {}, [], recalls=(0, recall, 1))

    close = [trial("3", 0.71), trial("0", 0.7)]
    assert "leads trial 0 by 1.0 points, which is within the noise" in within_noise(close, 1000)
    assert not within_noise(close, 100_000)
    assert not within_noise([close[0], trial("1", 0.71, "over quantizer.bits=64")], 1000)
