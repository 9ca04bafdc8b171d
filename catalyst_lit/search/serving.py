"""ShardedIndex: a folder of shards whose codes are scanned by Ray's actors."""

from __future__ import annotations

import os
import weakref
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.files import PathLike
from catalyst_lit.quantizers.base import FixedQuantizer, register
from catalyst_lit.quantizers.kernels import get_kernel
from catalyst_lit.search import stepwise
from catalyst_lit.search.engine import Engine
from catalyst_lit.search.index import Index
from catalyst_lit.search.io.contents import Shared
from catalyst_lit.search.io.folder import Entry, Manifest, load_shard
from catalyst_lit.search.kinds import Request, Results
from catalyst_lit.search.model import Model
from catalyst_lit.search.ranking import Shortlist
from catalyst_lit.search.snapshot import Segment, Snapshot
from catalyst_lit.search.store import Store
from catalyst_lit.vectors.arrays import as_floats
from catalyst_lit.workers import RETRIES, connect, plain_errors

ENTRIES_AT_ONCE = 1 << 22  # of all actors' shortlists


class Order(NamedTuple):
    """The scan that an actor is asked for. Large values come as Ray's references, and are fetched only once."""

    shared: Any
    entry: Entry
    live: int
    removed: Any
    recent: np.ndarray
    allowed: Any
    in_numpy: bool  # scores from the extension and from NumPy cannot be compared


class _Scanner:
    """An actor. It holds nothing that an order does not say, so Ray can start it again."""

    def __init__(self, kind: type[FixedQuantizer]) -> None:
        register(kind)  # a worker has not imported a user's own kind
        self.known: Any = None
        self.stores: dict[Entry, Store] = {}
        self.last: dict[Entry, tuple[Any, Snapshot]] = {}

    def shortlist(
        self, order: Order, queries: np.ndarray, probed: Any, request: Request
    ) -> Shortlist:
        import ray

        if (order.shared, order.in_numpy) != self.known:
            self.shared: Shared = ray.get(order.shared)
            self.engine = Engine(self.shared.model, "numpy" if order.in_numpy else get_kernel())
            if self.engine.in_numpy != order.in_numpy:
                raise CatalystError("A node lacks the C++ extension. Install it on every node.")
            self.known, self.stores, self.last = (order.shared, order.in_numpy), {}, {}
        store, state = (
            self._store(order.entry),
            (order.removed, order.allowed, order.recent.tobytes()),
        )
        if self.last.get(order.entry, (None,))[0] != state:
            removed = order.removed and ray.get(order.removed)
            if order.allowed:
                others = ~ray.get(order.allowed)
                removed = others if removed is None else removed | others
            segment = Segment(store, 0 if order.allowed else order.live, removed, order.recent)
            self.last[order.entry] = (
                state,
                Snapshot(self.shared.model, (segment,), self.shared.cells),
            )
        store.file.check()
        return self.engine.shortlist(self.last[order.entry][1], queries, probed, request)

    def _store(self, entry: Entry) -> Store:
        if entry not in self.stores:
            if not entry.path.exists():
                raise CatalystError(
                    f"A node cannot see {entry.path}. Put the folder on a shared file system. If "
                    "another process has saved to it, open it again."
                )
            for gone in [known for known in self.stores if not known.path.exists()]:
                del self.stores[gone]
                self.last.pop(gone, None)
            self.stores[entry] = load_shard(entry, self.shared, verify=True)[0]
        return self.stores[entry]

    def process_id(self) -> int:
        return os.getpid()


