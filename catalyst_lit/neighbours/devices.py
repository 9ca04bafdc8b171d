"""Whether torch can compute on a device. It also counts GPUs that are too old, busy or broken."""

from __future__ import annotations

import functools
import warnings

import numpy as np

from catalyst_lit.console import note
from catalyst_lit.forking import in_every_child


@functools.cache
def usable(device: str) -> str:
    """Return `device` if a small search works there, and else "cpu", with one note."""
    if device == "cpu":
        return device
    from catalyst_lit.neighbours.torch_search import TorchBackend

    rows, cells = np.eye(32, dtype=np.float32), np.zeros((32, 1), np.int32)
    try:
        with warnings.catch_warnings(action="ignore"):
            TorchBackend(device).lists(rows, cells[:, 0], 1).search(rows, cells, 20)
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).strip().partition("\n")[0][:120]
        note(f"torch cannot use the device {device} ({reason}). Going on with the CPU.")
        return "cpu"
    return device


in_every_child(usable.cache_clear)  # CUDA does not survive a fork


def device_for(accelerator: object, devices: object = 1) -> str:
    """Return the first CUDA GPU that a Trainer with these settings would take, or else the CPU."""
    import torch

    if accelerator not in ("auto", "gpu", "cuda") or not torch.cuda.is_available():
        return "cpu"
    # A list names the GPUs, as does a text with a comma. Anything else counts them.
    named = devices.split(",") if isinstance(devices, str) and "," in devices else devices
    return f"cuda:{int(named[0])}" if isinstance(named, list | tuple) and named else "cuda"
