"""Kill training, index writes and collections with SIGKILL at random moments, and count what is lost."""

from __future__ import annotations

import csv
import json
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from benchmarks.common import ROOT, parser
from benchmarks.stores.killing import kill_collection
from catalyst_lit import Index, fit
from catalyst_lit.vectors.splits import SAMPLE

SMALL_RUN = [
    "dataset.n_train=3000",
    "dataset.n_val_base=300",
    "dataset.n_val_query=100",
    "dataset.n_base=500",
    "dataset.n_query=100",
    "model.dout=24",
    "model.hidden=64",
    "methods=[catalyst+lattice+rerank]",
    "evaluation.quantizers=[lattice]",
    "figures=[]",
    "logger=csv",
    "decoder.epochs_ratio=0.5",
]
WRITER = """
import sys
from catalyst_lit.cli.index import main
while True:
    main(["add", *sys.argv[1:], "-q"])
"""


def start_training(*overrides: str) -> subprocess.Popen[str]:
    command = [sys.executable, str(ROOT / "train.py"), *overrides]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def finish(process: subprocess.Popen[str]) -> None:
    errors = process.communicate()[1]
    if process.returncode:
        raise RuntimeError(errors)


def wait_for(condition: Callable[[], bool], process: subprocess.Popen[str]) -> None:
    while not condition():
        if process.poll() is not None:
            raise RuntimeError(f"The run ended too early to be stopped: {process.communicate()[1]}")
        time.sleep(0.01)


def epochs_logged(run: Path) -> int:
    rows = [
        row
        for path in run.glob("csv/*/metrics.csv")
        for row in csv.DictReader(path.read_text().splitlines())
    ]
    return 1 + max((int(row["epoch"]) for row in rows if row.get("train/loss")), default=-1)


def kill_training(folder: Path, kills: int, seed: int) -> tuple[int, bool]:
    """Kill and resume one run `kills` times. Returns the most finished epochs that a kill lost,
    and whether the run ends with the very model of one that was left alone."""
    chance, whole, run = random.Random(seed), folder / "whole", folder / "killed"
    settings = [*SMALL_RUN, f"trainer.max_epochs={4 * kills + 2}", f"cache={folder}"]
    finish(start_training(*settings, f"hydra.run.dir={whole}"))
    epoch_seconds = json.loads((whole / "metrics.json").read_text())["results"][0]["train_s"] / (
        4 * kills + 2
    )
    process, lost, checkpoint = (
        start_training(*settings, f"hydra.run.dir={run}"),
        0,
        run / "checkpoints/last.ckpt",
    )
    for _ in range(kills):
        before = epochs_logged(run)
        wait_for(lambda: epochs_logged(run) > before, process)  # noqa: B023
        time.sleep(chance.uniform(0, 1.5 * epoch_seconds))
        process.kill()
        process.communicate()
        saved = torch.load(checkpoint, weights_only=True)["epoch"] + 1 if checkpoint.exists() else 0
        lost = max(lost, epochs_logged(run) - saved)
        process = start_training(f"resume={run}", f"hydra.run.dir={folder / 'unused'}")
    finish(process)
    return lost, (run / "model.safetensors").read_bytes() == (
        whole / "model.safetensors"
    ).read_bytes()


def kill_writes(folder: Path, model: Path, kills: int, seed: int) -> tuple[int, int]:
    """Kill a process that keeps adding to an index. Returns how many kills left anything but the
    old rows plus whole batches, every confirmed one among them; and how many hit a write."""
    chance, path, batch = (
        random.Random(seed),
        folder / "my.index",
        np.load(SAMPLE / "query.npy")[:3],
    )
    np.save(folder / "more.npy", batch)
    index, failures = Index.from_run(model), 0
    index.add(np.load(SAMPLE / "base.npy"))
    index.save(path)
    for _ in range(kills):
        command = [sys.executable, "-u", "-c", WRITER, str(path), str(folder / "more.npy")]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            assert process.stdout is not None
            confirmed = process.stdout.readline()
            time.sleep(chance.uniform(0, 0.05))
            process.kill()
            confirmed += process.stdout.read()
        before, index = len(index), Index.load(path)  # raises if the file is damaged
        extra = len(index) - before - len(batch) * confirmed.count("Added")
        failures += (
            not confirmed
            or extra not in (0, len(batch))
            or not np.array_equal(np.sort(index.ids), np.arange(len(index)))
        )
    return failures, len(list(folder.glob(".my.index.*.tmp")))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--training-kills", type=int, default=10)
    arguments.add_argument("--write-kills", type=int, default=50)
    arguments.add_argument("--collection-kills", type=int, default=100)
    arguments.add_argument("--seed", type=int, default=0)
    args = arguments.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        lost, same = kill_training(Path(folder), args.training_kills, args.seed)
        print(
            f"{args.training_kills} kills of training: at most {lost} finished epochs lost; same final model: {same}"
        )
        listed, all_failures = Path(folder, "residual.safetensors"), 0
        fit(SAMPLE / "learn.npy", method="pca+trellis", cells=64, verbose=False).model.save(listed)
        for name, model in (("lattice", Path(folder, "whole")), ("residual", listed)):
            (own := Path(folder, name)).mkdir()
            failures, hit = kill_writes(own, model, args.write_kills, args.seed)
            all_failures += failures
            print(
                f"{args.write_kills} kills of `add` on {name} codes, {hit} of them while writing the file: "
                f"{failures} lost rows"
            )
        failures, writes, refits, backups = kill_collection(
            Path(folder, "collection"), args.collection_kills, args.seed
        )
        all_failures += failures
        print(
            f"{args.collection_kills} kills each of a collection's writer, refits and backups, over "
            f"{writes:,} writes, {refits} finished refits and {backups:,} backups: {failures} lost rows"
        )
    sys.exit(lost > 1 or not same or all_failures > 0)


if __name__ == "__main__":
    main()
