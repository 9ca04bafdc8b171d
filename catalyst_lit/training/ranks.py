"""Bringing further ranks into a job: those of a cluster, or processes that we start here."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import pickle
import signal
import socket
import threading
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import torch
from pytorch_lightning.loggers.logger import DummyLogger
from pytorch_lightning.plugins.environments import ClusterEnvironment, LightningEnvironment
from pytorch_lightning.utilities import rank_zero_only

from catalyst_lit.errors import CatalystError, Stopped
from catalyst_lit.runtime import environment, get_threads
from catalyst_lit.training import cluster
from catalyst_lit.training.job import Follower, Job, States
from catalyst_lit.training.trainer import contained, make_trainer

Train = Callable[[Job], States]


class LocalRanks(LightningEnvironment):
    """Ranks on this machine that we have started.

    Lightning would start them by running the whole command again, which fights a Hydra multirun.
    """

    def __init__(self, rank: int = 0, port: int = 0) -> None:
        super().__init__()
        self._rank, self._main_port = rank, port

    @property
    def creates_processes_externally(self) -> bool:
        return True

    @property
    def main_address(self) -> str:
        return "127.0.0.1"

    def local_rank(self) -> int:
        return self._rank

    def node_rank(self) -> int:
        return 0


def count_ranks(settings: Mapping[str, Any]) -> int:
    """How many ranks these Trainer arguments give a machine. It is also their quick check."""
    job = Job("", lambda: NotImplemented, dict(settings), 0)
    with contained(
        {name: settings[name] for name in ("accelerator", "devices") if name in settings}
    ):
        return make_trainer(job, [], LocalRanks()).num_devices


def _packed(job: Job, resumed: States | None) -> bytes:
    """The job for a further rank. Lightning expects as many loggers there, and never calls them."""
    silent = replace(job, loggers=[DummyLogger() for _ in job.loggers], log=None)
    return pickle.dumps((silent, resumed), pickle.HIGHEST_PROTOCOL)


def _follow_one(train: Train, packed: bytes, place: ClusterEnvironment) -> None:
    """Rank 0 reports whatever stops the job."""
    job, resumed = pickle.loads(packed)  # from our own rank 0
    with contextlib.suppress(CatalystError, Stopped):
        train(replace(job, follower=Follower(place, resumed)))


def follow(train: Train, joined: cluster.Cluster) -> None:
    """On a cluster's further rank: train each job that rank 0 sends, until it has no more."""
    while True:
        try:
            packed = joined.broadcast()
        except RuntimeError:
            raise SystemExit("Rank 0 has stopped; its output says why.") from None
        if packed is None:
            return
        _follow_one(train, packed, joined.environment)


def _local_rank(train: Train, packed: bytes, rank: int, port: int, threads: int) -> None:
    """It follows rank 0 everywhere, also into a kill."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def end_with_parent() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    rank_zero_only.rank = rank  # type: ignore[attr-defined]
    os.environ["OMP_NUM_THREADS"] = str(threads)
    torch.set_num_threads(threads)
    _follow_one(train, packed, LocalRanks(rank, port))


@contextlib.contextmanager
def _started_here(train: Train, packed: bytes, ranks: int) -> Iterator[LocalRanks]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    own_threads, threads = torch.get_num_threads(), max(1, get_threads() // ranks)
    spawn = multiprocessing.get_context("spawn")  # Faiss hangs in a forked child
    others = [
        spawn.Process(target=_local_rank, args=(train, packed, rank, port, threads))
        for rank in range(1, ranks)
    ]
    # All ranks are on this machine, whatever its host name resolves to.
    loopback = [name for _, name in socket.if_nameindex() if name in ("lo", "lo0")]
    try:
        with environment({"GLOO_SOCKET_IFNAME": loopback[0]} if loopback else {}):
            for process in others:
                process.start()
            torch.set_num_threads(threads)
            yield LocalRanks(0, port)
    finally:
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
        torch.set_num_threads(own_threads)
        for process in filter(lambda process: process.pid, others):
            process.kill()  # they write nothing
            process.join()


@contextlib.contextmanager
def all_ranks(train: Train, job: Job, resumed: States | None) -> Iterator[ClusterEnvironment]:
    """Have the further ranks `train` the job too. It gives this rank's place among them."""
    if job.follower:
        yield job.follower.environment
    elif cluster.current:
        cluster.current.broadcast(_packed(job, resumed))
        yield cluster.current.environment
    elif (ranks := count_ranks(job.trainer)) == 1:
        yield LocalRanks()
    else:
        with _started_here(train, _packed(job, resumed), ranks) as place:
            yield place
