"""An index as a folder of shards (docs/formats.md).

No file of it is ever changed. A save writes new ones, then replaces the manifest that lists them, and
then deletes those that it no longer lists. So a kill leaves the old state or the new one.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.errors import CatalystError, whole_number
from catalyst_lit.files import (
    PathLike,
    allow_open_files,
    as_private_as,
    atomic_write,
    damaged,
    existing,
    expanded,
    locked,
    versioned_json,
    write_error,
    write_json,
)
from catalyst_lit.search.ids import LARGEST_ID
from catalyst_lit.search.io.contents import (
    Shared,
    describe,
    described,
    load_contents,
    plain_cells_of,
    save_contents,
)
from catalyst_lit.search.io.index_file import (
    MappedFiles,
    open_index_file,
    write_index_file,
)
from catalyst_lit.search.model import MODEL_FILE, Model
from catalyst_lit.search.outliers import NO_ROWS
from catalyst_lit.search.resharding import joined, regrouped, shards_for
from catalyst_lit.search.snapshot import Segment, Snapshot
from catalyst_lit.search.store import Store
from catalyst_lit.spec import COLLECTION_AS_INDEX, refusal

MANIFEST, MANIFEST_VERSION = "shards.json", 2
COLLECTION_FILE = "collection.sqlite"  # the mark of another kind of folder
OUR_FILE = re.compile(  # or what a kill has left of one
    r"[0-9a-f]{24}\.(index|shard|common|model)"
    r"|\.([0-9a-f]{24}\.[a-z]+|shards\.json|model\.safetensors)\.[0-9a-f]{8}\.tmp"
)
# A save leaves the shards alone, and writes only what has changed, until that is this share of them.
MOST_CHANGED = 1 / 8
FILES_FOR_A_SHARD = 2  # that stay open while it is mapped


class Entry(NamedTuple):
    """A file of rows, as the manifest lists it."""

    path: Path
    count: int  # type: ignore[assignment]
    shift: int
    sealed: bool


class Manifest(NamedTuple):
    version: int
    entries: list[Entry]
    model: Path | None  # version 1 has the model in every shard, and nothing in common
    common: Path | None
    built_from: str | None  # a hash of the inputs, until the index is changed

    @classmethod
    def of(cls, folder: PathLike) -> Manifest:
        path = Path(os.path.realpath(existing(folder)), MANIFEST)
        try:
            with versioned_json(path, MANIFEST_VERSION) as read:
                entries = [
                    Entry(
                        path.with_name(shard["file"]),
                        whole_number("count", shard["count"], 0),
                        whole_number("shift", shard.get("shift", 0), -LARGEST_ID, LARGEST_ID),
                        not shard.get("added"),
                    )
                    for shard in read["shards"]
                ]
                if (version := read["format_version"]) == MANIFEST_VERSION:
                    model, common = path.with_name(read["model"]), path.with_name(read["common"])
                    return cls(version, entries, model, common, read.get("built_from"))
        except OSError as error:
            if is_collection(folder):
                raise refusal(COLLECTION_AS_INDEX, f"Opening {folder}") from None
            raise CatalystError(
                f"{folder} has no {MANIFEST}. Give an index file, or finish `catalyst-index build --sharded`."
            ) from error
        if not entries:
            raise damaged(path, "it lists no shards")
        return cls(version, entries, None, None, None)

    @property
    def files(self) -> list[Path]:
        return [*(entry.path for entry in self.entries), *filter(None, (self.model, self.common))]


def is_collection(path: PathLike) -> bool:
    return os.path.isfile(existing(path) / COLLECTION_FILE)


def is_folder(path: PathLike) -> bool:
    """Tell whether a path that is to be written means a folder of shards."""
    return (expanded(path) / MANIFEST).exists() or os.fsdecode(path).endswith(("/", os.sep))


def load_folder(folder: PathLike, verify: bool, mmap: bool) -> tuple[Snapshot, int]:
    """Open a folder of shards, and return its manifest's version too.

    If a save replaces the files meanwhile, it starts again.
    """
    manifest = Manifest.of(folder)
    while True:
        try:
            return _loaded(manifest, verify, mmap), manifest.version
        except CatalystError:
            earlier, manifest = manifest, Manifest.of(folder)
            if manifest == earlier:
                raise


def load_shard(
    entry: Entry, shared: Shared, verify: bool, mmap: bool = True
) -> tuple[Store, Snapshot]:
    """Return the rows of one file, and its snapshot."""
    snapshot = load_contents(entry.path, verify, mmap, shared)[0]
    if len(store := snapshot.whole()) != entry.count:
        raise damaged(entry.path, f"{MANIFEST} gives it {entry.count} rows")
    store.path, store.shift, store.sealed = entry.path, entry.shift, entry.sealed
    return store, snapshot


def _loaded(manifest: Manifest, verify: bool, mmap: bool) -> Snapshot:
    entries = manifest.entries
    allow_open_files(FILES_FOR_A_SHARD * len(entries) * mmap)
    if manifest.model is None or manifest.common is None:
        shared = Shared(load_contents(entries[0].path, False)[0].model, None)
        pieces = [load_shard(entry, shared, verify, mmap)[1] for entry in entries]
        return _guarded(joined(pieces, [str(entry.path) for entry in entries]))
    try:
        model = Model.from_bytes(manifest.model.read_bytes(), manifest.model)
    except OSError as error:
        raise damaged(manifest.model, error.strerror) from error
    header, sections, _ = open_index_file(manifest.common, True, False)
    try:
        snapshot = described(
            header, sections, model, model.cells or plain_cells_of(header, sections, model)
        )
        removed, starts = (
            sections["removed"].view("<i8"),
            np.cumsum([0, *(e.count for e in entries)]),
        )
        if header["files"] != _fingerprint(entries):
            raise ValueError(f"it belongs to other shards than {MANIFEST} lists")
    except (CatalystError, ValueError, KeyError, TypeError) as error:
        raise damaged(manifest.common, error) from error
    shards = [load_shard(entry, Shared(model, snapshot.cells), verify, mmap) for entry in entries]
    gone = np.split(removed, removed.searchsorted(starts[1:-1]))
    segments = (
        Segment.of(store).without(own - start)
        for (store, _), own, start in zip(shards, gone, starts, strict=False)
    )
    in_order = snapshot.in_order and not len(removed) and all(own.in_order for _, own in shards)
    return _guarded(replace(snapshot, segments=tuple(segments), in_order=in_order))


def _fingerprint(entries: Iterable[Entry]) -> str:
    listed = [(entry.path.name, *entry[1:]) for entry in entries]
    return hashlib.sha256(repr(listed).encode()).hexdigest()[:24]


def _guarded(snapshot: Snapshot) -> Snapshot:
    """Give each mapped segment the one object that watches all their files."""
    stores = [segment.store for segment in snapshot.segments if segment.store.file]
    watched = MappedFiles.of((store.file, store.path) for store in stores)
    for store in stores:
        store.file = watched
    return snapshot


@contextlib.contextmanager
def alone_in(folder: PathLike) -> Iterator[Path]:
    """Make the folder, and yield its real path. Nobody else writes to it inside the block."""
    path = Path(os.path.realpath(expanded(folder)))
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_error(folder, error) from error
    with locked(path / MANIFEST), as_private_as(path / MANIFEST):
        yield path


def check_free(folder: Path) -> None:
    """Refuse a folder whose files a save might replace, such as a run's."""
    if folder.is_dir() and not (folder / MANIFEST).exists():
        for path in folder.iterdir():
            if not (path.name.startswith(".") or OUR_FILE.fullmatch(path.name)):
                raise CatalystError(
                    f"Cannot write shards to {folder}: it holds {path.name}. Give an empty folder."
                )


