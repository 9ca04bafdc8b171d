"""Between a user's ids and the labels of a snapshot's rows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.search.ids import LARGEST_ID, Ids, repeated
from catalyst_lit.search.long_rows import LongRows
from catalyst_lit.search.snapshot import Snapshot
from catalyst_lit.search.store import Batch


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


def with_rows(
    now: Snapshot, codes: np.ndarray, cells: np.ndarray | None, ids: Ids | None, replacing: bool,
    long_rows: LongRows | None = None, listings: np.ndarray | None = None,
) -> tuple[Snapshot, int]:  # fmt: skip
    """The snapshot that has these rows too, and how many of them took the place of another.

    `long_rows` are some of them, labelled by their number.
    """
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
        kind, next_id = "str", now.next_id
    else:
        numbered = now.id_kind == "auto" and (ids is None or len(gone) == len(codes))
        kind, next_id = "auto" if numbered else "int", max(now.next_id, int(labels.max()) + 1)
    after = replace(now, id_kind=kind, next_id=next_id).updated(
        gone, Batch(codes, labels, cells, listings)
    )
    if long_rows:
        added = replace(long_rows, labels=labels[long_rows.labels])
        after = replace(after, long_rows=LongRows.joined(after.long_rows, added))
    if isinstance(ids, list):  # last, so that an error changes nothing
        now.names.add([ids[row] for row in unknown.tolist()])
    return after, len(gone)
