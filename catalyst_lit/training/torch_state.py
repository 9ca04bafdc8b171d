"""torch's global state: a caller's modes are set aside, and a device's random numbers are kept."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch

from catalyst_lit.forking import leave_parents_threads


@contextlib.contextmanager
def usual_modes() -> Iterator[None]:
    """Gradients, float32 and no autocast, whatever the caller has set."""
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
    """Of a GPU's own generator, which dropout there draws from."""
    return None if device.type == "cpu" else torch.get_device_module(device).get_rng_state(device)


def set_random_state(device: torch.device, state: torch.Tensor | None) -> None:
    if state is not None and device.type != "cpu":
        torch.get_device_module(device).set_rng_state(state, device)


@contextlib.contextmanager
def seeded(device: torch.device, seed: int) -> Iterator[None]:
    """A GPU's generator, inside the block."""
    if (before := random_state(device)) is not None:
        set_random_state(device, torch.Generator(device).manual_seed(seed).get_state())
    try:
        yield
    finally:
        set_random_state(device, before)
