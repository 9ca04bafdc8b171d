"""A collection's codes: an Index whose ids are the rows' labels."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from catalyst_lit.collection.effort import Effort
from catalyst_lit.collection.tables import Block
from catalyst_lit.files import as_private_as, copy_access, damaged, write_error
from catalyst_lit.quantizers.planes import as_bitmap
from catalyst_lit.quantizers.staged.calibration import MEASURED_K
from catalyst_lit.search.adding import NewRows, with_rows
from catalyst_lit.search.filters import IdFilter, Passing
from catalyst_lit.search.ids import Names
from catalyst_lit.search.index import Index
from catalyst_lit.search.io.folder import Manifest, save_folder
from catalyst_lit.search.io.index_file import open_index_file
from catalyst_lit.search.kinds import DEEPER
from catalyst_lit.search.model import Model
from catalyst_lit.search.outliers import Found, Outliers
from catalyst_lit.search.searching import deeper, long_rows_for
from catalyst_lit.search.store import Store

LEAST_SPARE = 4  # a shortlist has half as many rows again as are asked for, and at least so many
WEAK_CODES = 10  # or this many times as many, if the codes alone fell short of the recall
SETTLED = 1.4  # times the allowed misses. A level misses fewer rows than it has just added


class Labels(IdFilter):
    """A filter for one query must be cheap to make: it looks its labels up, and reads no others."""

    def passing(self, store: Store, names: Names) -> Passing:
        if (known := self._passing.get(store)) is None:
            rows = store.rows_of(np.asarray(self._ids))
            known = self._passing[store] = Passing(as_bitmap(rows, len(store)), len(rows))
        return known


class Codes(Index):
    """A collection's index. It holds no floats, so that a removed row's floats are in the database alone."""

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.effort = Effort()
        self._verified: set[tuple[int, ...]] = set()

    @classmethod
    def opened(cls, folder: Path, checked: bool, earlier: Codes | None = None) -> Codes:
        """Open a folder of codes and verify every checksum, but not again those that `earlier` codes share."""
        codes = cls.load(folder, verify=False)
        assert isinstance(codes, Codes)
        for path, *_ in Manifest.of(folder).entries:
            try:
                facts = path.stat()
            except OSError as error:
                raise damaged(path, error.strerror) from error
            file = facts.st_dev, facts.st_ino, facts.st_size, facts.st_mtime_ns
            if earlier is None or file not in earlier._verified:
                open_index_file(path, verify=True, mmap=True)
            codes._verified.add(file)
        if checked:
            codes.effort = Effort.load(folder)
        return codes

    def save_as(self, folder: Path, like: Path) -> None:
        """Write a new folder with the permissions of the file `like`. Unchanged shards are linked."""
        try:
            folder.mkdir(0o700)
            with as_private_as(like):
                save_folder(folder, self._current_snapshot(), None, mmap=True, link=True)
                self.effort.save(folder)
            for path in (*folder.iterdir(), folder):
                copy_access(like, path)
        except OSError as error:
            raise write_error(folder, error) from error

    @property
    def last_label(self) -> int:
        """Return the label up to which the codes have every row that is neither removed nor among the floats."""
        return max(0, self._snapshot.next_id - 1)

    @property
    def rows(self) -> int:
        """Count the rows that the codes have taken, with those that they leave to the exact search."""
        return len(self) + len(self.effort.floats)

    def append(self, block: Block) -> None:
        """Add rows with higher labels."""
        snapshot, new = self._snapshot, NewRows.of(self._snapshot, block.vectors)
        snapshot = with_rows(snapshot, new.batch, block.labels, False).snapshot
        if kept := new.long_rows:
            floats = np.sort(block.labels[kept.labels[: len(kept.rows)]])
            self.effort.floats = np.append(self.effort.floats, floats)
            zeros = Outliers(block.labels[kept.zeros], kept.rows[:0])
            snapshot = replace(
                snapshot.updated(floats), long_rows=Outliers.joined(snapshot.long_rows, zeros)
            )
        self._snapshot = snapshot

    def keep_only(self, labels: np.ndarray) -> None:
        self.remove(np.setdiff1d(self.ids, labels, assume_unique=True))
        self.effort.floats = np.intersect1d(self.effort.floats, labels, assume_unique=True)

    @property
    def recall(self) -> float | None:
        """Return the recall that a search of the codes alone reaches by default."""
        return self._snapshot.kind.default_recall

    def shortlist_for(self, k: int, recall: float) -> int:
        """Count the candidates whose originals are read, for the best k at the collection's recall."""
        return WEAK_CODES * k if self.recall and self.recall < recall else shortlist_for(k)

    def usual(
        self,
        query: np.ndarray,
        count: int,
        among: Labels | None = None,
        recall: float | None = None,
    ) -> Found:
        """Return the nearest codes by the search of level 0."""
        distances, labels = self.search(query, min(count, len(self)), ids=among, recall=recall)
        there = slice(None) if labels[0, -1] != -1 else labels[0] != -1
        return distances[0][there], labels[0][there]

    def at_level(
        self, query: np.ndarray, count: int, level: int, results: int, among: Labels | None = None
    ) -> Found:
        """Return so many `results` of a search for `count` at that level of effort."""
        snapshot, queries = self._current_snapshot(), np.array(query, ndmin=2)
        request = deeper(snapshot, count, level, results, among)
        distances, labels, _ = self._engine_for(snapshot.model).find(snapshot, queries, request)
        if zeros := long_rows_for(snapshot, among):
            distances, labels = zeros.merged(snapshot.model, queries, distances, labels, False)
        return distances[labels != -1], labels[labels != -1]

    def until_settled(
        self,
        query: np.ndarray,
        count: int,
        found: Found,
        recall: float,
        among: Labels | None = None,
    ) -> tuple[Found, int]:
        """Go a level deeper until that adds hardly a result. Returns the last results and level."""
        level = 0
        while True:
            earlier, level = set(found[1].tolist()), level + 1
            found = self.at_level(query, count, level, count, among)
            new = len(set(found[1].tolist()) - earlier)
            if new <= SETTLED * (1 - recall) * count or DEEPER**level > len(self):
                return found, level


def shortlist_for(k: int) -> int:
    return k + max(LEAST_SPARE, k // 2)


USUAL_COUNT = shortlist_for(MEASURED_K)


def asked_by(mark: int, count: int) -> tuple[int, int]:
    """Return the level that a mark asks for, and the candidates to take in the place of `count`."""
    if mark < 2:
        return mark, count
    return mark - 1, max(USUAL_COUNT * DEEPER ** (mark - 1), DEEPER * count)