class _RemoteEngine(Engine):
    """An engine that chooses the cells and joins the shortlists here. Each shard's actor scans in between."""

    def __init__(self, model: Model, kernel: str, ray: Any, actors: list[Any]) -> None:
        super().__init__(model, kernel)
        self._ray, self._actors = ray, actors
        self._shared: tuple[Any, Any] = None, None
        self._bitmaps: dict[int, Any] = {}

    def repeat(self, snapshot: Snapshot, request: Request) -> None:
        return None

    def find(self, snapshot: Snapshot, queries: np.ndarray, request: Request) -> Results:
        if not self._actors:
            raise CatalystError("This ShardedIndex is closed. Open the folder again.")
        model, queries = snapshot.model, as_floats(queries, "queries", snapshot.model.dim)
        if not (len(queries) and snapshot.segments) or (
            self.in_numpy and not snapshot.kind.is_exact
        ):
            return super().find(snapshot, queries, request)  # NumPy's two stages do not split
        wide = request._replace(
            n_candidates=max(request.n_candidates, min(request.rescored, snapshot.count))
        )
        step, found = 1 + ENTRIES_AT_ONCE // (wide.n_candidates * len(snapshot.segments)), []
        for some in (queries[at : at + step] for at in range(0, len(queries), step)):
            short = self._gathered(snapshot, some, self.probed(snapshot, some, request), wide)
            found.append(stepwise.finished(model, model.space.query(some), short, request))
        distances, labels, places = zip(*found, strict=True)
        return Results(
            np.concatenate(distances),
            np.concatenate(labels),
            np.concatenate(places) if request.places else None,
        )

    def _gathered(
        self, snapshot: Snapshot, queries: np.ndarray, probed: Any, request: Request
    ) -> Shortlist:
        """Gather the actors' shortlists.

        Rows that were added since the shards were cut are few, and are scanned here.
        """
        segments, ray = snapshot.scanned, self._ray
        asked = ray.put(queries), ray.put(probed), request._replace(wanted=None)
        calls = {
            p: self._actors[p % len(self._actors)].shortlist.remote(
                self._order(snapshot, segment, request), *asked
            )
            for p, segment in enumerate(segments)
            if segment.store.sealed and segment.store.path
        }
        lists = {
            p: self.shortlist(
                replace(snapshot, segments=(segment,), long_rows=None), queries, probed, request
            )
            for p, segment in enumerate(segments)
            if p not in calls
        }
        with plain_errors(ray):
            lists |= zip(calls, ray.get(list(calls.values())), strict=True)
        starts = np.cumsum([0, *(len(segment.store) for segment in segments)])
        return Shortlist.merged(
            [own.after(starts[p]) for p, own in lists.items()], request.n_candidates
        )

    def _order(self, snapshot: Snapshot, segment: Segment, request: Request) -> Order:
        store: Any = segment.store
        cells, shared = self._shared
        if shared is None or cells is not snapshot.cells:
            shared = self._ray.put(
                Shared(snapshot.model, snapshot.cells and replace(snapshot.cells))
            )
            self._shared = snapshot.cells, shared
        allowed = request.wanted and request.wanted.passing(store, snapshot.names).bitmap
        return Order(
            shared,
            Entry(store.path, len(store), store.shift, True),
            segment.live,
            self._reference(segment.removed),
            segment.recent,
            self._reference(allowed),
            self.in_numpy,
        )

    def _reference(self, bitmap: Any) -> Any:
        if bitmap is not None and id(bitmap) not in self._bitmaps:
            self._bitmaps[id(bitmap)] = self._ray.put(bitmap)
            weakref.finalize(bitmap, self._bitmaps.pop, id(bitmap), None)
        return self._bitmaps.get(id(bitmap))


class ShardedIndex(Index):
    """A folder of shards as an `Index`, with a Ray actor for each shard. Close it, or use `with`.

    It joins the cluster at `address`, or starts a local Ray with so many `workers`. Every node must
    see the folder. Changes are searched at once, and last once they are saved.
    """

    def __init__(
        self, folder: PathLike, *, address: str | None = None, workers: int | None = None
    ) -> None:
        shards = sum(entry.sealed for entry in Manifest.of(folder).entries)
        opened = Index.load(folder, verify=False)  # each actor verifies its own shard
        super().__init__(opened.model)
        self._snapshot, self._mapped = opened._snapshot, opened._mapped
        self._format_version, self._seen = opened._format_version, opened._seen
        self._ray, self._owned = connect(address, workers)
        # No CPU is reserved, or more shards than cores would wait for ever.
        actor = self._ray.remote(
            num_cpus=0, max_restarts=-1, max_task_retries=RETRIES, scheduling_strategy="SPREAD"
        )(_Scanner)
        self._actors = [actor.remote(type(self.model.quantizer)) for _ in range(max(1, shards))]

    @classmethod
    def load(cls, path: PathLike, *, verify: bool = True, mmap: bool = True) -> NoReturn:
        """Refuse the call: a ShardedIndex is opened by its constructor."""
        raise CatalystError("Give the folder to ShardedIndex(folder), or to Index.load(folder).")

    def __getstate__(self) -> NoReturn:
        raise CatalystError("A ShardedIndex cannot be copied. Open its folder again.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the actors, and a Ray that was started or joined for them."""
        self._engine = None
        while self._actors:
            self._ray.kill(self._actors.pop())
        if self._owned:
            self._ray.shutdown()

    def process_ids(self) -> list[int]:
        """Return the process id of each shard's worker, on its own node."""
        return self._ray.get([actor.process_id.remote() for actor in self._actors])

    def _new_engine(self, model: Model, kernel: str) -> Engine:
        return _RemoteEngine(model, kernel, self._ray, self._actors)
