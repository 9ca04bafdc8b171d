"""A whole search in one call of the extension, with the GIL released (native/engine.hpp)."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.files import damaged
from catalyst_lit.quantizers import kernels
from catalyst_lit.quantizers.integer_network import packed
from catalyst_lit.quantizers.lattice import SphereLattice
from catalyst_lit.quantizers.staged import StagedCode
from catalyst_lit.quantizers.trellis import Trellis
from catalyst_lit.quantizers.trellis.mixture import Mixture
from catalyst_lit.quantizers.trellis.projection import Projection
from catalyst_lit.quantizers.trellis.summed import SummedCode
from catalyst_lit.runtime import get_threads
from catalyst_lit.search import stepwise
from catalyst_lit.search.cells import Cells
from catalyst_lit.search.filters import IdFilter
from catalyst_lit.search.kinds import Request, Results
from catalyst_lit.search.model import Model
from catalyst_lit.search.ranking import Shortlist
from catalyst_lit.search.snapshot import Segment, Snapshot
from catalyst_lit.search.transforms import native_network
from catalyst_lit.vectors.arrays import as_floats

FLOAT, LABEL = np.dtype(np.float32), np.dtype(np.int64)
NATIVE_QUANTIZERS = (SphereLattice, Trellis, SummedCode, Mixture, StagedCode)


def _is_native(model: Model) -> bool:
    """Tell whether the extension can search the model. A user's subclass may do anything, so it goes step by step."""
    parts = filter(None, (model, model.quantizer, model.catalyzer, model.decoder))
    ours = all(type(part).__module__.startswith("catalyst_lit.") for part in parts)
    return ours and isinstance(model.quantizer, NATIVE_QUANTIZERS) and bool(model.catalyzer.layers)


class Repeat:
    """The last search of a snapshot, ready for one more query. Its settings need no second check."""

    def __init__(self, model: Model, request: Request, search: Callable[..., None]) -> None:
        self._model, self._revision, self._search = model, model.revision, search
        self._forced, self._places = kernels.forced_kernel(), request.places
        self._dim, self._shape = model.dim, (1, request.k)

    def __call__(self, query: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None] | None:
        """Repeat the search for one query, quickly. Return the fields of Results, or None if anything is unusual."""
        if (
            type(query) is not np.ndarray
            or (query.dtype is not FLOAT and query.dtype != FLOAT)  # a pickle has its own
            or query.size != self._dim
            or not query.flags.aligned
            or self._model.revision != self._revision
            or kernels.forced_kernel() is not self._forced
        ):
            return None
        query = query[None] if query.ndim == 1 else query
        distances, labels = np.empty(self._shape, FLOAT), np.empty(self._shape, LABEL)
        places = np.empty(self._shape, LABEL) if self._places else None
        try:
            self._search(query, distances, labels, places, 1)
        except (ValueError, TypeError, RuntimeError):
            return None
        return distances, labels, places


