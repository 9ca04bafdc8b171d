import contextlib
import csv
import importlib
import json
import shutil
import socket
import sqlite3
import subprocess
import sys
import warnings
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from packaging.version import Version

from catalyst_lit import fit
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.search.io import model_file
from catalyst_lit.vectors.formats.common import Rows
from catalyst_lit.vectors.formats.containers import safetensors_header
from catalyst_lit.vectors.reading import Reader
from catalyst_lit.vectors.splits import SAMPLE

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "tests" / "data"
SIZES = [
    "dataset.n_train=600", "dataset.n_val_base=200", "dataset.n_val_query=50",
    "dataset.n_base=500", "dataset.n_query=60",
]  # fmt: skip
BRIEF = [
    "trainer.max_epochs=2", "model.hidden=32", "methods=[catalyst+lattice]", "figures=[]",
    "evaluation.quantizers=[lattice]", "quantizer.codecs.opq.rounds=1",
]  # fmt: skip
TINY = [*SIZES, *BRIEF, "logger=csv"]


def read_vectors_and_ids(path, **options):
    return Rows(*Reader(options).read(path, ids=True)[:2])


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def logged(folder, name):
    """The values of one figure in a run's CSV logs."""
    paths = sorted(Path(folder).glob("**/metrics.csv"))
    rows = [row for path in paths for row in csv.DictReader(path.read_text().splitlines())]
    return [float(row[name]) for row in rows if row.get(name)]


def logged_epochs(folder, prefix=""):
    """The epochs whose training loss is in a run's CSV logs."""
    paths = sorted(Path(folder).glob("**/metrics.csv"))
    rows = [row for path in paths for row in csv.DictReader(path.read_text().splitlines())]
    return [float(row[f"{prefix}epoch"]) for row in rows if row.get(f"{prefix}train/loss")]


def write_module(name, text):
    """A user's module in the current folder, from which the commands import it anew."""
    Path(f"{name}.py").write_text(text)
    shutil.rmtree("__pycache__", ignore_errors=True)
    sys.modules.pop(name, None)
    importlib.invalidate_caches()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def python(*arguments, **settings):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, **settings
    )


def refused(main, arguments, capsys):
    """The message of a command that must exit with 2."""
    capsys.readouterr()
    with pytest.raises(SystemExit) as exit_info:
        main([str(argument) for argument in arguments])
    errors = capsys.readouterr().err
    assert exit_info.value.code == 2, errors
    assert "Traceback" not in errors
    return errors


def assert_same(first, second):
    for a, b in zip(first, second, strict=True):
        np.testing.assert_array_equal(a, b)


def assert_alike(first, second, atol=0):
    """The same but for rounding, which may also swap two that are as near."""
    np.testing.assert_allclose(first[0], second[0], rtol=1e-4, atol=atol)
    assert (first[1] == second[1]).mean() >= 0.99


def mutations(data, count, seed=0):
    """Cuts, bit flips and overwrites, half of them within the first bytes, where headers are."""
    random = np.random.default_rng(seed)
    for number in range(count):
        changed = bytearray(data)
        at = int(random.integers(min(len(data), 300) if number % 2 else len(data)))
        if number % 3 == 0:
            del changed[at:]
        elif number % 3 == 1:
            changed[at] ^= 1 << int(random.integers(8))
        else:
            changed[at : at + 4] = b"\xff\xff\xff\x7f"
        if changed != data:
            yield bytes(changed)


def wandb_runs(folder):
    """Each offline W&B run below `folder`, read from its own log."""
    import wandb
    from wandb.proto.wandb_internal_pb2 import Record

    # W&B's service writes the log's end after `finish` has returned, so wait for the service.
    # That also ends any run that was left open, with an exit code that no test expects.
    wandb.teardown(exit_code=99)
    runs = []
    for path in sorted(Path(folder).glob("**/offline-run-*/*.wandb")):
        run = {
            "config": {},
            "history": [],
            "summary": {},
            "artifacts": [],
            "files": path.parent / "files",
        }
        for record in map(Record.FromString, _wandb_records(path.read_bytes())):
            kind = record.WhichOneof("record_type")
            if kind == "run":
                run |= {"id": record.run.run_id, "group": record.run.run_group}
                run |= {"project": record.run.project, "name": record.run.display_name}
                run["config"] |= _items(record.run.config.update)
            elif kind == "history":
                run["history"].append(_items(record.history.item))
            elif kind == "summary":
                run["summary"] |= _items(record.summary.update)
            elif kind == "artifact":
                run["artifacts"].append(record.artifact.type)
            elif kind == "exit":
                run["exit_code"] = record.exit.exit_code
        runs.append(run)
    return runs


