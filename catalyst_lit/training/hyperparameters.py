"""A CatalyzerModule's arguments as plain types, so that a checkpoint loads without unpickling."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, TypeVar

import numpy as np
from torch import nn

from catalyst_lit.errors import CatalystError, check_type
from catalyst_lit.model.catalyzer import Catalyzer
from catalyst_lit.model.regularizers import KoLeo
from catalyst_lit.quantizers.base import FixedQuantizer
from catalyst_lit.quantizers.stored import (
    describe_quantizer,
    restore_quantizer,
    stored_kind,
    without_weights,
)
from catalyst_lit.training import settings

OWN = "own"  # the key of a user's own part. Its name is shown, and never imported.

Plain = Mapping[str, Any]
Settings = TypeVar("Settings")


def own_part(part: Any) -> dict[str, str]:
    named = getattr(part, "func", part)  # a partial's
    return {OWN: getattr(named, "__name__", type(named).__name__)}


def missing_part(argument: str, plain: Plain) -> CatalystError:
    return CatalystError(
        f"This checkpoint was trained with your own {plain[OWN]}. "
        f"Pass one: load_from_checkpoint(path, {argument}=...)."
    )


def as_settings(kind: type[Settings], argument: str, value: Settings | Plain | None) -> Settings:
    """Convert settings as `settings.as_settings` does, also those that come from a checkpoint."""
    if isinstance(value, Mapping) and OWN in value:
        raise missing_part(argument, value)
    return settings.as_settings(kind, argument, value)


def plain_settings(given: Any) -> dict[str, Any]:
    """Return a dataclass's fields. A NumPy number, as from a loop over a grid, becomes Python's."""
    return json.loads(json.dumps(asdict(given), default=lambda number: number.item()))


def plain_network(network: nn.Module) -> Plain:
    return network.settings() if type(network) is Catalyzer else own_part(network)


def as_network(value: nn.Module | Plain | None) -> nn.Module:
    if value is None:
        raise CatalystError(
            "CatalyzerModule needs a network, such as Catalyzer(128, 24). For a checkpoint without "
            "hyper-parameters, pass catalyzer= and quantizer= to load_from_checkpoint."
        )
    if not isinstance(value, Mapping):
        return value
    if OWN in value:
        raise missing_part("catalyzer", value)
    return Catalyzer(**value)


def as_regularizer(value: nn.Module | Plain | None) -> nn.Module:
    if isinstance(value, Mapping):
        raise missing_part("regularizer", value)
    fix = "Give a torch.nn.Module from a batch of outputs to a scalar."
    check_type("loss.regularizer", value, nn.Module | None, fix)
    return KoLeo() if value is None else value


def plain_quantizer(quantizer: FixedQuantizer) -> Plain:
    plain, arrays = describe_quantizer(quantizer)
    arrays = without_weights(arrays)  # those are in the state_dict
    listed = {name: {"dtype": a.dtype.name, "values": a.tolist()} for name, a in arrays.items()}
    return plain | {"dim": quantizer.dim} | ({"arrays": listed} if listed else {})


def as_quantizer(value: FixedQuantizer | Plain) -> FixedQuantizer:
    if isinstance(value, FixedQuantizer):
        return value
    if not isinstance(value, Mapping):
        raise CatalystError(
            f"quantizer={value!r} is not a FixedQuantizer. Give one such as "
            "SphereLattice.for_bits(24, 64)."
        )
    arrays = {k: np.array(a["values"], a["dtype"]) for k, a in value.get("arrays", {}).items()}
    kind = stored_kind(value["kind"], "The checkpoint")
    return restore_quantizer(kind, value["dim"], value["settings"], arrays)