class Engine:
    """An Engine searches the snapshots of one model. Where the extension cannot, `stepwise` does."""

    def __init__(self, model: Model, kernel: str) -> None:
        self._model, self._revision, self._kernel = model, model.revision, kernel
        self._module: Any = kernels.native() if kernel != "numpy" and _is_native(model) else None
        self._router: tuple[Cells | None, Any] = None, None
        self._views: WeakKeyDictionary[Snapshot, WeakKeyDictionary[Any, Any]] = WeakKeyDictionary()
        if self._module is None:
            return
        extension, quantizer, decoder = self._module, model.quantizer, model.decoder
        assert isinstance(quantizer, NATIVE_QUANTIZERS)
        self._scanner = quantizer.native_scanner(model.by_products)
        in_8_bits = packed(decoder) if decoder and model.shortcuts.integer_decoder else None
        self._native = extension.Engine(
            model.front.native(extension, model.shortcuts.integer_catalyzer),
            decoder and native_network(extension, decoder, in_8_bits),
            self._scanner,
            model.space.metric,
            model.space.max_norm,
            model.front.keeps_distances,
            model.decoder_weight,
        )

    def serves(self, model: Model, kernel: str) -> bool:
        return model is self._model and (model.revision, kernel) == (self._revision, self._kernel)

    def find(self, snapshot: Snapshot, queries: np.ndarray, request: Request) -> Results:
        """Search for float32 `queries` of the right dimension. Their values are checked here."""
        if self._module is None:
            return stepwise.find(snapshot, queries, request)
        shape = len(queries), request.k
        distances, labels = np.empty(shape, FLOAT), np.empty(shape, LABEL)
        places = np.empty(shape, np.int64) if request.places else None
        search = self._search(snapshot, request)
        with self._plain_errors(queries):
            search(queries, distances, labels, places, get_threads())
        return Results(distances, labels, places)

    @property
    def in_numpy(self) -> bool:
        return self._module is None

    def probed(self, snapshot: Snapshot, queries: np.ndarray, request: Request) -> Any:
        """Return the first half of `find`: each query's cells, in a form that only `shortlist` reads."""
        if snapshot.cells is None or request.nprobe >= len(snapshot.cells):
            return None
        if self._module is None:
            mapped = self._model.space.query(queries)
            return stepwise.probed_cells(
                snapshot, mapped, self._model.embed_queries(mapped), request
            )
        view, reach = self._view(snapshot, request), (request.least_rows, request.usual_rows)
        with self._plain_errors(queries):
            return self._native.route(
                view, request.nprobe, *reach, self._kernel, queries, get_threads()
            )

    def shortlist(
        self, snapshot: Snapshot, queries: np.ndarray, probed: Any, request: Request
    ) -> Shortlist:
        """Scan the probed cells. `snapshot` may hold only some segments of the one that chose them."""
        if self._module is None:
            outputs = self._model.embed_queries(self._model.space.query(queries))
            return stepwise.shortlist(snapshot, queries, outputs, probed, request)
        shape = len(queries), request.n_candidates
        distances, labels, places, scores = (
            np.empty(shape, t) for t in (FLOAT, LABEL, LABEL, float)
        )
        with self._plain_errors(queries):
            self._native.shortlist(
                self._view(snapshot, request),
                *(probed or (None, None)),
                self._kernel,
                queries,
                distances,
                labels,
                places,
                scores,
                get_threads(),
            )
        ordered = np.abs(scores).view(np.int64) * np.sign(scores).astype(np.int64)
        codes = snapshot.codes_at(places) if request.decode else np.empty((*shape, 0), np.uint8)
        return Shortlist(ordered, distances, labels, places, codes)

    @contextlib.contextmanager
    def _plain_errors(self, queries: np.ndarray) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            model = self._model  # these steps have messages that name the row and the fix
            model.embed_queries(model.space.query(as_floats(queries, "queries", model.dim)))
            raise CatalystError(f"Cannot search: {error}. Check the queries' scale.") from error
        except RuntimeError as error:
            raise damaged("The index's file", error) from error

    def repeat(self, snapshot: Snapshot, request: Request) -> Repeat | None:
        """Prepare a search that single queries can repeat. A scan of all codes takes every thread, and gets none."""
        all_codes = snapshot.cells is None or request.nprobe == len(snapshot.cells)
        if self._module is None or (all_codes and snapshot.kind.is_exact):
            return None
        return Repeat(self._model, request, self._search(snapshot, request))

    def _view(self, snapshot: Snapshot, request: Request) -> Any:
        try:
            return self._views[snapshot][request.wanted or snapshot]
        except KeyError:
            return self._new_view(snapshot, request)

    def _search(self, snapshot: Snapshot, request: Request) -> Callable[..., None]:
        view = self._view(snapshot, request)
        return functools.partial(
            self._native.search,
            view,
            request.n_candidates,
            request.nprobe,
            request.least_rows,
            request.usual_rows,
            min(request.rescored, snapshot.count),
            request.decode,
            request.early_stop,
            self._kernel,
        )

    def _new_view(self, snapshot: Snapshot, request: Request) -> Any:
        known, router = self._router
        if (cells := snapshot.cells) is None or not snapshot.kind.needs_router(cells):
            router = None
        elif cells is not known:
            self._router = cells, (router := self._new_router(cells))
        is_small = not cells and snapshot.count <= self._model.quantizer.cached_rows
        if request.cache_decoded or is_small:
            for store, *_ in snapshot.segments:
                if store.decoded is None:
                    store.decoded = self._model.quantizer.unpack(store.codes)
        segments = [
            _SegmentArrays.of(snapshot, segment, request.wanted) for segment in snapshot.scanned
        ]
        view = self._module.View(self._scanner, router, segments)
        self._views.setdefault(snapshot, WeakKeyDictionary())[request.wanted or snapshot] = view
        return view

    def _new_router(self, cells: Cells) -> Any:
        unit, products = self._model.routing(cells, queries=True)
        if groups := cells.grouped(products):
            return self._module.Router(groups.native, cells.space == "input", unit)
        ordering = cells.ordering(products)
        rough = (
            Projection(ordering.mean, ordering.layers[0].weight, 1.0) if cells.residual else None
        )
        network = native_network(self._module, ordering, in_16_bits=rough)
        return self._module.Router(network, cells.space == "input", unit)


class _SegmentArrays(NamedTuple):
    """A segment as the extension's View takes it. None of the arrays is a copy."""

    codes: np.ndarray
    rows: int
    wide_labels: np.ndarray | None
    narrow_labels: np.ndarray | None
    allowed: np.ndarray | None
    removed: np.ndarray | None
    recent: np.ndarray
    offsets: np.ndarray | None
    decoded: np.ndarray | None
    shift: int

    @classmethod
    def of(cls, snapshot: Snapshot, segment: Segment, wanted: IdFilter | None) -> _SegmentArrays:
        store = segment.store
        allowed = wanted.passing(store, snapshot.names).bitmap if wanted else None
        decoded = None if store.decoded is None else store.decoded.reshape(-1)
        rows = *store.labels_by_size(), allowed, segment.removed, segment.recent
        return cls(store.data, len(store), *rows, store.offsets, decoded, store.shift)
