"""One row of the benchmark: a method at one size on one data set, measured and kept in a file."""

from __future__ import annotations

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.fair.baselines import best_baseline
from benchmarks.fair.sets import AUTO, FROM, LATTICE, WITH_QUERIES, DataSet
from catalyst_lit import Index, get_kernel
from catalyst_lit.building.held_out import MAX_ROWS
from catalyst_lit.errors import CatalystError
from catalyst_lit.evaluation.methods import Transform, identity
from catalyst_lit.evaluation.recall import OVERLAP, RANKS, TOP, RetrievalSet
from catalyst_lit.files import locked, write_json
from catalyst_lit.runtime import describe_machine
from catalyst_lit.vectors.arrays import map_blocks

SINGLE_QUERIES = 100
# Times are the process's own, on its one thread, so waiting for a core does not count.
Row = dict[str, Any]


class Fitted(NamedTuple):
    facts: Row
    add: Callable[[np.ndarray], object]
    search: Callable[[np.ndarray, int], tuple[np.ndarray, np.ndarray]]


def _index(data: DataSet, method: str, size: int, kept: Path, **settings: Any) -> Index:
    """From `fit`, as a user gets it. Its model is kept, for a row that builds on it."""
    from catalyst_lit import fit

    method, _, streamed = method.partition(FROM)
    learn = data.part("learn")[: int(streamed) if streamed else None]
    settings["max_rows"] = None if streamed else MAX_ROWS  # as many as the baselines get
    index = fit(learn, 8 * size, data.outline.metric, method=method, **settings)
    index.model.save(kept)
    return index


def _ours(data: DataSet, method: str, size: int, kept: Path) -> Fitted:
    settings: dict[str, Any] = {"decoder": False} if method == LATTICE else {}
    if method.endswith(WITH_QUERIES):
        settings["queries"] = data.part("headwords_sample")
    index = _index(data, method.removesuffix(WITH_QUERIES), size, kept, **settings)
    facts = {"bytes": index.bits // 8, "chosen": index.model.method, "report": index.report}
    facts["model_bytes"] = kept.stat().st_size
    every_cell = index.info()["cells"] or None
    return Fitted(facts, index.add, lambda queries, k: index.search(queries, k, nprobe=every_cell))


def _baseline(data: DataSet, method: str, size: int, transform: Transform = identity) -> Fitted:
    own = data.held.data.validation
    validation = RetrievalSet(transform(own.base), transform(own.queries), own.truth, own.nearest)
    codec, settings = best_baseline(method, size, transform(data.held.data.rows), validation)
    codes: list[np.ndarray] = []
    return Fitted(
        {"bytes": codec.bits // 8, "settings": settings},
        lambda base: codes.append(map_blocks(lambda x: codec.encode(transform(x)), base)),
        lambda queries, k: codec.search(codes[0], transform(queries), k),
    )


def _fitted(data: DataSet, method: str, size: int, folder: Path) -> Fitted:
    if method == "catalyst+opq":  # after the lattice's catalyzer, as in the paper
        kept_row(data, LATTICE, size, folder.parent)
        model = Index.from_run(folder / f"{size}-{LATTICE}.safetensors").model
        return _baseline(data, "opq", size, model.embed)
    if method == AUTO or "+" in method:
        return _ours(data, method, size, folder / f"{size}-{method}.safetensors")
    return _baseline(data, method, size)


def _measured(data: DataSet, method: str, size: int, folder: Path) -> Row:
    test, _, start = data.test, data.held, time.process_time()
    fitted = _fitted(data, method, size, folder)
    trained = time.process_time()
    fitted.add(test.base)
    encoded = time.process_time()
    found = fitted.search(test.queries, TOP)[1]
    figures = test.figures(found)
    del figures[f"recall@{max(RANKS)}"]  # only ten results were asked for
    row = {"method": method, "size": size, **fitted.facts, **figures}
    row |= {"fit_s": trained - start, "encode_s": encoded - trained}
    row["overlap_error"] = float(test.overlaps(found).std() / np.sqrt(len(found)))
    if "chosen" in row:
        start = time.process_time()
        for query in test.queries[:SINGLE_QUERIES]:
            fitted.search(query, TOP)
        row["query_s"] = (time.process_time() - start) / min(SINGLE_QUERIES, len(test.queries))
    if data.has_headwords(size):
        words = data.headwords
        row["headwords"] = words.figures(fitted.search(words.queries, TOP)[1])[OVERLAP]
    return row | {"base": len(test.base), "queries": len(test.queries)}


def kept_row(data: DataSet, method: str, size: int, out: Path) -> Row:
    """From its file, or else measured now."""
    folder = out / data.name
    path = folder / f"{size}-{method}.json"
    machine = describe_machine()
    conditions = {key: machine[key] for key in ("cpu", "threads")}
    conditions |= {"kernel": get_kernel(), "data": data.fingerprint}
    folder.mkdir(parents=True, exist_ok=True)
    with locked(path):
        if not path.exists():
            write_json(path, _measured(data, method, size, folder) | conditions)
    row: Row = json.loads(path.read_text())
    if other := [key for key, value in conditions.items() if row[key] != value]:
        raise CatalystError(
            f"{path} was measured with other {' and '.join(other)}. Delete it, or give another --out."
        )
    return row
