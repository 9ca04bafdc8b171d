"""What an index holds, and how that maps to the sections of its file."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit import migrations
from catalyst_lit.errors import CatalystError, one_of, whole_number
from catalyst_lit.files import PathLike, damaged
from catalyst_lit.quantizers.planes import Planes
from catalyst_lit.quantizers.staged.lists import StagedLists
from catalyst_lit.quantizers.trellis.groups import checked_sizes
from catalyst_lit.search.cells import NPROBE, Cells
from catalyst_lit.search.drift import Drift
from catalyst_lit.search.ids import Names
from catalyst_lit.search.io.index_file import open_index_file, write_index_file
from catalyst_lit.search.kinds import kind_of
from catalyst_lit.search.model import ImpossibleModel, Model
from catalyst_lit.search.outliers import Outliers
from catalyst_lit.search.snapshot import Snapshot
from catalyst_lit.search.store import Packed, Store
from catalyst_lit.spec import TOKENS_AS_INDEX, refusal
from catalyst_lit.vectors.arrays import as_floats

ID_KINDS = ("auto", "int", "str")
MULTI_VECTOR = "multi_vector"  # the key of such an index's version in its header, and of its report
SHARED_SECTIONS = "model", "centroids", "groups"

Sections = dict[str, bytes | np.ndarray]


class Shared(NamedTuple):
    """The model, the cells and the names that the shards of a folder have in common."""

    model: Model
    cells: Cells | None


def check_serves(model: Model, store: Store, dim: int) -> None:
    """Refuse a model that cannot read `store`, which holds the codes of vectors of dimension `dim`."""
    cells, own = store.cells, model.cells
    packed = model.quantizer.pack(np.empty((0, model.code_size), np.uint8))
    if own or (cells and cells.residual):
        same_cells = bool(
            own and cells and cells.residual and np.array_equal(own.centroids, cells.centroids)
        )
    else:
        same_cells = not cells or cells.centroids.shape[1] == _dim_of(model, cells.space)
    same_codes = _layout_of(packed) == _layout_of(store.codes)
    if not (
        same_cells and same_codes and (model.dim, model.code_size) == (dim, store.codes.shape[1])
    ):
        raise ImpossibleModel(
            f"This {model.method} model cannot read the index's codes: its dimension, its kind of code, "
            "its bits or its cells differ. Make a new Index(model), and add the vectors to that."
        )


def _layout_of(codes: Packed) -> object:
    return codes.layout if isinstance(codes, StagedLists) else isinstance(codes, Planes)


def _dim_of(model: Model, space: str) -> int:
    return model.catalyzer.din if space == "input" else model.quantizer.dim


def describe(snapshot: Snapshot) -> tuple[dict[str, Any], Sections]:
    """Return the keys of a header, and the sections, for all but the model and the rows."""
    cells, sections = snapshot.cells, Sections()
    header = {"ids": snapshot.id_kind, "next_id": snapshot.next_id, "in_order": snapshot.in_order}
    header["cell_space"] = cells.space if cells else None
    if snapshot.id_kind == "str":
        sections["names"] = "".join(f"{name}\0" for name in snapshot.names.by_label).encode()
    if cells and not cells.residual:
        sections["centroids"] = cells.centroids
        sections |= {} if cells.groups is None else {"groups": cells.groups.astype("<i4")}
        header |= {NPROBE: cells.nprobe} if cells.nprobe else {}
    if outliers := snapshot.long_rows:
        sections["long_labels"] = outliers.labels.astype("<i8")
        sections["long_rows"] = outliers.rows.astype("<f4")
    if snapshot.drift.added:
        sections["drift"] = snapshot.drift.to_array()
    return header, sections


def described(
    header: Any, sections: Any, model: Model, cells: Cells | None, kind: type[Snapshot] = Snapshot
) -> Snapshot:
    """Return a snapshot without rows from what `describe` gave."""
    header = migrations.index_header(header, sections)
    names = sections["names"].tobytes().decode().split("\0")[:-1] if "names" in sections else []
    forgotten = sections["forgotten"].view("<i8").tolist() if "forgotten" in sections else ()
    return kind(
        model,
        cells=cells,
        id_kind=one_of("ids", header["ids"], ID_KINDS),
        names=Names(names, forgotten),
        next_id=whole_number("next_id", header["next_id"], 0),
        long_rows=_long_rows_of(sections, model),
        drift=Drift.from_array(sections["drift"].view("<f8")) if "drift" in sections else Drift(),
        in_order=header["in_order"] is True,
    )


def save_contents(path: PathLike, snapshot: Snapshot, store: Store, whole: bool = True) -> None:
    """Write `store`, which has the rows of `snapshot`. A file that is not `whole` is a folder's shard."""
    check_serves(
        snapshot.model,
        store,
        snapshot.long_rows.rows.shape[1] if snapshot.long_rows else snapshot.model.dim,
    )
    header, sections = describe(snapshot)
    sections = {"codes": store.data} | sections
    if whole:
        sections = {"model": snapshot.model.to_bytes()} | sections
    else:
        sections = {name: data for name, data in sections.items() if name not in SHARED_SECTIONS}
    if store.labels is not None:
        sections["labels"] = store.labels.astype(f"<i{store.labels.itemsize}", copy=False)
    if store.offsets is not None:
        sections["offsets"] = store.offsets.astype("<i8")
    write_index_file(path, {"count": len(store)} | header, sections)


