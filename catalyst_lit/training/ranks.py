"""Bringing further ranks into a job: those of a cluster, or processes that we start here."""

from __future__ import annotations

import contextlib
import functools
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from pytorch_lightning.loggers.logger import DummyLogger
from pytorch_lightning.plugins.environments import ClusterEnvironment

from catalyst_lit.errors import CatalystError, Stopped
from catalyst_lit.training import cluster
from catalyst_lit.training.job import Follower, Job, States
from catalyst_lit.training.local_ranks import LocalRanks, started_here
from catalyst_lit.training.trainer import contained, make_trainer

Train = Callable[[Job], States]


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
    job, resumed = pickle.loads(packed)  # from our own rank 0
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
        try:
            _follow_one(train, packed, joined.environment)
        except (
            CatalystError
        ) as error:  # rank 0 usually has the same one, and goes on or ends the run
            print(f"Rank {joined.environment.global_rank()}: {error}", file=sys.stderr, flush=True)
        except Stopped:
            pass


@contextlib.contextmanager
def all_ranks(train: Train, job: Job, resumed: States | None) -> Iterator[ClusterEnvironment]:
    """Have the further ranks `train` the job too. It gives this rank's place among them."""
    if job.follower:
        yield job.follower.environment
    elif cluster.current:
        cluster.current.broadcast(_packed(job, resumed))
        try:
            yield cluster.current.environment
        except RuntimeError as error:
            if " by peer" not in str(error):  # as Gloo words a lost connection
                raise
            raise CatalystError(
                "Another rank has stopped; its output says why. Any checkpoint is kept."
            ) from error
    elif (ranks := count_ranks(job.trainer)) == 1:
        yield LocalRanks()
    else:
        with started_here(
            functools.partial(_follow_one, train), _packed(job, resumed), ranks
        ) as place:
            yield place
