"""Everything that training produces, and its file, model.safetensors (docs/formats.md)."""

from __future__ import annotations

import json
import math
import os
import zlib
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np
import safetensors.numpy

from catalyst_lit.errors import CatalystError, check_flags, one_of, real_number
from catalyst_lit.files import PathLike, atomic_write, existing
from catalyst_lit.model.frozen import Network
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.base import FixedQuantizer
from catalyst_lit.quantizers.integer_network import in_integers
from catalyst_lit.quantizers.matches import Matches
from catalyst_lit.quantizers.refining import refiner_for
from catalyst_lit.quantizers.stored import describe_quantizer, restore_quantizer, stored_kind
from catalyst_lit.quantizers.trellis.head import HeadTrellis
from catalyst_lit.quantizers.trellis.residual import ResidualTrellis
from catalyst_lit.search.cells import Cells
from catalyst_lit.vectors.arrays import MAX_MAGNITUDE, as_floats, blocks, unit_rows
from catalyst_lit.vectors.formats.containers import safetensors_header

# Version 2 knows one kind of quantizer. That kind is still written so, because shards are named
# by a hash of the model's bytes. Version 3 names its kind. Version 4, which a trellis is written as,
# also says what comes before the quantizer. Version 5 is for a model with cells or shortcuts,
# and version 6 for one whose codes have a head.
MODEL_VERSION, MODEL_VERSION_KIND = 2, "lattice"
ANY_KIND_VERSION = 3
TRELLIS_VERSION, TRELLIS_VERSION_KIND = 4, "trellis"
SHORTCUTS_VERSION, HEAD_VERSION = 5, 6
LATEST_VERSION = HEAD_VERSION
MODEL_FILE = "model.safetensors"
METADATA_KEY = "catalyst_lit"
MAX_REFINEMENT = 10
SHORTLIST = 32  # results that the decoder re-ranks, unless k is larger
MALFORMED = (CatalystError, ValueError, KeyError, TypeError, safetensors.SafetensorError)


def check_version(name: PathLike, found: int, known: int) -> None:
    if found > known:
        raise CatalystError(
            f"{name} has format version {found}, and this catalyst-lit reads up to {known}. "
            "Upgrade catalyst-lit."
        )


def damaged(name: PathLike, detail: object) -> CatalystError:
    return CatalystError(
        f"{name} is cut off or damaged ({str(detail)[:120]}). Restore it from a copy, or make it again."
    )


