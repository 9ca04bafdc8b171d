"""Faiss's codecs behind the Quantizer interface. Faiss is imported only when one is trained."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError, whole_number
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.quantizers.sign import hamming_search
from catalyst_lit.vectors.arrays import sample, unit_rows

CENTROIDS = 256


def _padded(x: np.ndarray, width: int) -> np.ndarray:
    """Zeros spread evenly among the columns, so that no sub-vector is all padding."""
    if width == x.shape[1]:
        return np.ascontiguousarray(x, np.float32)
    padded = np.zeros((len(x), width), np.float32)
    padded[:, np.arange(x.shape[1]) * width // x.shape[1]] = x
    return padded


class FaissCodec:
    """A flat Faiss index of whole bytes a vector, trained on at most `train_rows` rows."""

    def __init__(self, dim: int, bits: int, train_rows: int = 100_000) -> None:
        self.dim, self.bytes = dim, math.ceil(bits / 8)
        self.bits = 8 * self.bytes
        self.train_rows = whole_number("train_rows", train_rows, CENTROIDS)
        self.width = dim  # after padding to whole sub-vectors
        self.index: Any = None
        self.rotation: Any = None
        self._held: np.ndarray | None = None

    def build(self, faiss: Any) -> Any:
        raise NotImplementedError

    def train(self, x: np.ndarray) -> None:
        import faiss

        if len(x) < CENTROIDS:
            raise CatalystError(
                f"Faiss's codecs need {CENTROIDS} training rows; there are {len(x)}."
            )
        x, self.index = sample(x, self.train_rows), self.build(faiss)
        if self.rotation is not None:
            self.rotation.train(_padded(x, self.width))
        self.index.train(self._prepared(x))

    def encode(self, x: np.ndarray) -> np.ndarray:
        return self.index.sa_encode(self._prepared(x))

    def search(
        self, codes: np.ndarray, queries: np.ndarray, k: int
    ) -> tuple[np.ndarray, np.ndarray]:
        if codes is not self._held:
            self.index.reset()
            self._hold(codes)
            self._held = codes
        return self._search(self._prepared(queries), k)

    def model_bytes(self) -> int:
        import faiss

        self.index.reset()
        self._held = None
        rotation = 0 if self.rotation is None else 4 * self.rotation.A.size()
        return faiss.serialize_index(self.index).size + rotation

    def _hold(self, codes: np.ndarray) -> None:
        self.index.add_sa_codes(codes)

    def _search(self, queries: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        return self.index.search(queries, k)

    def _prepared(self, x: np.ndarray) -> np.ndarray:
        x = _padded(x, self.width)
        return _padded(x if self.rotation is None else self.rotation.apply(x), self.index.d)


class PQ(FaissCodec):
    """Product quantization, one byte a sub-vector."""

    def __init__(
        self, dim: int, bits: int, train_rows: int = 100_000, inner_product: bool = False,
        iterations: int = 25,
    ) -> None:  # fmt: skip
        super().__init__(dim, bits, train_rows)
        self.inner_product, self.iterations = inner_product, iterations
        self.width = self.coded_width = math.ceil(dim / self.bytes) * self.bytes

    @property
    def index_width(self) -> int:
        """Faiss encodes sub-vectors of 2, 4 or 8 ten times as fast as others; zeros fill them up."""
        sub_width = self.coded_width // self.bytes
        return self.bytes * (1 << (sub_width - 1).bit_length() if sub_width < 8 else sub_width)

    def build(self, faiss: Any) -> Any:
        metric = faiss.METRIC_INNER_PRODUCT if self.inner_product else faiss.METRIC_L2
        index = faiss.IndexPQ(self.index_width, self.bytes, 8, metric)
        index.pq.cp.min_points_per_centroid = 1  # or Faiss warns once for every sub-vector
        index.pq.cp.max_points_per_centroid = math.ceil(self.train_rows / CENTROIDS)
        index.pq.cp.niter = self.iterations
        return index


class OPQ(PQ):
    """PQ after a learned rotation, which keeps at most `dims_per_byte` dimensions a byte."""

    def __init__(
        self, dim: int, bits: int, train_rows: int = 100_000, dims_per_byte: int = 8,
        rounds: int = 50, iterations: int = 25,
    ) -> None:  # fmt: skip
        super().__init__(dim, bits, train_rows, iterations=iterations)
        self.rounds = whole_number("rounds", rounds, 1)
        self.coded_width = min(
            self.width, whole_number("dims_per_byte", dims_per_byte, 1) * self.bytes
        )

    def build(self, faiss: Any) -> Any:
        self.rotation = faiss.OPQMatrix(self.width, self.bytes, self.coded_width)
        self._trainer = faiss.ProductQuantizer(self.coded_width, self.bytes, 8)
        self._trainer.cp.min_points_per_centroid = 1
        self.rotation.pq, self.rotation.niter = self._trainer, self.rounds
        self.rotation.niter_pq_0 = self.iterations
        return super().build(faiss)


class FastScanPQ(FaissCodec):
    """Four bits a sub-vector, scanned in registers: `PQ16x4fs` at 8 bytes."""

    def __init__(self, dim: int, bits: int, train_rows: int = 100_000) -> None:
        super().__init__(dim, bits, train_rows)
        self.width = math.ceil(dim / (2 * self.bytes)) * 2 * self.bytes

    def build(self, faiss: Any) -> Any:
        return faiss.IndexPQ(self.width, 2 * self.bytes, 4)

    def _hold(self, codes: np.ndarray) -> None:
        import faiss

        super()._hold(codes)
        self._scanner = faiss.IndexPQFastScan(self.index)

    def _search(self, queries: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        return self._scanner.search(queries, k)


class AdditiveCodec(FaissCodec):
    """A sum of one codeword a byte.

    Distances need the norm of that sum. With `norm_byte` the last byte holds it and search uses
    look-up tables. Without, every byte is a codeword and search decodes the base set, block by
    block, into an exact scan: the best recall for the bytes. With `scaled`, that scan first gives
    each decoded row the training rows' mean length, which helps where all rows have one length.
    """

    def __init__(
        self, dim: int, bits: int, train_rows: int = 100_000, norm_byte: bool = False,
        scaled: bool = False,
    ) -> None:  # fmt: skip
        super().__init__(dim, bits, train_rows)
        if scaled and norm_byte:
            raise CatalystError("scaled and norm_byte do not go together. Set one to false.")
        self.norm_byte, self.scaled = norm_byte and self.bytes > 1, scaled

    def train(self, x: np.ndarray) -> None:
        super().train(x)
        self.length = np.linalg.norm(sample(x, self.train_rows), axis=1).mean()

    def _arguments(self, faiss: Any) -> tuple[Any, ...]:
        kinds = faiss.AdditiveQuantizer
        kind = kinds.ST_norm_qint8 if self.norm_byte else kinds.ST_decompress
        return self.dim, self.bytes - self.norm_byte, 8, faiss.METRIC_L2, kind

    def search(
        self, codes: np.ndarray, queries: np.ndarray, k: int
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.norm_byte:
            return super().search(codes, queries, k)
        import faiss

        # Faiss's own ST_decompress search decodes every code again for every query.
        best = faiss.ResultHeap(len(queries), k)
        for start in range(0, len(codes), 65_536):
            rows = self.index.sa_decode(codes[start : start + 65_536])
            rows = self.length * unit_rows(rows) if self.scaled else rows
            distances, ids = faiss.knn(queries, rows, k)
            best.add_result(distances, np.where(ids < 0, -1, ids + start))
        best.finalize()
        return best.D, best.I


class RQ(AdditiveCodec):
    """Residual quantization. It trains with Faiss's beam of 5 and encodes with `beam`."""

    def __init__(
        self, dim: int, bits: int, train_rows: int = 100_000, norm_byte: bool = False, beam: int = 5
    ) -> None:
        super().__init__(dim, bits, train_rows, norm_byte)
        self.beam = whole_number("beam", beam, 1, 1024)

    def build(self, faiss: Any) -> Any:
        index = faiss.IndexResidualQuantizer(*self._arguments(faiss))
        index.rq.cp.min_points_per_centroid = 1
        index.rq.max_mem_distances = 1 << 28
        return index

    def train(self, x: np.ndarray) -> None:
        super().train(x)
        self.index.rq.max_beam_size = self.beam
        self.index.rq.use_beam_LUT = 1  # the same codes, several times as fast


