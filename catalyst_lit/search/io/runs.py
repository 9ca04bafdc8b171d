"""Finding a model in the folder of a finished run."""

from __future__ import annotations

from pathlib import Path

from catalyst_lit.errors import CatalystError
from catalyst_lit.files import PathLike, existing, versioned_json
from catalyst_lit.search.model import Model, run_folder
from catalyst_lit.spec import Spec, parts_of

METRICS_FILE, VALIDATION_FILE, METRICS_VERSION = "metrics.json", "validation.json", 1
MODELS_FOLDER, INDEXES_FOLDER, PASS_FOLDER = "models", "indexes", "pass"


def model_of_run(folder: PathLike, method: str | Spec | None) -> Model:
    """Load the model of a row of the run's table or, without `method`, the run's main model."""
    if method is None:
        return Model.load(folder)
    files = (run_folder(existing(folder)) / name for name in (METRICS_FILE, VALIDATION_FILE))
    if (path := next(filter(Path.is_file, files), None)) is None:
        raise CatalystError(
            f"{folder} has no {METRICS_FILE}, so it has no methods to choose from. "
            "Give the folder of a finished run, or leave out the method."
        )
    with versioned_json(path, METRICS_VERSION) as metrics:
        results = [result for result in metrics["results"] if "model" in result]
        asked = parts_of(str(method)) or {"code": method}
        if isinstance(method, Spec):
            asked |= {} if method.recall else {"bits": method.bits, "cells": method.cells}
        # The row of that very name comes first. A name without sizes fits a row of any size.
        for result in sorted(results, key=lambda result: result["method"] != method):
            sizes = {"bits": result["bits"], "cells": result.get("cells")}
            sizes["recall"] = result.get("recall")
            if sizes | asked == sizes | (parts_of(result["method"]) or {}):
                file = path.parent / MODELS_FOLDER / Path(result["model"]).name
                break
        else:
            file, names = None, dict.fromkeys(result["method"] for result in results)
    if file is None:
        fix = f"`python train.py resume={folder}` adds the models that an earlier release left out"
        raise CatalystError(
            f"{folder} has no model of {method}: {'choose from ' + ', '.join(names) if names else fix}. "
            "Faiss's codecs, and networks without freeze(), are only rows of the table."
        )
    return Model.load(file)
