"""What an index holds, and how that maps to the sections of its file."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from catalyst_lit.errors import CatalystError, one_of, whole_number
from catalyst_lit.files import PathLike
from catalyst_lit.quantizers.planes import Planes
from catalyst_lit.search.cells import Cells
from catalyst_lit.search.ids import Names
from catalyst_lit.search.index_file import (
    FORMAT_VERSION,
    PLANES_VERSION,
    read_index_file,
    write_index_file,
)
from catalyst_lit.search.model import Model, damaged
from catalyst_lit.search.store import Store

ID_KINDS = ("auto", "int", "str")


class Contents(NamedTuple):
    model: Model
    store: Store
    id_kind: str
    names: Names
    next_id: int


def version_of(store: Store) -> int:
    return PLANES_VERSION if isinstance(store.codes, Planes) else FORMAT_VERSION


def _store_of(data: np.ndarray, count: int, model: Model, version: int) -> Store:
    size = model.quantizer.code_size
    if version != version_of(Store(model.quantizer.pack(np.empty((0, size), np.uint8)))):
        raise ValueError("its format version does not match its quantizer")
    planes = version == PLANES_VERSION
    return Store(Planes.from_bytes(data, count, size) if planes else data.reshape(count, size))


def save_contents(path: PathLike, contents: Contents) -> None:
    model, store, id_kind, names, next_id = contents
    codes = store.codes.blocks if isinstance(store.codes, Planes) else store.codes
    sections: dict[str, bytes | np.ndarray] = {"model": model.to_bytes(), "codes": codes}
    labels = store.labels
    if id_kind == "str":  # removed names are dropped, so the labels close up
        kept, labels = np.unique(store.all_labels(), return_inverse=True)
        sections["names"] = "".join(f"{name}\0" for name in names.look_up(kept)).encode()
    if labels is not None and not np.array_equal(labels, np.arange(len(labels))):
        sections["labels"] = labels.astype("<i8", copy=False)
    if store.cells is not None and store.offsets is not None:
        sections |= {"centroids": store.cells.centroids, "offsets": store.offsets.astype("<i8")}
    header = {
        "count": len(store),
        "ids": id_kind,
        "next_id": next_id,
        "cell_space": store.cells.space if store.cells else None,
    }
    write_index_file(path, header, sections, version_of(store))


def load_contents(path: PathLike, verify: bool) -> tuple[Contents, int]:
    """The contents, and the file's format version."""
    header, sections = read_index_file(path, verify)
    model = Model.from_bytes(sections.get("model", np.empty(0)).tobytes(), path)
    try:
        count, id_kind = (
            whole_number("count", header["count"], 0),
            one_of("ids", header["ids"], ID_KINDS),
        )
        store, names = _store_of(sections["codes"], count, model, header["format_version"]), Names()
        if "labels" in sections:
            store.labels = sections["labels"].view("<i8").reshape(count)
        if id_kind == "str":
            names = Names(sections["names"].tobytes().decode().split("\0")[:-1])
            labels = store.all_labels()
            if len(names.by_label) != count or ((labels < 0) | (labels >= count)).any():
                raise ValueError("its names do not match its codes")
        if space := header["cell_space"]:
            width = model.catalyzer.din if space == "input" else model.quantizer.dim
            store.cells = Cells(sections["centroids"].copy().view("<f4").reshape(-1, width), space)
            store.offsets = offsets = sections["offsets"].view("<i8").reshape(len(store.cells) + 1)
            if (
                len(offsets) < 2
                or offsets[0]
                or offsets[-1] != count
                or (np.diff(offsets) < 0).any()
            ):
                raise ValueError("its cells do not match its codes")
        next_id = whole_number("next_id", header["next_id"], 0)
    except (CatalystError, ValueError, KeyError, TypeError) as error:
        raise damaged(path, error) from error
    return Contents(model, store, id_kind, names, next_id), header["format_version"]
