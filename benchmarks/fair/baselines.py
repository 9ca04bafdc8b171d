"""Faiss's codecs at their best: the settings that each may try, and the choice on validation."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from catalyst_lit.evaluation.recall import TOP, RetrievalSet
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.quantizers.faiss_codecs import LSQ, OPQ, PLSQ, PQ, PRQ, RQ, FaissCodec
from catalyst_lit.quantizers.faiss_rotated import EDEN, RaBitQ, TurboQuant

ROTATED = {"rabitq": RaBitQ, "eden": EDEN, "turboquant": TurboQuant}
ONE_BIT = {"rabitq1": RaBitQ, "eden1": EDEN}  # as they are most often used
ALL_ROWS, ADDITIVE_ROWS = 10**6, 100_000  # the second gives each codeword some 400 rows
OPQ_SETTINGS: dict[str, Any] = {"rounds": 12, "rotation_rows": 32_768}
NARROW_OPQ = 16  # dimensions a byte, which is tried beside the full width
Candidate = tuple[FaissCodec, dict[str, Any]]  # with the settings to record


class Turned:
    """Mixed into a product codec: it comes after OPQ's rotation, as in `OPQ32,PLSQ4x8x8`."""

    def _train_rotation(self: Any, faiss: Any, x: np.ndarray) -> None:
        opq = OPQ(self.dim, self.bits, 16_384, dims_per_byte=self.dim, rounds=2, iterations=8)
        opq.train(x)
        self.rotation, self.padded_dim = opq.rotation, opq.padded_dim

    def build(self: Any, faiss: Any) -> Any:
        self.padded_dim = -(-self.dim // self.bytes) * self.bytes  # OPQ's own
        return super().build(faiss)  # type: ignore[misc]


class TurnedPLSQ(Turned, PLSQ):
    pass


class TurnedPRQ(Turned, PRQ):
    pass


def candidates(method: str, dim: int, size: int) -> Iterator[Candidate]:
    def made(kind: Any, **settings: Any) -> Candidate:
        return kind(dim, 8 * size, **{"train_rows": ALL_ROWS} | settings), settings

    if method in ONE_BIT:
        yield made(ONE_BIT[method], bits_per_dim=1)
    elif method in ROTATED:
        for bits_per_dim in range(1, 2 + min(3, 12 * size // dim)):
            with contextlib.suppress(NotApplicable):
                yield made(ROTATED[method], bits_per_dim=bits_per_dim)
    elif method == "opq":
        for each in {-(-dim // size), min(NARROW_OPQ, -(-dim // size))}:
            yield made(OPQ, dims_per_byte=each, **OPQ_SETTINGS)
    else:
        yield {
            "pq": lambda: made(PQ),
            "lsq": lambda: made(LSQ, searches=4, train_rows=ADDITIVE_ROWS),
            "lsq_full": lambda: made(LSQ),
            "plsq": lambda: made(TurnedPLSQ, rounds=15, searches=2),
            "rq": lambda: made(RQ, beam=30, train_beam=30, train_rows=ADDITIVE_ROWS),
            "prq": lambda: made(TurnedPRQ, beam=16, train_beam=5),
        }[method]()


def best_baseline(method: str, size: int, rows: np.ndarray, validation: RetrievalSet) -> Candidate:
    """Trained. Each candidate is tried with its own search, and with its decoded rows scaled."""
    tried = []
    for codec, settings in candidates(method, rows.shape[1], size):
        codec.train(rows)
        codes = codec.encode(validation.base)
        for codec.scaled in (False, True):
            found = codec.search(codes, validation.queries, TOP)[1]
            tried.append((validation.overlaps(found).mean(), codec.scaled, codec, settings))
    _, scaled, codec, settings = max(tried, key=lambda each: each[0])
    codec.scaled = scaled
    start = {"start": codec.started_from} if isinstance(codec, OPQ) else {}
    return codec, settings | start | {"scaled": codec.scaled}
