"""A sweep measures what it says."""

import csv
import importlib
import json
import shlex
import statistics
import sys
from pathlib import Path

import pytest
import yaml

from catalyst_lit import Index
from catalyst_lit.cli import sweep, train
from catalyst_lit.cli.own_code import code_digest
from catalyst_lit.evaluation.trials import Trial, within_noise
from tests.helpers import TINY, metrics, refused, write_module

ONE_LAMBDA = "loss.lambda_koleo=0.02"
QUICK = [*TINY, "trainer.max_epochs=1", "model.dout=24", "hydra.sweep.dir=sweep"]
OWN_LOSS = """
from catalyst_lit import TripletLoss
from edited_helper import VERSION
class Mine(TripletLoss):
    def forward(self, batch, queries, keys):
        loss, figures = super().forward(batch, queries, keys)
        return loss, figures | {"version": loss * 0 + VERSION}
"""


def run_sweep(*overrides, flags=()):
    sweep.main([*flags, *QUICK, *overrides])
    return list(csv.DictReader(Path("sweep/trials.csv").read_text().splitlines()))


def validated(trial):
    return json.loads(Path("sweep", str(trial), "validation.json").read_text())


def test_a_sweep_of_the_sign_ranks_the_sign():
    trials = run_sweep("methods=[catalyst+sign]", ONE_LAMBDA, "sign.lambda_koleo=0.001,1.0")
    assert [result["method"] for result in validated(0)["results"]] == ["catalyst+sign"]
    assert {trial["lambda_koleo"] for trial in trials} == {"0.001", "1.0"}
    assert len(list(Path("sweep/networks").glob("*/last.ckpt"))) == 2
    assert Index.from_run("sweep").model.method == "catalyst+sign"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "ranked"),
    [
        (["methods=[pq,catalyst+lattice+rerank]", "decoder.depth=1,2"], "catalyst+lattice+rerank"),
        (["methods=[catalyst+trellis,catalyst+trellis+rerank]"], "catalyst+trellis"),
        (["methods=[catalyst+opq,pca+trellis]"], "catalyst+opq"),
        (["methods=[pca+trellis]", "cells=8", "nprobe=1,8"], "pca+trellis"),
        (["methods=[pq]", "quantizer.bits=32,64"], "pq"),
        (["methods=[catalyst+lattice,pca+trellis]", "cells=8", "nprobe=2"], "catalyst+lattice"),
    ],
)
def test_a_trial_scores_the_model_that_the_winner_is_tested_with(overrides, ranked):
    trials = run_sweep(ONE_LAMBDA, *overrides)
    assert {trial["status"] for trial in trials} == {"ok"}
    assert len({validated(t["trial"])["results"][0]["overlap@10"] for t in trials}) == len(trials)
    own = validated(trials[0]["trial"])["results"][0]
    (tested,) = (r for r in metrics("sweep/winner")["results"] if r["method"] == ranked)
    assert own["method"] == ranked and own.get("model_bytes") == tested.get("model_bytes")
    networks = {path.parent.name for path in Path("sweep/networks").glob("*/last.ckpt")}
    assert len(networks) == (3 if "rerank" in overrides[0] else ranked.startswith("catalyst"))


def test_an_experiments_methods_reach_the_sweep(capsys):
    sweep.main(["experiment=table2", "--cfg", "job"])
    assert "methods:\n- catalyst+sign\n" in capsys.readouterr().out


@pytest.mark.parametrize(("seeds", "own"), [("repeat.seeds=2", [0, 1]), ("seed=3,7", [3, 7])])
def test_trials_are_ranked_by_their_mean_over_seeds(seeds, own, capsys):
    trials = run_sweep("loss.lambda_koleo=0.02,3", "methods=[catalyst+lattice,pq]", seeds)
    assert len(trials) == 2 and "as means of 2 seeds" in capsys.readouterr().out
    for trial in trials:
        results = validated(trial["trial"])["results"]
        recalls = [result["recall@10"] for result in results]
        assert [result["seed"] for result in results] == own
        assert float(trial["val_recall@10"]) == pytest.approx(statistics.mean(recalls))
        assert float(trial["val_recall@10_std"]) == pytest.approx(statistics.stdev(recalls))
    assert float(trials[0]["val_recall@10"]) >= float(trials[1]["val_recall@10"])
    assert [r["seed"] for r in metrics("sweep/winner")["results"] if r["method"] == "pq"] == own


def test_a_lead_within_the_seeds_noise_is_told():
    def trials(deviation):
        means = {"seeds": 3, "recall@10_std": deviation}
        return [Trial("0", "ok", {}, [], recalls=(0, r, 1), means=means) for r in (0.72, 0.7)]

    assert not within_noise(trials(0.001), 100_000)
    assert "queries and 3 seeds" in within_noise(trials(0.02), 100_000)


