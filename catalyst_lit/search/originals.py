"""Rescoring a shortlist with the user's original vectors, at a cost that follows the shortlist."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.matches import NO_DISTANCE
from catalyst_lit.search import labelling
from catalyst_lit.search.ids import parse_ids
from catalyst_lit.search.model import Model
from catalyst_lit.search.snapshot import Snapshot
from catalyst_lit.search.stepwise import Results
from catalyst_lit.vectors.arrays import as_floats, as_matrix, to_float32
from catalyst_lit.vectors.reading import read_vectors

CHECKED_ROWS = 16
# In squared distance. A vector at the border of two points may get either, with another batch.
ROUNDING_ALLOWANCE = 0.04
SEARCH_ALLOWANCE = 1.3  # a trellis may then find another path, whose error differs by such a factor


class GivenIds:
    """Where each id is in a user's `rerank_ids`. An index keeps the last one for the next search."""

    def __init__(self, given: Any) -> None:
        self.given, ids = given, parse_ids(given)
        self.count, self.strings = len(ids), isinstance(ids, list) if len(ids) else None
        if isinstance(ids, list):
            self._by_name = dict(zip(reversed(ids), reversed(range(len(ids))), strict=True))
        else:
            self._sorter = ids.argsort(kind="stable")
            self._sorted = ids[self._sorter]

    def positions(self, ids: np.ndarray) -> np.ndarray:
        """-1 for those that it lacks."""
        if not self.count:
            return np.full(len(ids), -1)
        if self.strings:
            return np.array([self._by_name.get(name, -1) for name in ids.tolist()], np.int64)
        places = self._sorted.searchsorted(ids).clip(max=self.count - 1)
        return np.where(self._sorted[places] == ids, self._sorter[places], -1)

    def still_has(self, ids: np.ndarray, positions: np.ndarray) -> bool:
        """The user may have changed them in place. False too where that cannot be told quickly."""
        given = self.given
        listed = isinstance(given, list | tuple | range)
        if not (listed or (hasattr(given, "take") and not hasattr(given, "detach"))):
            return False
        if len(given) != self.count or positions.min(initial=0) < 0:
            return False
        picked = [given[at] for at in positions.tolist()] if listed else given.take(positions)
        wanted = ids.tolist()
        return (listed and picked == wanted) or list(parse_ids(picked)) == wanted


class Originals:
    """The `rerank` and the `rerank_ids` of one call. `known` is what an earlier call made of ids."""

    def __init__(self, now: Snapshot, rerank: Any, ids: Any, known: GivenIds | None) -> None:
        if type(rerank) is not np.ndarray and isinstance(rerank, str | os.PathLike):
            rerank = read_vectors(rerank)
        self.now, self.rows = now, np.asarray(as_matrix(rerank, "rerank", now.model.dim))
        self._is_new = ids is not None and not (known and known.given is ids)
        self.ids = None if ids is None else GivenIds(ids) if self._is_new else known

    def distances(self, queries: np.ndarray, found: Results) -> np.ndarray:
        """True ones, for results that have their places."""
        assert found.places is not None
        there = found.labels != -1
        places = found.places[there]
        positions = self.positions(found.labels[there], places)
        self._check(positions[:CHECKED_ROWS], places[:CHECKED_ROWS])
        return true_distances(self.now.model.space, queries, self.rows, positions, there)

    def positions(self, labels: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Where those rows of the index are among the originals."""
        now, count = self.now, len(self.rows)
        if self.ids is not None:
            return self._positions_of(labelling.ids_of(now, labels), self.ids)
        if now.id_kind == "auto" and not (count == now.count < now.next_id):
            if labels.max(initial=-1) < count:  # with the rows that were removed, if any
                return labels
        elif count == now.count:
            return now.ranks(labels, places)
        removed = "If you have removed some, leave those out of rerank too"
        raise CatalystError(
            f"rerank has {count} rows, and the index {now.count} vectors. "
            f"{removed if count > now.count else 'Give every added row in order'}, "
            "or give the id of each of its rows with rerank_ids (--rerank-ids)."
        )

    def _positions_of(self, ids: np.ndarray, given: GivenIds) -> np.ndarray:
        labelling.check_kind(self.now, given.strings)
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

    def _check(self, positions: np.ndarray, places: np.ndarray) -> None:
        """Originals in another order would silently give wrong results, so a few are encoded again.

        That takes longer than a search. It is skipped while the rows that passed are still there.
        """
        last, source = self.now.last_search, (self.rows.shape, id(self.ids))
        earlier, passed, values, _ = last.checked
        if earlier == source and self.rows[passed].tobytes() == values:
            return
        if len(positions):
            rows = self.rows[positions]
            check_alignment(self.now.model, rows, self.now.codes_at(places))
            last.checked = source, positions.copy(), rows.tobytes(), self.ids  # kept for its id


def true_distances(
    space: Space, queries: np.ndarray, originals: np.ndarray, positions: np.ndarray,
    there: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """`there` marks each query's first results, and `positions` has their rows, query by query."""
    distances, end, name = np.full(there.shape, NO_DISTANCE), 0, "a shortlist from rerank"
    for q, count in enumerate(np.add.reduce(there, axis=1).tolist()):
        rows = originals[positions[end : (end := end + count)]]
        floats = rows if rows.dtype == np.float32 else to_float32(rows, name)
        distances[q, :count] = own = space.true_distances(queries[q], floats)
        if not np.isfinite(own).all():
            to_float32(rows, name)  # its message says what is wrong
    return distances


def check_alignment(model: Model, originals: np.ndarray, codes: np.ndarray) -> None:
    rows = model.space.stored(as_floats(originals, "rerank"))
    outputs = model.embed(rows)
    points = np.stack([model.quantizer.reconstruct(codes), model.quantizer.quantize(outputs)])
    stored, nearest = np.square(points - outputs).sum(axis=2)
    wrong = stored > SEARCH_ALLOWANCE * nearest + ROUNDING_ALLOWANCE
    # A refined code is not the nearest point, but it decodes about as well as a fresh one.
    if wrong.any() and model.decoder is not None:
        both = np.stack([codes, model.encode(rows, outputs)], axis=1)
        own, fresh = model.decoder_distances(rows, both).T
        wrong &= own > 1.15 * fresh + 0.03
    if wrong.any():
        raise CatalystError(
            "The vectors in rerank are not those that were added, or not in their order. "
            "Give the same rows, or say which id each one has with rerank_ids (--rerank-ids)."
        )
