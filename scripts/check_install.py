#!/usr/bin/env python3
"""Run the main job of each installed command, in an empty folder, with the native kernel.

With --no-native, check only that an install without the extension builds and searches an index.
"""

import json
import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy as np

import catalyst_lit

PACKAGE = Path(catalyst_lit.__file__).parent
SMALL = [
    "dataset.n_train=600", "dataset.n_base=1000", "dataset.n_query=100", "dataset.n_val_base=200",
    "dataset.n_val_query=50", "trainer.max_epochs=1", "model.hidden=32", "figures=[]",
    "methods=[catalyst+lattice,pq]", "evaluation.quantizers=[]", "quantizer.codecs.opq.rounds=1",
]  # fmt: skip


def run(command: str, *arguments: object) -> str:
    program = Path(sysconfig.get_path("scripts"), command)
    return subprocess.run(
        [program, *map(str, arguments)], check=True, stdout=subprocess.PIPE, encoding="utf-8"
    ).stdout


def check_training() -> None:
    run("catalyst-train", *SMALL, "hydra.run.dir=run")
    kernel = json.loads(Path("run/metrics.json").read_text())["machine"]["kernel"]
    assert kernel != "numpy", "the native extension is missing"
    assert "catalyst-train " in run(
        "catalyst-sweep", *SMALL, "loss.lambda_koleo=0,0.1", "logger=csv"
    )


def check_index(rows: Path, *settings: str) -> None:
    run("catalyst-index", "build", rows, "-o", "my.index", *settings)
    hits = json.loads(run("catalyst-index", "search", "my.index", rows, "-k", "1", "--json"))
    assert sum(hit["query"] == hit["id"] for hit in hits) > 0.9 * len(hits) > 0
    assert json.loads(run("catalyst-index", "info", "my.index", "--json"))["count"] == len(hits)


def main() -> None:
    assert "site-packages" in PACKAGE.parts, f"{PACKAGE} is a checkout, not an installed package"
    assert (PACKAGE / "py.typed").exists() and (PACKAGE / "conf").is_dir()
    queries, home = np.load(PACKAGE / "vectors/sample/query.npy"), Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ |= {"CATALYST_CACHE": folder, "WANDB_MODE": "offline", "PYTHONUTF8": "1"}
        np.save(rows := Path("rows.npy"), queries[:600])
        if "--no-native" not in sys.argv:
            check_training()
            check_index(rows, "--epochs", "1")
        check_index(rows, "--method", "pca+trellis", "--ivf")
        os.chdir(home)
    print(f"The installed commands work, with the {catalyst_lit.get_kernel()} kernel.")


if __name__ == "__main__":
    main()
