"""Building Lightning's Trainer from plain settings, and keeping its side effects in."""

from __future__ import annotations

import contextlib
import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint, ModelCheckpoint, ProgressBar
from pytorch_lightning.plugins.environments import ClusterEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from catalyst_lit.errors import CatalystError, one_of
from catalyst_lit.neighbours.devices import device_for, usable
from catalyst_lit.runtime import replaced
from catalyst_lit.training import cluster
from catalyst_lit.training.callbacks.checkpoint import SafeCheckpointIO, SaveLast
from catalyst_lit.training.callbacks.history import History
from catalyst_lit.training.job import Job, States
from catalyst_lit.training.settings import Factory, check_package, limits_of
from catalyst_lit.training.torch_state import usual_modes

STRATEGIES = ("auto", "ddp", "ddp_spawn", "ddp_find_unused_parameters_true")
# With one of these set, a user has plugged something in and wants to hear from Lightning.
PLUGGED_IN = (
    "callbacks", "profiler", "fast_dev_run", "detect_anomaly", "enable_progress_bar",
    "enable_model_summary",
)  # fmt: skip
# Lightning's warnings that do not apply to our modules, or that a user cannot act on.
IDLE_WARNINGS = "The number of training batches|`isinstance.treespec"
# How Lightning starts the RuntimeErrors that a setting causes.
USERS_RUNTIME_ERRORS = ("Early stopping", "Found more than one stateful callback")
# Once the package `lightning` is imported too, some messages go to its loggers.
LIGHTNINGS_LOGGERS = (
    "pytorch_lightning",
    "lightning_fabric",
    "lightning.pytorch",
    "lightning.fabric",
)
DEFAULTS = {
    "devices": 1,
    "num_sanity_val_steps": 0,
    "enable_model_summary": False,
    "enable_autolog_hparams": False,  # a run logs its whole config once
    "use_distributed_sampler": False,  # the data modules deal out the batches
}


@contextlib.contextmanager
def _without_broken_gpu(settings: Mapping[str, Any]) -> Iterator[None]:
    """Hides a GPU that is broken or unwanted. Lightning and torch call on it even from the CPU."""
    accelerator, one_rank = settings.get("accelerator", "auto"), settings.get("devices", 1) == 1
    # Ranks on several GPUs would each take memory on the first, just to try it.
    tried = torch.cuda.device_count() == 1 or (one_rank and not cluster.current)
    if accelerator == "cpu":
        stays = not torch.cuda.is_available() or torch.cuda.is_initialized()
    else:
        stays = not (tried and torch.cuda.is_available())
        stays = stays or usable(device_for("cuda", settings.get("devices"))) != "cpu"
    if stays:
        yield
        return
    if accelerator in ("gpu", "cuda"):
        raise CatalystError(
            f"trainer.accelerator={accelerator} is not possible: torch cannot use this GPU. "
            "Install a torch that suits it and its driver, or set trainer.accelerator=cpu."
        )
    with replaced(torch.cuda, is_available=lambda: False, device_count=lambda: 0):
        yield


