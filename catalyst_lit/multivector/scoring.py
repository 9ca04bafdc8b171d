"""MaxSim over coded documents: one call of native/maxsim.hpp or, without it, NumPy over all of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.multivector.tokens import maxsim
from catalyst_lit.quantizers import kernels
from catalyst_lit.quantizers.planes import bits_at
from catalyst_lit.runtime import get_threads
from catalyst_lit.search.snapshot import Snapshot

CANDIDATES_FOR_EACH = 3  # the lists give so many documents for each place in the shortlist


def best_documents(
    snapshot: Snapshot,
    queries: Sequence[np.ndarray],
    k: int,
    allowed: Sequence[np.ndarray | None],
    nprobe: int,
    shortlist: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return (scores, labels), each (queries, k). `allowed` has a bitmap of rows, or None, for each segment."""
    model, kernel = snapshot.model, kernels.get_kernel()
    code: Any = model.quantizer
    outputs = [model.embed(query) for query in queries]
    scores: Any = np.full((len(queries), k), -np.inf, np.float32)
    labels: Any = np.full(scores.shape, -1, np.int64)
    segments: Any = list(zip(snapshot.segments, allowed, strict=True))
    if kernel == "numpy":
        for segment, bitmap in segments:
            rows, own = np.flatnonzero(segment.has(np.arange(len(segment.store)))), segment.store
            rows = rows if bitmap is None else rows[bits_at(bitmap, rows)]
            new = maxsim(outputs, (code.reconstruct(own.codes.codes(row)) for row in rows))
            labels = np.hstack([labels, np.broadcast_to(own.labels_of(rows), new.shape)])
            best = np.lexsort((labels, -(scores := np.hstack([scores, new]))))[:, :k]
            scores, labels = (np.take_along_axis(each, best, axis=1) for each in (scores, labels))
    else:
        arrays = [_arrays_of(*each) for each in segments]
        effort = nprobe, CANDIDATES_FOR_EACH * shortlist, shortlist
        try:
            extension: Any = kernels.native()
            extension.maxsim(
                code.native, arrays, outputs, *effort, scores, labels, kernel, get_threads()
            )
        except ValueError as error:
            raise CatalystError(f"The index is damaged ({error}). Restore its file.") from error
    return scores * np.float32(model.catalyzer.scale) ** 2, labels


def _arrays_of(segment: Any, allowed: np.ndarray | None) -> tuple[Any, ...]:
    own = segment.store.codes
    rows = *segment.store.labels_by_size(), allowed, segment.removed, segment.recent
    return own.tokens.data, own.starts, own.lists, own.list_starts, *rows
