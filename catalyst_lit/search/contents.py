"""What an index holds, and how that maps to the sections of its file."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.errors import CatalystError, one_of, whole_number
from catalyst_lit.files import PathLike, damaged
from catalyst_lit.quantizers.planes import Planes
from catalyst_lit.quantizers.staged.lists import Lists
from catalyst_lit.quantizers.trellis.groups import checked_sizes
from catalyst_lit.search.cells import NPROBE, Cells
from catalyst_lit.search.drift import Drift
from catalyst_lit.search.id_forms import LARGEST_ID
from catalyst_lit.search.ids import Names
from catalyst_lit.search.index_file import (
    ANY_ROWS_VERSION,
    COMPACT_VERSION,
    COSINE_ROWS_VERSION,
    EXTRAS_VERSION,
    FORMAT_VERSION,
    LISTS_VERSION,
    PLANES_VERSION,
    open_index_file,
    write_index_file,
)
from catalyst_lit.search.long_rows import LongRows
from catalyst_lit.search.model import ImpossibleModel, Model
from catalyst_lit.search.snapshot import Moves, Snapshot
from catalyst_lit.search.store import Packed, Store, as_stored, turn_type
from catalyst_lit.vectors.arrays import as_floats

ID_KINDS = ("auto", "int", "str")
SHARED_SECTIONS = "model", "centroids", "groups"
SECTIONS = (  # in the order of a file
    "model", "codes", "names", "labels", "centroids", "groups", "offsets", "turns", "order",
    "long_labels", "long_rows", "drift",
)  # fmt: skip

Sections = dict[str, bytes | np.ndarray]


class Shared(NamedTuple):
    """What the shards of a folder have in common."""

    model: Model
    cells: Cells | None


class Contents(NamedTuple):
    model: Model
    store: Store
    id_kind: str
    names: Names
    next_id: int

    @classmethod
    def of(cls, now: Snapshot) -> Contents:
        """It is a copy, unless the snapshot is one whole part."""
        store = replace(now.whole(), long_rows=now.long_rows, drift=now.drift, moves=now.moves)
        return closed_up(cls(now.model, store, now.id_kind, now.names, now.next_id))

    def snapshot(self) -> Snapshot:
        model, store, id_kind, names, next_id = self
        extras = store.long_rows, store.drift or Drift(), store.moves
        return Snapshot(model, (), None, id_kind, names, next_id, *extras).holding(store)


def version_of(store: Store, metric: str = "ip") -> int:
    """The oldest that can hold it, so that earlier releases read as much as they can."""
    if store.long_rows and metric == "cosine" and len(store.long_rows.rows):
        return COSINE_ROWS_VERSION
    if store.long_rows and (metric != "ip" or len(store.long_rows.zeros)):
        return ANY_ROWS_VERSION
    if isinstance(store.codes, Lists):
        return LISTS_VERSION
    if store.long_rows or store.turns is not None:
        return EXTRAS_VERSION
    narrow = store.labels is not None and store.labels.itemsize == 4
    if narrow or (store.cells and store.cells.residual):
        return COMPACT_VERSION
    return PLANES_VERSION if isinstance(store.codes, Planes) else FORMAT_VERSION


def check_serves(model: Model, store: Store, dim: int) -> None:
    """Refuse a model that cannot read `store`, which holds the codes of vectors `dim` wide."""
    cells, own = store.cells, model.cells
    packed = model.quantizer.pack(np.empty((0, model.code_size), np.uint8))
    if own or (cells and cells.residual):
        same_cells = bool(
            own and cells and cells.residual and np.array_equal(own.centroids, cells.centroids)
        )
    else:
        same_cells = not cells or cells.centroids.shape[1] == _width_of(model, cells.space)
    same_codes = _layout_of(packed) == _layout_of(store.codes)
    if not (
        same_cells and same_codes and (model.dim, model.code_size) == (dim, store.codes.shape[1])
    ):
        raise ImpossibleModel(
            f"This {model.method} model cannot read the index's codes: its width, its kind of code, "
            "its bits or its cells differ. Make a new Index(model), and add the vectors to that."
        )


def _layout_of(codes: Packed) -> object:
    return codes.layout if isinstance(codes, Lists) else isinstance(codes, Planes)


def _width_of(model: Model, space: str) -> int:
    return model.catalyzer.din if space == "input" else model.quantizer.dim


def closed_up(contents: Contents) -> Contents:
    """Without the names that no row has, so that the labels count from 0 with no gap."""
    store, names = contents.store, contents.names
    if contents.id_kind != "str" or len(names.by_label) == len(store):
        return contents
    kept, labels = np.unique(store.all_labels(), return_inverse=True)
    long_rows = store.long_rows
    long_rows = long_rows and replace(long_rows, labels=kept.searchsorted(long_rows.labels))
    store = replace(store, labels=as_stored(labels), long_rows=long_rows)
    return contents._replace(store=store, names=Names(names.look_up(kept)))


def _store_of(data: np.ndarray, count: int, model: Model, version: int) -> Store:
    size = model.code_size
    empty = Store(model.quantizer.pack(np.empty((0, size), np.uint8)), cells=model.cells)
    with_more = COMPACT_VERSION, EXTRAS_VERSION, ANY_ROWS_VERSION, COSINE_ROWS_VERSION
    if version not in (version_of(empty), *with_more):
        raise ValueError("its format version does not match its quantizer")
    if isinstance(empty.codes, Lists):
        return replace(empty, codes=Lists.from_bytes(data, count, empty.codes.layout))
    planes = isinstance(empty.codes, Planes)
    codes = Planes.from_bytes(data, count, size) if planes else data.reshape(count, size)
    return replace(empty, codes=codes)


def describe(
    extras: Store | Snapshot, names: list[str], cells: Cells | None, id_kind: str, next_id: int
) -> tuple[dict[str, Any], Sections]:
    """The keys of a header and the sections for all but the model and the rows."""
    sections: Sections = {}
    if id_kind == "str":
        sections["names"] = "".join(f"{name}\0" for name in names).encode()
    if cells and not cells.residual:
        sections["centroids"] = cells.centroids
        sections |= {} if cells.groups is None else {"groups": cells.groups.astype("<i4")}
    if long_rows := extras.long_rows:
        sections["long_labels"] = long_rows.labels.astype("<i8")
        sections["long_rows"] = long_rows.rows.astype("<f4")
    if extras.drift and extras.drift.added:
        sections["drift"] = extras.drift.to_array()
    header = {"ids": id_kind, "next_id": next_id, "cell_space": cells.space if cells else None}
    if cells and cells.nprobe and not cells.residual:
        header[NPROBE] = cells.nprobe
    return header | ({"moves": extras.moves._asdict()} if extras.moves else {}), sections


def save_contents(path: PathLike, contents: Contents, whole: bool = True) -> None:
    """Unless it is to be `whole`, the file leaves out what the shards of a folder share."""
    model, store, id_kind, names, next_id = closed_up(contents)
    check_serves(model, store, store.long_rows.rows.shape[1] if store.long_rows else model.dim)
    header, sections = describe(store, names.by_label, store.cells, id_kind, next_id)
    sections["codes"] = store.data
    if whole:
        sections["model"] = model.to_bytes()
    else:
        sections = {name: data for name, data in sections.items() if name not in SHARED_SECTIONS}
    if store.labels is not None:
        sections["labels"] = store.labels.astype(f"<i{store.labels.itemsize}", copy=False)
    if store.cells is not None and store.offsets is not None:
        sections["offsets"] = store.offsets.astype("<i8")
    if store.turns is not None:
        sections["turns"] = store.turns
    if store.order is not None:
        sections["order"] = store.order.astype("<i8")
    sections = {name: sections[name] for name in SECTIONS if name in sections}
    version = version_of(store, model.space.metric)
    write_index_file(path, {"count": len(store)} | header, sections, version)


def names_of(sections: dict[str, np.ndarray]) -> list[str]:
    return sections["names"].tobytes().decode().split("\0")[:-1] if "names" in sections else []


def extras_of(
    header: dict[str, Any], sections: dict[str, np.ndarray], model: Model
) -> tuple[LongRows | None, Drift, Moves | None]:
    drift = Drift.from_array(sections["drift"].view("<f8")) if "drift" in sections else Drift()
    if moves := header.get("moves"):
        moved = (whole_number("a moved id", n, -LARGEST_ID, LARGEST_ID) for n in moves["labels"])
        moves = Moves(tuple(moved), bool(moves["rising"]))
    return _long_rows_of(sections, model), drift, moves or None


def _long_rows_of(sections: dict[str, np.ndarray], model: Model) -> LongRows | None:
    if "long_rows" not in sections:
        return None
    labels = sections["long_labels"].copy().view("<i8")
    rows = sections["long_rows"].copy().view("<f4").reshape(-1, model.dim)
    only_zeros = model.space.metric == "cosine" and not model.ladder
    if len(rows) > len(labels) or (only_zeros and len(rows)):
        raise ValueError("its long rows do not match their labels")
    return LongRows(labels, as_floats(rows, "its long rows"))


def plain_cells_of(
    header: dict[str, Any], sections: dict[str, np.ndarray], model: Model
) -> Cells | None:
    if not (space := header["cell_space"]):
        return None
    centres = sections["centroids"].copy().view("<f4").reshape(-1, _width_of(model, space))
    groups = sections.get("groups")
    groups = None if groups is None else checked_sizes(len(centres), groups.view("<i4"))
    return Cells(centres, space, groups=groups, nprobe=header.get(NPROBE))


def _same_offsets(store: Store) -> bool:
    """Lists have those of their own cells too."""
    own = isinstance(store.codes, Lists) and store.cells and store.cells.residual
    return not own or np.array_equal(store.codes.pieces.offsets, store.offsets)  # type: ignore


def load_contents(
    path: PathLike, verify: bool, mmap: bool = True, shared: Shared | None = None
) -> tuple[Contents, int]:
    """The contents, and the file's format version. A shard needs what it has `shared`."""
    header, sections, file = open_index_file(path, verify, mmap)
    if not (shared or "model" in sections):
        raise CatalystError(f"{path} is only a part of an index. Give the folder that it lies in.")
    model = shared.model if shared else Model.from_bytes(sections["model"].tobytes(), path)
    version = header["format_version"]
    try:
        count, id_kind = (
            whole_number("count", header["count"], 0),
            one_of("ids", header["ids"], ID_KINDS),
        )
        store, names = _store_of(sections["codes"], count, model, version), Names()
        if "labels" in sections:
            narrow = version >= COMPACT_VERSION and len(sections["labels"]) == 4 * count
            store.labels = sections["labels"].view("<i4" if narrow else "<i8").reshape(count)
        if id_kind == "str":
            names = Names(names_of(sections))
            labels = store.all_labels()
            if len(names.by_label) != count or ((labels < 0) | (labels >= count)).any():
                raise ValueError("its names do not match its codes")
        if shared:
            store.cells = shared.cells
        elif not store.cells:
            store.cells = plain_cells_of(header, sections, model)
        if store.cells is not None:
            store.offsets = offsets = sections["offsets"].view("<i8").reshape(len(store.cells) + 1)
            if (
                len(offsets) < 2
                or offsets[0]
                or offsets[-1] != count
                or (np.diff(offsets) < 0).any()
                or not _same_offsets(store)
            ):
                raise ValueError("its cells do not match its codes")
            if "turns" in sections:
                store.turns = sections["turns"].view(turn_type(len(store.cells))).reshape(count)
            if "order" in sections:
                store.order = sections["order"].view("<i8").reshape(count)
        store.long_rows, store.drift, store.moves = extras_of(header, sections, model)
        store.file = file
        needed = version_of(store, model.space.metric)  # no checksum covers the version
        if version != needed and (version >= COMPACT_VERSION or needed >= EXTRAS_VERSION):
            raise ValueError("its format version does not match its sections")
        next_id = whole_number("next_id", header["next_id"], 0)
    except (CatalystError, ValueError, KeyError, TypeError) as error:
        raise damaged(path, error) from error
    return Contents(model, store, id_kind, names, next_id), version
