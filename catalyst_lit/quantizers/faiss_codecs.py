"""Faiss's codecs behind the Quantizer interface. Faiss is imported only when one is trained."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError, check_flags, one_of, whole_number
from catalyst_lit.faiss_process import uses_faiss
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.quantizers.sign import hamming_search
from catalyst_lit.vectors.arrays import common_length, raw_blocks, sample, unit_rows

CENTROIDS = 256
DECODED_VALUES = 1 << 23  # that a scan of decoded rows holds at once
OPQ_STARTS = ("random", "identity", "pca")
OPQ_TRIAL_ROWS, OPQ_TRIAL_ROUNDS = 8192, 2


def _padded(x: np.ndarray, padded_dim: int) -> np.ndarray:
    """Spread zeros evenly among the columns, so that no sub-vector is all padding."""
    if padded_dim == x.shape[1]:
        return np.ascontiguousarray(x, np.float32)
    padded = np.zeros((len(x), padded_dim), np.float32)
    padded[:, np.arange(x.shape[1]) * padded_dim // x.shape[1]] = x
    return padded


def _unpadded(x: np.ndarray, dim: int) -> np.ndarray:
    return np.ascontiguousarray(x[:, np.arange(dim) * x.shape[1] // dim])


@contextlib.contextmanager
def _by_matrix_products(faiss: Any) -> Iterator[None]:
    """Make Faiss's k-means use matrix products. It compares short rows one by one, ten times as slowly."""
    before = faiss.cvar.distance_compute_blas_threshold
    faiss.cvar.distance_compute_blas_threshold = min(before, CENTROIDS)
    try:
        yield
    finally:
        faiss.cvar.distance_compute_blas_threshold = before