def _items(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def _wandb_records(data):
    """The file is a LevelDB log: 32 KiB blocks of chunks, each with a 7-byte header."""
    at, record = 7, b""
    while at + 7 <= len(data):
        if (room := -at % 32768) and room < 7:
            at += room
            continue
        length, kind = int.from_bytes(data[at + 4 : at + 6], "little"), data[at + 6]
        record += data[at + 7 : at + 7 + length]
        at += 7 + length
        if kind in (1, 4):  # whole, or the last part
            yield record
            record = b""


def assert_recorded_results(index, folder, name):
    expected = json.loads((folder / "expected.json").read_text())[name]
    distances, ids = index.search(np.load(SAMPLE / "query.npy")[:4, : index.dim], 3)
    assert ids.tolist() == expected["ids"]
    np.testing.assert_allclose(distances, expected["distances"], rtol=1e-3)


def rewritten(model, tensors=None, **settings):
    """A model's file with other values under a valid checksum, which `to_bytes` would refuse."""
    data = model.to_bytes()
    stored = json.loads(safetensors_header(data)[0]["__metadata__"][model_file.METADATA_KEY])
    stored = {key: value for key, value in stored.items() if key != "crc32"} | settings
    tensors = safetensors.numpy.load(data) | (tensors or {})
    stored["crc32"] = model_file._checksum(stored, tensors)
    return safetensors.numpy.save(tensors, {model_file.METADATA_KEY: json.dumps(stored)})


def clusters(count, width=32, seed=0, centroids=0):
    """Rows in 40 clusters, with falling variances. Another `centroids` gives other clusters."""
    scales, random = 1 / np.sqrt(1 + np.arange(width) / 4), np.random.default_rng(seed)
    means = np.random.default_rng([centroids, width]).normal(size=(40, width))
    rows = means[random.integers(40, size=count)] + 0.6 * random.normal(size=(count, width))
    return (rows * scales).astype(np.float32)


def labelled_files(documents=1500, asked=200):
    """The overrides of a data set with labels, and the one for its pairs. It writes their files.

    A query shares only half of its document's values, and the other half misleads, which labels can teach.
    """
    random = np.random.default_rng(0)
    learn, base = (random.normal(size=(count, 32)).astype("f4") for count in (1300, documents))
    queries = np.hstack([base[:, :16], 1.5 * random.normal(size=(documents, 16))]).astype("f4")
    files = {"learn": learn, "base": base, "query": queries[:asked]}
    for name, rows in (files | {"train_queries": queries[asked:]}).items():
        np.save(f"{name}.npy", rows)
    Path("qrels.txt").write_text("".join(f"{n} 0 {n} 1\n" for n in range(asked)))
    pairs = (f"{n} 0 {n + asked} 1\n" for n in range(documents - asked))
    Path("pairs.txt").write_text("".join(pairs))
    own = [f"dataset.{name}={name}.npy" for name in (*files, "train_queries")]
    return ["dataset=files", *own, "dataset.qrels=qrels.txt"], "dataset.train_pairs=pairs.txt"


def linear(rows, metric="l2", bits=64, **settings):
    return fit(rows, bits, metric, **{"method": "pca+trellis", "verbose": False} | settings)


def overlap(found, rows, queries, metric="l2"):
    """The share of `found` rows that are as near as the true tenth."""
    rows = rows.astype(float)
    if metric == "cosine":
        rows /= np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-30)
    scores = queries @ rows.T - (metric == "l2") * np.square(rows).sum(axis=1) / 2
    tenth = np.partition(scores, -10, axis=1)[:, -10, None]
    return ((np.take_along_axis(scores, found, axis=1) >= tenth) & (found >= 0)).mean()


@contextlib.contextmanager
def told():
    """The texts of the block's UserWarnings, once it has ended."""
    texts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield texts
    texts += [str(each.message) for each in caught if each.category is UserWarning]


def if_in_faiss(make):
    """The codec that `make` gives. Under a Faiss from before that codec, the test is skipped."""
    try:
        return make()
    except NotApplicable as error:
        if "Upgrade faiss-cpu" not in str(error) or Version(
            metadata.version("faiss-cpu")
        ) >= Version("1.16"):
            raise
        pytest.skip(str(error))


def topic(number, count, draw=0, width=32, rank=8):
    """Rows near the subspace of that topic. Another `draw` gives other rows of it."""
    own, random = np.random.default_rng([7, number]), np.random.default_rng([7, number, draw])
    basis, mean = own.normal(size=(rank, width)), 3 * own.normal(size=width)
    rows = mean + random.normal(size=(count, rank)) @ basis
    return (rows + 0.2 * random.normal(size=rows.shape)).astype(np.float32)


def copies_of(row, count, noise, draw=0):
    """Near-duplicates. `noise` is a share of the row's usual value."""
    blur = np.random.default_rng([9, draw]).normal(size=(count, len(row)))
    return (row + noise * np.abs(row).mean() * blur).astype(np.float32)


def files_holding(folder, needle):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return [path.name for path in files if needle in path.read_bytes()]


def restore(source, target):
    """As the commands .backup and .restore of sqlite3 do."""
    with (
        contextlib.closing(sqlite3.connect(source)) as one,
        contextlib.closing(sqlite3.connect(target)) as other,
    ):
        one.backup(other)
