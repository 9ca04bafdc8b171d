"""Brings what earlier releases stored up to the current formats (docs/formats.md).

Each reader calls its function here, and then knows only the newest version. Nothing writes an
earlier one.
"""

from __future__ import annotations

import re
import sqlite3
from collections.abc import Callable
from typing import Any

Stored = dict[str, Any]

CSV_LOGGER = {"_target_": "pytorch_lightning.loggers.CSVLogger", "name": "csv"}
MSE = {"_target_": "catalyst_lit.mse"}
# A stored config names classes by their paths, so a class that moves needs a row here.
MOVED_TARGETS = {
    "catalyst_lit.quantizers.fixed.LatticeQuantizer": {"_target_": "catalyst_lit.SphereLattice.of"},
    "catalyst_lit.quantizers.fixed.SignQuantizer": {"_target_": "catalyst_lit.SignQuantizer"},
    "catalyst_lit.quantizers.sign.SignQuantizer": {"_target_": "catalyst_lit.SignQuantizer"},
    "catalyst_lit.training.tracking.CsvTracker": CSV_LOGGER,
    "catalyst_lit.training.tracking.WandbTracker": {
        "_target_": "pytorch_lightning.loggers.WandbLogger"
    },
}


def model_settings(settings: Stored) -> Stored:
    """Return the metadata of a model file with every key that later versions have added."""
    added: Stored = {"transform": "catalyst", "refinement": 0.0, "shortcuts": {}}
    if settings["format_version"] < 3:
        added["quantizer"] = {"kind": "lattice", "settings": {"r2": settings["r2"]}}
    return added | settings


def index_header(header: Stored, sections: Stored) -> Stored:
    """Return the header of an index file with the key `in_order`, which version 8 added.

    Earlier versions stored the order of adding wherever the ids did not give it.
    """
    stored_order = "moves" in header or bool(sections.keys() & {"turns", "order"})
    return {"in_order": not stored_order} | header


def checkpoint(stored: Stored, stamp: Stored) -> None:
    """Update a checkpoint of any version in place. `stamp` is our own entry in it."""
    weights, callbacks = stored["state_dict"], stored.get("callbacks", {})
    if "log_sharpness" in weights:
        weights["rank_loss.log_sharpness"] = weights.pop("log_sharpness")
    stamp.setdefault("limits", {"max_epochs": stamp.get("finished_epochs")})
    if negatives := callbacks.get("MineNegatives"):
        negatives.setdefault("epoch", -1)  # they were saved only for the running epoch
    if (best := callbacks.get("ValidateRecall")) and "figures" not in best:
        record = next(r for r in callbacks["History"]["records"] if r["epoch"] == best["epoch"])
        best["figures"] = {name: record[name] for name in record if name.startswith("val/")}
    if best and "quantizer" not in best:  # a learned quantizer's weights were the last epoch's
        own = (name for name in weights if name.startswith("quantizer."))
        best["quantizer"] = {name.removeprefix("quantizer."): weights[name] for name in own}


def parameter_groups(stored: Stored, stamp: Stored, count: int) -> None:
    """Take a learned quantizer's `count` parameters out of weight decay, where they were before version 3."""
    if not count or stamp.get("format_version", 1) >= 3:
        return
    for optimizer in stored.get("optimizer_states", []):
        groups = optimizer["param_groups"]
        if len(groups) == 1:  # a user's optimiser gets no empty group
            groups.append(groups[0] | {"params": [], "weight_decay": 0.0})
        groups[1]["params"] += groups[0]["params"][-count:]
        del groups[0]["params"][-count:]


def current_targets(node: Any) -> Any:
    """Return a stored config, or a part of one, with today's `_target_` for each moved class."""
    if not isinstance(node, dict):
        return node
    moved = MOVED_TARGETS.get(str(node.get("_target_")), {})
    return {key: current_targets(value) for key, value in node.items()} | moved


def run_config(config: Stored, version: int) -> Stored:
    """Return the config of a run.json of any version, with the meaning that it had then."""
    config = current_targets(config)
    if version < 2:  # its runs ignored these settings of the Trainer, and any key of a user's
        ignored = "logger", "enable_progress_bar", "enable_model_summary"
        config["callbacks"] = {}
        config["trainer"] = {k: v for k, v in config["trainer"].items() if k not in ignored}
        config["quantizer"] = {key: config["quantizer"][key] for key in ("bits", "r2", "codecs")}
        config["repeat"] = {key: config["repeat"][key] for key in ("bits", "seeds")}
    if version < 3:
        config["trainer"]["enable_checkpointing"] = None
        config["decoder"]["tried_for"] = []
    if version < 4:  # the sign's network followed the rank loss, and not loss.end_to_end
        through = config["loss"].get("rank") == "listwise" or "_target_" in config["loss"]
        config["sign"]["end_to_end"] = None if through == config["loss"]["end_to_end"] else through
        config["loss"]["regularizer"] = {}
        config |= {"nprobe": None, "metrics": {"mse": MSE}}
    return config


def same_run(stored: Stored, config: Stored) -> bool:
    """Tell whether a stored config and a new one give the same results.

    The logger does not matter, nor does a codec that no method names, nor a later key at its default.
    """
    named = {"lattice", *re.split(r"\W+", str(config["methods"]))}
    shared = stored["quantizer"]["codecs"].keys() & config["quantizer"]["codecs"].keys() & named

    def compared(each: Stored) -> Stored:
        tried = [c for c in each["decoder"]["tried_for"] if f"catalyst+{c}" in each["methods"]]
        codecs = {name: each["quantizer"]["codecs"][name] for name in shared}
        dataset = {"train_queries": None, "ground_truth": None, "metric": "l2"}
        dataset |= {"qrels": None, "train_pairs": None} | each["dataset"]
        own, sign = each["loss"].get("lambda_koleo"), each["sign"].get("lambda_koleo")
        loss = each["loss"] | {"lambda_koleo": 0.02 if own is None else own}
        sign = sign if sign is not None else 1.0 if own in (None, "auto") else own
        return {
            "cells": None,
            "recall": None,
            **each,
            "logger": None,
            "quantizer": each["quantizer"] | {"codecs": codecs},
            "decoder": each["decoder"] | {"tried_for": tried},
            "dataset": dataset,
            "loss": loss,
            "sign": each["sign"] | {"lambda_koleo": sign} if "sign" in named else None,
            "trainer": {"enable_checkpointing": None} | each["trainer"],
        }

    return compared(stored) == compared(config)


def collection(sql: sqlite3.Connection, version: int, file_row: Callable[[int, str], None]) -> None:
    """Update a collection's tables. The caller then makes `state` again, with all its columns.

    Version 1 left nested values out of `fields`, and had each time there as it was written. So
    `file_row` is called with every row's label and payload.
    """
    if version == 1:
        sql.execute("DELETE FROM fields")
        for label, text in sql.execute("SELECT label, payload FROM rows"):
            file_row(label, text)
    sql.execute("DROP TABLE state")
