"""model.safetensors: a model's fields as bytes, and back (docs/formats.md)."""

from __future__ import annotations

import json
import zlib
from typing import Any

import numpy as np
import safetensors.numpy

from catalyst_lit.errors import CatalystError
from catalyst_lit.files import PathLike, check_version, damaged
from catalyst_lit.model.frozen import Network
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.staged import StagedCode
from catalyst_lit.quantizers.stored import describe_quantizer, restore_quantizer, stored_kind
from catalyst_lit.quantizers.trellis.summed import SummedCode
from catalyst_lit.spec import CATALYST, LATTICE, PCA, TRELLIS
from catalyst_lit.vectors.formats.containers import safetensors_header

# Each is named for what it added. A model is written in the lowest that holds it, because shards
# are named by a hash of its bytes.
MODEL_VERSION, ANY_KIND_VERSION, TRELLIS_VERSION, SHORTCUTS_VERSION = 2, 3, 4, 5
HEAD_VERSION, ANY_PARTS_VERSION, STAGES_VERSION, GROUPS_VERSION = 6, 7, 8, 9
LATEST_VERSION = GROUPS_VERSION
METADATA_KEY = "catalyst_lit"
MALFORMED = (CatalystError, ValueError, LookupError, TypeError, safetensors.SafetensorError)

Fields = dict[str, Any]  # a Model's, with `shortcuts` as a dict


def _checksum(settings: dict[str, Any], tensors: dict[str, np.ndarray]) -> int:
    crc = zlib.crc32(json.dumps(settings, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        crc = zlib.crc32(tensor.tobytes(), zlib.crc32(f"{name}{list(tensor.shape)}".encode(), crc))
    return crc


def _heads_among(kind: str, arrays: dict[str, np.ndarray]) -> set[str]:
    return arrays.keys() & {"centres", "words"} if kind == TRELLIS else set()


def pack_model(transform: str, fields: Fields) -> bytes:
    quantizer, arrays = describe_quantizer(fields["quantizer"])
    tensors = fields["catalyzer"].tensors("catalyzer")
    tensors |= fields["decoder"].tensors("decoder") if fields["decoder"] else {}
    tensors |= {f"quantizer.{name}": array for name, array in arrays.items()}
    kind, heads = quantizer["kind"], _heads_among(quantizer["kind"], arrays)
    needed = {
        MODEL_VERSION: True,
        ANY_KIND_VERSION: kind != LATTICE,
        TRELLIS_VERSION: kind == TRELLIS,
        SHORTCUTS_VERSION: "centres" in heads or any(fields["shortcuts"].values()),
        HEAD_VERSION: "words" in heads,
        ANY_PARTS_VERSION: transform not in (CATALYST, PCA)
        or ("words" in heads and ("resolution" in quantizer["settings"] or fields["decoder"])),
        STAGES_VERSION: isinstance(fields["quantizer"], StagedCode)
        or ("centres" in heads and "bonuses" in arrays),
        GROUPS_VERSION: "centres" in heads and "groups" in arrays,
    }
    version = max(number for number, is_needed in needed.items() if is_needed)
    settings = {
        "format_version": version,
        **({"quantizer": quantizer} if version >= ANY_KIND_VERSION else quantizer["settings"]),
        **({"transform": transform} if version >= TRELLIS_VERSION else {}),
        **({"shortcuts": fields["shortcuts"]} if version >= SHORTCUTS_VERSION else {}),
        **vars(fields["space"]),
        **{name: fields[name] for name in ("decoder_weight", "report", "refinement")},
    }
    stored = json.dumps(settings | {"crc32": _checksum(settings, tensors)})
    return safetensors.numpy.save(tensors, {METADATA_KEY: stored})


def unpack_model(data: bytes, name: PathLike) -> tuple[str, Fields]:
    """The inverse of `pack_model`."""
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
            else {"kind": LATTICE, "settings": {"r2": settings["r2"]}}
        )
    except MALFORMED as error:
        raise damaged(name, error) from error
    kind = stored_kind(stored.get("kind"), f"{name}, of format version {version},")
    prefix = "quantizer."
    arrays = {key.removeprefix(prefix): a for key, a in tensors.items() if key.startswith(prefix)}
    if kind.kind == TRELLIS and "second.depths" in arrays:
        kind = StagedCode
    elif _heads_among(kind.kind, arrays):
        kind = SummedCode
    try:
        catalyzer = Network.from_tensors(tensors, "catalyzer")
        return settings["transform"] if version >= TRELLIS_VERSION else CATALYST, {
            "catalyzer": catalyzer,
            "quantizer": restore_quantizer(kind, catalyzer.dout, stored["settings"], arrays),
            "space": Space(settings["metric"], settings["max_norm"]),
            "decoder": Network.from_tensors(tensors, "decoder")
            if "decoder.mean" in tensors
            else None,
            "decoder_weight": settings["decoder_weight"],
            "report": dict(settings["report"]),
            "refinement": settings.get("refinement", 0.0),
            "shortcuts": settings["shortcuts"] if version >= SHORTCUTS_VERSION else {},
        }
    except MALFORMED as error:
        raise damaged(name, error) from error
