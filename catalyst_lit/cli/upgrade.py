"""Configs that an earlier release wrote, as this one reads them."""

from __future__ import annotations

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


def same_run(stored: Config, config: Config) -> bool:
    """Whether two configs give the same results.

    The logger does not matter, nor does a codec that only one of them offers.
    """
    shared = stored["quantizer"]["codecs"].keys() & config["quantizer"]["codecs"].keys()

    def compared(each: Config) -> Config:
        codecs = {name: each["quantizer"]["codecs"][name] for name in shared}
        quantizer = each["quantizer"] | {"codecs": codecs}
        return with_current_targets(each | {"logger": None, "quantizer": quantizer})

    return compared(stored) == compared(config)
