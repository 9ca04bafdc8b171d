"""Encoding and search over many files with Ray: a task per input shard, an actor per index shard."""

from __future__ import annotations

import contextlib
import hashlib
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from catalyst_lit.console import note, progress
from catalyst_lit.errors import CatalystError, flag, import_extra, warn, whole_number
from catalyst_lit.files import PathLike, damaged, existing, expanded, versioned_json, write_json
from catalyst_lit.quantizers.base import FixedQuantizer, register
from catalyst_lit.quantizers.matches import check_k
from catalyst_lit.runtime import LOCAL_RAY, environment
from catalyst_lit.search import ranking
from catalyst_lit.search.contents import load_contents
from catalyst_lit.search.drift import FIT_AGAIN
from catalyst_lit.search.index import Index
from catalyst_lit.search.long_rows import LongRows
from catalyst_lit.search.model import MODEL_FILE, SHORTLIST, Model, check_model
from catalyst_lit.search.snapshot import Snapshot
from catalyst_lit.search.stepwise import Request, Scan
from catalyst_lit.spec import refusal
from catalyst_lit.vectors.arrays import as_floats, as_matrix
from catalyst_lit.vectors.reading import find_shards, read_vectors

MANIFEST, MANIFEST_VERSION = "shards.json", 1
RETRIES = 3


def connect(address: str | None, workers: int | None) -> tuple[Any, bool]:
    """Ray, and whether this call started it or joined it and so has to leave it again."""
    cpus = None if workers is None else whole_number("workers", workers, 1)
    with environment(LOCAL_RAY if address is None else {}):
        ray = import_extra("ray", "ray", "Working on shards")
        if ray.is_initialized():
            return ray, False
        settings: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
        if address is None:
            settings |= {
                "num_cpus": cpus,
                "include_dashboard": False,
                "_node_ip_address": "127.0.0.1",
            }
        try:
            ray.init(address or "local", **settings)
        except (ConnectionError, ValueError) as error:
            raise CatalystError(
                f"Cannot start or join Ray at {address or '127.0.0.1'}: {error}. Check the address."
            ) from error
    return ray, True


@contextlib.contextmanager
def _plain_errors(ray: Any) -> Iterator[None]:
    try:
        yield
    except ray.exceptions.RayError as error:
        if isinstance(cause := getattr(error, "cause", None), CatalystError):
            raise CatalystError(str(cause)) from None
        if isinstance(error, ray.exceptions.RayTaskError):
            raise
        raise CatalystError(
            f"A Ray worker was lost {RETRIES + 1} times. Run again: finished shards are kept."
        ) from error


def _encode_shard(model: Model, source: str, target: str, options: dict[str, Any]) -> int:
    """One input file to one index file, numbered from 0. Returns its row count."""
    register(type(model.quantizer))  # a worker has not imported a user's own kind
    with contextlib.suppress(CatalystError):  # missing or damaged: make it
        return len(Index.load(target))
    index = Index(model)
    try:
        index.add(as_matrix(read_vectors(source, **options), source, model.dim))
    except CatalystError as error:
        raise CatalystError(str(error) if source in str(error) else f"{source}: {error}") from None
    index.save(target)
    return len(index)


def build_shards(
    model: Model, source: PathLike, folder: PathLike, *, address: str | None = None,
    workers: int | None = None, **options: Any,
) -> int:  # fmt: skip
    """Encode each file of `source` into `folder`; return the row count. Ids count through the files.

    An output is named after its model and its input's path, size and time of change, so a
    restarted job skips what is finished and never reuses what is stale. All paths must be
    visible on every node.
    """
    check_model(model)
    if model.cells:
        raise refusal("shards with cells or ids", f"Sharding this {model.method} model")
    folder, digest = expanded(folder).absolute(), hashlib.sha256(model.to_bytes()).hexdigest()
    jobs = []
    for path in (p.absolute() for p in find_shards(source)):
        facts = path.stat()
        stamp = repr((digest, str(path), facts.st_size, facts.st_mtime_ns, sorted(options.items())))
        name = hashlib.sha256(stamp.encode()).hexdigest()[:24]
        jobs.append((str(path), folder / f"{name}.index"))
    note(f"{sum(target.exists() for _, target in jobs)} of {len(jobs)} shards are already encoded.")
    if not (folder / MODEL_FILE).exists():  # lets a restarted command skip training too
        model.save(folder / MODEL_FILE)
    ray, owned = connect(address, workers)
    try:
        task, shared = ray.remote(max_retries=RETRIES)(_encode_shard), ray.put(model)
        pending = results = [
            task.remote(shared, path, str(target), options) for path, target in jobs
        ]
        with _plain_errors(ray), progress("Encoding shards", len(jobs)) as advance:
            while pending:
                done, pending = ray.wait(pending)
                advance(len(ray.get(done)))
            counts = ray.get(results)
    finally:
        if owned:
            ray.shutdown()
    shards = [
        {"file": target.name, "source": path, "count": n}
        for (path, target), n in zip(jobs, counts, strict=True)
    ]
    write_json(folder / MANIFEST, {"format_version": MANIFEST_VERSION, "shards": shards})
    model.save(folder / MODEL_FILE)
    drifted = [path for path, target in jobs if Index.load(target, verify=False).info()["drifted"]]
    if drifted:
        warn(
            f"The rows of {len(drifted)} files, such as {drifted[0]}, do not suit the model. {FIT_AGAIN}"
        )
    return sum(counts)


