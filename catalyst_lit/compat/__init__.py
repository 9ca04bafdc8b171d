"""What earlier releases offered, under the paths and names that it had. No other package uses it."""

from __future__ import annotations

import functools
import importlib
import sys
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

SAME = "auto axes choosing fitting held_out recipe shortcuts storage weighting width"
# An earlier module, and the one that it is now. All paths here are below catalyst_lit.
RENAMED = {f"experiments.{name}": f"building.{name}" for name in SAME.split()} | {
    "experiments.catalyzer_job": "building.catalyzer",
    "experiments.decoder_job": "building.decoder",
    "experiments.head_fit": "building.heads",
    "experiments.linear_fit": "building.linear",
    "experiments.planning": "building.forecast",
    "quantizers.lattice.reference_decoder": "quantizers.reference_decoder",
    "quantizers.lattice.refining": "quantizers.refining",
    "training.figures": "experiments.figures",
    "training.tracking": "compat.tracking",
}
# A module, and where to look for a name that it no longer holds: in another module or, as
# OLD=module:NEW, under another name.
MOVED = {
    "building.auto": "compat.fitting",
    "building.catalyzer": "compat.fitting",
    "building.fitting": "building.reporting",
    "building.heads": "compat.fitting",
    "building.linear": "compat.fitting",
    "cli.assembly": "compat.tracking",
    "cli.index_actions": "SAMPLED_SHARDS=cli.index_inputs:SAMPLED_FILES cli.index_inputs",
    "cli.sweep": "compat.experiment",
    "cli.train": "task=cli.train:train compat.experiment",
    "evaluation.methods": "RerankedLattice=compat.quantizers:Reranked compat.quantizers",
    "evaluation.recall": "Task=evaluation.recall:RetrievalSet",
    "experiments.experiment": "building.run",
    "experiments.fit_settings": "building.fitting building.build building.recipe compat.fitting",
    "experiments.network_fit": "compat.fitting",
    "experiments.plan": "DEFAULT_CODEC=spec:LATTICE SIGN_CODEC=spec:SIGN compat.plan",
    "experiments.residual_fit": "building.networks compat.fitting",
    "model.rank_losses": "training.settings",
    "quantizers.fixed": "quantizers.sign compat.quantizers",
    "quantizers.trellis.head": "quantizers.trellis.heads compat.quantizers",
    "quantizers.trellis.residual": "quantizers.trellis.heads compat.quantizers",
    "search.cells": "spec",
    "search.contents": "compat.quantizers",
    "search.ids": "search.id_forms",
    "search.index": "search.searching",
    "search.labelling": "compat.searching",
    "search.linear": "search.model",
    "search.long_rows": "model.unusual",
    "search.model": "MODEL_VERSION_KIND=spec:LATTICE TRELLIS_VERSION_KIND=spec:TRELLIS "
    "files search.model_file search.transforms",
    "search.ranking": "search.originals compat.searching",
    "search.searching": "compat.searching",
    "search.shards": "search.folder search.serving workers",
    "training.data": "compat.data training.datamodule training.batches",
    "training.datamodule": "training.settings",
    "training.engine": "compat.engine training.job training.ranks",
    "training.experiment": "compat.experiment experiments.experiment compat.plan",
    "training.fitting": "building.fitting building.held_out building.recipe",
    "training.job": "training.settings",
    "training.networks": "compat.networks building.decoder building.width",
    "training.optimizing": "training.settings",
    "training.recipe": "building.recipe training.settings",
    "training.run": "run_experiment=experiments.run:run_and_log experiments.run",
    "vectors.formats.columns": "LIST=vectors.formats.cell:LIST_LIKE compat.columns "
    "vectors.formats.cell vectors.formats.fields vectors.formats.header",
    "vectors.formats.lines": "read_json_lines=vectors.formats.json_records:read_json "
    "vectors.formats.text vectors.formats.json_records",
    "vectors.formats.table": "SAMPLE_LINES=vectors.formats.common:SAMPLE_ROWS compat.columns "
    "vectors.formats.delimited vectors.formats.text",
}
# Some of those paths were served by files in this package, which could be imported too.
RENAMED |= {"compat.formats": "vectors.formats", "compat.figures": "experiments.figures"}
MOVED |= {
    old.replace("training.", "compat.").replace("vectors.", "compat."): places
    for old, places in MOVED.items()
}


def _module(path: str) -> ModuleType:
    return importlib.import_module(f"catalyst_lit.{path}")


def _look_up(module: ModuleType, places: str, name: str) -> Any:
    """A module's `__getattr__`. It imports no more of the places than it must."""
    offered = dict(vars(module))
    for place in places.split() if name == "__all__" or not name.startswith("_") else ():
        old, _, target = place.rpartition("=")
        path, _, new = target.partition(":")
        home = vars(_module(path))
        offered = ({old: home[new]} if old else home) | offered
        if name != "__all__" and name in offered:
            return offered[name]
    if name == "__all__":  # for `import *`
        return [each for each in offered if not each.startswith("_")]
    raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")


class EarlierPaths:
    """Finds and loads the modules of the two tables, whether or not they still have a file."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, below = name.partition(".")
        if package != "catalyst_lit" or not (below in RENAMED or below in MOVED):
            return None
        spec: Any = PathFinder.find_spec(name, path) or ModuleSpec(name, self)  # type: ignore[arg-type]
        spec.loader.create_module = self.create_module
        return spec

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        module, places = ModuleType(spec.name), MOVED.get(spec.name.partition(".")[2], "")
        vars(module)["__getattr__"] = functools.partial(_look_up, module, places)
        return module

    def exec_module(self, module: ModuleType) -> None:
        if renamed := RENAMED.get(module.__name__.partition(".")[2]):
            sys.modules[module.__name__] = _module(renamed)
