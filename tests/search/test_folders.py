"""A folder of shards in one process, beside one index of the same rows. test_shards.py adds Ray."""

import json
import os
import pickle
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from catalyst_lit import CatalystError, Index, build_shards, merge
from catalyst_lit.cli.index import main
from catalyst_lit.search import shards
from catalyst_lit.search.io import folder, index_file
from catalyst_lit.search.io.folder import Manifest
from tests.helpers import DATA, assert_alike, assert_recorded_results, refused
from tests.search.sharding import IDS, MODELS, assert_equal_indexes, changed, filled, rows_for

pytestmark = pytest.mark.filterwarnings("ignore:The (added )?rows")


def files(path="out"):
    return {each.name: each.stat().st_mtime_ns for each in Path(path).iterdir()}


@pytest.mark.parametrize("kind", IDS)
@pytest.mark.parametrize("name", MODELS)
def test_a_folder_equals_one_index_also_after_changes(name, kind, sift):
    single, rows, ids = filled(name, kind, sift)
    pickle.loads(pickle.dumps(single)).save("out", shards=4)
    sharded = Index.load("out")
    assert sharded.info()["shards"] == 4
    assert_equal_indexes(sharded, single, rows, ids)
    left, _ = (changed(index, rows, ids) for index in (single, sharded))
    sharded.save("out")
    for index in (sharded, Index.load("out", mmap=False), pickle.loads(pickle.dumps(sharded))):
        assert_equal_indexes(index, single, *left)
    sharded.save("out", shards=3)
    assert_equal_indexes(Index.load("out"), single, *left)


@pytest.mark.parametrize("kind", IDS)
@pytest.mark.parametrize("name", ["lattice", "plain lists", "residuals", "stages"])
def test_a_build_equals_one_index(name, kind, sift, monkeypatch):
    monkeypatch.setattr(shards, "SHARD_ROWS", 250)  # so that the first file is read in two parts
    single, rows, ids = filled(name, kind, sift)
    for number, part in enumerate(np.split(rows, [400, 450])):
        np.save(f"{number}.npy", part)
    empty = pickle.loads(pickle.dumps(single))
    empty.remove(ids)
    assert build_shards(empty, "*.npy", "out", ids=None if kind == "auto" else ids) == len(rows)
    built = Index.load("out")
    assert built.info()["shards"] == 4
    assert_equal_indexes(built, single, rows, ids)
    before = files()
    build_shards(empty, "*.npy", "out", ids=None if kind == "auto" else ids)
    assert files() == before and len(before) == 9  # with the lock and two forms of the model


def test_a_probed_cell_lies_in_one_shard(sift):
    filled("residuals", "auto", sift)[0].save("out/", shards=3)
    held = [np.diff(part.store.offsets) > 0 for part in Index.load("out")._snapshot.segments]
    assert len(held) == 3 and np.sum(held, axis=0).max() == 1


def test_a_save_writes_only_the_changes_until_they_are_many(sift):
    index, rows, _ = filled("residuals", "auto", sift)
    index.save("out/", shards=3)
    first = {name: at for name, at in files().items() if name.endswith(".shard")}
    for number in range(5):
        index.add(rows[number])
        index.remove([100 * number])
        index.save("out")
    assert first.items() < files().items() and len(Manifest.of("out").entries) == 4
    index.add(rows[:100])
    index.save("out")
    assert not first.keys() & files() and len(Manifest.of("out").entries) == 3
    assert sum(entry.count for entry in Manifest.of("out").entries) == len(index) == 700
    index.remove(index.ids)
    index.save("out")
    assert len(Index.load("out")) == 0 and Index.load("out").search(rows[0], 1)[1] == -1


def test_a_removed_name_stays_removed_and_can_come_back(sift):
    index, rows, ids = filled("lattice", "str", sift)
    index.remove(ids[:2])
    index.add(rows[0], ids[:1])
    index.save("out/")
    index = Index.load("out")
    assert ids[0] in index and ids[1] not in index
    index.add(rows[1], ids[1:2])
    assert sorted(index.ids) == sorted(ids)


def test_rows_that_no_code_holds_are_found_in_shards_and_after_a_merge(sift):
    single = Index(Index.load(DATA / "v7/both.index").model)
    rows, halves = sift[:200, : single.dim].copy(), [Index(single.model) for _ in range(2)]
    rows[150] *= 100
    rows[40] = 0
    for number, part in enumerate(np.split(rows, 2)):
        np.save(f"{number}.npy", part)
        halves[number].add(part)
    build_shards(single.model, "*.npy", "out")
    single.add(rows)
    for index in (Index.load("out"), merge(halves)):
        assert_alike(found := index.search(rows[:30]), single.search(rows[:30]))
        assert (found[1][:, 0] == 150).mean() > 0.9 and index.info()["zero_rows"] == 1


