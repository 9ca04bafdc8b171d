"""Model: everything that training produces, as a transform, a quantizer and a decoder."""

from __future__ import annotations

import dataclasses
import math
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from catalyst_lit.errors import CatalystError, check_flags, check_type, flag, one_of, real_number
from catalyst_lit.files import PathLike, atomic_write, damaged, existing
from catalyst_lit.model.frozen import Network
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.base import FixedQuantizer
from catalyst_lit.quantizers.integer_network import in_integers
from catalyst_lit.quantizers.matches import Matches
from catalyst_lit.quantizers.refining import refiner_for
from catalyst_lit.quantizers.staged import StagedCode
from catalyst_lit.quantizers.trellis.mixture import Mixture
from catalyst_lit.quantizers.trellis.summed import SummedCode
from catalyst_lit.search.cells import NPROBE, Cells
from catalyst_lit.search.io.model_file import MALFORMED, pack_model, unpack_model
from catalyst_lit.search.transforms import Pca, Transform, UnitPca
from catalyst_lit.vectors.arrays import as_floats, blocks, unit_rows

MODEL_FILE, WINNER_FOLDER = "model.safetensors", "winner"
MAX_REFINEMENT = 10
SHORTLIST = 32  # results that the decoder re-ranks, unless k is larger


def run_folder(folder: Path) -> Path:
    """Return the folder of a run. A sweep's folder stands for its winner's."""
    is_sweep = (folder / WINNER_FOLDER).is_dir() and not (folder / MODEL_FILE).exists()
    return folder / WINNER_FOLDER if is_sweep else folder


def check_model(model: Any) -> None:
    check_type("model", model, Model, "Give index.model, build(...).model or Model.load(path).")


class ImpossibleModel(CatalystError, ValueError):
    """The error for a model whose parts do not fit each other, or that a file could not hold."""


@dataclass(frozen=True)
class Shortcuts:
    """The ways in which a search saves time. Those for a decoder do nothing in a model without one."""

    integer_catalyzer: bool = False  # queries go through it in 8 bits, or 16 if it is linear
    integer_decoder: bool = False
    early_stop: float = 0.0  # see `ranking.decoded_counts`; with 0 the whole shortlist is decoded

    def __post_init__(self) -> None:
        check_flags(
            "shortcuts",
            integer_catalyzer=self.integer_catalyzer,
            integer_decoder=self.integer_decoder,
        )
        real_number("shortcuts.early_stop", self.early_stop, 0, 1)