class FaissCodec:
    """A flat Faiss index of whole bytes a vector, trained on at most `train_rows` rows.

    With `scaled`, a search decodes the rows and gives each the training rows' mean length. That
    costs no bytes and finds more where all rows have one length, and there it is the default.
    `seed` is added to Faiss's own seeds, and draws the training rows.
    """

    seed = 0
    decodes_to_search = False  # even when it does not scale
    centroids = CENTROIDS  # that it learns for each part of a code

    def __init__(
        self, dim: int, bits: int, train_rows: int = 100_000, scaled: bool | None = None
    ) -> None:
        self.dim, self.bytes = dim, math.ceil(bits / 8)
        self.bits = 8 * self.bytes
        self.train_rows = whole_number("train_rows", train_rows, CENTROIDS)
        if scaled is not None:
            check_flags("a Faiss codec", scaled=scaled)
        self.scaled = scaled
        self.padded_dim = dim  # after padding to whole sub-vectors
        self.index: Any = None
        self.rotation: Any = None
        self._held: np.ndarray | None = None

    def build(self, faiss: Any) -> Any:
        raise NotImplementedError

    @uses_faiss
    def rows_wanted(self) -> int:
        """Count the training rows below which Faiss warns that its centroids overfit."""
        import faiss

        return min(
            self.train_rows, self.centroids * faiss.ClusteringParameters().min_points_per_centroid
        )

    @uses_faiss
    def train(self, x: np.ndarray) -> None:
        import faiss

        if len(x) < CENTROIDS:
            raise CatalystError(
                f"Faiss's codecs need {CENTROIDS} training rows; there are {len(x)}. "
                "Give more, or leave those codecs out."
            )
        x, self.index, self._held = sample(x, self.train_rows, self.seed), self.build(faiss), None
        self.length, self._one_length = np.linalg.norm(x, axis=1).mean(), bool(common_length(x))
        with _by_matrix_products(faiss):
            self._train_rotation(faiss, x)
            self.index.train(self._prepared(x))

    @uses_faiss
    def encode(self, x: np.ndarray) -> np.ndarray:
        return self.index.sa_encode(self._prepared(x))

    @uses_faiss
    def reconstruct(self, codes: np.ndarray) -> np.ndarray:
        """Return the vectors that the codes stand for, as Faiss decodes them."""
        x = self.index.sa_decode(codes)
        if self.rotation is not None:
            x = self.rotation.reverse_transform(_unpadded(x, self.rotation.d_out))
        return _unpadded(_unpadded(x, self.padded_dim), self.dim)

    @uses_faiss
    def search(
        self, codes: np.ndarray, queries: np.ndarray, k: int
    ) -> tuple[np.ndarray, np.ndarray]:
        if (scaled := self._one_length if self.scaled is None else self.scaled) or (
            self.decodes_to_search
        ):
            return self._search_decoded(codes, self._prepared(queries), k, scaled)
        if codes is not self._held:
            self.index.reset()
            self._hold(codes)
            self._held = codes
        return self._search(self._prepared(queries), k)

    @uses_faiss
    def model_bytes(self) -> int:
        import faiss

        self.index.reset()
        self._held = None
        rotation = 0 if self.rotation is None else 4 * self.rotation.A.size()
        return faiss.serialize_index(self.index).size + rotation

    def _train_rotation(self, faiss: Any, x: np.ndarray) -> None:
        if self.rotation is not None:
            self.rotation.train(_padded(x, self.padded_dim))

    def _hold(self, codes: np.ndarray) -> None:
        self.index.add_sa_codes(codes)

    def _search_decoded(
        self, codes: np.ndarray, queries: np.ndarray, k: int, scaled: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        import faiss

        best, start = faiss.ResultHeap(len(queries), k), 0
        for block in filter(len, raw_blocks(codes, max(1, DECODED_VALUES // self.index.d))):
            rows = self.index.sa_decode(block)
            rows = self.length * unit_rows(rows) if scaled else rows
            distances, ids = faiss.knn(queries, rows, k)
            best.add_result(distances, np.where(ids < 0, -1, ids + start))
            start += len(block)
        best.finalize()
        return best.D, best.I

    def _search(self, queries: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        return self.index.search(queries, k)

    def _prepared(self, x: np.ndarray) -> np.ndarray:
        x = _padded(x, self.padded_dim)
        return _padded(x if self.rotation is None else self.rotation.apply(x), self.index.d)


class PQ(FaissCodec):
    """Product quantization, one byte a sub-vector."""

    def __init__(
        self,
        dim: int,
        bits: int,
        train_rows: int = 100_000,
        inner_product: bool = False,
        iterations: int = 25,
        scaled: bool | None = None,
    ) -> None:
        super().__init__(dim, bits, train_rows, False if inner_product else scaled)
        self.inner_product, self.iterations = inner_product, iterations
        self.padded_dim = self.coded_dim = math.ceil(dim / self.bytes) * self.bytes

    @property
    def index_dim(self) -> int:
        """Return the dimension with sub-vectors padded to 2, 4 or 8, which Faiss encodes ten times as fast."""
        sub_dim = self.coded_dim // self.bytes
        return self.bytes * (1 << (sub_dim - 1).bit_length() if sub_dim < 8 else sub_dim)

    def build(self, faiss: Any) -> Any:
        metric = faiss.METRIC_INNER_PRODUCT if self.inner_product else faiss.METRIC_L2
        index = faiss.IndexPQ(self.index_dim, self.bytes, 8, metric)
        index.pq.cp.min_points_per_centroid = 1  # or Faiss warns once for every sub-vector
        index.pq.cp.max_points_per_centroid = math.ceil(self.train_rows / CENTROIDS)
        index.pq.cp.niter = self.iterations
        index.pq.cp.seed += self.seed
        return index


def _balanced_axes(x: np.ndarray, padded_dim: int, parts: int) -> np.ndarray:
    """Deal out the principal axes so that the parts' products of variances agree, as (padded_dim, dim)."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(x.T)))
    logs, dealt = np.log(variances[::-1].clip(1e-30)), np.empty((parts, padded_dim // parts), int)
    for turn, own in enumerate(np.arange(padded_dim).reshape(-1, parts)):
        dealt[logs[dealt[:, :turn]].sum(axis=1).argsort(kind="stable"), turn] = own
    return axes.T[::-1][dealt.ravel()]


class OPQ(PQ):
    """PQ after a learned rotation, which keeps at most `dims_per_byte` dimensions a byte.

    The rotation's `start` is "random", as in Faiss, "identity", or "pca". It matters as much as the
    training does, so the default, "best", takes the one with the least error after a short trial.
    The rotation learns from at most `rotation_rows` (null: as many as Faiss takes).
    """

    def __init__(
        self,
        dim: int,
        bits: int,
        train_rows: int = 100_000,
        dims_per_byte: int = 8,
        rounds: int = 50,
        iterations: int = 25,
        start: str = "best",
        scaled: bool | None = None,
        rotation_rows: int | None = None,
    ) -> None:
        super().__init__(dim, bits, train_rows, iterations=iterations, scaled=scaled)
        self.rounds = whole_number("rounds", rounds, 1)
        self.rotation_rows = rotation_rows and whole_number(
            "rotation_rows", rotation_rows, CENTROIDS
        )
        self.start = self.started_from = one_of("start", start, ("best", *OPQ_STARTS))
        self.coded_dim = min(
            self.padded_dim, whole_number("dims_per_byte", dims_per_byte, 1) * self.bytes
        )

    def _train_rotation(self, faiss: Any, x: np.ndarray) -> None:
        x = _padded(x, self.padded_dim)
        if self.start == "best":
            some = sample(x, min(OPQ_TRIAL_ROWS, max(CENTROIDS, len(x) // 4)))
            errors = {s: self._learned(faiss, some, s, OPQ_TRIAL_ROUNDS, 4)[1] for s in OPQ_STARTS}
            self.started_from = min(errors, key=errors.__getitem__)
        self.rotation = self._learned(faiss, x, self.started_from, self.rounds, self.iterations)[0]

    def _learned(
        self, faiss: Any, x: np.ndarray, start: str, rounds: int, first_iterations: int
    ) -> tuple[Any, float]:
        """Return the rotation, and the squared error of the rows, with what it drops of them."""
        rotation = faiss.OPQMatrix(self.padded_dim, self.bytes, self.coded_dim)
        trainer = faiss.ProductQuantizer(self.coded_dim, self.bytes, 8)
        trainer.cp.min_points_per_centroid = 1
        trainer.cp.seed += self.seed
        rotation.pq, rotation.niter, rotation.niter_pq_0 = trainer, rounds, first_iterations
        rotation.max_train_points = self.rotation_rows or rotation.max_train_points
        if start != "random":
            axes = np.eye(self.padded_dim)[
                np.arange(self.coded_dim) * self.padded_dim // self.coded_dim
            ]
            axes = _balanced_axes(x, self.coded_dim, self.bytes) if start == "pca" else axes
            faiss.copy_array_to_vector(axes.astype(np.float32).ravel(), rotation.A)
        rotation.train(x)
        rotation.pq = None
        centred = sample(x, OPQ_TRIAL_ROWS) - x.mean(axis=0)  # as Faiss trains on them
        decoded = trainer.decode(trainer.compute_codes(rotation.apply(centred)))
        matrix = faiss.vector_to_array(rotation.A).reshape(self.coded_dim, self.padded_dim)
        return rotation, float(np.square(decoded @ matrix - centred, dtype=np.float64).sum())


class FastScanPQ(FaissCodec):
    """Four bits a sub-vector, scanned in registers: `PQ16x4fs` at 8 bytes."""

    centroids = 16

    def __init__(self, dim: int, bits: int, train_rows: int = 100_000) -> None:
        super().__init__(dim, bits, train_rows, scaled=False)  # it is the baseline for speed
        self.padded_dim = math.ceil(dim / (2 * self.bytes)) * 2 * self.bytes

    def build(self, faiss: Any) -> Any:
        index = faiss.IndexPQ(self.padded_dim, 2 * self.bytes, 4)
        index.pq.cp.seed += self.seed
        return index

    def _hold(self, codes: np.ndarray) -> None:
        import faiss

        super()._hold(codes)
        self._scanner = faiss.IndexPQFastScan(self.index)

    def _search(self, queries: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
        return self._scanner.search(queries, k)


class AdditiveCodec(FaissCodec):
    """A sum of one codeword a byte.

    Distances need the norm of that sum. With `norm_byte` the last byte holds it, and the search is
    Faiss's own. Without, every byte is a codeword and search decodes the base set, block by block,
    into an exact scan: the best recall for the bytes.
    """

    def __init__(
        self,
        dim: int,
        bits: int,
        train_rows: int = 100_000,
        norm_byte: bool = False,
        scaled: bool | None = None,
    ) -> None:
        if scaled and norm_byte:
            raise CatalystError("scaled and norm_byte do not go together. Set one to false.")
        super().__init__(dim, bits, train_rows, False if norm_byte else scaled)
        self.norm_byte = norm_byte and self.bytes > 1
        # Faiss's own ST_decompress search decodes every code again for every query.
        self.decodes_to_search = not self.norm_byte

    def _arguments(self, faiss: Any) -> tuple[Any, ...]:
        kinds = faiss.AdditiveQuantizer
        kind = kinds.ST_norm_qint8 if self.norm_byte else kinds.ST_decompress
        return self.dim, self.bytes - self.norm_byte, 8, faiss.METRIC_L2, kind

    def _split(self, bytes_per_part: int) -> None:
        """Split the code into as few equal parts of at most that many bytes as there can be."""
        most = whole_number("bytes_per_part", bytes_per_part, 1)
        each = max(n for n in range(1, min(most, self.bytes) + 1) if self.bytes % n == 0)
        self.parts = self.bytes // each
        self.padded_dim = math.ceil(self.dim / self.parts) * self.parts

    def _quantizers(self) -> list[Any]:
        """Return Faiss's quantizer of each part."""
        import faiss

        whole = faiss.downcast_Quantizer(self.index.aq)
        parts = map(whole.subquantizer, range(self.parts)) if hasattr(self, "parts") else [whole]
        return list(map(faiss.downcast_Quantizer, parts))


class RQ(AdditiveCodec):
    """Residual quantization. It encodes with `beam`, and trains with `train_beam`.

    The default for that is the one of Faiss's own benchmark.
    """

    def __init__(
        self,
        dim: int,
        bits: int,
        train_rows: int = 100_000,
        norm_byte: bool = False,
        beam: int = 5,
        train_beam: int = 30,
        scaled: bool | None = None,
    ) -> None:
        super().__init__(dim, bits, train_rows, norm_byte, scaled)
        self.beam = whole_number("beam", beam, 1, 1024)
        self.train_beam = whole_number("train_beam", train_beam, 1, 1024)

    def build(self, faiss: Any) -> Any:
        self.index = self._new_index(faiss)
        for rq in self._quantizers():
            rq.cp.min_points_per_centroid, rq.max_mem_distances = 1, 1 << 28
            rq.max_beam_size = self.train_beam
            rq.cp.seed += self.seed
        return self.index

    def _new_index(self, faiss: Any) -> Any:
        return faiss.IndexResidualQuantizer(*self._arguments(faiss))

    @uses_faiss
    def train(self, x: np.ndarray) -> None:
        super().train(x)
        for rq in self._quantizers():
            rq.max_beam_size = self.beam
            rq.use_beam_LUT = 1  # the same codes, several times as fast


class PRQ(RQ):
    """RQ on each of several runs of the dimensions: its form for long codes."""

    def __init__(self, dim: int, bits: int, bytes_per_part: int = 8, **settings: Any) -> None:
        super().__init__(dim, bits, norm_byte=False, **settings)
        self._split(bytes_per_part)

    def _new_index(self, faiss: Any) -> Any:
        each = self.bytes // self.parts
        return faiss.IndexProductResidualQuantizer(self.padded_dim, self.parts, each, 8)


class LSQ(AdditiveCodec):
    """Local search quantization.

    In each of `rounds`, a row's code is shaken and settled `searches` times (null: as in Faiss).
    """

    def __init__(
        self,
        dim: int,
        bits: int,
        train_rows: int = 100_000,
        norm_byte: bool = False,
        rounds: int = 25,
        scaled: bool | None = None,
        searches: int | None = None,
    ) -> None:
        super().__init__(dim, bits, train_rows, norm_byte, scaled)
        self.rounds = whole_number("rounds", rounds, 1)
        self.searches = searches and whole_number("searches", searches, 1)

    def build(self, faiss: Any) -> Any:
        self.index = self._new_index(faiss)
        for lsq in self._quantizers():
            lsq.train_iters, lsq.train_ils_iters = self.rounds, self.searches or lsq.train_ils_iters
            lsq.nperts = min(lsq.nperts, lsq.M)
            lsq.random_seed += self.seed
        return self.index

    def _new_index(self, faiss: Any) -> Any:
        return faiss.IndexLocalSearchQuantizer(*self._arguments(faiss))

    @uses_faiss
    def codewords(self) -> np.ndarray:
        """Return the trained codewords, as (256 for each byte, dim)."""
        import faiss

        return faiss.vector_to_array(self.index.aq.codebooks).reshape(-1, self.index.d)


class PLSQ(LSQ):
    """LSQ on each of several runs of the dimensions: its form for long codes."""

    def __init__(self, dim: int, bits: int, bytes_per_part: int = 8, **settings: Any) -> None:
        super().__init__(dim, bits, norm_byte=False, **settings)
        self._split(bytes_per_part)

    def _new_index(self, faiss: Any) -> Any:
        each = self.bytes // self.parts
        return faiss.IndexProductLocalSearchQuantizer(self.padded_dim, self.parts, each, 8)


class LSH:
    """Signs of random projections of the centred vectors."""

    def __init__(self, dim: int, bits: int, seed: int = 0) -> None:
        self.dim, self.bits, self.seed = dim, bits, seed
        self.projection: Any = None

    @uses_faiss
    def train(self, x: np.ndarray) -> None:
        import faiss

        self.mean = x.mean(axis=0)
        self.projection = faiss.RandomRotationMatrix(self.dim, self.bits)
        self.projection.init(self.seed)

    @uses_faiss
    def encode(self, x: np.ndarray) -> np.ndarray:
        return np.packbits(self.projection.apply(x - self.mean) > 0, axis=1)

    @uses_faiss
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

    @uses_faiss
    def train(self, x: np.ndarray) -> None:
        import faiss

        self.mean = x.mean(axis=0)
        self.projection = faiss.ITQTransform(self.dim, self.bits, True)
        self.projection.itq.seed = self.seed
        self.projection.train(x - self.mean)
