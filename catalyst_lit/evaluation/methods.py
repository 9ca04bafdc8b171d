"""A method is a transform followed by a quantizer. One function scores them all."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from catalyst_lit.console import progress
from catalyst_lit.evaluation.recall import RANKS, RetrievalSet
from catalyst_lit.quantizers.base import Quantizer
from catalyst_lit.quantizers.matches import NO_DISTANCE
from catalyst_lit.search.model import SHORTLIST, Model
from catalyst_lit.search.ranking import best_of
from catalyst_lit.vectors.arrays import blocks, map_blocks, sample, unit_rows

Transform = Callable[[np.ndarray], np.ndarray]
Result = dict[str, Any]  # one entry of metrics.json's "results"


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
    def train(cls, rows: np.ndarray, dout: int) -> PCA:
        rows = sample(rows, 100_000)
        mean = rows.mean(axis=0)
        centred = rows - mean
        centred /= max(float(np.abs(centred).max()), 1e-30)
        axes = np.linalg.eigh((centred.T @ centred).astype(np.float64))[1][:, ::-1]
        return cls(mean, axes.astype(np.float32), np.empty(0)).narrowed(dout)

    def narrowed(self, dout: int) -> PCA:
        axes = np.ascontiguousarray(self.axes[:, :dout])
        rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((dout, dout)))[0]
        return PCA(self.mean, axes, rotation[: axes.shape[1]].astype(np.float32))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return unit_rows((x - self.mean) @ self.axes @ self.rotation)


class WholeModel:
    """A Model as a quantizer of inputs."""

    def __init__(self, model: Model, bits: int | None = None) -> None:
        self.model, self.bits = model, bits or model.quantizer.bits

    def train(self, x: np.ndarray) -> None:
        """The model is already trained."""

    def encode(self, x: np.ndarray) -> np.ndarray:
        return self.model.encode(x)

    def search(
        self, codes: np.ndarray, queries: np.ndarray, k: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """`queries` are mapped, so for "ip" they count as of length 1."""
        found = self.model.scan(codes, queries[:, : self.model.dim], self.model.embed(queries), k=k)
        return found.padded(found.distances, k, NO_DISTANCE), found.padded(found.rows, k, -1)


class Reranked(WholeModel):
    """The same with its decoder, which needs the queries themselves."""

    def candidates(
        self, codes: np.ndarray, queries: np.ndarray, k: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The shortlist's code distances, decoder distances and ids."""
        distances, ids = self.model.quantizer.search(
            codes, self.model.embed(queries), min(max(k, SHORTLIST), len(codes))
        )
        return distances, self.model.decoder_distances(queries, codes[ids]), ids

    def search(
        self, codes: np.ndarray, queries: np.ndarray, k: int
    ) -> tuple[np.ndarray, np.ndarray]:
        code_distances, decoder_distances, ids = self.candidates(codes, queries, k)
        return best_of(self.model.blend(code_distances, decoder_distances), ids, k)


RerankedLattice = Reranked  # its earlier name


def score(
    method: str,
    transform: Transform,
    quantizer: Quantizer,
    train: np.ndarray,
    task: RetrievalSet,
    train_s: float = 0.0,
) -> Result:
    """Train the quantizer, encode the base, search it. `train_s` is what the transform took.

    Encoding and searching are timed with the transform.
    """
    with progress(f"Scoring {method} at {quantizer.bits} bits", len(task.base)) as advance:
        start = time.perf_counter()
        quantizer.train(map_blocks(transform, train))
        trained, parts = time.perf_counter(), []
        for block in blocks(task.base):
            parts.append(quantizer.encode(transform(block)))
            advance(len(block))
        codes, encoded = np.concatenate(parts), time.perf_counter()
        found = quantizer.search(codes, transform(task.queries), max(RANKS))[1]
    return {
        "method": method,
        "bits": quantizer.bits,
        **task.figures(found),
        "train_s": train_s + trained - start,
        "encode_s": encoded - trained,
        "search_s": time.perf_counter() - encoded,
    }