class LSQ(AdditiveCodec):
    """Local search quantization."""

    def __init__(
        self, dim: int, bits: int, train_rows: int = 100_000, norm_byte: bool = False,
        rounds: int = 25, scaled: bool = False,
    ) -> None:  # fmt: skip
        super().__init__(dim, bits, train_rows, norm_byte, scaled)
        self.rounds = whole_number("rounds", rounds, 1)

    def build(self, faiss: Any) -> Any:
        index = faiss.IndexLocalSearchQuantizer(*self._arguments(faiss))
        index.lsq.train_iters = self.rounds
        return index


class LSH:
    """Signs of random projections of the centred vectors."""

    def __init__(self, dim: int, bits: int, seed: int = 0) -> None:
        self.dim, self.bits, self.seed = dim, bits, seed
        self.projection: Any = None

    def train(self, x: np.ndarray) -> None:
        import faiss

        self.mean = x.mean(axis=0)
        self.projection = faiss.RandomRotationMatrix(self.dim, self.bits)
        self.projection.init(self.seed)

    def encode(self, x: np.ndarray) -> np.ndarray:
        return np.packbits(self.projection.apply(x - self.mean) > 0, axis=1)

    def search(
        self, codes: np.ndarray, queries: np.ndarray, k: int
    ) -> tuple[np.ndarray, np.ndarray]:
        return hamming_search(codes, self.encode(queries), k)


class ITQ(LSH):
    """Signs after PCA and a rotation that is learned to suit them."""

    def __init__(self, dim: int, bits: int, seed: int = 0) -> None:
        if bits > dim:
            raise NotApplicable(f"itq has at most one bit a dimension: {dim}, not {bits}.")
        super().__init__(dim, bits, seed)

    def train(self, x: np.ndarray) -> None:
        import faiss

        self.mean = x.mean(axis=0)
        self.projection = faiss.ITQTransform(self.dim, self.bits, True)
        self.projection.itq.seed = self.seed
        self.projection.train(x - self.mean)
