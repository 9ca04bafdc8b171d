"""Between a user's ids and the labels of a snapshot's rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.search.ids import LARGEST_ID, Ids, parse_ids, repeated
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
    now: Snapshot, codes: np.ndarray, cells: np.ndarray | None, ids: Ids | None, replacing: bool
) -> tuple[Snapshot, int]:
    """The snapshot that has these rows too, and how many of them took the place of another."""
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
        new = np.flatnonzero(labels == -1)
        labels[new] = len(now.names.by_label) + np.arange(len(new))
        after = replace(now.updated(gone, Batch(codes, labels, cells)), id_kind="str")
        now.names.add([ids[row] for row in new.tolist()])  # last, so that an error changes nothing
        return after, len(gone)
    numbered = now.id_kind == "auto" and (ids is None or len(gone) == len(codes))
    return replace(
        now.updated(gone, Batch(codes, labels, cells)),
        id_kind="auto" if numbered else "int",
        next_id=max(now.next_id, int(labels.max()) + 1),
    ), len(gone)


def positions(now: Snapshot, labels: np.ndarray, count: int, rerank_ids: Any) -> np.ndarray:
    """Where each label's vector is among `count` originals."""
    if rerank_ids is None and now.id_kind == "auto" and labels.max(initial=-1) < count:
        return labels
    if rerank_ids is not None:
        order = labels_for(now, parse_ids(rerank_ids))
    else:
        order = np.sort(now.labels()) if now.id_kind == "str" else now.labels()
    if len(order) == count > 0:
        sorter = order.argsort()
        found = sorter[np.searchsorted(order, labels, sorter=sorter).clip(max=count - 1)]
        if ((order[found] == labels) | (labels == -1)).all():
            return found
    raise CatalystError(
        f"rerank has {count} rows, which do not cover the index's {now.count} vectors. Give "
        "every added row in order, or one id for each of its rows with rerank_ids."
    )
