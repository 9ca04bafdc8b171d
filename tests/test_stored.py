"""Every file in tests/data opens or resumes through public names and commands alone."""

import json
import shutil
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest

import examples.learned_pq  # these register the kinds of v15/learned_pq.index and v3/grid.index
import examples.own_quantizer  # noqa: F401
from catalyst_lit import Collection, Index, Model, MultiVectorIndex, read_vectors
from tests.helpers import DATA, ROOT, assert_same

QUERIES = read_vectors(ROOT / "catalyst_lit/vectors/sample/query.npy")[:4]
COMMANDS = metadata.entry_points(group="console_scripts")


def stored(pattern, folder=False):
    paths = [path.parent if folder else path for path in sorted(DATA.glob(pattern))]
    assert paths
    return [str(path.relative_to(DATA)) for path in paths]


MULTI_VECTOR = stored("*/tokens.index")
INDEXES = [name for name in stored("*/*.index") if name not in MULTI_VECTOR]
INDEXES += stored("**/shards.json", folder=True)
RUNS = stored("*/*/run.json", folder=True)


def recorded_results(name):
    path = DATA / name
    if not path.with_name("expected.json").exists():
        return None
    expected = json.loads(path.with_name("expected.json").read_text(encoding="utf-8"))
    expected = expected.get(path.stem, expected)
    return expected if "ids" in expected else None


@pytest.mark.parametrize("name", INDEXES)
def test_an_index_opens_whole_and_takes_updates(name):
    copy = shutil.copytree if (DATA / name).is_dir() else shutil.copy
    index = Index.load(copy(DATA / name, "stored"))
    queries = QUERIES[:, : index.dim]
    found = index.search(queries, 3)
    if expected := recorded_results(name):
        assert found[1].tolist() == expected["ids"]
        np.testing.assert_allclose(found[0], expected["distances"], rtol=1e-3)
    index.save("stored")
    assert_same((again := Index.load("stored")).search(queries, 3), found)
    assert again.remove(found[1][0, :1]) == 1
    again.upsert(queries[0], found[1][0, 1:2])
    again.save("stored")
    assert len(Index.load("stored")) == len(index) - 1
    assert found[1][0, 0] not in Index.load("stored").search(queries[0])[1]


@pytest.mark.parametrize("name", MULTI_VECTOR)
@pytest.mark.parametrize("mmap", [True, False])
def test_a_multi_vector_index_opens_whole_and_takes_updates(name, mmap):
    index = MultiVectorIndex.load(DATA / name, mmap=mmap)
    expected = np.load((DATA / name).with_name("expected.npz"))
    scores, found = index.search(expected["queries"], 5, nprobe=2, shortlist=12)
    assert found.tolist() == expected["ids"].tolist() and index.info()["format_version"] == 1
    np.testing.assert_allclose(scores, expected["scores"], rtol=1e-4)
    assert index.upsert(expected["queries"][0], ["doc-1"]) == 1 and len(index) == 199
    index.save("again.index")
    assert MultiVectorIndex.load("again.index").search(expected["queries"][0], 1)[1] == "doc-1"


@pytest.mark.parametrize("name", stored("**/*.safetensors"))
def test_a_model_opens_and_is_saved_again(name):
    (model := Model.load(DATA / name)).save("again.safetensors")
    queries = QUERIES[:, : model.dim]
    assert_same(Index.from_run("again.safetensors").encode(queries), Index(model).encode(queries))


@pytest.mark.parametrize("name", RUNS)
def test_a_run_resumes(name):
    shutil.copytree(DATA / name, "run")
    COMMANDS["catalyst-train"].load()(["resume=run"])
    assert json.loads(Path("run/metrics.json").read_text())["results"][0]["recall@100"] > 0.5
    (index := Index.from_run("run")).add(QUERIES[:, : index.dim])
    assert len(index) == len(QUERIES)


def test_a_sweep_opens_and_is_not_run_again(capsys):
    expected = json.loads((DATA / "release-1/expected.json").read_text(encoding="utf-8"))["sweep"]
    folder = shutil.copytree(DATA / "release-1/sweep", Path("outputs", expected["folder"]))
    before = Index.from_run(folder).encode(QUERIES)
    COMMANDS["catalyst-sweep"].load()(expected["command"])
    assert capsys.readouterr().err.count("it is finished") == 3
    assert_same(Index.from_run(folder).encode(QUERIES), before)


@pytest.mark.parametrize("name", stored("*/collection"))
def test_a_collection_opens_whole_and_takes_updates(name):
    with Collection(shutil.copytree(DATA / name, "rows"), background=False) as rows:
        count, ids = rows.info(verify=True)["count"], rows.find()
        (row,) = rows.get(ids[5:6])
        assert len(ids) == count > 300 and rows.search(row.vector)[0].id == row.id
        assert rows.remove([row.id]) == 1 and rows.search(row.vector)[0].id != row.id


def test_no_folder_of_fixtures_is_left_out():
    opened = {
        Path(name).parts[0] for name in [*INDEXES, *MULTI_VECTOR, *RUNS, *stored("*/collection")]
    }
    assert opened == {path.name for path in DATA.iterdir() if path.is_dir()}