def save_folder(
    folder: Path,
    snapshot: Snapshot,
    shards: int | None,
    mmap: bool,
    built_from: str | None = None,
    sources: Sequence[str] = (),
    link: bool = False,
) -> Snapshot:
    """Write a snapshot, and return it as it now lies in the folder. Call it within `alone_in`.

    The rows are cut into `shards` anew if that is given, or if much has changed. With `link`, shards
    that lie in another folder are shared with it, where the file system has hard links.
    """
    model_bytes, shared = snapshot.model.to_bytes(), Shared(snapshot.model, snapshot.cells)
    sealed = [segment for segment in snapshot.segments if segment.store.sealed]
    unchanged = sum(segment.live for segment in sealed)
    changed = sum(len(segment.store) for segment in snapshot.segments) - unchanged
    allow_open_files(
        FILES_FOR_A_SHARD * (len(snapshot.segments) + (shards or shards_for(snapshot.count)))
    )
    segments: Iterable[Segment] = snapshot.segments
    if shards or changed > MOST_CHANGED * unchanged:
        count = shards or max(len(sealed), shards_for(snapshot.count))
        segments = map(Segment.of, regrouped(snapshot, count))
    after = replace(
        snapshot,
        segments=tuple(_in_folder(segment, folder, shared, mmap, link) for segment in segments),
    )
    entries = [
        Entry(store.path, len(store), store.shift, store.sealed)  # type: ignore[arg-type]
        for store, *_ in after.segments
    ]
    model = folder / f"{hashlib.sha256(model_bytes).hexdigest()[:24]}.model"
    _write_unless_there(model, model_bytes)
    _write_common(common := _new_file(folder, "common"), after, entries)
    listed: list[dict[str, Any]] = [
        {"file": entry.path.name, "count": entry.count, "shift": entry.shift}
        | ({} if entry.sealed else {"added": True})
        for entry in entries
    ]
    for shard, source in zip(listed, sources, strict=False):
        shard["source"] = source
    manifest = {"format_version": MANIFEST_VERSION, "model": model.name, "common": common.name}
    write_json(folder / MANIFEST, manifest | {"built_from": built_from, "shards": listed})
    if stored_model_bytes(folder, model_bytes) is None:
        _write_unless_there(folder / MODEL_FILE, model_bytes)
    kept = {model, common, *(entry.path for entry in entries)}
    for path in folder.iterdir():
        if OUR_FILE.fullmatch(path.name) and path not in kept:
            with contextlib.suppress(OSError):  # Windows keeps a mapped file, until a later save
                path.unlink()
    return _guarded(after)


