"""model.safetensors: a model's fields as bytes, and back (docs/formats.md)."""

from __future__ import annotations

import json
import zlib
from typing import Any

import numpy as np
import safetensors.numpy

from catalyst_lit import migrations
from catalyst_lit.errors import CatalystError
from catalyst_lit.files import PathLike, check_version, damaged
from catalyst_lit.model.frozen import Network
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.staged import StagedCode
from catalyst_lit.quantizers.stored import describe_quantizer, restore_quantizer, stored_kind
from catalyst_lit.quantizers.trellis.mixture import Mixture
from catalyst_lit.quantizers.trellis.summed import SummedCode
from catalyst_lit.spec import TRELLIS
from catalyst_lit.vectors.formats.containers import safetensors_header

MODEL_VERSION = 10
METADATA_KEY = "catalyst_lit"
MALFORMED = (CatalystError, ValueError, LookupError, TypeError, safetensors.SafetensorError)

Fields = dict[str, Any]  # a Model's, with `shortcuts` as a dict


def _checksum(settings: dict[str, Any], tensors: dict[str, np.ndarray]) -> int:
    crc = zlib.crc32(json.dumps(settings, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        crc = zlib.crc32(tensor.tobytes(), zlib.crc32(f"{name}{list(tensor.shape)}".encode(), crc))
    return crc


def pack_model(transform: str, fields: Fields) -> bytes:
    quantizer, arrays = describe_quantizer(fields["quantizer"])
    tensors = fields["catalyzer"].tensors("catalyzer")
    tensors |= fields["decoder"].tensors("decoder") if fields["decoder"] else {}
    tensors |= {f"quantizer.{name}": array for name, array in arrays.items()}
    settings = {
        "format_version": MODEL_VERSION,
        "quantizer": quantizer,
        "transform": transform,
        **vars(fields["space"]),
        **{name: fields[name] for name in ("shortcuts", "decoder_weight", "report", "refinement")},
    }
    stored = json.dumps(settings | {"crc32": _checksum(settings, tensors)})
    return safetensors.numpy.save(tensors, {METADATA_KEY: stored})


def unpack_model(data: bytes, name: PathLike) -> tuple[str, Fields]:
    """Read what `pack_model` has written."""
    try:
        settings = json.loads(safetensors_header(data)[0]["__metadata__"][METADATA_KEY])
        check_version(name, version := settings["format_version"], MODEL_VERSION)
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise damaged(name, "it has no catalyst-lit model header") from error
    try:
        tensors = safetensors.numpy.load(data)
        if settings.pop("crc32") != _checksum(settings, tensors):
            raise ValueError("its checksum is wrong")
        settings = migrations.model_settings(settings)
        stored = dict(settings["quantizer"])
    except MALFORMED as error:
        raise damaged(name, error) from error
    kind = stored_kind(stored.get("kind"), f"{name}, of format version {version},")
    prefix = "quantizer."
    arrays = {key.removeprefix(prefix): a for key, a in tensors.items() if key.startswith(prefix)}
    if kind.kind == TRELLIS and "second.depths" in arrays:
        kind = StagedCode
    elif kind.kind == TRELLIS and "owners" in arrays:
        kind = Mixture
    elif kind.kind == TRELLIS and arrays.keys() & {"centres", "words"}:
        kind = SummedCode
    try:
        catalyzer = Network.from_tensors(tensors, "catalyzer")
        return settings["transform"], {
            "catalyzer": catalyzer,
            "quantizer": restore_quantizer(kind, catalyzer.dout, stored["settings"], arrays),
            "space": Space(settings["metric"], settings["max_norm"]),
            "decoder": Network.from_tensors(tensors, "decoder")
            if "decoder.mean" in tensors
            else None,
            "decoder_weight": settings["decoder_weight"],
            "report": dict(settings["report"]),
            "refinement": settings["refinement"],
            "shortcuts": settings["shortcuts"],
        }
    except MALFORMED as error:
        raise damaged(name, error) from error
