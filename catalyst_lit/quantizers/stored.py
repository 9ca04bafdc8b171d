"""A fixed quantizer in a model or a checkpoint: its kind and its settings, never an import path."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.quantizers.base import FixedQuantizer, find_kind, is_learned

Arrays = dict[str, np.ndarray]
WEIGHTS = "weights."  # in front of the names in a learned quantizer's state_dict


def describe_quantizer(quantizer: FixedQuantizer) -> tuple[dict[str, Any], Arrays]:
    """Return a quantizer's kind and plain settings as JSON values, and the settings that are arrays."""
    name, settings = type(quantizer).__name__, quantizer.settings()
    if is_learned(quantizer):
        weights = quantizer.state_dict().items()  # type: ignore[attr-defined]
        settings = settings | {WEIGHTS + key: tensor.cpu().numpy() for key, tensor in weights}
    if not hasattr(quantizer, "kind"):
        raise CatalystError(f'{name} has no kind. Add a line such as kind = "{name.lower()}".')
    arrays = {k: np.ascontiguousarray(v) for k, v in settings.items() if isinstance(v, np.ndarray)}
    try:
        text = json.dumps({k: v for k, v in settings.items() if k not in arrays}, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise CatalystError(
            f"{name}.settings() cannot be stored ({error}). Return JSON values and NumPy arrays."
        ) from error
    return {"kind": quantizer.kind, "settings": json.loads(text)}, arrays


def without_weights(arrays: Arrays) -> Arrays:
    return {name: array for name, array in arrays.items() if not name.startswith(WEIGHTS)}


def stored_kind(kind: object, source: str) -> type[FixedQuantizer]:
    """Return the class that a file names. `source` starts the message if there is none."""
    found = find_kind(kind) if isinstance(kind, str) else None
    if found is None:
        raise CatalystError(
            f"{source} holds a quantizer of the unknown kind {kind!r:.60}. Upgrade catalyst-lit "
            "or, if the quantizer is your own, import its module first."
        )
    return found


def restore_quantizer(
    kind: type[FixedQuantizer], dim: int, settings: Mapping[str, Any], arrays: Arrays
) -> FixedQuantizer:
    """Rebuild what `describe_quantizer` described. It raises ValueError if that has another dimension."""
    weights = {
        k.removeprefix(WEIGHTS): a.copy() for k, a in arrays.items() if k.startswith(WEIGHTS)
    }
    quantizer = kind.from_settings(dim, {**settings, **without_weights(arrays)})
    if is_learned(quantizer):
        from catalyst_lit.quantizers.learned import served_copy

        try:
            quantizer = served_copy(quantizer, weights or None)
        except RuntimeError as error:
            raise ValueError(f"its weights do not fit the class {kind.__name__}") from error
    if quantizer.dim != dim:
        raise ValueError("its quantizer does not fit its catalyzer")
    return quantizer
