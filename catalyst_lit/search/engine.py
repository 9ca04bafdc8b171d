"""A whole search in one call of the extension, with the GIL released (native/engine.hpp)."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.model.frozen import Network
from catalyst_lit.quantizers import kernels
from catalyst_lit.quantizers.integer_network import packed
from catalyst_lit.quantizers.lattice import SphereLattice
from catalyst_lit.quantizers.planes import Planes
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.quantizers.trellis.head import HeadTrellis
from catalyst_lit.quantizers.trellis.projection import Projection
from catalyst_lit.quantizers.trellis.residual import ResidualTrellis
from catalyst_lit.runtime import get_threads
from catalyst_lit.search import stepwise
from catalyst_lit.search.cells import Cells
from catalyst_lit.search.filters import IdFilter
from catalyst_lit.search.linear import LinearModel
from catalyst_lit.search.model import Model
from catalyst_lit.search.snapshot import Part, Snapshot
from catalyst_lit.search.stepwise import Request, Results

FLOAT, LABEL = np.dtype(np.float32), np.dtype(np.int64)
NATIVE_QUANTIZERS = (SphereLattice, Trellis, ResidualTrellis, HeadTrellis)


def _is_native(model: Model) -> bool:
    """A subclass may do anything, so it goes step by step."""
    networks = filter(None, (model.catalyzer, model.decoder))
    return (
        type(model) in (Model, LinearModel)
        and type(model.quantizer) in NATIVE_QUANTIZERS
        and all(type(network) is Network for network in networks)
    )


class Repeat:
    """The last search of a snapshot, ready for one more query. Its settings need no second check."""

    def __init__(self, model: Model, request: Request, search: Callable[..., None]) -> None:
        self._model, self._revision, self._search = model, model.revision, search
        self._forced, self._filtered = kernels.forced_kernel(), request.wanted
        self._dim, self._shape = model.dim, (1, request.k)

    def __call__(self, query: Any) -> tuple[np.ndarray, np.ndarray] | None:
        """Distances and labels, or None if anything is unusual. It is written for speed."""
        if (
            type(query) is not np.ndarray
            or query.dtype is not FLOAT
            or query.size != self._dim
            or not query.flags.aligned
            or self._model.revision != self._revision
            or kernels.forced_kernel() is not self._forced
        ):
            return None
        query = query[None] if query.ndim == 1 else query
        distances, labels = np.empty(self._shape, FLOAT), np.empty(self._shape, LABEL)
        try:
            self._search(query, distances, labels, None, 1)
        except (ValueError, TypeError):
            return None
        return None if self._filtered and labels[0, -1] == -1 else (distances, labels)


class Engine:
    """Searches the snapshots of one model. Where the extension cannot, `stepwise` does."""

    def __init__(self, model: Model, kernel: str) -> None:
        self._model, self._revision, self._kernel = model, model.revision, kernel
        self._module: Any = kernels.native() if kernel != "numpy" and _is_native(model) else None
        self._router: tuple[Cells | None, Any] = None, None
        self._views: WeakKeyDictionary[Snapshot, WeakKeyDictionary[Any, Any]] = WeakKeyDictionary()
        if self._module is None:
            return
        linear, quantizer, shortcuts = (
            isinstance(model, LinearModel),
            model.quantizer,
            model.shortcuts,
        )
        assert isinstance(quantizer, NATIVE_QUANTIZERS)
        self._scanner = quantizer.native_scanner(linear and model.space.metric == "ip")
        self._native = self._module.Engine(
            self._network(model.catalyzer, shortcuts.integer_catalyzer, linear),
            model.decoder and self._network(model.decoder, shortcuts.integer_decoder),
            self._scanner, model.space.metric, model.space.max_norm, linear, model.decoder_weight,
        )  # fmt: skip

    def serves(self, model: Model, kernel: str) -> bool:
        return model is self._model and (model.revision, kernel) == (self._revision, self._kernel)

    def find(self, snapshot: Snapshot, queries: np.ndarray, request: Request) -> Results:
        """`queries` are float32 rows of the right width. Their values are checked here."""
        if self._module is None:
            return stepwise.find(snapshot, queries, request)
        shape = len(queries), request.k
        distances, labels = np.empty(shape, FLOAT), np.empty(shape, LABEL)
        places = np.empty(shape, np.int64) if request.places else None
        search = self._search(snapshot, request)
        try:
            search(queries, distances, labels, places, get_threads())
        except ValueError as error:
            stepwise.find(snapshot, queries, request)  # its message names the row and the fix
            raise CatalystError(f"Cannot search: {error}. Check the queries' scale.") from error
        return Results(distances, labels, places)

    def repeat(self, snapshot: Snapshot, request: Request) -> Repeat | None:
        """Only with cells: a flat scan takes far longer than the checks, and uses every thread."""
        if self._module is None or snapshot.cells is None or request.nprobe == len(snapshot.cells):
            return None
        return Repeat(self._model, request, self._search(snapshot, request))

    def _search(self, snapshot: Snapshot, request: Request) -> Callable[..., None]:
        try:
            view = self._views[snapshot][request.wanted or snapshot]
        except KeyError:
            view = self._new_view(snapshot, request)
        settings = request.width, request.nprobe, request.decode, request.early_stop, self._kernel
        return functools.partial(self._native.search, view, *settings)

    def _network(self, network: Network, in_integers: bool, linear: bool = False) -> Any:
        """Integers have 16 bits in a linear network, and 8 in any other."""
        integers, projected = packed(network) if in_integers and not linear else None, None
        if in_integers and linear:
            own = Projection(network.mean, network.layers[0].weight, network.scale)
            projected = own.panels, own.top, own.unit
        return self._module.Network(
            network.mean, network.scale, network.layers, network.skip, integers, projected
        )

    def _new_view(self, snapshot: Snapshot, request: Request) -> Any:
        known, router = self._router
        if (cells := snapshot.cells) is None:
            router = None
        elif cells is not known:
            self._router = cells, (router := self._new_router(cells))
        if request.cache_decoded:
            for store, *_ in snapshot.parts:
                if store.decoded is None:
                    store.decoded = self._model.quantizer.unpack(store.codes)
        parts = [_arrays(snapshot, part, request.wanted) for part in snapshot.parts]
        view = self._module.View(self._scanner, router, parts)
        self._views.setdefault(snapshot, WeakKeyDictionary())[request.wanted or snapshot] = view
        return view

    def _new_router(self, cells: Cells) -> Any:
        unit, products = self._model.routing(cells, queries=True)
        network = self._network(cells.ordering(products), cells.residual, linear=True)
        return self._module.Router(network, cells.space == "input", unit)


def _arrays(snapshot: Snapshot, part: Part, wanted: IdFilter | None) -> tuple[Any, ...]:
    """As the extension's View takes them. None of them is a copy."""
    store, labels = part.store, part.store.labels
    codes = store.codes.blocks if isinstance(store.codes, Planes) else store.codes
    narrow = labels is not None and labels.itemsize == 4
    return (
        codes.reshape(-1), len(store), None if narrow else labels, labels if narrow else None,
        wanted and wanted.passing(store, snapshot.names).bitmap, part.removed, part.recent,
        store.offsets, None if store.decoded is None else store.decoded.reshape(-1),
    )  # fmt: skip
