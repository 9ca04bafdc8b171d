"""The examples of docs/extending.md, run as their first lines say."""

import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from catalyst_lit import Index
from catalyst_lit.cli import train
from catalyst_lit.quantizers import base
from tests.helpers import ROOT, TINY, logged, metrics


def commands(name):
    """The arguments of each train.py line in the example, which the docs must show too."""
    lines = re.findall(r"^python train\.py .*", (ROOT / "examples" / name).read_text(), re.M)
    assert lines and all(line in (ROOT / "docs/extending.md").read_text() for line in lines)
    return [shlex.split(line.replace("examples/", f"{ROOT}/examples/"))[2:] for line in lines]


def run(arguments, *more):
    flags, overrides = (arguments[:2], arguments[2:]) if "--" in arguments[0] else ([], arguments)
    train.main([*flags, *TINY, *overrides, *more, "hydra.run.dir=run"])
    return {result["method"]: result for result in metrics("run")["results"]}


def script(name, sift, monkeypatch, capsys, *arguments):
    np.save("vectors.npy", sift[:1500])
    monkeypatch.setattr(base, "_kinds", base.kinds())  # the script defines its class anew
    monkeypatch.setattr(sys, "argv", [name, "vectors.npy", *arguments])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return capsys.readouterr().out.splitlines()[-1]


def test_own_trainer(sift, monkeypatch, capsys):
    assert script("own_trainer.py", sift, monkeypatch, capsys, "20") == "0 1 2 3 4"


def test_own_callback():
    run(*commands("own_callback.py"))
    assert [0 < value < 1 for value in logged("run", "train/balance")] == [True, True]
    figures = metrics("run")["logged_figures"]
    assert list(figures) == ["train/balance"]
    assert list(figures["train/balance"].values()) == pytest.approx(logged("run", "train/balance"))
    assert "<td>train/balance</td>" in Path("run/report.html").read_text()


def test_own_network_that_cannot_be_frozen(capsys):
    results = run(commands("own_network.py")[0], "methods=[catalyst+lattice+rerank,catalyst+sign]")
    assert "This run gives no index, only scores. Gated has no freeze()" in capsys.readouterr().err
    assert results["catalyst+lattice+rerank"]["recall@10"] > 0.7 and len(results) == 2
    state = torch.load("run/checkpoints/last.ckpt", weights_only=True)["state_dict"]
    assert state["catalyzer.gated.0.weight"].shape == (512, 128)
    assert not Path("run/model.safetensors").exists()


def test_own_network_that_can_be_frozen():
    assert run(commands("own_network.py")[1])["catalyst+lattice"]["recall@10"] > 0.7
    assert len(Index.from_run("run").model.catalyzer.layers) == 1


def test_own_loss():
    assert run(*commands("own_loss.py"))["catalyst+lattice"]["recall@10"] > 0.7
    assert len(logged("run", "train/picked")) == len(logged("run", "train/koleo_loss")) == 2
    assert list(metrics("run")["logged_figures"]) == ["train/picked"]


def test_own_quantizer_ends_in_a_reloaded_index(sift, monkeypatch, capsys):
    assert script("own_quantizer.py", sift, monkeypatch, capsys) == "grid 0 1 2 3 4"


def test_own_quantizer_in_a_run(sift):
    methods = "methods=[catalyst+grid,catalyst+grid+rerank,pca+grid,catalyst+lattice]"
    results = run(*commands("own_quantizer.py"), methods, "figures=[curves,range,lattice]")
    assert len(results) == 4 and min(r["recall@10"] for r in results.values()) > 0.7
    assert logged("run", "val/recall@10") == logged("run", "val/grid/recall@10") != []
    assert Path("run/checkpoints/e2e64-seed0/last.ckpt").exists()  # the lattice's own network
    index = Index.from_run("run")
    assert (index.info()["quantizer"], index.info()["decoder"]) == ("grid", True)


def test_own_quantizer_in_the_place_of_the_lattice():
    own = ["+quantizer._target_=examples.own_quantizer.Grid", "+quantizer.depth=3", "model.dout=20"]
    assert list(run(own)) == ["catalyst+grid"]
    assert metrics("run")["summary"]["grid_bits"] == 60


@pytest.mark.parametrize("name", sorted(path.name for path in ROOT.glob("examples/own_*.py")))
def test_the_docs_link_each_example(name):
    assert f"../examples/{name}" in (ROOT / "docs/extending.md").read_text()
