"""A value from ${oc.env:...} serves a run, and is in nothing that the run stores or logs."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from catalyst_lit.cli import sweep, train
from tests.helpers import BRIEF, clusters, files_holding, metrics, refused, wandb_runs

TOKEN = "t0ken-5ecret"
DATA = ["dataset=files", "dataset.path='${where}/${oc.env:TOKEN}.npy'", "+where='${oc.env:PLACE}'"]


@pytest.fixture(autouse=True)
def hidden_rows(monkeypatch):
    Path("hidden-place").mkdir()
    np.save(f"hidden-place/{TOKEN}.npy", clusters(1500))
    monkeypatch.setenv("TOKEN", TOKEN)
    monkeypatch.setenv("PLACE", "hidden-place")


def leaks(folder):
    return files_holding(folder, TOKEN.encode()) + files_holding(folder, b"hidden-place")


def test_a_run_stores_references_and_resolves_them_again(monkeypatch, capsys):
    train.main([*DATA, *BRIEF, "hydra.run.dir=run"])
    assert wandb_runs("run")[0]["config"]["dataset"]["path"].endswith("/${oc.env:TOKEN}.npy")
    assert not leaks("run") and TOKEN not in "".join(capsys.readouterr())
    shutil.move("hidden-place", "another-place")
    monkeypatch.setenv("PLACE", "another-place")
    train.main(["resume=run", "trainer.max_epochs=3"])
    assert metrics("run")["results"] and not leaks("run")
    monkeypatch.delenv("TOKEN")
    assert "'TOKEN' not found" in refused(train.main, ["resume=run"], capsys)


def test_a_sweep_and_its_failed_trial():
    settings = [*BRIEF, "logger=csv"]
    sweep.main(
        [
            *DATA,
            *settings,
            "dataset.read.format=npy,csv",
            "loss.lambda_koleo=0.1",
            "hydra.sweep.dir=sweep",
        ]
    )
    assert files_holding("sweep", b"it is a .npy file") and metrics("sweep/winner")["results"]
    assert not leaks("sweep")