@pytest.mark.parametrize("kind", IDS)
@pytest.mark.parametrize("name", MODELS)
def test_a_merge_equals_one_index(name, kind, sift):
    single, rows, ids = filled(name, kind, sift)
    parts = [filled(name, kind, sift, span)[0] for span in (slice(250), slice(0), slice(250, 600))]
    parts[0].save("out", shards=2)
    assert_equal_indexes(merge([Index.load("out"), *parts[1:]]), single, rows, ids)
    assert len(parts[2]) == 350


def test_a_merge_makes_plain_lists_anew_if_they_differ(sift):
    first, second = (
        filled("lattice", "int", sift, span)[0] for span in (slice(300), slice(300, 600))
    )
    first.partition(5)
    both, (single, rows, ids) = merge([first, second]), filled("lattice", "int", sift)
    assert both.info()["cells"] == 5
    assert_alike(
        both.search(rows[:20], nprobe=5, rerank=rows, rerank_ids=ids),
        single.search(rows[:20], rerank=rows),
    )
    assert sorted(both.ids) == sorted(ids)


def test_what_cannot_be_merged_is_refused(sift):
    def made(kind, name="lattice"):
        return filled(name, kind, sift, slice(20))[0]

    for indexes, message in (
        ([made("int"), made("int")], "of index 2 is also"), ([made("str"), made("str")], "also"),
        ([made("int"), made("str")], "one kind"), ([made("auto"), made("auto", "head")], "model of index 2"),
        ([], "nothing"), (made("auto"), "a list"), (["a.index"], "a list"),
    ):  # fmt: skip
        with pytest.raises(CatalystError, match=message):
            merge(indexes)


