"""Choosing Lightning's strategy and cluster environment for the devices that a run asks for.

Several devices of one machine train through `ddp_spawn`. Lightning's `ddp` would start the whole
command again, which repeats every job of a Hydra multirun. Under torchrun or srun, every rank runs
the command, and `ddp` joins them.
"""

from __future__ import annotations

import contextlib
import csv
import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.loggers import CSVLogger
from pytorch_lightning.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from torch.multiprocessing import ProcessExitedException, ProcessRaisedException

from catalyst_lit.errors import CatalystError, Stopped, one_of
from catalyst_lit.neighbours.devices import device_for, usable
from catalyst_lit.runtime import environment
from catalyst_lit.training.process_state import STOP_SIGNALS, end_gloo_at_exit
from catalyst_lit.training.settings import Factory, check_package

STRATEGIES = ("auto", "ddp", "ddp_spawn", "ddp_find_unused_parameters_true")
DEFAULTS = {
    "devices": 1,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "enable_autolog_hparams": False,  # a run logs its whole config once
    "use_distributed_sampler": False,  # the data modules deal out the batches
}


def detected_cluster() -> TorchElasticEnvironment | SLURMEnvironment | None:
    """Return Lightning's environment for a command that torchrun or Slurm has started."""
    if TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    # A batch script that calls us without srun has the job's variables, but is one process.
    if "SLURM_STEP_ID" not in os.environ and os.environ.get("SLURM_NTASKS") != "1":
        return None
    try:
        return SLURMEnvironment() if SLURMEnvironment.detect() else None
    except RuntimeError as error:
        raise CatalystError(str(error)) from error


