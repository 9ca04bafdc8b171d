"""A run trains with the settings that it was given, and says which recipe they make."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from hydra import compose, initialize_config_dir

from catalyst_lit import Index, fit
from catalyst_lit.cli import train
from catalyst_lit.cli.assembly import plan_of
from catalyst_lit.cli.hydra_app import CONF, plain
from catalyst_lit.experiments.recipes import nearest_recipe
from catalyst_lit.migrations import run_config
from catalyst_lit.training.callbacks.checkpoint import read_checkpoint
from tests.helpers import TINY, logged, metrics, wandb_runs


def config(*overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return plain(compose("train", list(overrides)))


def run(*overrides):
    train.main([*TINY, "trainer.max_epochs=1", *overrides, "hydra.run.dir=run"])
    return Index.from_run("run")


@pytest.mark.parametrize(
    ("overrides", "weight", "through"),
    [
        ("", 1.0, True),
        ("loss.lambda_koleo=0.02 loss.end_to_end=false", 0.02, False),
        ("loss.lambda_koleo=0.02 sign.lambda_koleo=0.5", 0.5, True),
        ("experiment=paper quantizer.bits=16", 0.05, False),
        ("experiment=paper loss.end_to_end=true", 0.005, True),
    ],
)
def test_the_losss_settings_reach_the_sign(overrides, weight, through):
    run("methods=[catalyst+sign]", *overrides.split())
    loss = read_checkpoint(Path("run/checkpoints/last.ckpt"))["hyper_parameters"]["loss"]
    assert (loss["lambda_koleo"], loss["end_to_end"]) == (weight, through)


def test_an_ablation_without_koleo_has_none_in_any_network(sift):
    run("methods=[catalyst+lattice,catalyst+sign]", "loss.lambda_koleo=0")
    for network in ("", "sign64-seed0/"):
        (loss,), rank = (logged("run", f"{network}train/{n}") for n in ("loss", "rank_loss"))
        assert [loss] == rank
    index = fit(sift[:400], method="catalyst+sign+plain", lambda_koleo=0, epochs=1, verbose=False)
    assert index.report["lambda_koleo"] == 0


@pytest.mark.parametrize(("rank", "given"), [("listwise", False), ("triplet", True)])
def test_a_stored_runs_sign_keeps_the_loss_that_it_had(rank, given):
    stored = config(f"loss={rank}", f"loss.end_to_end={given}", "sign.lambda_koleo=1.0")
    recipe = plan_of(run_config(stored, 3)).recipe
    assert recipe.sign.loss(recipe.loss).end_to_end is not given


def test_the_papers_recipe_takes_the_papers_lambda_for_its_width():
    assert run("experiment=paper", "model.dout=32").report["lambda_koleo"] == 0.01
    loss = plan_of(config("experiment=paper")).recipe.loss
    weights = [loss.for_dout(dout).lambda_koleo for dout in (8, 16, 24, 28, 40, 128)]
    assert weights == [0.05, 0.05, 0.02, 0.0141, 0.005, 0.005]


@pytest.mark.parametrize(
    "overrides",
    [[], ["methods=[catalyst+trellis]"], ["experiment=[paper,table1]"], ["dataset=deep1b"]],
)
def test_the_papers_recipe_trains_no_decoder(overrides):
    plan = plan_of(config("experiment=paper", *overrides))
    specs = [spec for case in plan.cases() if (spec := plan.row(*case).spec)]
    assert {spec.decoder for spec in specs if spec.transform == "catalyst"} == {False}


@pytest.mark.parametrize(
    ("overrides", "named"),
    [
        ("model.dout=32 dataset=deep1m", ("default", [])),
        ("experiment=paper model.dout=32", ("paper", [])),
        ("experiment=paper optim.lr=0.2", ("paper", ["optim.lr=0.2"])),
        (
            "loss/regularizer=uniformity",
            ("default", ["loss.regularizer._target_=catalyst_lit.Uniformity"]),
        ),
    ],
)
def test_the_configs_recipes_are_the_named_ones(overrides, named):
    assert nearest_recipe(plan_of(config(*overrides.split())).recipe) == named


def test_the_papers_recall_stands_beside_the_recipes_name_and_the_papers_command(capsys):
    rows = np.random.default_rng(0).standard_normal((2000, 96)).astype("f4")
    parts = dict(zip(("learn", "base", "query"), np.split(rows, [900, 1800]), strict=True))
    for name, part in parts.items():
        np.save(f"{name}.npy", part)
    files = [f"dataset.{name}={name}.npy" for name in parts]
    run("dataset=deep1m", "dataset.url=file:///nowhere", "model.dout=32", *files, "logger=wandb")
    printed, report = capsys.readouterr().out, Path("run/report.html").read_text()
    assert "22.6 / 66.9 / 95.2" in printed
    assert "Recipe: our default, not the paper's, but with model.hidden=32" in printed
    (command,) = re.findall("The paper's recipe: (.*)", printed)
    assert "Recipe: our default" in report and command in report
    shown = wandb_runs("run")[0]["config"]["recipe"]
    assert (shown["name"], shown["papers_command"]) == ("default", command)

    papers = config(*shlex.split(command)[2:])
    assert nearest_recipe(plan_of(papers).recipe) == ("paper", [])
    assert (papers["dataset"]["name"], papers["model"]["dout"]) == ("deep1m", 32)
    train.main(["resume=run", "logger=csv"])
    assert metrics("run")["recipe"] == shown


def test_each_validated_code_states_its_length(capsys):
    run("evaluation.quantizers=[lattice,sign]", "model.dout=24")
    (line,) = re.findall("epoch 1/1.*", capsys.readouterr().err)
    assert re.search(r"lattice [\d.]+% \(64 bits\), sign [\d.]+% \(24 bits\)", line)
