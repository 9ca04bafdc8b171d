"""Configs that an earlier release wrote, as this one reads them."""

from __future__ import annotations

import re
from typing import Any

from catalyst_lit.cli.hydra_app import Config

CSV_LOGGER = {"_target_": "pytorch_lightning.loggers.CSVLogger", "name": "csv"}
MOVED = {
    "catalyst_lit.quantizers.fixed.LatticeQuantizer": "catalyst_lit.SphereLattice.of",
    "catalyst_lit.quantizers.fixed.SignQuantizer": "catalyst_lit.quantizers.sign.SignQuantizer",
    "catalyst_lit.training.tracking.WandbTracker": "pytorch_lightning.loggers.WandbLogger",
}
# Version 1 of run.json may hold these. Its runs ignored them, and so must their resumption.
IGNORED_BY_TRAINER = (
    "logger",
    "enable_checkpointing",
    "enable_progress_bar",
    "enable_model_summary",
)


def with_current_targets(node: Any) -> Any:
    """A config, or a part of one, with today's names for our own `_target_`s."""
    if not isinstance(node, dict):
        return node
    if (target := node.get("_target_")) == "catalyst_lit.training.tracking.CsvTracker":
        return dict(CSV_LOGGER)
    renamed = {"_target_": MOVED[target]} if isinstance(target, str) and target in MOVED else {}
    return {key: with_current_targets(value) for key, value in node.items()} | renamed


def from_version_1(config: Config) -> Config:
    """The config of a run.json of version 1."""
    config = with_current_targets(config)
    return config | {
        "callbacks": {},
        "trainer": {k: v for k, v in config["trainer"].items() if k not in IGNORED_BY_TRAINER},
        "quantizer": {key: config["quantizer"][key] for key in ("bits", "r2", "codecs")},
        "repeat": {key: config["repeat"][key] for key in ("bits", "seeds")},
    }


def upgraded(config: Config, version: int) -> Config:
    """The config of a run.json of any version, with the meaning that it had then."""
    config = from_version_1(config) if version == 1 else config
    if version > 2:
        return config
    return config | {
        "trainer": config["trainer"] | {"enable_checkpointing": None},  # it was ignored
        "decoder": config["decoder"] | {"tried_for": []},
    }


def same_run(stored: Config, config: Config) -> bool:
    """Whether two configs give the same results.

    The logger does not matter, nor does a codec that no method names, nor a later key at its default.
    """
    named = {"lattice", *re.split(r"\W+", str(config["methods"]))}
    shared = stored["quantizer"]["codecs"].keys() & config["quantizer"]["codecs"].keys() & named

    def compared(each: Config) -> Config:
        tried = [
            c for c in each["decoder"].get("tried_for", []) if f"catalyst+{c}" in each["methods"]
        ]
        codecs = {name: each["quantizer"]["codecs"][name] for name in shared}
        return with_current_targets({"cells": None} | each | {
            "logger": None,
            "quantizer": each["quantizer"] | {"codecs": codecs},
            "decoder": each["decoder"] | {"tried_for": tried},
            "dataset": {"train_queries": None, "ground_truth": None, "metric": "l2"} | each["dataset"],
            "trainer": {"enable_checkpointing": None} | each["trainer"],
        })  # fmt: skip

    return compared(stored) == compared(config)
