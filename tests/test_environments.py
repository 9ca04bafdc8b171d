"""File systems, containers, schedulers and GPUs. Those that CI lacks are forced or stood in for."""

import errno
import os
import signal
import stat
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from catalyst_lit import CatalystError, files, runtime
from catalyst_lit.cli import sweep, train
from catalyst_lit.neighbours import devices, knn
from scripts.requirements import constraints
from tests.helpers import ROOT, TINY, free_port, metrics, python, refused


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize(
    ("call", "number"),
    [("chmod", errno.EPERM), ("chmod", errno.EOPNOTSUPP), ("fsync", errno.EINVAL)],
)
def test_a_file_is_replaced_where_modes_or_syncing_are_refused(call, number, monkeypatch):
    files.write_text("a.txt", "old")
    monkeypatch.setattr(os, call, failing(number))
    files.write_text("a.txt", "new")
    assert Path("a.txt").read_text() == "new"


@pytest.mark.parametrize(
    ("number", "fix"),
    [
        (errno.ENOLCK, "Mount it with locks"),
        (errno.EOPNOTSUPP, "Mount it with locks"),
        (errno.EBUSY, "mount its folder"),
        (errno.EROFS, "Mount it for writing"),
        (errno.ENOSPC, "Free some space"),
    ],
)
def test_each_refusal_of_a_file_system_gets_its_own_fix(number, fix, monkeypatch):
    monkeypatch.setattr(os, "replace", failing(number))
    with pytest.raises(CatalystError, match=fix):
        files.write_text("a.txt", "text")


def test_a_file_system_without_locks_is_named(monkeypatch):
    monkeypatch.setattr("fcntl.flock", failing(errno.ENOLCK))
    with pytest.raises(CatalystError, match="Mount it with locks"), files.locked("a.index"):
        pytest.fail("it holds no lock")


def test_any_user_can_open_a_lock_file():
    with files.locked("a.index"):
        assert stat.S_IMODE(os.stat(".a.index.lock").st_mode) == 0o666


def test_the_threads_follow_the_cores_that_the_process_may_use():
    pinned = "os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})"
    code = f"import os, catalyst_lit as c; {pinned}; print(c.get_threads())"
    variables = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    assert python("-c", code, env=variables).stdout == "1\n"
    assert python("-c", code, env=variables | {"OMP_NUM_THREADS": "3"}).stdout == "3\n"


def test_mining_leaves_mps_and_takes_only_its_own_gpu(monkeypatch):
    assert knn._backend("torch", "mps:0").device == "cpu"
    assert knn._backend("faiss-gpu", "cuda:3").exact(np.eye(2)).gpu == 3
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    chosen = [devices.device_for("gpu", each) for each in ([2, 3], "1,", 2, "auto", None)]
    assert chosen == ["cuda:2", "cuda:1", "cuda", "cuda", "cuda"]


def test_ranks_that_cannot_connect_name_the_interface(monkeypatch, capsys):
    variables = {"TORCHELASTIC_RUN_ID": "1", "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    variables |= dict.fromkeys(["RANK", "LOCAL_RANK", "GROUP_RANK"], "0")
    variables |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    start = partial(torch.distributed.init_process_group, store=torch.distributed.HashStore())
    monkeypatch.setattr(torch.distributed, "init_process_group", start)
    with runtime.environment(variables | {"GLOO_SOCKET_IFNAME": "nowhere0"}):
        message = refused(train.main, [*TINY, "trainer.accelerator=cpu"], capsys)
    assert "nowhere0" in message and "set GLOO_SOCKET_IFNAME" in message


SIGNALS = """
import os, signal
import pytorch_lightning as pl

class Sends(pl.Callback):
    def on_train_batch_end(self, *_):
        os.kill(os.getpid(), signal.SIGTERM)

class TimesOut(pl.Callback):
    def on_train_batch_end(self, *_):
        from submitit.core.utils import UncompletedJobError
        raise UncompletedJobError("Job not requeued because: timed-out too many times.")
"""


def test_under_submitit_sigterm_stops_nothing_and_a_timeout_is_no_score(monkeypatch, capsys):
    """submitit ignores SIGTERM, and raises that error from its handler of another signal."""
    Path("scheduled.py").write_text(SIGNALS)
    monkeypatch.setenv("SUBMITIT_EXECUTOR", "local")
    monkeypatch.syspath_prepend(".")
    seen, before = [], signal.getsignal(signal.SIGTERM)
    monkeypatch.setattr("catalyst_lit.cli.errors._stop", lambda *_: seen.append(1))
    train.main([*TINY, "+callbacks.a._target_=scheduled.Sends", "hydra.run.dir=run"])
    assert seen and metrics("run")["results"] and signal.getsignal(signal.SIGTERM) == before
    command = ["sweep=dout", "model.dout=24", *TINY, "+callbacks.a._target_=scheduled.TimesOut"]
    assert "hydra.launcher.timeout_min" in refused(sweep.main, command, capsys)


def test_every_dependency_has_a_lowest_version():
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert [each.partition(",")[0].replace(">=", "==") for each in wanted] == constraints()[
        : len(wanted)
    ]
