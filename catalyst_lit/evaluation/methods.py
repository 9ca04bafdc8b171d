"""Scoring a row of a table: a model through its Index, or one of Faiss's codecs after a transform."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from catalyst_lit.console import progress
from catalyst_lit.evaluation.recall import RANKS, TOP, RetrievalSet
from catalyst_lit.model.frozen import Layer, Network
from catalyst_lit.quantizers.base import Quantizer, train_codec
from catalyst_lit.quantizers.faiss_codecs import FaissCodec
from catalyst_lit.search.index import Index
from catalyst_lit.search.kinds import kind_of
from catalyst_lit.search.model import Model
from catalyst_lit.vectors.arrays import blocks, map_blocks, sample, unit_rows
from catalyst_lit.vectors.spanning import basis_for

Transform = Callable[[np.ndarray], np.ndarray]
Result = dict[str, Any]  # one entry of metrics.json's "results"
Measure = Callable[[np.ndarray], Result]  # further metrics, from each query's 100 results


def identity(x: np.ndarray) -> np.ndarray:
    return x


@dataclass(frozen=True)
class PCA:
    """The top `dout` principal axes, randomly rotated, then L2 normalisation.

    The rotation evens out the variances, which a fixed quantizer needs.
    """

    mean: np.ndarray
    axes: np.ndarray  # (din, at most dout), by falling variance
    rotation: np.ndarray

    @classmethod
    def train(cls, rows: np.ndarray, dout: int, seed: int = 0) -> PCA:
        rows = sample(rows, 100_000)
        mean = rows.mean(axis=0)
        centred = rows - mean
        centred /= max(float(np.abs(centred).max()), 1e-30)
        basis = basis_for(centred, dout)
        centred = centred if basis is None else centred @ basis.T
        axes = np.linalg.eigh((centred.T @ centred).astype(np.float64))[1][:, ::-1]
        axes = axes if basis is None else basis.T @ axes[:, :dout].astype(np.float32)
        return cls(mean, axes.astype(np.float32), np.empty(0)).narrowed(dout, seed)

    def narrowed(self, dout: int, seed: int = 0) -> PCA:
        axes = np.ascontiguousarray(self.axes[:, :dout])
        rotation = np.linalg.qr(np.random.default_rng(seed).standard_normal((dout, dout)))[0]
        return PCA(self.mean, axes, rotation[: axes.shape[1]].astype(np.float32))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return unit_rows((x - self.mean) @ self.axes @ self.rotation)

    def network(self) -> Network:
        weight = np.ascontiguousarray((self.axes @ self.rotation).T)
        return Network(self.mean, 1.0, [Layer(weight, np.zeros(len(weight), np.float32))])


def score(
    method: str,
    transform: Transform,
    quantizer: Quantizer,
    train: np.ndarray,
    task: RetrievalSet,
    train_s: float = 0.0,
    measure: Measure | None = None,
) -> Result:
    """Train the quantizer, encode the base, search it. `train_s` is what the transform took.

    Encoding and searching are timed with the transform.
    """
    with progress(f"Scoring {method} at {quantizer.bits} bits", len(task.base)) as advance:
        start = time.perf_counter()
        train_codec(quantizer, map_blocks(transform, train))
        trained, parts = time.perf_counter(), []
        for block in blocks(task.base):
            parts.append(quantizer.encode(transform(block)))
            advance(len(block))
        codes, encoded = np.concatenate(parts), time.perf_counter()
        found = quantizer.search(codes, transform(task.queries), max(RANKS))[1]
        searched = time.perf_counter()
    return {
        "method": method,
        "bits": quantizer.bits,
        **task.figures(found),
        **(measure(found) if measure else {}),
        "train_s": train_s + trained - start,
        "encode_s": encoded - trained,
        "search_s": searched - encoded,
    } | too_few_rows(quantizer, len(train))


def too_few_rows(quantizer: Quantizer, rows: int) -> Result:
    wanted = quantizer.rows_wanted() if isinstance(quantizer, FaissCodec) else 0
    return {"train_rows": rows, "rows_wanted": wanted} if rows < wanted else {}


def undertrained(results: Sequence[Result]) -> str:
    """Return a sentence about the methods that had too few training rows, if there are any."""
    if not (short := [result for result in results if "rows_wanted" in result]):
        return ""
    names = ", ".join(dict.fromkeys(result["method"] for result in short))
    return (
        f"Too few rows to train {names} well: {short[0]['train_rows']:,}, where Faiss asks for "
        f"{max(result['rows_wanted'] for result in short):,}. Give more training rows for a fair comparison."
    )


def score_model(
    method: str,
    model: Model,
    base: np.ndarray,
    task: RetrievalSet,
    train_s: float = 0.0,
    measure: Measure | None = None,
    nprobe: int | None = None,
) -> Result:
    """Measure what an Index of `base` finds, with `nprobe` if it has cells. `task` has those rows mapped."""
    index, nprobe = Index(model), nprobe if model.cells else None
    with progress(f"Scoring {method} at {index.bits} bits"):
        start = time.perf_counter()
        index.add(base)
        encoded = time.perf_counter()
        found = index.search(queries := task.queries[:, : index.dim], max(RANKS), nprobe=nprobe)[1]
        searched = time.perf_counter()
        first = found if kind_of(model).is_exact else index.search(queries, TOP, nprobe=nprobe)[1]
    return {
        "method": method,
        "bits": index.bits,
        "train_s": train_s,
        "encode_s": encoded - start,
        "search_s": searched - encoded,
        **task.figures(first, found),
        **(measure(found) if measure else {}),
    } | search_facts(index, nprobe)


def search_facts(index: Index, nprobe: int | None = None) -> Result:
    """Return those of its lists, its nprobe and its promised recall that the index has."""
    facts = index.info() | {"recall": kind_of(index.model).promised_recall}
    if nprobe and facts["cells"]:
        facts["nprobe"] = min(nprobe, facts["cells"])
    return {name: facts[name] for name in ("cells", "nprobe", "recall") if facts[name]}
