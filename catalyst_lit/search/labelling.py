"""Between a user's ids and the labels of a snapshot's rows."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.search.id_forms import LARGEST_ID, Ids
from catalyst_lit.search.ids import repeated
from catalyst_lit.search.snapshot import Moves, Snapshot
from catalyst_lit.search.store import Batch

MOVES_KEPT = 16


def check_kind(now: Snapshot, strings: bool | None) -> None:
    """`strings` is None if no ids are given."""
    if now.count and strings is not None and strings != (now.id_kind == "str"):
        kind = "strings" if now.id_kind == "str" else "integers"
        raise CatalystError(f"This index's ids are {kind}. Give ids that are {kind}.")


def labels_for(now: Snapshot, ids: Ids) -> np.ndarray:
    check_kind(now, isinstance(ids, list) if len(ids) else None)
    return now.names.find(ids) if isinstance(ids, list) else ids


def ids_of(now: Snapshot, labels: np.ndarray) -> np.ndarray:
    return now.names.look_up(labels) if now.id_kind == "str" else labels


class Update(NamedTuple):
    """Until its `names` are added to the snapshot's, nothing has changed."""

    snapshot: Snapshot
    labels: np.ndarray  # of the new rows
    names: list[str]  # that are new
    replaced: int
    misfit: str | None = None


def update_with(
    now: Snapshot, codes: np.ndarray, cells: np.ndarray | None, ids: Ids | None, replacing: bool,
    listings: np.ndarray | None = None,
) -> Update:  # fmt: skip
    """The snapshot that has these rows too."""
    check_kind(now, isinstance(ids, list))
    if ids is None and now.next_id + len(codes) > LARGEST_ID:
        raise CatalystError("There are no larger ids left to number the rows with. Give ids.")
    labels = now.next_id + np.arange(len(codes)) if ids is None else labels_for(now, ids)
    gone = (
        labels[labels != -1] if isinstance(ids, list) else now.present(labels[labels < now.next_id])
    )
    if len(gone) and not replacing:
        raise repeated(ids_of(now, gone[:1]).tolist()[0])
    if isinstance(ids, list):
        unknown = np.flatnonzero(labels == -1)
        labels[unknown] = len(now.names.by_label) + np.arange(len(unknown))
        kind, next_id, moves = "str", now.next_id, None
        names = [ids[row] for row in unknown.tolist()]
    else:
        numbered = now.id_kind == "auto" and (ids is None or len(gone) == len(codes))
        kind, next_id = "auto" if numbered else "int", max(now.next_id, int(labels.max()) + 1)
        moves, names = _moves_after(now, labels, gone), []
    after = replace(now, id_kind=kind, next_id=next_id, moves=moves)
    return Update(
        after.updated(gone, Batch(codes, labels, cells, listings)), labels, names, len(gone)
    )


def _moves_after(now: Snapshot, labels: np.ndarray, gone: np.ndarray) -> Moves | None:
    if not (now.moves or len(gone)):
        return None
    moved, rising = now.moves or ((), now.id_kind == "auto" or now.labels_rise())
    if len(gone) < len(labels):
        new = labels[~np.isin(labels, gone)]
        rising = rising and bool(new[0] >= now.next_id and (new[1:] > new[:-1]).all())
    latest = gone[:: 1 + 2 * len(gone) // MOVES_KEPT]
    return Moves(tuple(dict.fromkeys([*latest.tolist(), *moved]))[:MOVES_KEPT], rising)
