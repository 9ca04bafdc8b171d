"""What differs on other machines, forced on this one."""

import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from hydra._internal.utils import get_args_parser
from numpy.testing import assert_array_equal
from packaging.requirements import Requirement

from catalyst_lit import CatalystError, console, faiss_process, fit
from catalyst_lit.cli import sweep, train
from catalyst_lit.cli.hydra_app import command_line
from catalyst_lit.cli.ray_guard import users_proxy
from catalyst_lit.evaluation.comparison import BASELINES
from catalyst_lit.neighbours import devices, knn
from catalyst_lit.quantizers.faiss_codecs import ITQ, LSH, PQ, FaissCodec
from catalyst_lit.runtime import LOCAL_RAY, environment
from tests.helpers import ROOT, SIZES, TINY, logged, metrics, python, refused


def test_hydra_gives_argparse_only_text_as_help():
    """Python 3.14 refuses anything else."""
    with command_line([]):
        assert all(isinstance(action.help, str) for action in get_args_parser()._actions)


def make(*arguments):
    for name in ("Makefile", "constraints.txt", "pyproject.toml", "CMakeLists.txt"):
        shutil.copy2(ROOT / name, name)
    shutil.copytree(ROOT / "scripts", "scripts", dirs_exist_ok=True)
    variables = {n: v for n, v in os.environ.items() if n in ("PATH", "HOME")}
    done = subprocess.run(["make", *arguments], capture_output=True, text=True, env=variables)
    return done.returncode, done.stdout + done.stderr


def fake_python(path, version):
    """It has no packages, and prints pip's arguments in place of installing."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(
        f'#!/bin/sh\ncase "$*" in *version_info*) echo {version};; "-m pip"*) echo "pip: $*";;\n'
        f'*) exec {sys.executable} -S "$@";; esac\n'
    )
    Path(path).chmod(0o755)


@pytest.mark.slow
def test_make_checks_python_first():
    fake_python("old", "3.9")
    code, output = make("install", "PYTHON=./old")
    assert code and "is Python 3.9, and 3.11 or later" in output and not Path(".venv").exists()
    fake_python(".venv/bin/python", "3.9")
    code, output = make("install", f"PYTHON={sys.executable}")
    assert code and "Delete .venv" in output and "pip:" not in output
    fake_python(".venv/bin/python", "3.99")
    code, output = make("install", f"PYTHON={sys.executable}")
    assert code and "has Python 3.99, unlike" in output


@pytest.mark.slow
def test_make_says_what_it_downloads():
    fake_python(".venv/bin/python", "3.12")
    code, output = make("install")
    assert not code and "--quiet" not in output and "--index-url" not in output
    assert sys.platform != "linux" or output.index("3 GB") < output.index("pip:")
    assert "pip:" not in make("install")[1]  # it is installed now
    Path(".venv/.installed").unlink()
    code, output = make("install", "TORCH=cpu")
    assert not code and "3 GB" not in output and re.search(r"pip: .*/whl/cpu torch", output)
    assert "TORCH=gpu is unknown" in make("install", "TORCH=gpu")[1]


def test_faiss_is_not_pinned_on_macos():
    (pin,) = re.findall(r"(?m)^faiss-cpu.*", (ROOT / "constraints.txt").read_text())
    applies = Requirement(pin).marker.evaluate
    assert applies({"sys_platform": "linux"}) and not applies({"sys_platform": "darwin"})


@pytest.fixture
def broken_gpu(monkeypatch):
    if torch.cuda.is_available():
        pytest.skip("this GPU may work")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    devices.usable.cache_clear()
    yield
    devices.usable.cache_clear()


@pytest.mark.parametrize("accelerator", ["cpu", "auto"])
def test_a_gpu_that_torch_cannot_use(broken_gpu, capsys, accelerator):
    train.main([*TINY, f"trainer.accelerator={accelerator}", "mining.backend=torch", "cache=cache"])
    assert capsys.readouterr().err.count("Going on with the CPU") == (accelerator == "auto")
    assert knn.choose_backend("auto", 1, "cuda") == "faiss-cpu"
    if accelerator == "cpu":
        assert "cannot use this GPU" in refused(train.main, [*TINY, "trainer=gpu"], capsys)


@pytest.mark.slow
def test_as_on_macos_faiss_never_meets_torch():
    code = f"""
import sys, numpy as np
from catalyst_lit import faiss_process, fit
from catalyst_lit.cli.train import main
main({SIZES} + "trainer.max_epochs=1 model.hidden=16 logger=csv hydra.run.dir=run figures=[distances] "
     "methods=[catalyst+lattice,catalyst+opq,catalyst+sign,pq] quantizer.codecs.opq.rounds=1".split())
rows = np.random.default_rng(0).normal(size=(2500, 16))
for settings in ({{"method": "lsq+trellis"}}, {{"cells": 4, "method": "pca+trellis"}}):
    assert fit(rows, 48, **settings).report["results"][-1]["method"] == "pq"
