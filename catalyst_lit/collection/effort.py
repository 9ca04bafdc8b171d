"""Which queries need a deeper search than the usual one, as checking.py has measured it.

Each *level* of a search takes `DEEPER` times the effort of the one before. The usual one is level 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from catalyst_lit.files import damaged
from catalyst_lit.model.space import Space
from catalyst_lit.search.index_file import open_index_file, write_index_file

EFFORT_FILE = "effort.bin"
LEAST_MARKED = 3  # of a query's candidates must ask for a level. Fewer lie at a region's edge


class Far(NamedTuple):
    """The limits beyond which a query lies far from the data, where the usual search misses more."""

    centre: np.ndarray  # the mean row, in float64. Except under "l2", rows count as of length 1
    most_distance: float
    most_ratio: float
    rows: int  # that the codes had when these were measured

    def measures(self, space: Space, query: np.ndarray, distance: float) -> tuple[float, float]:
        """A neighbour's distance, and its ratio to the query's squared distance from the centre.

        A high ratio means that the neighbour is hardly nearer than any other row.
        """
        if space.metric == "l2":
            gap = query - self.centre
        else:
            length = math.sqrt(query.dot(query)) or 1.0
            gap = query / length - self.centre
            if space.metric == "ip":
                distance = 1 + distance / (length * space.max_norm)
        return distance, distance / (float(gap.dot(gap)) + 1e-300)

    def holds_for(self, space: Space, query: np.ndarray, distance: float) -> bool:
        distance, ratio = self.measures(space, query, distance)
        return ratio > self.most_ratio or distance > self.most_distance


@dataclass
class Effort:
    far: Far | None = None
    # By label, the level that queries near that row need. It is empty if none needs any.
    levels: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint8))
    # The rising labels of the rows that no code suits. They stay in the exact search.
    floats: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    def level_near(self, labels: np.ndarray) -> int:
        """The level for a query whose usual search has found these rows."""
        if not len(self.levels) or not len(labels):
            return 0
        return sorted(self.levels.take(labels, mode="clip").tolist())[-LEAST_MARKED:][0]

    def mark(self, labels: np.ndarray, level: int) -> None:
        """The last entry stays 0, and stands for all later labels."""
        if (lacking := labels.max() + 2 - len(self.levels)) > 0:
            self.levels = np.pad(self.levels, (0, lacking))
        self.levels[labels] = self.levels[labels].clip(level)

    def save(self, folder: Path) -> None:
        assert self.far is not None
        marked = np.flatnonzero(self.levels)
        sections: dict[str, bytes | np.ndarray] = {
            "centre": self.far.centre.astype("<f8"),
            "floats": self.floats.astype("<i8"),
            "marked": marked.astype("<i8"),
            "levels": self.levels[marked],
        }
        write_index_file(folder / EFFORT_FILE, {"far": self.far[1:]}, sections)

    @classmethod
    def load(cls, folder: Path) -> Effort:
        header, sections, _ = open_index_file(folder / EFFORT_FILE, True, False)
        try:
            centre = sections["centre"].copy().view("<f8")
            floats, marked = (sections[name].copy().view("<i8") for name in ("floats", "marked"))
            levels = np.zeros(marked.max(initial=-2) + 2, np.uint8)
            levels[marked] = sections["levels"]
            return cls(Far(centre, *header["far"]), levels, floats)
        except (KeyError, TypeError, ValueError, IndexError) as error:
            raise damaged(folder / EFFORT_FILE, error) from error
