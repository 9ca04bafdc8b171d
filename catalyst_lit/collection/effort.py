"""Which queries need a deeper search than the usual one, as checking.py has measured it.

The usual search has level 0, and each further *level* takes `DEEPER` times the effort. Rows in hard
regions carry a *mark*: 1 asks for level 1, and a higher one for the level below it, with as many
times the originals read.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from catalyst_lit.files import damaged
from catalyst_lit.model.space import Space
from catalyst_lit.search.io.index_file import open_index_file, write_index_file

EFFORT_FILE = "effort.bin"
LEAST_MARKED = 3  # of a query's candidates must carry a mark. Fewer lie at a region's edge


class Far(NamedTuple):
    """The limits beyond which a query lies far from the data, where the usual search misses more."""

    centre: np.ndarray  # the mean row, in float64. Except under "l2", rows count as of length 1
    most_distance: float
    most_ratio: float
    step: float  # how much farther the hundredth neighbour usually lies than the tenth
    rows: int  # that the codes had when these were measured

    def measures(self, space: Space, query: np.ndarray, distance: float) -> tuple[float, float]:
        """Return the squared distances of the query from a neighbour and from the centre, or their like.

        If the ratio of the two is high, that neighbour is hardly nearer than any other row.
        """
        gap = query.astype(float)
        if space.metric != "l2":
            gap /= (length := math.sqrt(gap.dot(gap)) or 1.0)
            if space.metric == "ip":
                distance = 1 + distance / (length * space.max_norm)
        gap -= self.centre
        return distance, float(gap.dot(gap)) + 1e-300

    def holds_for(self, space: Space, query: np.ndarray, tenth: float, share: float = 1.0) -> bool:
        """Tell whether a query lies far out.

        `tenth` is its tenth distance among the `share` of rows that may be found.
        """
        distance, offset = self.measures(space, query, tenth)
        distance += self.step * math.log10(share)
        return distance > self.most_ratio * offset or distance > self.most_distance


@dataclass
class Effort:
    far: Far | None = None
    # By label. It is empty if no row has one.
    marks: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint8))
    # The rising labels of the rows that no code suits. They stay in the exact search.
    floats: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    def mark_near(self, labels: np.ndarray) -> int:
        """Return the mark for a query whose usual search has found these rows."""
        if not len(self.marks) or not any(marks := self.marks.take(labels, mode="clip").tobytes()):
            return 0
        return sorted(marks)[-LEAST_MARKED:][0]

    def mark(self, labels: np.ndarray, mark: int) -> None:
        """Give these rows a mark. The last entry stays 0, and stands for all later labels."""
        if (lacking := labels.max() + 2 - len(self.marks)) > 0:
            self.marks = np.pad(self.marks, (0, lacking))
        self.marks[labels] = self.marks[labels].clip(mark)

    def save(self, folder: Path) -> None:
        assert self.far is not None
        marked = np.flatnonzero(self.marks)
        sections: dict[str, bytes | np.ndarray] = {
            "centre": self.far.centre.astype("<f8"),
            "floats": self.floats.astype("<i8"),
            "marked": marked.astype("<i8"),
            "marks": self.marks[marked],
        }
        write_index_file(folder / EFFORT_FILE, {"far": self.far[1:]}, sections)

    @classmethod
    def load(cls, folder: Path) -> Effort:
        header, sections, _ = open_index_file(folder / EFFORT_FILE, True, False)
        try:
            centre = sections["centre"].copy().view("<f8")
            floats, marked = (sections[name].copy().view("<i8") for name in ("floats", "marked"))
            marks = np.zeros(marked.max(initial=-2) + 2, np.uint8)
            marks[marked] = sections["marks"]
            return cls(Far(centre, *header["far"]), marks, floats)
        except (KeyError, TypeError, ValueError, IndexError) as error:
            raise damaged(folder / EFFORT_FILE, error) from error
