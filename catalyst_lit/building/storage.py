"""Where a network's checkpoint goes, and the key that says what it was trained with."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from catalyst_lit.quantizers.base import FixedQuantizer
from catalyst_lit.quantizers.stored import describe_quantizer
from catalyst_lit.vectors.arrays import fingerprint

if TYPE_CHECKING:
    from catalyst_lit.training.job import Job

# The fields that every key holds. Any other counts only when it is not at its default, so that a
# new setting does not stop stored runs from resuming.
KEYED_FIELDS = {
    "ModelSettings": "dout hidden depth skip standardize bfloat16",
    "LossSettings": "rank lambda_koleo end_to_end temperature positives negatives anchors_per_list",
    "MiningSettings": "k_pos k_neg exact positive_probes negative_probes backend",
    "OptimSettings": "name lr momentum weight_decay batch_size warmup steps",
}


class Storage(NamedTuple):
    """Where a network's checkpoint goes. In a `shared` folder each recipe has its own, locked."""

    folder: Path
    shared: bool = False
    model: Path | None = None  # where the run saves its model, and may have saved one before


def digest(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:20]


def keyed(settings: Any) -> dict[str, Any]:
    """The fields of `settings` that belong in a key."""
    always = " ".join(
        KEYED_FIELDS.get(kind.__name__, "") for kind in type(settings).__mro__
    ).split()
    return {
        field.name: value
        for field in dataclasses.fields(settings)
        if (value := getattr(settings, field.name)) != field.default or field.name in always
    }


def quantizer_key(quantizer: FixedQuantizer, exact: bool = True) -> Any:
    """What a key holds of a quantizer: unless `exact`, only its kind.

    Stored keys have the lattice as its r2, or as 0, and the sign as None.
    """
    plain, arrays = describe_quantizer(quantizer)
    if quantizer.kind == "sign":
        return None
    if quantizer.kind == "lattice":
        return plain["settings"]["r2"] if exact else 0
    rows = [array.reshape(1, -1) for _, array in sorted(arrays.items())]
    return [plain, fingerprint(*rows)] if exact else quantizer.kind


def stored(job: Job, storage: Storage | None) -> Job:
    """`job` with its checkpoint in `storage`. Some of the Trainer's settings leave none."""
    if (
        storage is None
        or job.trainer.get("fast_dev_run")
        or job.trainer.get("enable_checkpointing") is False
    ):
        return job
    folder = storage.folder / digest(job.key, job.trainer) if storage.shared else storage.folder
    return dataclasses.replace(job, checkpoint=folder / "last.ckpt", shared=storage.shared)
