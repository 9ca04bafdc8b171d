"""Inverted lists for codes that were made without cells."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError, whole_number
from catalyst_lit.model.space import Space
from catalyst_lit.model.unusual import Usual
from catalyst_lit.neighbours.knn import nearest_rows
from catalyst_lit.search.cells import ROWS_PER_CELL, Cells, default_cells
from catalyst_lit.search.model import Model
from catalyst_lit.search.snapshot import Snapshot
from catalyst_lit.search.store import Store, rise
from catalyst_lit.spec import MAX_CELLS
from catalyst_lit.vectors.arrays import as_floats, as_matrix, raw_blocks, sample

QUERIES, NEAREST, MET_SHARE = 300, 5, 0.9  # the default nprobe meets this share of their neighbours


def _with_nprobe(model: Model, cells: Cells, rows: np.ndarray, queries: np.ndarray) -> Cells:
    """Give the cells an nprobe. Both arrays lie in their space, and the queries are made from some of the rows."""
    products, homes = model.routing(cells, queries=True)[1], cells.nearest(rows, rows, 1)[:, 0]
    space = Space.around(rows, "ip" if products else "l2")
    nearest = nearest_rows(space.query(queries), space.stored(rows), min(NEAREST + 1, len(rows)))
    wanted, nprobe = homes[nearest[:, -NEAREST:]], cells.default_nprobe
    while nprobe < len(cells):
        probed = cells.nearest(queries, queries, nprobe, products=products)
        if (wanted[:, :, None] == probed[:, None]).any(axis=2).mean() >= MET_SHARE:
            break
        nprobe = min(len(cells), nprobe + 1 + nprobe // 4)
    return cells if nprobe == cells.default_nprobe else replace(cells, nprobe=nprobe)


def partitioned(snapshot: Snapshot, cells: int | None, vectors: Any) -> Snapshot:
    """See `Index.partition`."""
    model, quantizer = snapshot.model, snapshot.model.quantizer
    if fitted := model.cells:
        if vectors is None and (cells is None or whole_number("cells", cells, 1) == len(fitted)):
            return snapshot
        raise CatalystError(
            f"This index's codes are residuals from the {len(fitted)} cells that it "
            "was fitted with. For other cells, fit again and add the vectors again."
        )
    if (vectors is None) == (snapshot.count == 0):
        raise CatalystError("Call partition() after add(), or partition(vectors=...) before it.")
    store = snapshot.whole()
    source: Any = store.codes if vectors is None else as_matrix(vectors, "vectors", model.dim)
    count = whole_number(
        "cells", default_cells(len(source)) if cells is None else cells, 1, MAX_CELLS
    )
    rows = sample(source, ROWS_PER_CELL * count)[:]
    if vectors is not None:
        rows = as_floats(rows, "vectors")
        rows = Usual.of(rows, model.space.metric).only(rows, count) if len(rows) > count else rows
        rows, queries = model.space.stored(rows), model.space.query(sample(rows, QUERIES))
        trained = _with_nprobe(model, Cells.train(rows, count, "input"), rows, queries)
        members = [np.empty(0, np.int32)]
    else:
        rows = quantizer.reconstruct(rows)
        trained = _with_nprobe(
            model, Cells.train(rows, count, "output"), rows, sample(rows, QUERIES)
        )
        points = map(quantizer.reconstruct, raw_blocks(source, 1 << 16))
        members = [trained.nearest(part, part, 1)[:, 0] for part in points]
    batch = store.batch()._replace(cells=np.concatenate(members))
    if snapshot.id_kind == "int" and not snapshot.cells and not rise(batch.labels):
        snapshot = replace(snapshot, in_order=False)
    return snapshot.holding(Store.of([batch], trained, quantizer))
