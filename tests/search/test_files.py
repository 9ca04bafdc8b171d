import json
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest

from catalyst_lit import CatalystError, Index
from catalyst_lit.cli.run_folder import read_run
from catalyst_lit.cli.train import main
from catalyst_lit.search.io import index_file
from catalyst_lit.search.io.folder import Manifest
from catalyst_lit.search.model import Model
from catalyst_lit.training.callbacks.checkpoint import read_checkpoint
from catalyst_lit.vectors.splits import SAMPLE
from tests.helpers import DATA, metrics, mutations, python, rewritten

V1, V2 = DATA / "v1", DATA / "v2"


def test_a_version_3_run_resumes_through_its_cells():
    shutil.copytree(DATA / "v8/run", "run")
    assert read_checkpoint(Path("run/checkpoints/last.ckpt"))["global_step"] == 6
    main(["resume=run"])
    assert Index.from_run("run", "catalyst+trellis").info()["cells"] == 4
    assert metrics("run")["results"][0]["recall@100"] > 0.9


def test_a_version_2_run_keeps_the_meaning_of_its_config():
    run = json.loads((V2 / "run/run.json").read_text())
    run["config"]["methods"] = ["catalyst+trellis"]
    run["config"]["quantizer"]["codecs"]["trellis"] = {"_target_": "catalyst_lit.Trellis.for_bits"}
    run["config"]["trainer"]["enable_checkpointing"] = False
    Path("run.json").write_text(json.dumps(run))
    main(["resume=."])
    assert [path.parent.name for path in Path().rglob("*.ckpt")] == ["checkpoints"]


def test_a_version_1_run_loads_and_trains_on():
    shutil.copytree(V1 / "run", "run")
    assert Index.from_run("run").dim == 128
    main(["resume=run", "trainer.max_epochs=2"])
    assert read_checkpoint(Path("run/checkpoints/last.ckpt"))["epoch"] == 1
    assert metrics("run")["results"][0]["recall@100"] > 0.5


@pytest.mark.parametrize(
    "name",
    [
        "v1/listed.index",
        "v1/run/model.safetensors",
        "v4/pca.index",
        "v5/pca.index",
        "v7/both.index",
        "v10/unusual.index",
        "v16/flat.index",
    ],
)
def test_every_mutation_is_refused(name):
    kind, load = (Index, Index.load) if name.endswith(".index") else (Model, Index.from_run)
    kind.load(DATA / name).save("newest")
    for number, data in enumerate(
        mutations(Path("newest").read_bytes(), 600 if "v1/" in name else 150)
    ):
        (path := Path(f"{number}.bin")).write_bytes(data)
        with pytest.raises(CatalystError, match=path.name):
            load(path)


def test_mutated_checkpoints_are_refused_or_unharmed():
    original = V1 / "run/checkpoints/last.ckpt"
    expected, refusals = read_checkpoint(original)["state_dict"], 0
    for data in mutations(original.read_bytes(), 90):
        Path("last.ckpt").write_bytes(data)
        try:
            assert all(
                expected[name].equal(t)
                for name, t in read_checkpoint(Path("last.ckpt"))["state_dict"].items()
            )
        except CatalystError:
            refusals += 1
    assert refusals > 45


@pytest.mark.parametrize(
    ("header", "sections"),
    [({"count": 2**60}, {}), ({"count": -1}, {}), ({"ids": "float"}, {}), ({"cell_space": "input"}, {}),
     ({}, {"names": b"a\0"}), ({}, {"labels": np.full(100, 500)}), ({}, {"offsets": np.array([0, 900, 3, 50, 100])})],
)  # fmt: skip
def test_nonsense_under_valid_checksums_is_refused(header, sections):
    stored, parts, _ = index_file.open_index_file(V1 / "listed.index", verify=True, mmap=False)
    index_file.write_index_file("a.index", stored | header, parts | sections)
    with pytest.raises(CatalystError, match="damaged"):
        Index.load("a.index")


def test_newer_formats_are_refused(model):
    data = (V1 / "flat.index").read_bytes()
    Path("new.index").write_bytes(data[:8] + struct.pack("<I", 99) + data[12:])
    Path("new.safetensors").write_bytes(rewritten(model, format_version=99))
    for load, name in ((Index.load, "new.index"), (Index.from_run, "new.safetensors")):
        with pytest.raises(CatalystError, match=r"version 99.*Upgrade"):
            load(name)


@pytest.mark.slow
def test_a_full_disk_leaves_the_old_file():
    shutil.copy(V1 / "flat.index", "my.index")
    np.save("more.npy", np.load(SAMPLE / "query.npy"))
    code = """
import resource
from catalyst_lit.cli.index import main
resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))
main(["add", "my.index", "more.npy"])
"""
    done = python("-B", "-c", code)
    assert done.returncode == 2 and "Cannot write my.index" in done.stderr
    assert Path("my.index").read_bytes() == (V1 / "flat.index").read_bytes()
    assert not list(Path().glob(".*.tmp"))


@pytest.mark.parametrize(
    ("name", "read"), [("run/run.json", read_run), ("shards.json", Manifest.of)]
)
def test_mutated_manifests_are_read_or_refused(name, read):
    refusals = 0
    for data in mutations((V1 / name).read_bytes(), 150):
        Path(Path(name).name).write_bytes(data)
        try:
            assert read(Path())
        except CatalystError as error:
            assert Path(name).name in str(error)
            refusals += 1
    assert refusals > 75
