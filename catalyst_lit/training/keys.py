"""The key of a checkpoint is a hash of the data and the settings that its network was trained with.

A stored run resumes only while its key stays the same, so nothing here may change for old settings.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
from typing import Any

from catalyst_lit.quantizers.base import FixedQuantizer
from catalyst_lit.quantizers.stored import describe_quantizer, without_weights
from catalyst_lit.search.model import Model
from catalyst_lit.training.recipe import Recipe
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import fingerprint

# The fields that every key holds. Any other counts only when it is not at its default, so that a
# new setting does not stop stored runs from resuming.
KEYED_FIELDS = {
    "ModelSettings": "dout hidden depth skip standardize bfloat16",
    "LossSettings": "rank lambda_koleo end_to_end temperature positives negatives anchors_per_list",
    "MiningSettings": "k_pos k_neg exact positive_probes negative_probes backend",
    "OptimSettings": "name lr momentum weight_decay batch_size warmup steps",
}


def digest(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:20]


def keyed(settings: Any) -> dict[str, Any]:
    """Return the fields of `settings` that belong in a key."""
    always = " ".join(
        KEYED_FIELDS.get(kind.__name__, "") for kind in type(settings).__mro__
    ).split()
    return {
        field.name: value
        for field in dataclasses.fields(settings)
        if (value := getattr(settings, field.name)) != field.default or field.name in always
    }


def quantizer_key(quantizer: FixedQuantizer, exact: bool = True) -> Any:
    """Return what a key holds of a quantizer: unless `exact`, only its kind.

    Stored keys have the lattice as its r2, or as 0, and the sign as None.
    """
    plain, arrays = describe_quantizer(quantizer)
    if quantizer.kind == "sign":
        return None
    if quantizer.kind == "lattice":
        return plain["settings"]["r2"] if exact else 0
    rows = [array.reshape(1, -1) for _, array in sorted(without_weights(arrays).items())]
    return [plain, fingerprint(*rows)] if exact else quantizer.kind


def catalyzer_key(
    data: TrainingData, recipe: Recipe, quantizer: FixedQuantizer, cells: int | None
) -> str:
    # A quantizer's settings shape the network only through the loss, or the choice of the epoch.
    shaping = quantizer_key(quantizer, recipe.loss.end_to_end or not recipe.evaluation.bits)
    model = dataclasses.replace(recipe.model, dout=quantizer.dim)
    groups = map(keyed, (model, recipe.loss, recipe.mining, recipe.optim))
    parts = recipe.network, recipe.rank_loss, recipe.optimizer, cells, recipe.regularizer
    added = filter(None, parts)
    return digest(data.fingerprint, recipe.seed, shaping, recipe.evaluation.bits, *groups, *added)


def decoder_key(data: TrainingData, recipe: Recipe, model: Model) -> str:
    """Return a decoder's key. It holds the catalyzer's weights, so a catalyzer that trains on gets a new decoder."""
    sizes, quantizer = (recipe.decoder.hidden, recipe.decoder.depth), quantizer_key(model.quantizer)
    catalyzer = model.catalyzer.fingerprint()
    drafts = [model.decoder.fingerprint()] if model.decoder and model.refinement else []
    return digest(data.fingerprint, recipe.seed, catalyzer, quantizer, sizes, *drafts)