@contextlib.contextmanager
def contained(settings: Mapping[str, Any]) -> Iterator[None]:
    """Undo what Lightning and we do to the process, and turn its refusals into our errors."""
    quiet = not any(settings.get(name) for name in PLUGGED_IN)
    loggers = [logging.getLogger(name) for name in LIGHTNINGS_LOGGERS]
    levels, variables = [logger.level for logger in loggers], dict(os.environ)
    handlers = {number: signal.getsignal(number) for number in cluster.stop_signals()}
    try:
        with (
            warnings.catch_warnings(),
            torch.random.fork_rng(devices=[]),
            usual_modes(),
            _without_broken_gpu(settings),
        ):
            warnings.filterwarnings("ignore", IDLE_WARNINGS)
            if quiet:
                warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
                for logger in loggers:
                    logger.setLevel(logging.ERROR)
            yield
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    except (MisconfigurationException, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not str(error).startswith(USERS_RUNTIME_ERRORS):
            raise
        raise CatalystError(f"Check the callbacks.* and trainer.* settings: {error}") from error
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        for name in set(os.environ) - set(variables):
            del os.environ[name]
        if threading.current_thread() is threading.main_thread():
            for number, handler in handlers.items():
                if handler is not None:
                    signal.signal(number, handler)


def _built(value: Any) -> Any:
    if isinstance(value, list):
        return [_built(item) for item in value]
    return value() if isinstance(value, Factory) else value


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def _checked_arguments(settings: Mapping[str, Any]) -> dict[str, Any]:
    if settings.get("limit_train_batches") == 0 or settings.get("max_steps") == 0:
        raise CatalystError(
            "These trainer settings train nothing. For a quick run set +trainer.fast_dev_run=true."
        )
    arguments = DEFAULTS | {name: _built(value) for name, value in settings.items()}
    for name, value in arguments.items():
        for each in _listed(value):
            check_package(f"trainer.{name}", each)
    if isinstance(strategy := arguments.get("strategy", "auto"), str):
        # We start the ranks ourselves.
        strategy = one_of("trainer.strategy", strategy, STRATEGIES).removesuffix("_spawn")
    return arguments | {"strategy": strategy} | cluster.layout(arguments)


def plain_trainer(
    settings: Mapping[str, Any],
    callbacks: Sequence[pl.Callback],
    environment: ClusterEnvironment,
    io: SafeCheckpointIO | None = None,
) -> pl.Trainer:
    """A Trainer with no logger, bar or checkpoint but those that `settings` and `callbacks` give."""
    arguments: dict[str, Any] = {"logger": False} | _checked_arguments(settings)
    plugins: list[Any] = [
        io or SafeCheckpointIO(),
        environment,
        *_listed(arguments.pop("plugins", None)),
    ]
    arguments.setdefault("enable_progress_bar", any(isinstance(c, ProgressBar) for c in callbacks))
    arguments["enable_checkpointing"] = any(isinstance(c, Checkpoint) for c in callbacks)
    try:
        return pl.Trainer(**arguments, callbacks=list(callbacks), plugins=plugins)
    except (MisconfigurationException, TypeError, ValueError, RuntimeError) as error:
        raise CatalystError(f"The trainer.* settings are not possible: {error}") from error


def users_callbacks(job: Job) -> list[pl.Callback]:
    """New ones from their factories. One given as an object keeps its best score to one network."""
    given = _listed(job.trainer.get("callbacks"))
    users = _built([c for c in given if not (job.further and getattr(c, "monitor", None))])
    for callback in users:
        check_package("A callback", callback)
        if not isinstance(callback, pl.Callback):
            raise CatalystError(
                f"{type(callback).__name__} is not a Lightning Callback. Check callbacks.*._target_."
            )
        if isinstance(callback, Checkpoint) and job.trainer.get("enable_checkpointing") is False:
            raise CatalystError(
                f"trainer.enable_checkpointing=false forbids {type(callback).__name__}. Leave one out."
            )
        if isinstance(callback, ModelCheckpoint) and job.checkpoint:
            folder = job.checkpoint.absolute().parent
            if not callback.dirpath:
                callback.dirpath = str(folder / "kept")
            elif job.further and callback not in given:  # or the networks' files would mix
                callback.dirpath = os.path.join(callback.dirpath, folder.name)
    return users


def make_trainer(
    job: Job,
    callbacks: Sequence[pl.Callback],
    environment: ClusterEnvironment,
    resumed: States | None = None,
    users: Sequence[pl.Callback] | None = None,
) -> pl.Trainer:
    """The job's Trainer: with `callbacks`, then the user's, then those that show and save the run."""
    settings: dict[str, Any] = {"logger": list(job.loggers) or False} | job.trainer
    settings.pop("callbacks", None)
    users = users_callbacks(job) if users is None else users
    callbacks = [*callbacks, *users, History(job.label, job.log)]
    callbacks += [cluster.KeepSigterm()] if cluster.under_submitit() else []
    if job.checkpoint is None:
        return plain_trainer(settings, callbacks, environment)
    save = SaveLast(job.checkpoint, job.key, limits_of(job.trainer), cluster.stop_signals())
    io = SafeCheckpointIO({job.checkpoint: resumed} if resumed else None)
    settings.setdefault("default_root_dir", job.checkpoint.absolute().parent)
    return plain_trainer(settings, [*callbacks, save], environment, io)
