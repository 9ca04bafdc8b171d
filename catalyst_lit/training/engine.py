"""Running Lightning's Trainer: quietly, resumably, on one process or several."""

from __future__ import annotations

import contextlib
import logging
import multiprocessing
import os
import signal
import socket
import threading
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities import rank_zero_only
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from catalyst_lit.errors import CatalystError, Stopped, one_of
from catalyst_lit.runtime import environment, get_threads
from catalyst_lit.training.callbacks.checkpoint import (
    STAMP,
    SafeCheckpointIO,
    SaveLast,
    read_checkpoint,
)
from catalyst_lit.training.callbacks.history import History

Log = Callable[[dict[str, float]], None]
OWN_TRAINER_SETTINGS = {
    "logger": False,  # the History callback logs
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "use_distributed_sampler": False,  # the data modules deal out the batches
}


class Parts(NamedTuple):
    module: pl.LightningModule
    data: pl.LightningDataModule
    callbacks: list[pl.Callback]


@dataclass
class Job:
    """One network to train. It is sent to each further rank, where `build` must give the same."""

    label: str
    build: Callable[[], Parts]
    trainer: dict[str, Any]
    seed: int
    key: str = ""
    checkpoint: Path | None = None


class _Ranks(LightningEnvironment):
    """Ranks on this machine that `run_job` has started.

    Lightning would start them by running the whole command again, which fights a Hydra multirun.
    """

    def __init__(self, rank: int, port: int) -> None:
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


@contextlib.contextmanager
def _contained() -> Iterator[None]:
    """Keep Lightning's chatter in, and undo what it and we do to the process."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels, variables = [logger.level for logger in loggers], dict(os.environ)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]), torch.enable_grad():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        for name in set(os.environ) - set(variables):
            del os.environ[name]
        if threading.current_thread() is threading.main_thread():
            for number, handler in handlers.items():
                if handler is not None:
                    signal.signal(number, handler)


def make_trainer(
    settings: dict[str, Any], callbacks: list[pl.Callback], rank: int = 0, port: int = 0
) -> pl.Trainer:
    if settings.get("num_nodes", 1) != 1:
        raise CatalystError(
            "trainer.num_nodes must be 1: a network trains on one machine. Use trainer.devices."
        )
    strategy = one_of(
        "trainer.strategy", settings.get("strategy", "auto"), ("auto", "ddp", "ddp_spawn")
    )
    if (
        settings.get("fast_dev_run")
        or settings.get("limit_train_batches") == 0
        or settings.get("max_steps") == 0
    ):
        raise CatalystError(
            "These trainer settings train nothing. For a quick run set "
            "trainer.max_epochs=1 trainer.limit_train_batches=2."
        )
    arguments: dict[str, Any] = (
        {"devices": 1}
        | settings
        | OWN_TRAINER_SETTINGS
        | {"strategy": strategy.removesuffix("_spawn")}
    )
    try:
        return pl.Trainer(
            **arguments, callbacks=callbacks, plugins=[SafeCheckpointIO(), _Ranks(rank, port)]
        )
    except (MisconfigurationException, TypeError, ValueError, RuntimeError) as error:
        raise CatalystError(f"The trainer.* settings are not possible: {error}") from error


def count_ranks(settings: dict[str, Any]) -> int:
    """Also the quick check of the settings."""
    with _contained():
        return make_trainer(settings, []).num_devices


def _fit(job: Job, log: Log | None, rank: int, port: int) -> dict[str, Any]:
    """Train on this rank; return the module's and the callbacks' states, laid out as a checkpoint."""
    with _contained():
        torch.default_generator.manual_seed(job.seed)
        history = History(job.label, log)
        module, data, callbacks = job.build()
        callbacks = [
            *callbacks,
            history,
            *([SaveLast(job.checkpoint, job.key)] if job.checkpoint else []),
        ]
        resume = job.checkpoint if job.checkpoint and job.checkpoint.exists() else None
        try:
            make_trainer(job.trainer, callbacks, rank, port).fit(
                module, datamodule=data, ckpt_path=resume
            )
        finally:
            if port and torch.distributed.is_initialized():
                torch.distributed.destroy_process_group()
    states = {callback.state_key: callback.state_dict() for callback in callbacks}
    return {"state_dict": module.cpu().state_dict(), "callbacks": states}


def _further_rank(job: Job, rank: int, port: int, threads: int) -> None:
    """Rank 0 reports whatever stops the run; this one only follows it, also into a kill."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def follow() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
    rank_zero_only.rank = rank  # type: ignore[attr-defined]
    os.environ["OMP_NUM_THREADS"] = str(threads)
    torch.set_num_threads(threads)
    with contextlib.suppress(CatalystError, Stopped):
        _fit(job, None, rank, port)


def _fit_on_ranks(job: Job, log: Log | None, ranks: int) -> dict[str, Any]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    own_threads, threads = torch.get_num_threads(), max(1, get_threads() // ranks)
    spawn = multiprocessing.get_context("spawn")  # Faiss hangs in a forked child
    others = [
        spawn.Process(target=_further_rank, args=(job, rank, port, threads))
        for rank in range(1, ranks)
    ]
    try:
        for process in others:
            process.start()
        torch.set_num_threads(threads)
        return _fit(job, log, 0, port)
    finally:
        torch.set_num_threads(own_threads)
        for process in filter(lambda process: process.pid, others):
            process.kill()  # they write nothing
            process.join()


def run_job(job: Job, log: Log | None = None, replay: bool = False) -> dict[str, Any]:
    """Train, resume, or just read what is finished. With `replay`, `log` also gets past epochs."""
    if job.checkpoint and job.checkpoint.exists():
        checkpoint = read_checkpoint(job.checkpoint)
        if checkpoint[STAMP]["key"] != job.key:
            raise CatalystError(
                f"{job.checkpoint} was trained on other data or with other settings. "
                "Restore them, or start a new run without resume=."
            )
        if log and replay:
            for record in checkpoint["callbacks"]["History"]["records"]:
                log(record)
        epochs = job.trainer["max_epochs"]
        if checkpoint[STAMP]["finished_epochs"] >= epochs:
            return checkpoint
        if checkpoint["epoch"] >= epochs:
            raise CatalystError(
                f"{job.checkpoint} is already past trainer.max_epochs={epochs}. Raise it."
            )
    ranks = count_ranks(job.trainer)
    if ranks == 1:
        return _fit(job, log, 0, 0)
    # All ranks are on this machine, whatever its host name resolves to.
    loopback = [name for _, name in socket.if_nameindex() if name in ("lo", "lo0")]
    with environment({"GLOO_SOCKET_IFNAME": loopback[0]} if loopback else {}):
        return _fit_on_ranks(job, log, ranks)
