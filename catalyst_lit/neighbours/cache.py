"""Neighbour lists kept on disk, under a hash of everything that they were computed from."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from catalyst_lit.console import note
from catalyst_lit.errors import CatalystError
from catalyst_lit.files import atomic_write, locked
from catalyst_lit.neighbours.knn import nearest_rows
from catalyst_lit.vectors.arrays import fingerprint

CACHE_VERSION = 1


def cached(
    folder: Path | None, label: str, inputs: Sequence[np.ndarray], compute: Callable[[], np.ndarray]
) -> np.ndarray:
    """Return compute(), or what it returned before for the same `label` and `inputs`."""
    if folder is None:
        return compute()
    path = folder / "neighbours" / f"{label}-v{CACHE_VERSION}-{fingerprint(*inputs)}.npz"
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(CatalystError):  # a read-only cache can still be read
            stack.enter_context(locked(path))  # parallel trials wait for the first one
        # A missing or damaged file (the archive has a checksum) is simply made again.
        with contextlib.suppress(Exception), np.load(path) as stored:
            return stored["ids"]
        ids = compute()
        try:
            with atomic_write(path) as file:
                np.savez(file, ids=ids)
        except CatalystError as error:
            note(f"Going on without the cache. {error}")
        return ids


def true_neighbours(
    queries: np.ndarray,
    base: np.ndarray,
    k: int,
    folder: Path | None = None,
    backend: str = "auto",
    device: str = "cpu",
) -> np.ndarray:
    """Return each query's true nearest rows, or all rows if there are fewer, as (nq, k)."""
    return cached(
        folder,
        f"truth{k}",
        [queries, base],
        lambda: nearest_rows(queries, base, k, backend, device),
    )