def read_manifest(folder: PathLike) -> list[tuple[Path, int]]:
    """Each shard's file and row count."""
    path = (existing(folder) / MANIFEST).absolute()
    try:
        with versioned_json(path, MANIFEST_VERSION) as manifest:
            shards = [
                (path.with_name(shard["file"]), whole_number("count", shard["count"], 0))
                for shard in manifest["shards"]
            ]
    except OSError as error:
        raise CatalystError(
            f"{folder} has no {MANIFEST}. Give an index file, or finish `catalyst-index build --sharded`."
        ) from error
    if not shards:
        raise damaged(path, "it lists no shards")
    return shards


class _Shard:
    """An actor. Ray starts it again if it dies; it then opens its file again."""

    def __init__(self, path: Path, first_id: int, count: int, kind: type[FixedQuantizer]) -> None:
        register(kind)  # a worker has not imported a user's own kind
        self.path, self.first_id, self.count = path, first_id, count
        self.opened: Snapshot | None = None

    def shortlist(self, queries: np.ndarray, outputs: np.ndarray, width: int) -> ranking.Shortlist:
        if self.opened is None:
            opened = load_contents(self.path, verify=True)[0].snapshot()
            if opened.count != self.count:
                raise damaged(self.path, f"{MANIFEST} gives it {self.count} rows")
            self.opened = opened
        now = self.opened
        if not now.parts:
            return ranking.Shortlist.empty(len(queries), width, now.model.code_size)
        now.parts[0].store.file.check()
        short = Scan(now, now.scanned[0], Request(width, width, 0)).shortlist(
            queries, outputs, None
        )
        return short._replace(labels=np.where(short.labels < 0, -1, short.labels + self.first_id))

    def process_id(self) -> int:
        return os.getpid()


def _long_rows_in(shards: list[tuple[Path, int]], starts: list[int]) -> LongRows | None:
    found = None
    for (path, _), start in zip(shards, starts, strict=False):
        model, store, *_ = load_contents(path, verify=False)[0]
        if own := store.long_rows:
            found = LongRows.joined(model, found, LongRows(own.labels + start, own.rows))
    return found


class ShardedIndex:
    """Searches a folder from `build_shards`, with the results of one Index of all its rows."""

    def __init__(
        self, folder: PathLike, *, address: str | None = None, workers: int | None = None
    ) -> None:
        shards = read_manifest(folder)
        self.model = Index.load(shards[0][0], verify=False).model
        starts = np.cumsum([0, *(count for _, count in shards)]).tolist()
        self._count = starts[-1]
        self._long_rows = _long_rows_in(shards, starts)
        self._ray, self._owned = connect(address, workers)
        # No CPU is reserved, or more shards than cores would wait for ever.
        actor = self._ray.remote(
            num_cpus=0, max_restarts=-1, max_task_retries=RETRIES, scheduling_strategy="SPREAD"
        )(_Shard)
        self._actors = [
            actor.remote(path, start, count, type(self.model.quantizer))
            for (path, count), start in zip(shards, starts, strict=False)
        ]

    def __len__(self) -> int:
        return self._count

    def __enter__(self) -> ShardedIndex:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        while self._actors:
            self._ray.kill(self._actors.pop())
        if self._owned:
            self._ray.shutdown()

    def process_ids(self) -> list[int]:
        """Of each shard's worker, on its own node."""
        return self._ray.get([actor.process_id.remote() for actor in self._actors])

    def search(
        self, queries: Any, k: int = 10, *, decoder: bool = True, shortlist: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """As Index.search. Shards are merged on their exact scores, and only then re-ranked."""
        queries = as_floats(queries, "queries", self.model.dim)
        mapped = self.model.space.query(queries)
        k = check_k(k, len(mapped))
        decoder = flag("decoder", decoder) and self.model.decoder is not None
        wanted = (
            whole_number("shortlist", SHORTLIST if shortlist is None else shortlist, 1)
            if decoder
            else k
        )
        width = max(1, min(max(k, wanted), len(self)))
        shared = self._ray.put(queries), self._ray.put(self.model.embed_queries(mapped))
        with _plain_errors(self._ray):
            parts = self._ray.get(
                [actor.shortlist.remote(*shared, width) for actor in self._actors]
            )
        short = ranking.Shortlist.merged(parts, width)
        if decoder:
            early_stop = self.model.shortcuts.early_stop if shortlist is None else 0
            found = ranking.reranked(self.model, mapped, short, k, early_stop)
        else:
            found = ranking.best_of(short.distances, short.labels, k, ordered=True)
        if self._long_rows:
            return self._long_rows.merged(self.model, queries, *found, decoder)
        return found
