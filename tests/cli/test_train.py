import inspect
import os
import shlex
import signal
import socket
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import yaml
from hydra import compose, initialize_config_dir

from benchmarks import faults
from catalyst_lit import Index, Recipe
from catalyst_lit.building.fitting import NetworkSettings
from catalyst_lit.cli.assembly import plan_of, recipe_of
from catalyst_lit.cli.hydra_app import CONF, plain
from catalyst_lit.cli.train import main
from catalyst_lit.experiments import figures
from tests.helpers import BRIEF, DATA, ROOT, SIZES, TINY, metrics, python, refused, wandb_runs

OPTIONS = [
    f"{path.parent.name}={path.stem}"
    for path in sorted(CONF.glob("*/[!_]*.yaml"))
    if path.parent.name != "sweep" and path.stem != "gpu"
]
LIGHTNINGS = {name: p.default for name, p in inspect.signature(pl.Trainer).parameters.items()}
LIGHTNINGS |= {"devices": 1, "precision": "32-true"}


def config(*overrides):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return plain(compose("train", list(overrides)))


@pytest.mark.parametrize("option", [*OPTIONS, "experiment=[paper,table1]"])
def test_every_config_makes_a_plan(option):
    assert plan_of(config(option)).methods


def test_the_configs_defaults_are_a_recipes_and_one_experiment_has_those_of_fit():
    def without_lightnings_defaults(recipe):
        changed = {k: v for k, v in recipe.trainer.items() if v != LIGHTNINGS.get(k, "none")}
        return replace(recipe, trainer=changed)

    assert without_lightnings_defaults(recipe_of(config())) == Recipe()
    of_run = recipe_of(config("experiment=fit", "decoder.tried_for=[trellis]"))
    of_fit = NetworkSettings().recipe(seed=0)
    assert without_lightnings_defaults(of_run) == without_lightnings_defaults(of_fit) != Recipe()
    assert recipe_of(config("trainer=gpu")).trainer["accelerator"] == "gpu"


def test_the_papers_recipe():
    paper = config("experiment=paper")
    assert paper["model"] == {
        "dout": 24,
        "hidden": 1024,
        "depth": 2,
        "skip": False,
        "standardize": False,
        "bfloat16": False,
    }
    assert paper["optim"] == {
        "name": "sgd",
        "lr": 0.1,
        "momentum": 0.9,
        "weight_decay": 0,
        "batch_size": 64,
        "warmup": 0,
        "steps": [[80, 0.5], [120, 0.1]],
    }
    assert [paper["loss"][key] for key in ("rank", "lambda_koleo", "end_to_end")] == [
        "triplet",
        "paper",
        False,
    ]
    assert [paper["mining"][key] for key in ("k_pos", "k_neg", "exact")] == [10, 50, True]
    assert paper["trainer"]["max_epochs"] == 300


@pytest.mark.slow
def test_a_run_of_every_kind_of_code_fills_its_folder(capsys):
    main(
        [
            "experiment=overview",
            *SIZES,
            "trainer.max_epochs=1",
            "model.hidden=32",
            "quantizer.codecs.opq.rounds=1",
            "hydra.run.dir=run",
        ]
    )
    results, output = metrics("run")["results"], capsys.readouterr().out
    assert {r["method"] for r in results} == {
        "catalyst+lattice",
        "catalyst+lattice+rerank",
        "catalyst+trellis+plain",
        "catalyst+opq",
        "catalyst+sign",
        "pca+lattice",
        "pca+trellis",
        "pq",
        "opq",
    }
    for r in results:
        assert r["bits"] == 64 and 0 < r["recall@1"] < r["recall@10"] <= r["recall@100"] <= 1
        assert min(r["train_s"], r["encode_s"], r["search_s"]) >= 0 and r["method"] in output
    assert output.rstrip().endswith(str(Path("run").absolute()))
    assert Index.from_run("run").model.decoder is not None
    assert (
        "catalyzer.last.weight"
        in torch.load("run/checkpoints/last.ckpt", weights_only=True)["state_dict"]
    )
    assert yaml.safe_load(Path("run/config.yaml").read_text())["decoder"]["hidden"] == 32
    assert Path("run/report.html").read_text().count('src="data:image/png') == 5
    assert metrics("run")["machine"]["kernel"] != "numpy"


