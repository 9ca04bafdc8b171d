"""The file of a multi-vector index, and catalyst-index on Parquet files of documents."""

import csv
import functools
import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from catalyst_lit import CatalystError, Index, MultiVectorIndex, fit
from catalyst_lit.cli.index import main
from catalyst_lit.multivector import documents as stored
from tests.helpers import assert_same, mutations, refused
from tests.multivector.topics import DIM, documents, queries, write

STORED, ASKED = documents(300), queries(25)
NAMES = [f"dóc-{n}" for n in range(300)]


@functools.cache
def fitted():
    return MultiVectorIndex.fit(STORED, verbose=False).model


@pytest.fixture
def saved():
    index = MultiVectorIndex(fitted())
    index.add(STORED, NAMES)
    index.save("my.index")
    write("docs.parquet", STORED, id=NAMES)
    write("queries.parquet", ASKED)
    return index


def test_codes_and_lists_are_mapped_and_the_file_holds_little_else(saved):
    loaded = MultiVectorIndex.load("my.index")
    store = loaded._documents._snapshot.segments[0].store
    assert all(
        np.shares_memory(a, store.file.data) for a in (store.codes.tokens.blocks, store.codes.lists)
    )
    assert_same(loaded.search(ASKED), saved.search(ASKED))
    MultiVectorIndex(fitted()).save("empty.index")
    grown = Path("my.index").stat().st_size - Path("empty.index").stat().st_size
    assert grown < 12 * saved.info()["tokens"] and not len(MultiVectorIndex.load("empty.index"))


def test_a_save_does_not_undo_anothers(saved):
    other = MultiVectorIndex.load("my.index")
    other.remove(NAMES[0])
    other.save("my.index")
    with pytest.raises(CatalystError, match="Another has saved"):
        saved.save("my.index")
    saved.save("my.index", overwrite=True)
    assert len(MultiVectorIndex.load("my.index")) == 300


def test_damage_is_noticed(saved):
    data = Path("my.index").read_bytes()
    for changed in (own for own in mutations(data, 60) if own != data):
        Path("bad.index").write_bytes(changed)
        with pytest.raises(CatalystError, match=r"bad\.index"):
            MultiVectorIndex.load("bad.index", mmap=False)


def test_other_files_are_refused(saved, monkeypatch):
    plain = fit(np.vstack(STORED[:40]), method="pca+trellis", verbose=False)
    plain.add(STORED[0])
    plain.save("plain.index"), plain.save("plain/")
    with monkeypatch.context() as patch:
        patch.setattr(stored, "FORMAT_VERSION", 2)
        saved.save("later.index")
    for message, call in {
        "Open it with MultiVectorIndex.load": lambda: Index.load("my.index"),
        "Open it with Index.load": lambda: MultiVectorIndex.load("plain.index"),
        "format version 2": lambda: MultiVectorIndex.load("later.index"),
        "in shards": lambda: saved.save("shards/"),
        "model of single vectors": lambda: MultiVectorIndex.load("plain"),
    }.items():
        with pytest.raises(CatalystError, match=message):
            call()


def run(capsys, command):
    main([*command.split(), "-q", "--json"])
    return json.loads(capsys.readouterr().out)


def test_commands(saved, capsys):
    assert run(capsys, "build docs.parquet -o built.index")["count"] == 300
    assert Path("built.index").read_bytes() == Path("my.index").read_bytes()
    main(["search", "built.index", "queries.parquet", "-k", "3", "-o", "hits.csv"])
    with open("hits.csv", encoding="utf-8-sig") as file:
        hits = list(csv.DictReader(file))
    scores, found = saved.search(ASKED, 3)
    assert [hit["id"] for hit in hits] == found.ravel().tolist()
    np.testing.assert_allclose([float(hit["score"]) for hit in hits], scores.ravel())

    write("new.parquet", ASKED[:2], id=["new", NAMES[0]])
    assert "used twice" in refused(main, ["add", "built.index", "new.parquet"], capsys)
    facts = run(capsys, "upsert built.index new.parquet")
    assert (facts["added"], facts["replaced"], facts["count"]) == (1, 1, 301)
    assert run(capsys, f"remove built.index {NAMES[1]}")["removed"] == 1
    Path("ids.txt").write_text(f"new\n{NAMES[1]}\n", encoding="utf-8")
    hits = run(capsys, "search built.index queries.parquet --ids ids.txt --nprobe 2 --shortlist 9")
    assert [hit["id"] for hit in hits] == ["new"] * len(ASKED)
    main(["info", "built.index"])
    assert "count: 300" in capsys.readouterr().out


