"""Building a folder of shards from more rows than memory holds. Each input is encoded on its own."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.console import note, progress
from catalyst_lit.errors import CatalystError, warn, whole_number
from catalyst_lit.files import PathLike, allow_open_files, as_private_as, expanded
from catalyst_lit.quantizers.base import register
from catalyst_lit.search.adding import about_floats
from catalyst_lit.search.drift import FIT_AGAIN
from catalyst_lit.search.ids import Ids, id_list, typed_ids
from catalyst_lit.search.index import Index
from catalyst_lit.search.io.contents import Shared, load_contents, save_contents
from catalyst_lit.search.io.folder import (
    FILES_FOR_A_SHARD,
    MANIFEST,
    Manifest,
    alone_in,
    load_folder,
    save_folder,
    stored_model_bytes,
)
from catalyst_lit.search.model import MODEL_FILE, Model, check_model
from catalyst_lit.search.resharding import SHARD_ROWS, joined, shards_for
from catalyst_lit.search.snapshot import Snapshot
from catalyst_lit.vectors.arrays import as_matrix, fingerprint
from catalyst_lit.vectors.formats.common import Rows
from catalyst_lit.vectors.formats.raw import BINS
from catalyst_lit.vectors.reading import Reader, find_shards, read_vectors
from catalyst_lit.workers import Workers

USUAL_SHARDS = 16  # so many inputs give as many shards, however small they are
MAPPED_FORMATS = ("npy", *BINS)  # any rows of such a file can be read without the others


class Input(NamedTuple):
    """Rows that one task encodes."""

    source: str  # for errors
    identity: tuple[Any, ...]  # changes when the rows do
    read: Callable[[], Rows]  # on any machine


class Build:
    """A folder on its way. Each input becomes a *piece*, a file that a later attempt finds again."""

    def __init__(
        self, empty: Shared, folder: PathLike, from_files: bool = False, own_ids: bool = False
    ) -> None:
        self.empty, self.folder = empty, Path(os.path.realpath(expanded(folder)))
        self.keeps_pieces = not (empty.cells or own_ids)  # numbered rows without cells stay there
        self._whole_pieces = self.keeps_pieces and from_files  # each then opens on its own too
        # Pieces are named by the model's file, which an earlier release may have written.
        model = empty.model.to_bytes()
        self._digest = hashlib.sha256(stored_model_bytes(self.folder, model) or model).hexdigest()
        if empty.cells and not empty.cells.residual:
            self._digest += fingerprint(empty.cells.centroids)

    def piece(self, identity: tuple[Any, ...]) -> Path:
        name = hashlib.sha256(repr((self._digest, *identity)).encode()).hexdigest()[:24]
        return self.folder / f"{name}.index"

    def has(self, identity: tuple[Any, ...]) -> bool:
        register(type(self.empty.model.quantizer))  # a worker has not imported a user's own kind
        with contextlib.suppress(CatalystError):  # it is missing or damaged
            return bool(load_contents(self.piece(identity), True, True, self.empty))
        return False

    def encode(self, identity: tuple[Any, ...], rows: Rows) -> None:
        register(type(self.empty.model.quantizer))
        index = Index._holding(Snapshot(self.empty.model, cells=self.empty.cells))
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # `finish` warns once
            index.add(*rows)
        with as_private_as(self.folder / MANIFEST):  # a worker is not within `alone_in`
            snapshot = index._copy()
            save_contents(self.piece(identity), snapshot, snapshot.whole(), self._whole_pieces)

    def built_from(self, identities: Sequence[tuple[Any, ...]], shards: int | None) -> str:
        return self.piece((*identities, shards)).stem

    def finished(self, identities: Sequence[tuple[Any, ...]], shards: int | None) -> int | None:
        """Count the folder's rows, if it is whole and was built from just these inputs."""
        with contextlib.suppress(CatalystError):
            if Manifest.of(self.folder).built_from == self.built_from(identities, shards):
                return load_folder(self.folder, True, True)[0].count
        return None

    def finish(
        self, identities: Sequence[tuple[Any, ...]], sources: Sequence[str], shards: int | None
    ) -> int:
        """Make the pieces an index, and return its count of rows."""
        allow_open_files(FILES_FOR_A_SHARD * len(identities))
        keeps, pieces = self.keeps_pieces and shards is None, []
        for path in map(self.piece, identities):
            piece = load_contents(path, False, True, self.empty)[0]
            pieces.append(piece.holding(replace(piece.whole(), path=path, sealed=keeps)))
        snapshot, built_from = joined(pieces, sources), self.built_from(identities, shards)
        if not (keeps or shards):
            shards = max(shards_for(snapshot.count), min(len(pieces), USUAL_SHARDS))
        with progress("Writing the shards"):
            save_folder(self.folder, snapshot, shards, True, built_from, sources if keeps else ())
        drifted = [s for s, piece in zip(sources, pieces, strict=True) if piece.drift.found]
        if slower := about_floats(snapshot):
            warn(slower)
        elif drifted and not snapshot.kind.promised_recall:
            warn(
                f"The rows of {len(drifted)} files, such as {drifted[0]}, do not suit the model. {FIT_AGAIN}"
            )
        return snapshot.count

    def run(self, inputs: Sequence[Input], shards: int | None, workers: Workers) -> int:
        identities = [each.identity for each in inputs]
        with alone_in(self.folder):
            if (count := self.finished(identities, shards)) is not None:
                note(f"{self.folder} has all of these rows already.")
                return count
            done = sum(self.piece(identity).exists() for identity in identities)
            note(f"{done} of {len(inputs)} inputs are already encoded.")
            if not (self.folder / MODEL_FILE).exists():  # a restarted command skips training too
                self.empty.model.save(self.folder / MODEL_FILE)
            with progress("Encoding shards", len(inputs)) as advance:
                for _ in workers.results(_encode, self, inputs):
                    advance(1)
            return self.finish(identities, [each.source for each in inputs], shards)