def stored_model_bytes(folder: Path, model_bytes: bytes) -> bytes | None:
    """Return the bytes of the folder's model file, if it holds that model in any format version."""
    with contextlib.suppress(OSError, CatalystError):
        stored = (folder / MODEL_FILE).read_bytes()
        if stored == model_bytes or Model.from_bytes(stored, folder).to_bytes() == model_bytes:
            return stored
    return None


def _new_file(folder: Path, suffix: str) -> Path:
    return folder / f"{secrets.token_hex(12)}.{suffix}"


def _write_unless_there(path: Path, data: bytes) -> None:
    with contextlib.suppress(OSError):
        if path.read_bytes() == data:
            return
    with atomic_write(path) as file:
        file.write(data)


def _in_folder(segment: Segment, folder: Path, shared: Shared, mmap: bool, link: bool) -> Segment:
    """Write a segment's rows, unless the folder has their file."""
    store: Store = segment.store
    if store.path and store.path.parent == folder and store.path.exists():
        return segment
    entry = Entry(_new_file(folder, "shard"), len(store), store.shift, store.sealed)
    if link and store.path:
        with contextlib.suppress(OSError):
            os.link(store.path, entry.path)
    if not entry.path.exists():
        save_contents(
            entry.path, Snapshot(shared.model, (), shared.cells, "int"), store, whole=False
        )
    return segment._replace(store=load_shard(entry, shared, False, mmap)[0])


def _write_common(path: Path, snapshot: Snapshot, entries: list[Entry]) -> None:
    """Write all that a single file holds beside its model and its rows, and which rows are removed."""
    header, sections = describe(snapshot)
    starts = np.cumsum([0, *(entry.count for entry in entries)])
    removed = [
        start + segment.gone() for segment, start in zip(snapshot.segments, starts, strict=False)
    ]
    sections["removed"] = np.sort(np.concatenate([NO_ROWS, *removed])).astype("<i8")
    unused = np.ones(len(snapshot.names.by_label) * (snapshot.id_kind == "str"), bool)
    for segment in snapshot.segments if len(unused) else ():
        unused[segment.store.all_labels()[segment.left()]] = False
    sections["forgotten"] = np.flatnonzero(unused).astype("<i8")
    write_index_file(path, header | {"files": _fingerprint(entries)}, sections)