def test_table_1_with_the_papers_recipe():
    cheap = [
        "quantizer.codecs.opq.rounds=1",
        "quantizer.codecs.opq_wide.rounds=1",
        "quantizer.codecs.lsq.rounds=1",
        "quantizer.bits=16",
        "model.dout=8",
    ]
    main(
        [
            "experiment=[paper,table1]",
            *SIZES,
            *cheap,
            "trainer.max_epochs=1",
            "model.hidden=32",
            "figures=[]",
            "logger=csv",
            "hydra.run.dir=run",
        ]
    )
    recalls = {r["method"]: r["recall@100"] for r in metrics("run")["results"]}
    assert len(recalls) == 10 and min(recalls.values()) > 0.5
    assert Path("run/checkpoints/e2e16-seed0/last.ckpt").exists()


def test_table_2(capsys):
    main(
        [
            "experiment=table2",
            *SIZES,
            "repeat.bits=[16,136]",
            "repeat.seeds=2",
            "trainer.max_epochs=1",
            "model.hidden=32",
            "logger=csv",
        ]
    )
    rows = {line.split()[0]: line for line in capsys.readouterr().out.splitlines() if line.strip()}
    assert [rows[method].count("±") for method in ("catalyst+sign", "itq", "lsh")] == [2, 1, 2]
    assert rows["itq"].endswith("none")


@pytest.mark.slow
def test_all_the_figures(monkeypatch):
    monkeypatch.setattr(figures, "spread_moons", partial(figures.spread_moons, steps=25))
    main(["experiment=figures", *[o for o in TINY if o != "figures=[]"], "hydra.run.dir=run"])
    drawn = {path.stem for path in Path("run/figures").glob("*.png")}
    assert drawn == {
        "curves",
        "moons",
        "distances",
        "angles",
        "angles_by_lambda",
        "bits",
        "lattice",
        "range",
    }


def test_a_multirun_gives_two_folders_and_two_wandb_runs():
    main(["-m", "loss.lambda_koleo=0.005,0.02", *SIZES, *BRIEF])
    assert len(list(Path("outputs").glob("*/*/metrics.json"))) == 2
    runs = wandb_runs("outputs")
    assert [run["config"]["loss"]["lambda_koleo"] for run in runs] == [0.005, 0.02]
    assert runs[0]["id"] != runs[1]["id"]