@pytest.mark.parametrize("suffix", ["shard", "common", "model", "json"])
@pytest.mark.parametrize("fault", ["gone", "cut", "flipped"])
def test_a_damaged_folder_is_refused(sift, suffix, fault):
    filled("residuals", "str", sift)[0].save("out", shards=2)
    data = bytearray((path := next(Path("out").glob(f"*.{suffix}"))).read_bytes())
    data[data.rfind(b'"shift": 0') + 9 if suffix == "json" else len(data) // 2] ^= 1
    path.write_bytes(data[: -70 if fault == "cut" else None])
    if fault == "gone":
        path.unlink()
    with pytest.raises(CatalystError, match=path.name):
        Index.load("out")


def test_other_things_are_not_taken_for_a_folder_or_overwritten(sift):
    index = filled("residuals", "auto", sift)[0]
    index.save("out/")
    with pytest.raises(CatalystError, match="Give the folder"):
        Index.load(next(Path("out").glob("*.shard")))
    index.model.save("run/model.safetensors")
    with pytest.raises(CatalystError, match="Give an empty folder"):
        index.save("run/")
    opened = Index.load("out")
    os.truncate(next(Path("out").glob("*.shard")), 10)
    with pytest.raises(CatalystError, match="overwritten"):
        opened.search(sift[0, : index.dim])


@pytest.mark.parametrize(("count", "pause"), [(1, 0), (16, 0), (17, 0.1)])
def test_a_shard_that_is_overwritten_between_two_searches_is_noticed(
    sift, monkeypatch, count, pause
):
    monkeypatch.setattr(index_file, "CHECKING_SHARE", 1e-9)  # as if a busy machine held up a check
    filled("residuals", "auto", sift)[0].save("out", shards=count)
    paths = list(Path("out").glob("*.shard"))
    os.utime(paths[-1], (0, 0))
    opened = Index.load("out")
    opened.search(query := sift[0, : opened.dim])
    with paths[-1].open("r+b") as file:
        file.seek(-100, os.SEEK_END)
        file.write(b"garbage")
    time.sleep(pause)
    with pytest.raises(CatalystError, match="overwritten"):
        opened.search(query)
    assert len(paths) == count


def test_a_load_starts_again_if_a_save_replaces_the_files(sift, monkeypatch):
    (index := filled("residuals", "auto", sift)[0]).save("out", shards=2)
    stale = [folder.Manifest.of("out")]
    index.remove([1])
    index.save("out", shards=3)
    read = folder.Manifest.of
    monkeypatch.setattr(folder.Manifest, "of", lambda path: stale.pop() if stale else read(path))
    assert len(Index.load("out")) == 599


@pytest.mark.parametrize("shard_count", [None, 3])
def test_a_save_that_stops_at_any_rename_leaves_the_old_state_or_the_new(
    sift, shard_count, monkeypatch
):
    index, rows, ids = filled("residuals", "str", sift)
    index.save("first", shards=2)
    states, rename = [sorted(ids)], os.replace
    changed(index, rows, ids)
    states.append(sorted(index.ids))

    def photographed(source, target):
        shutil.copytree("first", f"kill-{len(list(Path().glob('kill-*')))}")
        rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", photographed)
        index.save("first", shards=shard_count)
    seen = [states.index(sorted(Index.load(path).ids)) for path in sorted(Path().glob("kill-*"))]
    assert len(seen) >= 3 and set(seen) == {0} and sorted(Index.load("first").ids) == states[1]
    index.save("kill-2")  # it clears what the kill left
    assert len(files("kill-2")) == len(folder.Manifest.of("kill-2").files) + 3


WRITER = """
import itertools, numpy as np
from catalyst_lit import Index
index, rows = Index.load("out"), np.load("rows.npy")
for turn in itertools.count(int(index.ids.max()) // 1000 + 1):
    index.remove(index.ids[index.ids >= 1000])
    index.upsert(rows[turn % 50 : turn % 50 + 20], 1000 * turn + np.arange(20))
    index.save("out", shards=3 if turn % 3 == 0 else None)
    print(turn, flush=True)
"""


@pytest.mark.slow
def test_a_kill_during_an_update_leaves_the_old_state_or_the_new(sift):
    index, rows, _ = filled("residuals", "auto", sift)
    index.save("out", shards=3)
    np.save("rows.npy", rows)
    chance = random.Random(0)
    for _ in range(8):
        with subprocess.Popen([sys.executable, "-c", WRITER], stdout=subprocess.PIPE) as process:
            said = process.stdout.readline()
            time.sleep(chance.uniform(0, 0.1))
            process.kill()
            confirmed = int((said + process.stdout.read()).split()[-1])
        ids = np.sort(Index.load("out").ids)
        turn = ids[-1] // 1000
        assert turn in (confirmed, confirmed + 1)
        assert_array_equal(ids, [*range(600), *(1000 * turn + np.arange(20))])


def test_folders_of_each_version_open_and_change():
    stored = Index.load(DATA / "v11/shards")
    assert stored.info()["format_version"] == 2 and len(stored) == 119
    assert_recorded_results(stored, DATA / "v11", "shards")
    first = Index.load(shutil.copytree(DATA / "release-1/shards", "old"))
    row = np.arange(128.0)
    assert first.info()["format_version"] == 1 and first.upsert(row, [200]) == 1
    first.save("old")
    assert len(again := Index.load("old")) == 300 and again.search(row, 1)[1] == 200


def test_the_commands_take_a_folder(sift, capsys):
    rows = rows_for(Index.load(DATA / "v4/pca.index"), sift)
    Path("parts").mkdir()
    for n, part in enumerate(np.split(rows, 3)):
        names = [f"doc-{200 * n + row}" for row in range(200)]
        pd.DataFrame({"id": names, "vector": list(part)}).to_parquet(f"parts/{n}.parquet")
    np.save("rows.npy", rows)
    np.save("one.npy", rows[300:301])
    Path("new.txt").write_text("new\n")

    def command(*arguments):
        capsys.readouterr()
        main([*map(str, arguments), "--json", "-q"])
        return json.loads(capsys.readouterr().out)

    build = ["build", "parts", "-o", "out/", "--method", "pca+trellis", "--take-ids"]
    assert command(*build, "--cells", 12, "--shards", 2).items() >= {
        "cells": 12, "shards": 2, "ids": "str", "residuals": True,
    }.items()  # fmt: skip
    assert "cells" in refused(main, [*build, "--cells", 13], capsys)
    hits = command("search", "out", "one.npy", "--nprobe", 3, "--rerank", "rows.npy", "-k", 1)
    assert [(hit["id"], hit["distance"]) for hit in hits] == [("doc-300", 0)]
    assert command("upsert", "out", "one.npy", "--ids", "new.txt")["added"] == 1
    assert command("remove", "out", "doc-300")["removed"] == 1
    assert (
        command("search", "out", "one.npy", "--ids", "new.txt", "--radius", 1e9)[0]["id"] == "new"
    )
    assert command("info", "out")["count"] == 600

    numbered = ["build", "parts", "--sharded", "--run", DATA / "v11/shards/model.safetensors"]
    assert "has dimension 128, not 16" in refused(main, [*numbered, "-o", "narrow"], capsys)
    assert command("build", "parts", "--sharded", "-o", "r", "--recall", 0.9)["stages"] == 2
    assert command("merge", "r", "r", "-o", "both", "--shards", 2)["count"] == 1200
    assert command("build", "parts", "--sharded", "-o", "i", "--ivf", "--method", "pca+trellis")[
        "cells"
    ] in (14, 15)
    assert command("build", "parts", "--sharded", "-o", "p", "--ivf", "--method", "pca+lattice")[
        "cells"
    ] in (14, 15)
    assert "1 ids for 600" in refused(
        main, ["build", "parts", "-o", "i/", "--ids", "new.txt"], capsys
    )
