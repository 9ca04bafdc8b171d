"""Naming a run's recipe: the default or the paper's, and what the run has changed in it."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from catalyst_lit.training.recipe import ModelSettings, Recipe, SignSettings
from catalyst_lit.training.settings import (
    PAPER,
    LossSettings,
    MiningSettings,
    OptimSettings,
    limits_of,
)

DEFAULT = "default"
# A test holds these to conf/train.yaml and conf/experiment/paper.yaml.
RECIPES = {
    DEFAULT: Recipe(),
    PAPER: Recipe(
        ModelSettings(hidden=1024, skip=False, standardize=False, bfloat16=False),
        LossSettings("triplet", PAPER, end_to_end=False),
        MiningSettings(exact=True),
        OptimSettings("sgd", 0.1, 0.9, 0.0, 64, 0.0, [[80, 0.5], [120, 0.1]]),
        sign=SignSettings(epochs_ratio=1.0),
        trainer={"max_epochs": 300},
    ),
}
GROUPS = ("model", "loss", "mining", "optim", "sign")
OWN_PARTS = {
    "model": "network",
    "loss": "rank_loss",
    "loss.regularizer": "regularizer",
    "optim": "optimizer",
}
TRAINER_KEYS = ("limit_train_batches", "gradient_clip_val", "accumulate_grad_batches")
NOT_OF_THE_RECIPE = ("model.dout", "mining.backend")


def _settings(recipe: Recipe) -> dict[str, Any]:
    trainer = limits_of(recipe.trainer) | {key: recipe.trainer.get(key) for key in TRAINER_KEYS}
    trainer["precision"] = recipe.trainer.get("precision", "32-true")
    groups = {group: asdict(getattr(recipe, group)) for group in GROUPS} | {"trainer": trainer}
    settings = {f"{group}.{k}": value for group, own in groups.items() for k, value in own.items()}
    for group, field in OWN_PARTS.items():
        settings[f"{group}._target_"] = getattr(getattr(recipe, field), "__name__", None)
    return {key: value for key, value in settings.items() if key not in NOT_OF_THE_RECIPE}


def nearest_recipe(recipe: Recipe) -> tuple[str, list[str]]:
    """Return the name of the recipe that this one differs least from, and the settings that differ."""
    own = _settings(recipe)
    changes = {
        name: [f"{key}={own[key]}" for key, value in _settings(known).items() if own[key] != value]
        for name, known in RECIPES.items()
    }
    return min(changes.items(), key=lambda pair: len(pair[1]))


def describe_recipe(recipe: dict[str, Any]) -> str:
    """Return a sentence about the `recipe` of a metrics.json."""
    name, changes = recipe["name"], ", ".join(recipe["changes"])
    known = "the paper's" if name == PAPER else "our default, not the paper's"
    return f"Recipe: {known}" + (f", but with {changes}" if changes else "")
