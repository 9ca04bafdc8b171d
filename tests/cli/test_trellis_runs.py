"""The trellis's methods in train.py, sweeps and catalyst-index."""

import json
from pathlib import Path

import numpy as np
import pytest

from catalyst_lit import Index, available_kernels
from catalyst_lit.cli import index as index_command
from catalyst_lit.cli import sweep, train
from tests.helpers import TINY, metrics, refused

ALL = "methods=[catalyst+trellis,catalyst+trellis+rerank,pca+trellis]"
BESIDE_THE_LATTICE = "methods=[catalyst+lattice,catalyst+trellis,pca+trellis]"


def run(*overrides):
    train.main([*TINY, "hydra.run.dir=run", *overrides])
    return metrics("run")


def test_a_run_scores_all_three_keeps_the_reranked_model_and_resumes():
    first = run(ALL, "figures=[curves,range,bits,lattice]")
    assert [r["method"] for r in first["results"]] == ALL[9:-1].split(",")
    assert all(r["bits"] == 64 and r["recall@10"] > 0.7 for r in first["results"])
    assert first["summary"]["trellis_bits"] == 64 and "/" in first["summary"]["steps"]
    assert first["machine"]["kernel"] == available_kernels()[0]
    assert Index.from_run("run").info()["decoder"]
    model = Path("run/model.safetensors").read_bytes()
    train.main(["resume=run"])
    assert Path("run/model.safetensors").read_bytes() == model


def test_a_run_of_the_linear_method_alone_keeps_its_model():
    found = run("methods=[pca+trellis,pq]", "figures=[curves,range]", "quantizer.bits=320")
    assert found["summary"]["method"] == Index.from_run("run").info()["method"] == "pca+trellis"
    assert not list(Path("run").glob("**/*.ckpt"))


@pytest.mark.parametrize("override", ["quantizer.bits=16", "model.dout=14"])
def test_beside_the_lattice_a_trellis_that_does_not_exist_is_left_out(override, capsys):
    assert [r["method"] for r in run(BESIDE_THE_LATTICE, override)["results"]] == [
        "catalyst+lattice"
    ]
    assert "Left out pca+trellis" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ([ALL, "quantizer.bits=16"], "32 bits or more"),
        ([ALL, "model.dout=14"], "dimension of at least 16"),
        ([ALL, "quantizer.r2=79"], "not a setting of trellis"),
        (["methods=[pca+trellis]", "quantizer.bits=1400"], "8 bits a dimension"),
        (["methods=[trellis]"], "unknown"),
        (["quantizer.bits=1024"], "catalyst+trellis"),
    ],
)
def test_bad_settings(overrides, message, capsys):
    assert message in refused(train.main, [*TINY, *overrides], capsys)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["catalyst+trellis", "pca+trellis"])
def test_a_sweep_ranks_its_widths(method):
    sweep.main(
        [*TINY, "sweep=dout", "model.dout=24,32", f"methods=[{method}]", "hydra.sweep.dir=s"]
    )
    trials = [json.loads(Path(f"s/{n}/trial.json").read_text())["metrics"] for n in (0, 1)]
    assert [trial["results"][0]["method"] for trial in trials] == [method] * 2
    assert trials[0]["summary"]["dout"] == 24 < trials[1]["summary"]["dout"] <= 32
    assert Index.from_run("s/winner").info()["method"] == method


def test_the_index_command(sift, capsys):
    def command(*arguments):
        capsys.readouterr()
        index_command.main([*arguments, "--json"])
        return json.loads(capsys.readouterr().out)

    np.save("base.npy", sift[:2000])
    np.save("queries.npy", sift[:20])
    build = ["build", "base.npy", "-o", "my.index", "--method"]
    assert command(*build, "catalyst+trellis", "--epochs", "1")["method"] == "catalyst+trellis"
    built = command(*build, "pca+trellis", "--bits", "256", "--metric", "cosine", "--ivf")
    assert (built["method"], built["bits"]) == ("pca+trellis", 256)
    hits = command("search", "my.index", "queries.npy", "-k", "1", "--rerank", "base.npy")
    assert [hit["id"] for hit in hits] == list(range(20))
    results = command("eval", "my.index", "queries.npy", "--base", "base.npy")["results"]
    assert (results[0]["method"], results[0]["recall@1"]) == ("pca+trellis", 1)
    assert command("add", "my.index", "queries.npy")["count"] == 2020
    assert "choose from" in refused(index_command.main, [*build, "trellis"], capsys)
    assert "no epochs" in refused(
        index_command.main, [*build, "pca+trellis", "--epochs", 2], capsys
    )