def as_list(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def _built(value: Any, **settings: Any) -> Any:
    if isinstance(value, list):
        return [_built(item) for item in value]
    return value(**settings) if isinstance(value, Factory) else value


def trainer_arguments(settings: Mapping[str, Any], cluster: Any, spawn: bool) -> dict[str, Any]:
    """Build the user's parts among `settings`, and add the strategy and the cluster's layout."""
    strategy = settings.get("strategy", "auto")
    own = {k: _built(v) for k, v in settings.items() if k not in ("callbacks", "strategy")}
    arguments = DEFAULTS | own
    for name, value in arguments.items():
        for each in as_list(value):
            check_package(f"trainer.{name}", each)
    accelerator = arguments.get("accelerator", "auto")
    joins = bool(cluster and cluster.world_size() > 1)
    # torch also counts GPUs that it cannot use. Several ranks would each take memory to try one.
    if arguments["devices"] == 1 and not joins:
        gpu = device_for(accelerator, 1)
        if usable(gpu) != gpu and accelerator != "auto":
            raise CatalystError(
                f"trainer.accelerator={accelerator} is not possible: torch cannot use this GPU. "
                "Install a torch that suits it and its driver, or set trainer.accelerator=cpu."
            )
        arguments["accelerator"] = accelerator if usable(gpu) == gpu else "cpu"
    if joins:
        per_node = int(os.environ.get("LOCAL_WORLD_SIZE") or os.environ["SLURM_NTASKS_PER_NODE"])
        layout = {"devices": per_node, "num_nodes": cluster.world_size() // per_node}
        arguments |= {name: count for name, count in layout.items() if arguments.get(name, 1) == 1}
    elif arguments.get("num_nodes", 1) != 1:
        raise CatalystError(
            f"trainer.num_nodes={arguments['num_nodes']} needs a launcher that starts the command "
            "on each machine. Run it with torchrun or srun, or use trainer.devices on this one."
        )
    if isinstance(strategy, str):
        unused = one_of("trainer.strategy", strategy, STRATEGIES).partition("_find")[1:]
        strategy = "".join(["ddp_spawn" if spawn else "ddp", *unused]) if spawn or joins else "auto"
    else:
        strategy = _built(strategy, **({"start_method": "spawn"} if spawn else {}))
    if spawn or not cluster:
        cluster = LightningEnvironment()
    plugins = [cluster, *as_list(arguments.get("plugins"))]
    return arguments | {"strategy": strategy, "plugins": plugins}


def probe_trainer(settings: Mapping[str, Any], cluster: Any = None) -> pl.Trainer:
    """Build a Trainer that trains nothing. It checks the settings, and counts their devices."""
    if settings.get("limit_train_batches") == 0 or settings.get("max_steps") == 0:
        raise CatalystError(
            "These trainer settings train nothing. For a quick run set +trainer.fast_dev_run=true."
        )
    alone = not cluster or cluster.world_size() == 1
    arguments = trainer_arguments(settings, None if alone else cluster, spawn=False)
    arguments |= {"logger": False, "enable_checkpointing": False}
    try:
        return pl.Trainer(**arguments)
    except (MisconfigurationException, TypeError, ValueError, RuntimeError) as error:
        raise CatalystError(f"The trainer.* settings are not possible: {error}") from error


def spawns(probe: pl.Trainer) -> bool:
    environment = getattr(probe.strategy, "cluster_environment", None)
    return probe.num_devices > 1 and isinstance(environment, LightningEnvironment)


def from_rank_0(probe: pl.Trainer, value: Any) -> Any:
    """Connect to the cluster's other ranks, and return the `value` that the first of them has."""
    try:
        probe.strategy.setup_environment()
    except (RuntimeError, ValueError) as error:
        reason = str(error).strip().partition("\n")[0][:200]
        raise CatalystError(
            f"The ranks cannot connect ({reason}). Leave out trainer.devices and num_nodes, and "
            "set GLOO_SOCKET_IFNAME or NCCL_SOCKET_IFNAME to the interface between the machines."
        ) from error
    end_gloo_at_exit()
    return probe.strategy.broadcast(value)


def _check_main_guard() -> None:
    """Refuse a script that each spawned rank would run again. multiprocessing would then hang."""
    script = Path(getattr(sys.modules["__main__"], "__file__", ""))
    if script.is_file() and script.stem != "__main__" and b"__main__" not in script.read_bytes():
        raise CatalystError(
            f"Several devices start processes that import {script.name} again. "
            'Put its code under `if __name__ == "__main__":`.'
        )


@contextlib.contextmanager
def spawned(trainer: Any, loggers: Sequence[Any]) -> Iterator[None]:
    """Pass signals on to the ranks that `trainer.fit` spawns, and turn their ends into errors.

    On Ctrl-C, Lightning would kill them before they have saved.
    """
    _check_main_guard()
    received: list[int] = []

    def pass_on(number: int, frame: Any) -> None:
        received.append(number)
        signal.signal(number, signal.SIG_DFL)
        trainer.strategy.launcher.kill(signal.SIGTERM)

    if threading.current_thread() is threading.main_thread():
        for number in STOP_SIGNALS:
            signal.signal(number, pass_on)
    # All ranks are on this machine, whatever its host name resolves to.
    loopback = [name for _, name in socket.if_nameindex() if name in ("lo", "lo0")]
    try:
        with environment({"GLOO_SOCKET_IFNAME": loopback[0]} if loopback else {}):
            yield
    except (ProcessExitedException, ProcessRaisedException) as error:
        if not received:
            cause = str(error).strip().rpartition("\n")[2].rpartition("CatalystError: ")[2]
            raise CatalystError(
                f"Rank {error.error_index} failed: {cause.rstrip('.')}. Any checkpoint is kept."
            ) from error
    if received:
        raise Stopped.by(received[0])
    # A CSVLogger here must know the columns that its copy in rank 0 has written.
    for writer in (own.experiment for own in loggers if isinstance(own, CSVLogger)):
        with contextlib.suppress(FileNotFoundError), open(writer.metrics_file_path) as file:
            writer.metrics_keys = next(csv.reader(file))
