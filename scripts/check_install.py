#!/usr/bin/env python3
"""Run the main job of each installed command, in an empty folder, with the native kernel.

With --no-native, check only that an install without the extension builds and searches an index.
With --light, check that the light install does all that it should, and refuses the rest clearly.
"""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy as np

import catalyst_lit
from catalyst_lit import light

PACKAGE = Path(catalyst_lit.__file__).parent
SMALL = [
    "dataset.n_train=600",
    "dataset.n_base=1000",
    "dataset.n_query=100",
    "dataset.n_val_base=200",
    "dataset.n_val_query=50",
    "trainer.max_epochs=1",
    "model.hidden=32",
    "figures=[]",
    "methods=[catalyst+lattice,pq]",
    "evaluation.quantizers=[]",
    "quantizer.codecs.opq.rounds=1",
]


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


def check_tokens(rows: np.ndarray) -> None:
    documents = np.split(rows / np.linalg.norm(rows, axis=1, keepdims=True), len(rows) // 6)
    index = catalyst_lit.MultiVectorIndex.fit(documents, pooling=1.2, verbose=False)
    index.add(documents)
    index.save("tokens.index")
    assert catalyst_lit.MultiVectorIndex.load("tokens.index").search(documents[7], 1)[1] == 7


def check_light(rows: Path) -> None:
    assert not any(map(shutil.which, ("cc", "c++", "gcc", "g++", "clang++"))), "there is a compiler"
    assert all(map(light.lacking, light.TRAINING)), "the training stack is installed"
    assert catalyst_lit.get_kernel() != "numpy", "the native extension is missing"
    np.save("more.npy", more := np.load(PACKAGE / "vectors/sample/base.npy")[:5000, :32])
    for method in ("auto", "kmeans+trellis"):
        check_index(Path("more.npy"), "--method", method, "--bits", "48")
    check_index(rows)
    run("catalyst-index", "plan", rows, "--bytes", "8")
    run("catalyst-index", "eval", "my.index", rows, "--base", rows, "--peers", "pq4fs")
    with catalyst_lit.Collection("docs") as docs:
        docs.add(more, payloads=[{"n": n} for n in range(len(more))])
    with catalyst_lit.Collection("docs") as docs:
        assert docs.info()["codes"] and docs.search(more[7], where={"n": {"$gt": 5}})[0].id == 7

    Path("rows.pt").write_bytes(b"PK\x03\x04")
    for program, *arguments in (
        ["catalyst-train"],
        ["catalyst-sweep"],
        ["catalyst-index", "build", str(rows), "-o", "other.index", "--method", "catalyst+lattice"],
        ["catalyst-index", "plan", "rows.pt"],
    ):
        command = [os.path.join(sysconfig.get_path("scripts"), program), *arguments]
        done = subprocess.run(command, capture_output=True, encoding="utf-8")
        assert done.returncode == 2 and "catalyst-lit-light[train]" in done.stderr, done.stderr
    lacking = set()
    for name in catalyst_lit.__all__:
        try:
            getattr(catalyst_lit, name)
        except catalyst_lit.CatalystError as error:
            assert "catalyst-lit-light[train]" in str(error)
            lacking.add(name)
    assert "Catalyzer" in lacking and not lacking & {"fit", "build", "Index", "Recipe", "merge"}


def main() -> None:
    assert "site-packages" in PACKAGE.parts, f"{PACKAGE} is a checkout, not an installed package"
    assert (PACKAGE / "py.typed").exists() and (PACKAGE / "conf").is_dir()
    queries, home = np.load(PACKAGE / "vectors/sample/query.npy"), Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ |= {"CATALYST_CACHE": folder, "WANDB_MODE": "offline", "PYTHONUTF8": "1"}
        np.save(rows := Path("rows.npy"), queries[:600])
        if "--light" in sys.argv:
            check_light(rows)
        elif "--no-native" not in sys.argv:
            check_training()
            check_index(rows, "--epochs", "1")
        check_index(rows, "--method", "pca+trellis", "--ivf")
        check_tokens(queries[:600])
        os.chdir(home)
    print(f"The installed commands work, with the {catalyst_lit.get_kernel()} kernel.")


if __name__ == "__main__":
    main()
