"""Training changes global state: torch's modes and random numbers, signals and log levels."""

from __future__ import annotations

import atexit
import contextlib
import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from catalyst_lit.errors import CatalystError
from catalyst_lit.forking import leave_parents_threads

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# With one of these set, a user has plugged something in and wants to hear from Lightning.
PLUGGED_IN = (
    "callbacks profiler fast_dev_run detect_anomaly enable_progress_bar enable_model_summary"
)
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


@contextlib.contextmanager
def usual_modes() -> Iterator[None]:
    """Turn on gradients and float32, and turn off autocast, whatever the caller has set."""
    leave_parents_threads()
    dtype = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    # Within another autocast, ours would keep its copies of the weights from one step to the next.
    no_autocast = torch.autocast("cpu", enabled=False, cache_enabled=False)
    try:
        with torch.inference_mode(False), torch.enable_grad(), no_autocast:
            yield
    finally:
        torch.set_default_dtype(dtype)


def random_state(device: torch.device) -> torch.Tensor | None:
    """Return the state of a GPU's own generator, which dropout there draws from."""
    return None if device.type == "cpu" else torch.get_device_module(device).get_rng_state(device)


def set_random_state(device: torch.device, state: torch.Tensor | None) -> None:
    if state is not None and device.type != "cpu":
        torch.get_device_module(device).set_rng_state(state, device)


@contextlib.contextmanager
def seeded(device: torch.device, seed: int) -> Iterator[None]:
    """Seed a GPU's generator inside the block."""
    if (before := random_state(device)) is not None:
        set_random_state(device, torch.Generator(device).manual_seed(seed).get_state())
    try:
        yield
    finally:
        set_random_state(device, before)


def end_gloo_at_exit() -> None:
    """Have this rank stop gloo's threads before Python ends. Lightning closes only NCCL's group.

    A thread that frees a tensor while Python ends would abort the rank, after all its work.
    """

    def end() -> None:
        if torch.distributed.is_initialized() and torch.distributed.get_backend() == "gloo":
            torch.distributed.destroy_process_group()

    atexit.register(end)


def is_plugged_in(settings: Mapping[str, Any]) -> bool:
    return any(settings.get(name) for name in PLUGGED_IN.split())


def silence(plugged_in: bool, *_: Any, **__: Any) -> None:
    """Turn off Lightning's messages. A spawned rank calls this as a callback's hook."""
    warnings.filterwarnings("ignore", IDLE_WARNINGS)
    if not plugged_in:
        warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
        for name in LIGHTNINGS_LOGGERS:
            logging.getLogger(name).setLevel(logging.ERROR)


@contextlib.contextmanager
def contained(settings: Mapping[str, Any]) -> Iterator[None]:
    """Undo what Lightning and we do to the process, and turn its refusals into our errors."""
    loggers = [logging.getLogger(name) for name in LIGHTNINGS_LOGGERS]
    levels, variables = [logger.level for logger in loggers], dict(os.environ)
    handlers = {number: signal.getsignal(number) for number in STOP_SIGNALS}
    try:
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]), usual_modes():
            silence(is_plugged_in(settings))
            yield
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):  # Lightning exits on Ctrl-C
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