def _checksum(settings: dict[str, Any], tensors: dict[str, np.ndarray]) -> int:
    crc = zlib.crc32(json.dumps(settings, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        crc = zlib.crc32(tensor.tobytes(), zlib.crc32(f"{name}{list(tensor.shape)}".encode(), crc))
    return crc


def refuse_overflow(outputs: np.ndarray) -> np.ndarray:
    if outputs.size and not -MAX_MAGNITUDE <= outputs.min() <= outputs.max() <= MAX_MAGNITUDE:
        raise CatalystError(
            "Some vectors are so much larger than the training rows that the network "
            "overflows. Scale them as the training rows were."
        )
    return outputs


def _model_class(transform: object) -> type[Model]:
    from catalyst_lit.search.linear import LinearModel  # it builds on this module

    classes = {each.transform_name: each for each in (Model, LinearModel)}
    return classes[one_of("transform", transform, classes)]


@dataclass(frozen=True)
class Shortcuts:
    """What a search does to save time. `fit` turns on those that cost no recall on validation."""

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
    """A frozen catalyzer with its quantizer and, optionally, a decoder that re-ranks.

    `lattice` is another name for `quantizer`, as an argument and as an attribute.
    """

    transform_name: ClassVar[str] = "catalyst"  # the first part of its method's name
    # Counts changes to its attributes, of which a search keeps copies. A slot stays out of `vars`.
    revision: ClassVar[int]
    __slots__ = ("__dict__", "__weakref__", "revision")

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
        quantizer: FixedQuantizer | None = None,
        space: Space | None = None,
        decoder: Network | None = None,
        decoder_weight: float = 0.7,
        report: dict[str, Any] | None = None,
        refinement: float = 0.0,
        *,
        shortcuts: Shortcuts | None = None,
        lattice: FixedQuantizer | None = None,
    ) -> None:
        if (chosen := lattice or quantizer) is None:
            raise TypeError("Model() needs a quantizer")
        self.catalyzer, self.quantizer, self.space = catalyzer, chosen, space or Space()
        self.decoder, self.decoder_weight, self.refinement = decoder, decoder_weight, refinement
        self.report, self.shortcuts = {} if report is None else report, shortcuts or Shortcuts()

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        super().__setattr__("revision", getattr(self, "revision", 0) + 1)

    @property
    def lattice(self) -> Any:
        return self.quantizer

    @lattice.setter
    def lattice(self, quantizer: FixedQuantizer) -> None:
        self.quantizer = quantizer

    @property
    def dim(self) -> int:
        return self.catalyzer.din - self.space.extra_width

    @property
    def method(self) -> str:
        """Such as "catalyst+lattice"."""
        return f"{self.transform_name}+{self.quantizer.kind}"

    @property
    def residuals(self) -> ResidualTrellis | None:
        """The quantizer, if its codes hold residuals from the centres of cells."""
        return self.quantizer if isinstance(self.quantizer, ResidualTrellis) else None

    @property
    def code_size(self) -> int:
        """The bytes that an index stores of each code."""
        return (self.residuals.trellis if self.residuals else self.quantizer).code_size

    @property
    def least_distance(self) -> float:
        return 0.0

    def check(self) -> None:
        """Raises ValueError if its parts do not fit each other."""
        own, decoder = self.catalyzer, self.decoder
        if decoder is not None and (decoder.din, decoder.dout) != (own.dout, own.din):
            raise ValueError("its decoder does not fit its catalyzer")

    def embed(self, rows: np.ndarray) -> np.ndarray:
        """The catalyzer's unit outputs, for rows that `space` has already mapped."""
        with np.errstate(over="ignore", invalid="ignore"):
            return refuse_overflow(unit_rows(self.catalyzer(rows)))

    def embed_queries(self, rows: np.ndarray) -> np.ndarray:
        """`embed` as a search does it."""
        return self._rough(rows) if self.shortcuts.integer_catalyzer else self.embed(rows)

    def _rough(self, rows: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            outputs = in_integers(self.catalyzer, refuse_overflow(self.standardized(rows)))
            return refuse_overflow(unit_rows(outputs))

    def transform(self, vectors: Any, *, queries: bool = False) -> np.ndarray:
        """(n, dout) outputs for original vectors. `queries` matters only for metric "ip"."""
        mapped = self.space.query if queries else self.space.stored
        return np.concatenate(
            [self.embed(mapped(b)) for b in blocks(as_floats(vectors, "vectors", self.dim))]
        )

    def standardized(self, rows: np.ndarray) -> np.ndarray:
        """Mapped rows as the decoder gives them."""
        return (rows - self.catalyzer.mean) / np.float32(self.catalyzer.scale)

    def encode(self, rows: np.ndarray, outputs: np.ndarray | None = None) -> np.ndarray:
        """The codes of mapped rows. `outputs` spares embedding them again."""
        if self.decoder is None or not self.refinement:
            return self.quantizer.encode(self.embed(rows) if outputs is None else outputs)
        if self.quantizer.refines_rough_outputs and self.catalyzer.layers:
            outputs = self._rough(rows)  # the walk mends their rounding
        elif outputs is None:
            outputs = self.embed(rows)
        refiner = refiner_for(self.quantizer, self.decoder)
        return refiner.encode(outputs, self.standardized(rows), self.refinement)

    def scan(self, codes: Any, queries: np.ndarray, outputs: np.ndarray, **options: Any) -> Matches:
        """`quantizer.scan` with its options, for original queries and their outputs."""
        return self.quantizer.scan(codes, outputs, **options)

    def nearest_cells(
        self, cells: Cells, rows: np.ndarray, outputs: np.ndarray, count: int, *, queries: bool
    ) -> np.ndarray:
        """(n, count): where to look for mapped queries or, for other rows, where they belong."""
        unit, products = self.routing(cells, queries=queries)
        return cells.nearest(
            rows, unit_rows(outputs) if unit else outputs, count, products=products
        )

    def routing(self, cells: Cells, *, queries: bool) -> tuple[bool, bool]:
        """For `nearest_cells`: whether outputs are scaled to length 1, and whether products count."""
        return False, False

    def decoder_distances(self, queries: np.ndarray, codes: np.ndarray) -> np.ndarray:
        """(nq, m): mean squared difference from each mapped query to its (nq, m, size) decoded codes,
        in units of the training rows' variance."""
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
        """(n, dim): the model's estimate of the original vectors that have these codes."""
        if self.decoder is None:
            raise CatalystError(
                f"This {self.method} index has no decoder, so its codes lead back to no vectors. "
                f'Use distances(), or fit with method="{self.method}+rerank" or "pca+trellis".'
            )
        return self._originals(self.decoded(self.quantizer.reconstruct(codes)))

    def _originals(self, standard: np.ndarray) -> np.ndarray:
        mapped = standard * np.float32(self.catalyzer.scale) + self.catalyzer.mean
        return self.space.original(mapped)

    def decoded(self, points: np.ndarray) -> np.ndarray:
        """The decoder's outputs, as a search computes them."""
        assert self.decoder is not None
        if not self.shortcuts.integer_decoder:
            return self.decoder(points)
        standard = (points - self.decoder.mean) / np.float32(self.decoder.scale)
        return in_integers(self.decoder, standard)

    def blend(self, lattice_distances: np.ndarray, decoder_distances: np.ndarray) -> np.ndarray:
        """Their weighted geometric mean, which needs no common scale."""
        return (
            lattice_distances ** (1 - self.decoder_weight) * decoder_distances**self.decoder_weight
        )

    def to_bytes(self) -> bytes:
        tensors = self.catalyzer.tensors("catalyzer")
        if self.decoder is not None:
            tensors |= self.decoder.tensors("decoder")
        quantizer, arrays = describe_quantizer(self.quantizer)
        tensors |= {f"quantizer.{name}": array for name, array in arrays.items()}
        settings = (
            {"format_version": MODEL_VERSION, **quantizer["settings"]}
            if quantizer["kind"] == MODEL_VERSION_KIND
            else {"format_version": ANY_KIND_VERSION, "quantizer": quantizer}
        )
        head = isinstance(self.quantizer, HeadTrellis)
        if head or self.residuals or self.shortcuts != Shortcuts():
            settings = {
                "format_version": HEAD_VERSION if head else SHORTCUTS_VERSION,
                "quantizer": quantizer,
                "transform": self.transform_name,
                "shortcuts": asdict(self.shortcuts),
            }
        elif quantizer["kind"] == TRELLIS_VERSION_KIND:
            settings |= {"format_version": TRELLIS_VERSION, "transform": self.transform_name}
        settings |= {
            "metric": self.space.metric,
            "max_norm": self.space.max_norm,
            "decoder_weight": self.decoder_weight,
            "report": self.report,
            "refinement": self.refinement,
        }
        stored = json.dumps(settings | {"crc32": _checksum(settings, tensors)})
        return safetensors.numpy.save(tensors, {METADATA_KEY: stored})

    @classmethod
    def from_bytes(cls, data: bytes, name: PathLike) -> Model:
        try:
            settings = json.loads(safetensors_header(data)[0]["__metadata__"][METADATA_KEY])
            check_version(name, version := settings["format_version"], LATEST_VERSION)
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise damaged(name, "it has no catalyst-lit model header") from error
        try:
            tensors = safetensors.numpy.load(data)
            if settings.pop("crc32") != _checksum(settings, tensors):
                raise ValueError("its checksum is wrong")
            stored: dict[str, Any] = (
                dict(settings.get("quantizer", {}))
                if version >= ANY_KIND_VERSION
                else {"kind": MODEL_VERSION_KIND, "settings": {"r2": settings["r2"]}}
            )
        except MALFORMED as error:
            raise damaged(name, error) from error
        kind = stored_kind(stored.get("kind"), f"{name}, of format version {version},")
        try:
            catalyzer, decoder = Network.from_tensors(tensors, "catalyzer"), None
            if "decoder.mean" in tensors:
                decoder = Network.from_tensors(tensors, "decoder")
            arrays = {
                key.removeprefix("quantizer."): array
                for key, array in tensors.items()
                if key.startswith("quantizer.")
            }
            transform = (
                settings["transform"] if version >= TRELLIS_VERSION else Model.transform_name
            )
            shortcuts = settings["shortcuts"] if version >= SHORTCUTS_VERSION else {}
            if version == SHORTCUTS_VERSION and kind.kind == ResidualTrellis.kind:
                kind = ResidualTrellis if "centres" in arrays else kind
            elif version == HEAD_VERSION:
                kind = HeadTrellis
            model = (cls if transform == cls.transform_name else _model_class(transform))(
                catalyzer,
                restore_quantizer(kind, catalyzer.dout, stored["settings"], arrays),
                Space(
                    settings["metric"], real_number("max_norm", settings["max_norm"], math.ulp(0))
                ),
                decoder,
                real_number("decoder_weight", settings["decoder_weight"], 0, 1),
                dict(settings["report"]),
                real_number("refinement", settings.get("refinement", 0), 0, MAX_REFINEMENT),
                shortcuts=Shortcuts(**shortcuts),
            )
            model.check()
            return model
        except MALFORMED as error:
            raise damaged(name, error) from error

    def save(self, path: PathLike) -> None:
        with atomic_write(path) as file:
            file.write(self.to_bytes())

    @classmethod
    def load(cls, path: PathLike) -> Model:
        """From a model file, or from the folder of a finished run."""
        file = existing(path)
        file = file / MODEL_FILE if os.path.isdir(file) else file
        try:
            return cls.from_bytes(file.read_bytes(), file)
        except OSError as error:
            raise CatalystError(
                f"Cannot read {file}: {error.strerror}. Give the folder of a finished run with "
                "a method such as catalyst+lattice; "
                "`python train.py resume=FOLDER` finishes one that was stopped."
            ) from error