def test_a_trial_on_other_validation_rows_cannot_win():
    trials = run_sweep(ONE_LAMBDA, "methods=[pca+lattice]", "dataset.n_val_base=200,12")
    assert [trial["status"] for trial in trials] == ["ok", "validated on other rows than trial 0"]
    assert float(trials[1]["val_recall@10"]) >= float(trials[0]["val_recall@10"])


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("methods=[pq]", "loss.lambda_koleo reaches no network of pq"),
        ("methods=[catalyst+sign] sign.lambda_koleo=1", "sign.lambda_koleo takes its place"),
        ("methods=[catalyst+sign] model.dout=24,32", "model.dout reaches no network"),
        ("methods=[catalyst+lattice,catalyst+sign] sign.epochs_ratio=1,2", "no method is"),
        ("methods=[catalyst+lattice,catalyst+lattice+rerank] decoder.depth=1,2", "has a decoder"),
        ("quantizer.codecs.opq.rounds=1,2", "no method has the code opq"),
        ("loss=triplet loss.temperature=0.1,0.2", "triplet loss does not read it"),
        ("mining.exact=true mining.negative_probes=1,2", "probes no cells"),
        ("optim=sgd optim.warmup=0,0.1", "optim.steps takes its place"),
        ("methods=[catalyst+lattice,pca+trellis] cells=4,8", "only a trellis has cells"),
        ("dataset.n_base=100,200", "does not change a trial's score"),
        ("seed=0,1 repeat.seeds=2", "Give only repeat.seeds"),
        ("+hydra.sweeper.params.seed='0,1'", "Give only repeat.seeds"),
        ("repeat.bits=[32,48]", "ranked at quantizer.bits=64"),
    ],
)
def test_a_sweep_that_would_compare_a_model_with_itself_is_refused(overrides, message, capsys):
    arguments = [*QUICK, "loss.lambda_koleo=0,1", *overrides.split()]
    assert message in refused(sweep.main, arguments, capsys)
    assert not list(Path().rglob("*.ckpt"))


@pytest.mark.parametrize(
    "overrides",
    ["sign.lambda_koleo=0", "loss=triplet loss.negatives=8", "-m methods=[pq] optim.lr=0.1,0.2"],
)
def test_so_is_such_a_run(overrides, capsys):
    assert "reaches no network" in refused(train.main, [*overrides.split(), *TINY[:7]], capsys)


def test_a_trial_runs_again_when_my_code_has_changed(capsys):
    write_module("edited_loss", OWN_LOSS)
    for text, version, skipped in (("1", 1, 0), ("1  # a comment", 1, 2), ("22", 22, 0)):
        write_module("edited_helper", f"VERSION = {text}")
        sys.modules.pop("edited_loss", None)
        run_sweep(ONE_LAMBDA, "+loss._target_=edited_loss.Mine")
        assert validated(0)["logged_figures"]["train/version"]["1"] == version
        assert metrics("sweep/winner")["logged_figures"]["train/version"]["1"] == version
        assert capsys.readouterr().err.count("it is finished") == skipped


def test_the_hash_follows_a_packages_imports_and_runs_none_of_them():
    Path("own_package").mkdir()
    Path("own_package/__init__.py").touch()
    Path("own_package/part.py").write_text("import numpy\ndef make():\n    from .later import x\n")
    importlib.invalidate_caches()
    config, hashes = {"a": [{"_target_": "own_package.part.make"}]}, set()
    for value in (1, 2):
        Path("own_package/later.py").write_text(f"x = {value}\nraise SystemExit")
        hashes.add(code_digest(config))
    assert len(hashes) == 2 and code_digest({"_target_": "catalyst_lit.Uniformity"}) == ""


def test_the_winners_command_gives_the_winner():
    Path("mine/optim").mkdir(parents=True)
    Path("mine/sweep").mkdir()
    Path("mine/optim/fast.yaml").write_text("defaults: [adamw, _self_]\nlr: 0.01\n")
    Path("mine/sweep/own.yaml").write_text(
        "# @package _global_\nsize: 1\nmodel: {depth: '${size}'}\ncache: it's, here\n"
        "hydra: {sweeper: {params: {size: '3', loss: 'triplet', loss.temperature: '0.1'}}}"
    )
    own = "sweep=own", "optim=fast", "loss=triplet,listwise", "seed=4,2"
    run_sweep(*own, flags=["--config-dir", "mine"])
    for trial in (0, 1):  # the triplet loss would refuse the temperature
        again = json.loads(Path(f"sweep/{trial}/trial.json").read_text())["train_overrides"]
        assert ("loss.temperature=0.1" in again) == ("loss=listwise" in again)
    train.main([*shlex.split(Path("sweep/winner.sh").read_text())[2:], "hydra.run.dir=again"])
    for name in ("model.safetensors", "models/catalyst+lattice-64-seed2.safetensors"):
        assert Path("again", name).read_bytes() == Path("sweep/winner", name).read_bytes()
    again, winner = (
        yaml.safe_load(Path(f, "config.yaml").read_text()) for f in ("again", "sweep/winner")
    )
    del again["loss"]["temperature"], winner["loss"]["temperature"]
    assert again == winner