def _long_rows_of(sections: dict[str, np.ndarray], model: Model) -> Outliers | None:
    if "long_rows" not in sections:
        return None
    labels = sections["long_labels"].copy().view("<i8")
    rows = sections["long_rows"].copy().view("<f4").reshape(-1, model.dim)
    only_zeros = model.space.metric == "cosine" and kind_of(model).is_exact
    if len(rows) > len(labels) or (only_zeros and len(rows)):
        raise ValueError("its long rows do not match their labels")
    return Outliers(labels, as_floats(rows, "its long rows"))


def plain_cells_of(
    header: dict[str, Any], sections: dict[str, np.ndarray], model: Model
) -> Cells | None:
    if not (space := header["cell_space"]):
        return None
    centroids = sections["centroids"].copy().view("<f4").reshape(-1, _dim_of(model, space))
    groups = sections.get("groups")
    groups = None if groups is None else checked_sizes(len(centroids), groups.view("<i4"))
    return Cells(centroids, space, groups=groups, nprobe=header.get(NPROBE))


def _store_of(sections: Any, count: int, model: Model, cells: Cells | None) -> Store:
    data, size = sections["codes"], model.code_size
    empty = model.quantizer.pack(np.empty((0, size), np.uint8))
    if isinstance(empty, StagedLists):
        store = Store(StagedLists.from_bytes(data, count, empty.layout))
    elif isinstance(empty, Planes):
        store = Store(Planes.from_bytes(data, count, size))
    else:
        store = Store(data.reshape(count, size))
    if "labels" in sections:
        narrow = len(sections["labels"]) == 4 * count
        store.labels = sections["labels"].view("<i4" if narrow else "<i8").reshape(count)
    if cells is not None:
        store.cells, offsets = cells, sections["offsets"].view("<i8").reshape(len(cells) + 1)
        own = (
            store.codes.pieces.offsets
            if isinstance(store.codes, StagedLists) and cells.residual
            else offsets
        )
        rising = len(cells) and not offsets[0] and (np.diff(offsets) >= 0).all()
        if not (rising and offsets[-1] == count and np.array_equal(own, offsets)):
            raise ValueError("its cells do not match its codes")
        store.offsets = offsets
    return store


def check_labels(snapshot: Snapshot, store: Store) -> None:
    if snapshot.id_kind == "str":
        labels, count = store.all_labels(), len(store)
        if len(snapshot.names.by_label) != count or ((labels < 0) | (labels >= count)).any():
            raise ValueError("its names do not match its codes")


def load_contents(
    path: PathLike, verify: bool, mmap: bool = True, shared: Shared | None = None
) -> tuple[Snapshot, int]:
    """Return a file's snapshot and format version. A shard needs what its folder has `shared`."""
    header, sections, file = open_index_file(path, verify, mmap)
    if MULTI_VECTOR in header:
        raise refusal(TOKENS_AS_INDEX, path)
    if not (shared or "model" in sections):
        raise CatalystError(f"{path} is only a part of an index. Give the folder that it lies in.")
    model = shared.model if shared else Model.from_bytes(sections["model"].tobytes(), path)
    try:
        cells = shared.cells if shared else model.cells or plain_cells_of(header, sections, model)
        snapshot, count = (
            described(header, sections, model, cells),
            whole_number("count", header["count"], 0),
        )
        store = replace(_store_of(sections, count, model, cells), file=file)
        check_labels(snapshot, store)
    except (CatalystError, ValueError, KeyError, TypeError) as error:
        raise damaged(path, error) from error
    return snapshot.holding(store), header["format_version"]
