"""Rescoring a shortlist with the user's original vectors, at a cost that follows the shortlist."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.matches import NO_DISTANCE
from catalyst_lit.search.ids import id_list, parse_ids
from catalyst_lit.search.kinds import Results
from catalyst_lit.search.model import Model
from catalyst_lit.search.snapshot import Snapshot
from catalyst_lit.vectors.arrays import as_floats, as_matrix, to_float32
from catalyst_lit.vectors.reading import read_vectors

CHECKED_ROWS = 16
# In squared distance. A vector at the border of two points may get either, with another batch.
ROUNDING_ALLOWANCE = 0.04
LEAST_SPREAD = 1e-4  # that this allowance shrinks with; below it, float16 originals would fail
SEARCH_ALLOWANCE = 1.3  # a trellis may then find another path, whose error differs by such a factor


class GivenIds:
    """The position of each id in a user's `rerank_ids`. An index keeps the last one for the next search."""

    def __init__(self, given: Any) -> None:
        self.given, ids = given, id_list(given)
        self.count, self.strings = len(ids), isinstance(ids, list) if len(ids) else None
        if isinstance(ids, list):
            self._by_name = dict(zip(reversed(ids), reversed(range(len(ids))), strict=True))
        else:
            self._sorter = ids.argsort(kind="stable")
            self._sorted = ids[self._sorter]

    def positions(self, ids: np.ndarray) -> np.ndarray:
        """Return each id's position, or -1 for an unknown one."""
        if not self.count:
            return np.full(len(ids), -1)
        if self.strings:
            return np.array([self._by_name.get(name, -1) for name in ids.tolist()], np.int64)
        places = self._sorted.searchsorted(ids).clip(max=self.count - 1)
        return np.where(self._sorted[places] == ids, self._sorter[places], -1)

    def still_has(self, ids: np.ndarray, positions: np.ndarray) -> bool:
        """Tell whether the user's ids are still at those positions.

        It is false too where that cannot be told quickly.
        """
        if isinstance(given := self.given, Iterator):  # it is used up, and cannot change
            return True
        listed = isinstance(given, list | tuple | range)
        if not (listed or (hasattr(given, "take") and not hasattr(given, "detach"))):
            return False
        if len(given) != self.count or positions.min(initial=0) < 0:
            return False
        picked = [given[at] for at in positions.tolist()] if listed else given.take(positions)
        wanted = ids.tolist()
        return (listed and picked == wanted) or list(parse_ids(picked)) == wanted


class Checked(NamedTuple):
    """Originals that have passed their check."""

    shape: tuple[int, ...]
    ids: GivenIds | None
    positions: np.ndarray  # of the rows that were checked
    values: bytes