assert "torch" in sys.modules and "faiss" not in sys.modules
helper = faiss_process._helper_of(faiss_process.os.getpid())._pool.submit(faiss_process.os.getpid).result()
assert sys.platform != "linux" or "libtorch" not in open(f"/proc/{{helper}}/maps").read()
"""
    done = python("-c", code, env=os.environ | {faiss_process.SETTING: "1"})
    assert done.returncode == 0, done.stderr
    assert len(metrics("run")["results"]) == 4 and logged("run", "val/opq/recall@10")


def test_faiss_gives_the_same_in_its_own_process(sift, monkeypatch):
    def results():
        rows = sift[:400, :16]
        for codec in (*(BASELINES[n](16, 16) for n in ("pq", "pq4fs", "rq")), BASELINES["rabitq"](16, 80),
                      LSH(16, 16), ITQ(16, 16)):  # fmt: skip
            codec.train(rows)
            yield codec.search(codec.encode(rows), rows[:9], 5)[1]
        yield knn.other_rows(rows, 3, probes=1, backend="faiss-cpu")

    monkeypatch.setattr(knn, "EXACT_UP_TO", 10)
    here = list(results())
    monkeypatch.setattr(sys, "platform", "darwin")
    assert faiss_process.faiss_is_apart() and knn.choose_backend() == "torch"
    for apart, expected in zip(results(), here, strict=True):
        assert_array_equal(apart, expected)
    with pytest.raises(CatalystError, match="need 256 training rows"):
        PQ(128, 64).train(sift[:9])
    os.kill(faiss_process._helper_of(os.getpid())._pool.submit(os.getpid).result(), signal.SIGKILL)
    with pytest.warns(UserWarning, match="comparison with Faiss failed.*runs Faiss has ended"):
        index = fit(sift[:400], method="pca+trellis", verbose=False)
    assert [result["method"] for result in index.report["results"]] == ["pca+trellis"]


def test_a_run_keeps_its_model_when_faiss_fails(monkeypatch, capsys):
    def fail(*_):
        raise RuntimeError("no memory")

    monkeypatch.setattr(FaissCodec, "train", fail)
    own = ["methods=[catalyst+lattice,pq]", "evaluation.quantizers=[opq]", "hydra.run.dir=run"]
    with pytest.raises(RuntimeError, match="no memory"):
        train.main([*TINY, *own])
    assert "goes on without the metrics of opq" in capsys.readouterr().err
    assert Path("run/model.safetensors").exists()


class Reached(BaseException):
    """Ray's start, which this test never lets happen."""


@pytest.mark.slow
@pytest.mark.parametrize("command", [[train.main, "-m"], [sweep.main, "sweep=dout"]])
@pytest.mark.parametrize("address", ["null", "127.0.0.1:1"])
def test_the_environment_of_the_launchers_ray(monkeypatch, command, address):
    def init(**_):
        guarded = dict(os.environ)
        with users_proxy():
            raise Reached(guarded, dict(os.environ))

    with environment(LOCAL_RAY):  # Ray reads it once, on import, and other tests start one
        monkeypatch.setattr("ray.init", init)
    monkeypatch.setenv("http_proxy", "http://127.0.0.1:9")
    monkeypatch.setattr("catalyst_lit.cli.ray_guard._cluster_is_noted", lambda: False)
    before, (main, argument) = dict(os.environ), command
    with pytest.raises(Reached) as reached:
        main([argument, *TINY, "hydra/launcher=ray", f"hydra.launcher.ray.init.address={address}"])
    guarded, in_a_trial = reached.value.args
    assert (guarded.items() >= LOCAL_RAY.items()) == (address == "null")
    assert in_a_trial["http_proxy"] == before["http_proxy"] and dict(os.environ) == before


@pytest.mark.slow
def test_the_guard_comes_before_ray_is_imported():
    code = """
import sys
from catalyst_lit.cli import ray_guard, train
ray_guard.GuardRay.on_multirun_start = lambda *_, **__: sys.exit(3 + ("ray" in sys.modules))
train.main(["-m", "hydra/launcher=ray"])
"""
    assert python("-c", code, env=os.environ | LOCAL_RAY).returncode == 3


def test_a_log_has_each_step_once(capsys):
    train.main([*TINY, "cache=cache", "methods=[catalyst+lattice,catalyst+sign,pca+lattice]"])
    steps = [line for line in capsys.readouterr().err.splitlines() if line.endswith(" ...")]
    assert len(set(steps)) == len(steps) > 6 and "Mining positives ..." in steps


def test_a_log_has_a_line_of_progress_now_and_then(monkeypatch):
    monkeypatch.setattr(console, "LINE_SECONDS", 0.01)
    with open("log", "w") as file, console.verbosity(True):
        monkeypatch.setattr(sys, "stderr", file)
        with console.progress("Training", 8) as advance:
            advance(2)
            with console.progress("Mining", minor=True):
                for _ in range(3000):
                    if "Training: 25%; Mining" in Path("log").read_text():
                        break
                    time.sleep(0.01)
    first, *others = Path("log").read_text().splitlines()
    assert first == "Training ..." and any(line.endswith("25%; Mining") for line in others)
