"""Runs that torchrun or Slurm has started on several ranks.

Rank 0 runs the command, and it alone reads the data and writes. It sends each network's job to
the other ranks, which do nothing but train with it.
"""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import threading
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import (
    ClusterEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from torch import distributed

from catalyst_lit.console import note
from catalyst_lit.errors import CatalystError, Stopped
from catalyst_lit.runtime import environment as variables
from catalyst_lit.training.callbacks.checkpoint import STOP_SIGNALS

# The others wait while rank 0 reads, scores and draws. If it dies, they learn of it at once.
LONGEST_WAIT = timedelta(days=30)


@dataclass
class Cluster:
    environment: ClusterEnvironment
    ranks_per_node: int
    channel: Any = None  # the process group that carries the jobs

    def broadcast(self, message: bytes | None = None) -> bytes | None:
        """Rank 0's message, on every rank."""
        box = [message]
        distributed.broadcast_object_list(box, 0, self.channel)
        return box[0]


current: Cluster | None = None  # inside `joined`
_requeues = False  # inside `requeueing`, under Slurm


def _detected() -> Cluster | None:
    if TorchElasticEnvironment.detect():
        return Cluster(TorchElasticEnvironment(), int(os.environ["LOCAL_WORLD_SIZE"]))
    # A batch script that calls us without srun has the job's variables, but is one process.
    tasks = int(os.environ.get("SLURM_NTASKS", 1))
    alone = os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    if tasks == 1 or alone or "SLURM_PROCID" not in os.environ:
        return None
    with warnings.catch_warnings(action="ignore"):
        try:
            if not SLURMEnvironment.detect():
                return None
            slurm = SLURMEnvironment(auto_requeue=False)  # ours waits for the end of the step
        except RuntimeError as error:
            raise CatalystError(str(error)) from error
    return Cluster(slurm, int(os.environ["SLURM_NTASKS_PER_NODE"]))


@contextlib.contextmanager
def _connecting() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        reason = str(error).strip().partition("\n")[0][:200]
        raise CatalystError(
            f"The ranks cannot connect ({reason}). Jobs travel over Gloo, also on GPUs: set "
            "GLOO_SOCKET_IFNAME to the network interface that joins the machines, such as eth0."
        ) from error


@contextlib.contextmanager
def joined() -> Iterator[Cluster | None]:
    """Connect to the other ranks. It gives None if there are none, or inside another `joined`."""
    global current
    found = None if current else _detected()
    if found is None or found.environment.world_size() == 1:
        yield None
        return
    place = found.environment
    address = {"MASTER_ADDR": place.main_address, "MASTER_PORT": str(place.main_port)}
    with variables(address), _connecting():
        backend = "cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo"
        distributed.init_process_group(
            backend, rank=place.global_rank(), world_size=place.world_size()
        )
    try:
        with _connecting():
            found.channel = distributed.new_group(backend="gloo", timeout=LONGEST_WAIT)
        current = found
        yield found
        if place.global_rank() == 0:
            found.broadcast(None)  # no more jobs
    finally:
        current = None
        distributed.destroy_process_group()


def layout(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The Trainer's `num_nodes` and `devices`. Left at 1, they follow the cluster."""
    nodes, devices = arguments.get("num_nodes", 1), arguments.get("devices", 1)
    if current is None:
        if nodes != 1:
            raise CatalystError(
                f"trainer.num_nodes={nodes} needs a launcher that starts the command on each "
                "machine. Run it with torchrun or srun, or use trainer.devices on this one."
            )
        return {}
    per_node = current.ranks_per_node
    started = current.environment.world_size() // per_node
    listed = isinstance(devices, list) and len(devices) == per_node
    if nodes not in (1, started) or not (listed or devices in (1, -1, "auto", per_node)):
        raise CatalystError(
            f"trainer.num_nodes={nodes} and trainer.devices={devices} do not fit the {started} "
            f"nodes with {per_node} ranks each that were started. Leave both out."
        )
    return {"num_nodes": started, "devices": devices if listed else per_node}


def stop_signals() -> tuple[int, ...]:
    """Those on which training ends its step, saves and stops."""
    usual = (signal.SIGINT,) if under_submitit() else STOP_SIGNALS
    return (*usual, signal.SIGUSR1) if _requeues else usual


def under_submitit() -> bool:
    """It ignores the SIGTERM that Slurm sends before a preemption, and requeues on another signal."""
    return "SUBMITIT_EXECUTOR" in os.environ


class KeepSigterm(pl.Callback):
    """Puts back the handler of SIGTERM that Lightning replaces with one that ends the process."""

    def __init__(self) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, self._handler)


@contextlib.contextmanager
def requeueing(leads: bool) -> Iterator[None]:
    """Under Slurm, SIGUSR1 stops the run, and the rank that `leads` puts the job back in the queue."""
    global _requeues
    in_main = threading.current_thread() is threading.main_thread()
    if _requeues or not in_main or "SLURM_JOB_ID" not in os.environ:
        yield
        return

    def stop(number: int, frame: Any) -> None:
        if leads:
            raise Stopped(number)

    previous, _requeues = signal.signal(signal.SIGUSR1, stop), True
    try:
        yield
    except (Stopped, SystemExit) as stopped:
        code = stopped.exit_code if isinstance(stopped, Stopped) else stopped.code
        if leads and code == Stopped(signal.SIGUSR1).exit_code:
            _requeue()
        raise
    finally:
        _requeues = False
        signal.signal(signal.SIGUSR1, previous)


def _requeue() -> None:
    job = os.environ["SLURM_JOB_ID"]
    if array := os.environ.get("SLURM_ARRAY_JOB_ID"):
        job = f"{array}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    try:
        subprocess.run(["scontrol", "requeue", job], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        note(f"Could not requeue Slurm job {job} ({error}). Submit the command above.")
    else:
        note(f"Slurm job {job} is back in the queue, and will go on from here.")
