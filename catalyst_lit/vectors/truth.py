"""A file of each query's true neighbours, as the published data sets have."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.files import PathLike
from catalyst_lit.vectors.reading import READERS, read_vectors

LARGEST_EXACT_FLOAT = 2**24  # text is read as float32


class Truth(NamedTuple):
    """The true neighbours, as (nq, k) arrays, nearest first."""

    name: str
    rows: np.ndarray  # of the base, counted from 0
    distances: np.ndarray | None = None  # they tell which neighbours tie


def read_truth(path: PathLike, queries: int, base: int) -> Truth:
    """Read the ground truth for the first so many `queries`, among a `base` of so many rows."""
    name = os.fspath(path)
    suffix = Path(name.partition("::")[0]).suffix[1:].lower()
    is_bin = suffix in ("ibin", "bin") or suffix not in READERS  # the publishers' names vary
    rows = read_vectors(path, **({"format": "ibin"} if is_bin else {}))
    distances = None
    if is_bin and os.path.getsize(name) == 8 + 2 * rows.nbytes:
        distances = np.fromfile(name, "<f4", offset=8 + rows.nbytes).reshape(rows.shape)[:queries]
    elif len(rows) == 1 < queries:  # one neighbour for each, as a flat list
        rows = rows.T
    if len(rows) < queries:
        raise CatalystError(
            f"{name} has the neighbours of {len(rows):,} queries, and the test has {queries:,}. "
            "Lower dataset.n_query, or give another dataset.ground_truth."
        )
    rows = np.array(rows[:queries])
    if rows.dtype.kind not in "iu" and not ((rows % 1 == 0) & (rows < LARGEST_EXACT_FLOAT)).all():
        raise CatalystError(
            f"{name} does not hold whole numbers. Give dataset.ground_truth the neighbours' rows, "
            "as integers, and not their distances."
        )
    if rows.min() < 0 or rows.max() >= base:
        raise CatalystError(
            f"{name} names the row {int(rows.min() if rows.min() < 0 else rows.max()):,}, and the "
            f"base has {base:,}, counted from 0. Give the dataset.ground_truth of just these rows, "
            "or leave it out to have it computed."
        )
    return Truth(name, rows.astype(np.int64), distances)
