"""What one method has found so far. It is written after every part, so a stopped pass goes on."""

from __future__ import annotations

import contextlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from catalyst_lit.files import atomic_write

TALLY_VERSION = 1


class Finding(NamedTuple):
    """The results from one part of the base. The arrays are (nq, k), with the id -1 for no result."""

    distances: np.ndarray
    ids: np.ndarray
    encode_s: float = 0.0
    search_s: float = 0.0

    @classmethod
    def nothing(cls, encode_s: float = 0.0) -> Finding:
        return cls(np.empty((0, 0)), np.empty((0, 0), np.int64), encode_s)


class Tally:
    """Each query's best k of all parts that are `done`. Their order does not change the result."""

    def __init__(self, folder: Path, key: str, parts: int, queries: int, k: int) -> None:
        """Open the tally in `folder`. `key` is a hash of all that the findings depend on."""
        self.path = folder / f"{key}-v{TALLY_VERSION}.npz"
        self.done, self.seconds = np.zeros(parts, bool), np.zeros(2)
        self.distances, self.ids = np.full((queries, k), np.inf), np.full((queries, k), -1)
        # A missing or damaged file (the archive has a checksum) is simply made again.
        with contextlib.suppress(Exception), np.load(self.path) as stored:
            vars(self).update({name: stored[name] for name in self._arrays()})

    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: vars(self)[name] for name in ("done", "seconds", "distances", "ids")}

    def add(self, part: int, found: Finding, first_query: int = 0) -> None:
        if found.ids.size:
            own = slice(first_query, first_query + len(found.ids))
            ids = np.hstack([self.ids[own], found.ids])
            distances = np.hstack([self.distances[own], found.distances])
            best = np.lexsort((ids, distances, ids < 0))[:, : self.ids.shape[1]]
            self.ids[own] = np.take_along_axis(ids, best, axis=1)
            self.distances[own] = np.take_along_axis(distances, best, axis=1)
        self.done[part] = True
        self.seconds += found.encode_s, found.search_s
        with atomic_write(self.path) as file:
            np.savez(file, **self._arrays())  # type: ignore[arg-type]