@dataclass(init=False)
class Model:
    """A transform, a quantizer with its heads and, optionally, a decoder that re-ranks.

    It is checked when it is made, and again before it is written.
    """

    transform_kind: ClassVar[type[Transform]] = Transform
    # Counts changes to its attributes, of which a search keeps copies. A slot stays out of `vars`.
    revision: ClassVar[int]
    __slots__ = ("__dict__", "__weakref__", "_front", "revision")

    catalyzer: Network
    quantizer: FixedQuantizer
    space: Space
    decoder: Network | None  # from the quantizer's point to the standardised input
    decoder_weight: float
    report: dict[str, Any]  # what `fit` measured
    refinement: float  # how far encoding walks to suit the decoder; 0 takes the nearest point
    shortcuts: Shortcuts

    def __init__(
        self,
        catalyzer: Network,
        quantizer: FixedQuantizer,
        space: Space | None = None,
        decoder: Network | None = None,
        decoder_weight: float = 0.7,
        report: dict[str, Any] | None = None,
        refinement: float = 0.0,
        *,
        shortcuts: Shortcuts | None = None,
    ) -> None:
        self.catalyzer, self.quantizer, self.space = catalyzer, quantizer, space or Space()
        self.decoder, self.decoder_weight, self.refinement = decoder, decoder_weight, refinement
        self.report, self.shortcuts = {} if report is None else report, shortcuts or Shortcuts()
        self.check()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        super().__setattr__("revision", getattr(self, "revision", 0) + 1)
        super().__setattr__("_front", None)

    @property
    def front(self) -> Transform:
        """Return the model's transform, which is the part in front of the quantizer."""
        if (front := getattr(self, "_front", None)) is None:
            front = self.transform_kind(self.catalyzer, self.space, self.quantizer)
            super().__setattr__("_front", front)
        return front

    @property
    def dim(self) -> int:
        return self.catalyzer.din - self.space.extra_dims

    @property
    def method(self) -> str:
        """Return the method's name, such as "catalyst+lattice". A head's name leaves out "pca", as in "lsq+trellis"."""
        own = self.quantizer
        code = own.method if isinstance(own, SummedCode | Mixture) else own.kind
        implied = self.front.keeps_distances and code != self.quantizer.kind
        return code if implied else f"{self.front.name}+{code}"

    @property
    def cells(self) -> Cells | None:
        """Return the cells whose centroids the codes hold the residuals from."""
        code = self.quantizer
        if code.cell_centres is None:
            return None
        nprobe = self.report.get(NPROBE)
        return Cells(code.cell_centres, "output", True, code.cell_bonuses, code.cell_groups, nprobe)

    @property
    def code_size(self) -> int:
        """Return the bytes that an index stores of each code."""
        no_codes = np.empty((0, self.quantizer.code_size), np.uint8)
        return self.quantizer.split_cells(no_codes)[0].shape[1]

    @property
    def by_products(self) -> bool:
        """Tell whether a distance is minus the inner product itself."""
        return self.front.keeps_distances and self.space.metric == "ip"

    @property
    def least_distance(self) -> float:
        return -np.inf if self.by_products else 0.0

    def check(self) -> None:
        """Raise CatalystError if the model's parts do not fit each other."""
        network, decoder = self.catalyzer, self.decoder
        try:
            self.front.check(decoder is not None)
            staged = self.quantizer if isinstance(self.quantizer, StagedCode) else None
            if staged and not (self.front.keeps_distances and staged.products == self.by_products):
                raise ValueError("two stages need the principal axes and the metric of their fit")
            real_number("max_norm", self.space.max_norm, math.ulp(0))
            real_number("decoder_weight", self.decoder_weight, 0, 1)
            real_number("refinement", self.refinement, 0, MAX_REFINEMENT)
            if decoder is not None:
                decoder.check()
                if (decoder.din, decoder.dout) != (network.dout, network.din):
                    raise ValueError("its decoder does not fit its catalyzer")
        except (ValueError, AttributeError) as error:
            raise ImpossibleModel(
                f"This model is not possible: {error}. Give parts that fit, or make it with fit()."
            ) from error

    def embed(self, rows: np.ndarray) -> np.ndarray:
        """Return the transform's outputs, for rows that `space` has already mapped."""
        return self.front.embed(rows)

    def embed_queries(self, rows: np.ndarray) -> np.ndarray:
        """Embed mapped queries as a search does."""
        return (
            self.front.embed(rows, True) if self.shortcuts.integer_catalyzer else self.embed(rows)
        )

    def transform(self, vectors: Any, *, queries: bool = False) -> np.ndarray:
        """Return (n, dout) outputs for original vectors. `queries` matters only for metric "ip"."""
        mapped = self.space.query if flag("queries", queries) else self.space.stored
        return np.concatenate(
            [self.embed(mapped(b)) for b in blocks(as_floats(vectors, "vectors", self.dim))]
        )

    def standardized(self, rows: np.ndarray) -> np.ndarray:
        """Return mapped rows as the decoder gives them."""
        return self.front.standardized(rows)

    def encode(self, rows: np.ndarray, outputs: np.ndarray | None = None) -> np.ndarray:
        """Return the codes of mapped rows. `outputs` spares embedding them again."""
        if self.decoder is None or not self.refinement:
            return self.quantizer.encode(self.embed(rows) if outputs is None else outputs)
        if self.quantizer.refines_rough_outputs and self.catalyzer.layers:
            outputs = self.front.embed(rows, integers=True)  # the walk mends their rounding
        elif outputs is None:
            outputs = self.embed(rows)
        refiner = refiner_for(self.quantizer, self.decoder)
        return refiner.encode(outputs, self.standardized(rows), self.refinement)

    def scan(self, codes: Any, queries: np.ndarray, outputs: np.ndarray, **options: Any) -> Matches:
        """Call `quantizer.scan` with its options, for original queries and their outputs."""
        return self.front.scan(codes, queries, outputs, **options)

    def nearest_cells(
        self,
        cells: Cells,
        rows: np.ndarray,
        outputs: np.ndarray,
        count: int,
        *,
        queries: bool,
        first: int | None = None,
    ) -> np.ndarray:
        """Return where to look for mapped queries or, for other rows, where they belong, as (n, count)."""
        unit, products = self.routing(cells, queries=queries)
        return cells.nearest(
            rows, unit_rows(outputs) if unit else outputs, count, products=products, first=first
        )

    def routing(self, cells: Cells, *, queries: bool) -> tuple[bool, bool]:
        """Tell `nearest_cells` whether outputs are scaled to length 1, and whether products count."""
        return self.front.routing(cells, queries)

    def decoder_distances(self, queries: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """Return (nq, m) mean squared differences from each mapped query to its (nq, m, size) decoded codes, in
        units of the training rows' variance.
        """
        standard = self.standardized(queries)
        distances = np.empty(codes.shape[:2], np.float32)
        step = max(1, 2048 // max(1, codes.shape[1]))
        for start in range(0, len(codes), step):
            part = codes[start : start + step]
            # Each distinct code is decoded once: a product rounds by the row's place, and equal
            # codes must tie.
            size = self.quantizer.code_size
            distinct, places = np.unique(np.ravel(part).view(f"V{size}"), return_inverse=True)
            points = self.quantizer.reconstruct(distinct.view(np.uint8).reshape(-1, size))
            error = self.decoded(points)[places].reshape(*part.shape[:2], standard.shape[1])
            error -= standard[start : start + step, None]
            distances[start : start + step] = (
                np.einsum("qmd,qmd->qm", error, error) / error.shape[2]
            )
        return distances

    def vectors_of(self, codes: np.ndarray) -> np.ndarray:
        """Return the model's estimate of the original vectors that have these codes, as (n, dim)."""
        points = self.quantizer.reconstruct(codes)
        standard = self.decoded(points) if self.decoder else self.front.inverse(points)
        if standard is None:
            raise CatalystError(
                f"This {self.method} index has no decoder, so its codes lead back to no vectors. "
                f'Use distances(), or fit with method="catalyst+{self.quantizer.kind}+rerank" or '
                '"pca+trellis".'
            )
        return self.front.original(standard)

    def decoded(self, points: np.ndarray) -> np.ndarray:
        """Return the decoder's outputs, as a search computes them."""
        assert self.decoder is not None
        if not self.shortcuts.integer_decoder:
            return self.decoder(points)
        standard = (points - self.decoder.mean) / np.float32(self.decoder.scale)
        return in_integers(self.decoder, standard)

    def blend(self, lattice_distances: np.ndarray, decoder_distances: np.ndarray) -> np.ndarray:
        """Return the weighted geometric mean of the two distances, which needs no common scale."""
        return (
            lattice_distances ** (1 - self.decoder_weight) * decoder_distances**self.decoder_weight
        )

    def to_bytes(self) -> bytes:
        """Return the model's file. It is read back first, so nothing is written that would not load the same."""
        self.check()
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(Model)}
        try:
            data = pack_model(self.front.stored_as, fields | {"shortcuts": asdict(self.shortcuts)})
            loaded = Model.from_bytes(data, "It").quantizer
            if not _same_code(self.quantizer, loaded):
                raise ValueError(f"the settings() of {self.quantizer} describe another quantizer")
        except MALFORMED as error:
            raise ImpossibleModel(
                f"This model would not load again, so it was not written: {error.__cause__ or error}. "
                "Check the parts that you have changed, and keep only JSON values in its report."
            ) from error
        return data

    @classmethod
    def from_bytes(cls, data: bytes, name: PathLike) -> Model:
        transform, fields = unpack_model(data, name)
        classes = {c.transform_kind.stored_as: c for c in (Model, UnitPcaModel, LinearModel, cls)}
        try:
            fields["shortcuts"] = Shortcuts(**fields["shortcuts"])
            return classes[one_of("transform", transform, classes)](**fields)
        except MALFORMED as error:
            raise damaged(name, error.__cause__ or error) from error

    def save(self, path: PathLike) -> None:
        data = self.to_bytes()
        with atomic_write(path) as file:
            file.write(data)

    @classmethod
    def load(cls, path: PathLike) -> Model:
        """Load from a model file, or from the folder of a finished run or sweep."""
        file = existing(path)
        file = run_folder(file) / MODEL_FILE if os.path.isdir(file) else file
        try:
            return cls.from_bytes(file.read_bytes(), file)
        except OSError as error:
            raise CatalystError(
                f"Cannot read {file}: {error.strerror}. Give the folder of a finished run or sweep with "
                "a method such as catalyst+lattice; "
                "`python train.py resume=FOLDER` finishes one that was stopped."
            ) from error


class UnitPcaModel(Model):
    """A model with principal axes in a catalyzer's place, such as pca+lattice."""

    transform_kind = UnitPca


class LinearModel(Model):
    """A trellis, with or without heads, on principal axes."""

    transform_kind = Pca

    def encode(self, rows: np.ndarray, outputs: np.ndarray | None = None) -> np.ndarray:
        """Encode mapped rows. It projects in integers, which is faster, and so has no use for `outputs`."""
        return self.quantizer.encode(self.front.embed(rows, integers=True))


def _same_code(quantizer: FixedQuantizer, loaded: FixedQuantizer) -> bool:
    """Tell whether a few codes mean the same to both. A user's `settings()` may have left one out."""
    rows = np.random.default_rng(0).standard_normal((4, quantizer.dim), np.float32)
    codes = quantizer.encode(unit_rows(rows))
    return loaded.code_size == quantizer.code_size and np.allclose(
        loaded.reconstruct(codes), quantizer.reconstruct(codes), atol=1e-6
    )
