"""Whether torch can compute on a device. It also counts GPUs that are too old, busy or broken."""

from __future__ import annotations

import functools
import warnings

import numpy as np

from catalyst_lit.console import note


@functools.cache
def usable(device: str) -> str:
    """`device` if a small search works there, and else "cpu", with one note."""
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


def device_for(accelerator: object) -> str:
    """The CUDA GPU that a Trainer with this setting would take, or else the CPU."""
    import torch

    wanted = accelerator in ("auto", "gpu", "cuda") and torch.cuda.is_available()
    return "cuda" if wanted else "cpu"