def test_the_settings_of_a_build(saved, capsys):
    facts = run(
        capsys, "build docs.parquet -o x.index --bits 48 --pooling 2 --queries queries.parquet"
    )
    assert (facts["bits"], facts["pooling"]) == (48, 2)
    assert facts["tokens"] < 0.6 * saved.info()["tokens"]


KINDS = {
    "fixed": pa.list_(pa.list_(pa.float32(), DIM)),
    "large": pa.large_list(pa.large_list(pa.float64())),
    "halves": pa.list_(pa.list_(pa.float16())),
}


@pytest.mark.parametrize("layout", [*KINDS, "tensor", "struct", "shards", "beside a vector"])
def test_layouts_of_parquet(layout, capsys):
    same = [own[:4] for own in documents(600) if len(own) >= 4][:150]
    cells, path, flags = pa.array([own.tolist() for own in same]), "docs.parquet", ""
    if layout in KINDS:
        pq.write_table(pa.table({"v": cells.cast(KINDS[layout])}), path)
    elif layout == "tensor":
        pq.write_table(
            pa.table({"v": pa.FixedShapeTensorArray.from_numpy_ndarray(np.stack(same))}), path
        )
    elif layout == "struct":
        pq.write_table(pa.table({"output": pa.StructArray.from_arrays([cells], ["tokens"])}), path)
    elif layout == "shards":
        Path(path := "parts").mkdir()
        write("parts/2.parquet", same[:70]), write("parts/10.parquet", same[70:])
    else:
        write(path, same, embedding=[own[0].tolist() for own in same])
        flags = "--key tokens"
    assert run(capsys, f"build {path} -o my.index {flags}")["tokens"] == 600
    assert MultiVectorIndex.load("my.index").search(same, 1)[1].ravel().tolist() == list(range(150))


BAD_ROWS = {
    "is empty": np.empty((0, DIM)),
    r"document 200 (counted from 0) is empty": None,
    "has padding": np.pad(STORED[0], [(0, 1), (0, 0)]),
    "has dimension 32": STORED[0][:, 1:],
}


@pytest.mark.parametrize("message", BAD_ROWS)
def test_a_bad_row_changes_nothing(message, saved, capsys):
    write("bad.parquet", [*STORED[:200], BAD_ROWS[message]], id=[f"x{n}" for n in range(201)])
    before = Path("my.index").read_bytes()
    for command in ("build bad.parquet -o my.index", "add my.index bad.parquet"):
        error = refused(main, command.split(), capsys)
        assert message in error and "bad.parquet" in error
    assert Path("my.index").read_bytes() == before


REFUSED_COMMANDS = {
    "build docs.parquet -o x.index --recall 0.9": "--recall is not possible",
    "build docs.parquet -o x.index --method pca+trellis": "--method is not possible",
    "build docs.parquet -o x/": "in shards",
    "build docs.parquet -o x --collection": "MultiVectorIndex",
    "build rows.npy -o x.index --pooling 2": "is not Parquet",
    "build cut.parquet -o x.index --pooling 2": "cut off",
    "add my.index rows.parquet": "does not have a list of vectors",
    "search my.index rows.npy": "is not Parquet",
    "search my.index queries.parquet --radius 1": "--radius is not possible",
    "merge my.index my.index -o x.index": "a multi-vector index in the place",
    "eval my.index rows.npy --base rows.npy": "a multi-vector index in the place",
}


@pytest.mark.parametrize("command", REFUSED_COMMANDS)
def test_refused_commands(command, saved, capsys):
    np.save("rows.npy", STORED[0])
    pq.write_table(pa.table({"v": STORED[0].tolist()}), "rows.parquet")
    Path("cut.parquet").write_bytes(Path("docs.parquet").read_bytes()[:-50])
    assert REFUSED_COMMANDS[command] in refused(main, command.split(), capsys)
    assert not list(Path().glob("x*"))