@pytest.mark.slow
def test_ddp_inside_a_multirun():
    done = python(
        ROOT / "train.py",
        "-m",
        "loss.lambda_koleo=0,1",
        "cache=cache",
        "trainer.devices=2",
        "trainer.strategy=ddp",
        "trainer.accelerator=cpu",
        *TINY,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    folders = sorted(Path("outputs").glob("*/*/"))
    assert [
        torch.load(f / "checkpoints/last.ckpt", weights_only=True)["global_step"] for f in folders
    ] == [6, 6]
    assert len(list(Path("cache/neighbours").glob("positives*"))) == 1
    assert [len(list(f.glob("csv/*/metrics.csv"))) for f in folders] == [1, 1]


def test_resume_keeps_the_folder_and_the_wandb_run_and_refuses_other_settings(capsys):
    main([*SIZES, *BRIEF, "hydra.run.dir=run"])
    main(["resume=run", "trainer.max_epochs=3"])
    first, second = wandb_runs("run")
    assert first["id"] == second["id"]
    assert [row["epoch"] for row in second["history"] if "epoch" in row] == [2]
    assert not list(Path("outputs").iterdir())
    assert "other settings" in refused(
        main, ["resume=run", "loss.lambda_koleo=1", "logger=csv"], capsys
    )


def test_a_used_folder_keeps_its_earlier_run():
    for seed in (0, 1):
        main([*TINY, f"seed={seed}", "hydra.run.dir=run"])
    assert [metrics(folder)["results"][0]["seed"] for folder in ("run/previous/1", "run")] == [0, 1]


@pytest.mark.slow
def test_sigterm_prints_the_command_that_resumes():
    process = faults.start_training(
        *TINY, "trainer.max_epochs=100", "evaluation.every_n_epochs=100", "hydra.run.dir='my run'"
    )
    faults.wait_for(Path("my run/checkpoints/last.ckpt").exists, process)
    process.send_signal(signal.SIGTERM)
    errors = process.communicate()[1]
    assert process.returncode == 143 and "Traceback" not in errors
    main(shlex.split(errors.splitlines()[-1])[2:])
    assert metrics("my run")["summary"]["best_epoch"] == 99


@pytest.mark.slow
def test_kills_lose_nothing(tmp_path):
    assert faults.kill_training(tmp_path, kills=1, seed=0) == (0, True)
    assert faults.kill_writes(tmp_path, tmp_path / "whole", kills=2, seed=0)[0] == 0
    Index.load(DATA / "v5/pca.index").model.save(residual := tmp_path / "residual.safetensors")
    assert faults.kill_writes(tmp_path, residual, kills=3, seed=0)[0] == 0


@pytest.mark.slow
def test_an_unreachable_wandb_does_not_stop_training():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        online = {
            "WANDB_MODE": "online",
            "WANDB_API_KEY": "0" * 40,
            "WANDB_BASE_URL": f"http://127.0.0.1:{closed.getsockname()[1]}",
        }
        done = python(
            ROOT / "train.py",
            *SIZES,
            *BRIEF,
            "logger.timeout=2",
            "hydra.run.dir=run",
            env=os.environ | online,
            timeout=200,
        )
    assert done.returncode == 0, done.stderr
    assert "W&B could not start online" in done.stderr
    assert len(wandb_runs("run")) == 1


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("dataset=files", "dataset.path"),
        ("dataset=files dataset.path=missing.npy", "missing.npy does not exist"),
        ("dataset=files dataset.path=empty.npy", "empty.npy: the file is empty"),
        ("dataset=files dataset.path=cut.npy", "cut.npy: the file is cut off"),
        (
            "dataset=files dataset.learn=a.npy dataset.base=nan.npy dataset.query=b.npy",
            "nan.npy holds NaN in row 7",
        ),
        (
            "dataset=files dataset.learn=a.npy dataset.base=b.npy dataset.query=narrow.npy",
            "narrow.npy has dimension 5",
        ),
        (
            "dataset=files dataset.learn=a.npy dataset.base=a.npy dataset.query=b.npy",
            "different files",
        ),
        ("dataset=files dataset.path=b.npy", "mining.k_neg=50"),
        ("dataset=photos_full", "scripts/build_photos.py"),
        ("model.dout=0", "model.dout=0"),
        ("model.dout=4", "dout of at least 13"),
        ("model.dout=3 quantizer.r2=7", "try r2=6"),
        ("quantizer.r2=-1", "quantizer.r2=-1"),
        ("loss.lambda_koleo=much", "loss.lambda_koleo='much'"),
        ("methods=[best]", "catalyst+lattice"),
        ("model.duot=3", "duot"),
        ("dataset=deep2m", "deep1m"),
        ("trainer.accelerator=abacus", "trainer."),
        ("resume=nowhere", "nowhere is not a run's folder"),
    ],
)
def test_bad_input_is_one_message_before_any_training(overrides, message, sift, capsys):
    spoiled = sift[:100].copy()
    spoiled[7, 3] = np.nan
    for name, rows in {
        "a": sift[:900],
        "b": sift[:40],
        "narrow": sift[:9, :5],
        "nan": spoiled,
    }.items():
        np.save(f"{name}.npy", rows)
    Path("empty.npy").touch()
    Path("cut.npy").write_bytes(Path("a.npy").read_bytes()[:5000])
    errors = refused(main, overrides.split(), capsys)
    assert errors.startswith("Error: ") and errors.count("Error: ") == 1 and message in errors
    assert not list(Path().glob("outputs/*"))
