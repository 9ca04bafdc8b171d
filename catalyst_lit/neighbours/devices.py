"""Whether torch can compute on a device. It also counts GPUs that are too old, busy or broken."""

from __future__ import annotations

import functools
import warnings

from catalyst_lit.console import note


@functools.cache
def usable(device: str) -> str:
    """`device` if a product works there, and else "cpu", with one note."""
    if device == "cpu":
        return device
    import torch

    try:
        with warnings.catch_warnings(action="ignore"):
            rows = torch.ones(2, 2, device=device)
            (rows @ rows).topk(1)[0].cpu()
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