def _encode(build: Build, given: Input) -> None:
    if build.has(given.identity):
        return
    try:
        vectors, ids = given.read()
        build.encode(
            given.identity, Rows(as_matrix(vectors, given.source, build.empty.model.dim), ids)
        )
    except CatalystError as error:
        named = given.source in str(error)
        raise CatalystError(str(error) if named else f"{given.source}: {error}") from None


def _read(path: str, options: dict[str, Any], rows: slice, ids: Any) -> Rows:
    if ids is not True:
        return Rows(read_vectors(path, **options)[rows], ids)
    vectors, own, account = Reader(options).read(path, ids=True)
    if own is None:
        raise CatalystError(f"{path} has no ids. Name their column with id_column, or give a list.")
    return Rows(vectors, typed_ids(own, None, account.typed_ids))


def _inputs_of(source: PathLike, ids: Ids | bool | None, options: dict[str, Any]) -> list[Input]:
    inputs, done, listed = [], 0, ids if isinstance(ids, list | np.ndarray) else None
    for path in (each.absolute() for each in find_shards(source)):
        facts, spans = path.stat(), [slice(None)]
        identity: Any = str(path), facts.st_size, facts.st_mtime_ns, sorted(options.items())
        may_split = ids is not True and path.suffix[1:] in MAPPED_FORMATS
        count = len(read_vectors(path, **options)) if may_split or listed is not None else 0
        if may_split and count > SHARD_ROWS:
            spans = [slice(at, min(at + SHARD_ROWS, count)) for at in range(0, count, SHARD_ROWS)]
        for span in spans:
            own: Any = ids if listed is None else listed[done : done + count][span]
            more = [] if span.start is None else [span.start, span.stop]
            if own is not None:
                text = repr(own.tolist() if isinstance(own, np.ndarray) else own)
                more.append(hashlib.sha256(text.encode()).hexdigest())
            name = str(path) + ("" if span.start is None else f" from row {span.start:,} on")
            read = functools.partial(_read, str(path), options, span, own)
            inputs.append(Input(name, (*identity, *more), read))
        done += count
    if listed is not None and len(listed) != done:
        raise CatalystError(f"There are {len(listed)} ids for {done} vectors. Give one each.")
    return inputs


def build_shards(
    model: Model | Index,
    source: PathLike,
    folder: PathLike,
    *,
    address: str | None = None,
    workers: int | None = None,
    ids: Any = None,
    shards: int | None = None,
    **options: Any,
) -> int:
    """Encode the files of `source` into a folder for `Index.load`; return the row count.

    `model` may be an empty Index, whose lists from `partition` are then used. Ids count through the
    files, unless `ids` has one for each row, or is True for those that the files hold. `shards` is
    how many there will be. `options` are those of `read_vectors`.

    A restarted job skips the inputs that are encoded and unchanged. With the `address` of a cluster
    or a number of local `workers`, or if Ray runs already, each input is a task on Ray. All paths
    must then be visible on every node.
    """
    if isinstance(model, Index):
        if len(model):
            raise CatalystError("This index has rows. Give its model, or an index that is empty.")
        empty = Shared(model.model, model._current_snapshot().cells)
    else:
        check_model(model)
        empty = Shared(model, model.cells)
    ids = None if ids is None or ids is False else True if ids is True else id_list(ids)
    shards = None if shards is None else whole_number("shards", shards, 1)
    build = Build(empty, folder, True, ids is not None)
    return build.run(_inputs_of(source, ids, options), shards, Workers(address, workers))
