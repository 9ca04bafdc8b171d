"""The rows of several indexes as those of one. No code is copied or made again."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.search.drift import Drift
from catalyst_lit.search.id_forms import LARGEST_ID
from catalyst_lit.search.ids import Names
from catalyst_lit.search.long_rows import LongRows
from catalyst_lit.search.snapshot import Moves, Snapshot


def joined(snapshots: Sequence[Snapshot], sources: Sequence[str]) -> Snapshot:
    """They share a model and its cells, and have no unused names. `sources` name them in errors.

    If all have numbered their rows, each one's numbers go on from those of the one before.
    """
    first = snapshots[0]
    filled = {source: now for source, now in zip(sources, snapshots, strict=True) if now.count}
    kinds = {now.id_kind: source for source, now in filled.items()}
    if "str" in kinds and len(kinds) > 1:
        raise CatalystError(
            f"The ids of {kinds.pop('str')} are strings, and those of {kinds.popitem()[1]} are "
            "integers. Give all rows ids of one kind."
        )
    kind = "str" if "str" in kinds else "int" if "int" in kinds else "auto"
    steps = [{"str": now.count, "auto": now.next_id, "int": 0}[kind] for now in snapshots]
    *shifts, total = itertools.accumulate(steps, initial=0)
    if total > LARGEST_ID:
        raise CatalystError("There are no larger ids left to number the rows with. Give ids.")
    if kind != "auto":
        _check_distinct(filled, kind)
    parts, long_rows, moved = [], [], []
    for now, shift in zip(snapshots, shifts, strict=True):
        for part in now.parts:
            store = replace(part.store, shift=part.store.shift + shift, cells=first.cells)
            parts.append(part._replace(store=store))
        if own := now.long_rows:
            long_rows.append(replace(own, labels=own.labels + shift))
        moved += [label + shift for label in now.moves.labels] if now.moves else []
    return Snapshot(
        first.model, tuple(parts), first.cells, kind,
        Names(name for now in filled.values() for name in now.names.by_label),
        total if kind == "auto" else max(now.next_id for now in snapshots),
        LongRows.joined(*long_rows),
        Drift.joined([now.drift for now in snapshots]),
        Moves(tuple(moved), kind == "auto") if moved else None,
    )  # fmt: skip


def _check_distinct(filled: dict[str, Snapshot], kind: str) -> None:
    if kind == "str":
        seen: set[str] = set()
        for source, now in filled.items():
            for name in filter(seen.__contains__, now.names.by_label):
                raise _twice(name, source)
            seen.update(now.names.by_label)
        return
    ends = sorted((int(own.min()), int(own.max())) for own in map(Snapshot.labels, filled.values()))
    if all(earlier[1] < later[0] for earlier, later in itertools.pairwise(ends)):
        return
    labels = np.concatenate([now.labels() for now in filled.values()])
    labels.sort()
    for label in labels[1:][labels[1:] == labels[:-1]][:1]:
        holders = [source for source, now in filled.items() if label in now.labels()]
        raise _twice(int(label), holders[-1])


def _twice(row_id: object, source: str) -> CatalystError:
    return CatalystError(
        f"The id {row_id!r:.60} of {source} is also that of an earlier row. Give each vector its own."
    )