class Originals:
    """The `rerank` and the `rerank_ids` of one call. `known` is what an earlier call made of ids."""

    def __init__(self, snapshot: Snapshot, rerank: Any, ids: Any, known: GivenIds | None) -> None:
        if isinstance(rerank, bool):
            raise CatalystError(
                f"rerank={rerank} is not possible: give the original vectors, or leave it out. "
                "The model's own re-ranking is decoder=True or False."
            )
        if type(rerank) is not np.ndarray and isinstance(rerank, str | os.PathLike):
            rerank = read_vectors(rerank)
        self.snapshot, self.rows = (
            snapshot,
            np.asarray(as_matrix(rerank, "rerank", snapshot.model.dim)),
        )
        self._is_new = ids is not None and not (known and known.given is ids)
        self.ids = None if ids is None else GivenIds(ids) if self._is_new else known

    def distances(self, queries: np.ndarray, found: Results) -> np.ndarray:
        """Return the true distances of results that have their places."""
        assert found.places is not None
        there = found.labels != -1
        labels, places = found.labels[there], found.places[there]
        positions = self.positions(labels, places)
        self._check(labels[:CHECKED_ROWS], places[:CHECKED_ROWS])
        return true_distances(self.snapshot.model.space, queries, self.rows, positions, there)

    def positions(self, labels: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Find those rows of the index among the originals."""
        snapshot, count = self.snapshot, len(self.rows)
        if self.ids is not None:
            return self._positions_of(snapshot.ids_of(labels), self.ids)
        if (
            snapshot.id_kind == "auto" and count >= snapshot.next_id
        ):  # an id is then its row's number
            return labels
        if not snapshot.in_order:
            raise CatalystError(
                "This index does not know the order of rerank's rows, since it has been updated or "
                "its ids did not rise. Give the id of each row with rerank_ids (--rerank-ids)."
            )
        if count != snapshot.count:
            raise CatalystError(
                f"rerank has {count} rows, and the index {snapshot.count} vectors. Give every added row "
                "in order, or give the id of each row with rerank_ids (--rerank-ids)."
            )
        if snapshot.id_kind == "str":
            return labels
        if snapshot.cells is None:
            return places
        return sum(
            (segment.store.labels_below(labels) for segment in snapshot.segments), 0 * labels
        )

    def _positions_of(self, ids: np.ndarray, given: GivenIds) -> np.ndarray:
        self.snapshot.check_ids(given.strings)
        positions = given.positions(ids)
        if not self._is_new and not given.still_has(ids, positions):
            self.ids, self._is_new = GivenIds(given.given), True
            return self._positions_of(ids, self.ids)
        if given.count != len(self.rows):
            raise CatalystError(
                f"rerank has {len(self.rows)} rows and rerank_ids {given.count} ids. "
                "Give one for each row."
            )
        if positions.min(initial=0) < 0:
            raise CatalystError(
                f"rerank_ids lacks the id {ids[positions < 0].tolist()[0]!r}. "
                "Give a row and an id for every vector of the index."
            )
        return positions

    def _check(self, labels: np.ndarray, places: np.ndarray) -> None:
        """Encode a few originals again, since in another order they would give wrong results.

        That takes longer than a search. It is skipped while the rows that passed are still there.
        """
        snapshot, rows, last = self.snapshot, self.rows, self.snapshot.last_search.checked
        same_source = last and last.shape == rows.shape and last.ids is self.ids
        if not len(labels) or (same_source and rows[last.positions].tobytes() == last.values):
            return
        more_labels, more_places = _evenly_spread(snapshot)
        points = snapshot.model.quantizer.reconstruct(
            snapshot.codes_at(np.append(places, more_places))
        )
        spread = min(1.0, points.var(axis=0).sum()) if snapshot.model.front.keeps_distances else 1.0
        if self.ids is None:  # a part of the rows may be in order, and may be all that was found
            labels, places = np.append(labels, more_labels), np.append(places, more_places)
        own = rows[positions := self.positions(labels, places)]
        if not are_aligned(snapshot.model, own, snapshot.codes_at(places), spread):
            raise CatalystError(
                "The vectors in rerank are not those that were added, or not in their order. "
                "Give the same rows, or say which id each one has with rerank_ids (--rerank-ids)."
            )
        snapshot.last_search.checked = Checked(rows.shape, self.ids, positions, own.tobytes())


def _evenly_spread(snapshot: Snapshot) -> tuple[np.ndarray, np.ndarray]:
    """Return the labels and places of a few rows from all over an index."""
    labels, places, first = [], [], 0
    for segment in snapshot.scanned:
        count = 2 + CHECKED_ROWS * segment.live // snapshot.count
        rows = np.linspace(0, len(segment.store) - 1, count, dtype=int)
        labels.append(segment.store.labels_of(rows := rows[segment.has(rows)]))
        places.append(first + rows)
        first += len(segment.store)
    return np.concatenate(labels), np.concatenate(places)


@np.errstate(all="ignore")
def true_distances(
    space: Space,
    queries: np.ndarray,
    originals: np.ndarray,
    positions: np.ndarray,
    there: np.ndarray,
) -> np.ndarray:
    """Return exact distances. `there` marks each query's first results, and `positions` has their rows."""
    distances, end, name = np.full(there.shape, NO_DISTANCE), 0, "a shortlist from rerank"
    for q, count in enumerate(np.add.reduce(there, axis=1).tolist()):
        rows = originals[positions[end : (end := end + count)]]
        floats = rows if rows.dtype == np.float32 else to_float32(rows, name)
        distances[q, :count] = own = space.true_distances(queries[q], floats)
        if not np.isfinite(own).all():
            to_float32(rows, name)  # its message says what is wrong
    return distances


def are_aligned(
    model: Model, originals: np.ndarray, codes: np.ndarray, spread: float = 1.0
) -> bool:
    """Tell whether `codes` are those of the `originals`. `spread` is the variance of the index's points."""
    rows = model.space.stored(as_floats(originals, "rerank"))
    outputs = model.embed(rows)
    points = np.stack([model.quantizer.reconstruct(codes), model.quantizer.quantize(outputs)])
    stored, nearest = np.square(points - outputs).sum(axis=2)
    wrong = stored > SEARCH_ALLOWANCE * nearest + ROUNDING_ALLOWANCE * max(spread, LEAST_SPREAD)
    # A refined code is not the nearest point, but it decodes about as well as a fresh one.
    if wrong.any() and model.decoder is not None:
        both = np.stack([codes, model.encode(rows, outputs)], axis=1)
        own, fresh = model.decoder_distances(rows, both).T
        wrong &= own > 1.15 * fresh + 0.03
    return not wrong.any()
