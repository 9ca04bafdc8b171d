"""Serving without writing, backups and exports."""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from catalyst_lit import CatalystError, Collection, read_vectors
from catalyst_lit.cli.index import main
from tests.helpers import DATA, clusters, python

VECTORS = clusters(400, 8)


def made(path="rows"):
    rows = Collection(path, "cosine", 0.9, text_fields="text", background=False)
    rows.add(VECTORS, payloads=[{"text": f"w{n}"} for n in range(400)])
    rows.optimize()
    return rows


def files_in(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def contents(rows):
    return [(row.id, row.vector.tobytes(), repr(row.payload)) for row in rows.get(rows.find())]


def test_a_read_only_handle_changes_no_file():
    made().close()
    before = files_in("rows")
    with Collection("rows", text_fields=["text"], read_only=True) as rows:
        assert rows.search(VECTORS[3], text="w3")[0].id == 3 and rows.info(verify=True)["codes"]
        for call in (
            lambda: rows.add(VECTORS[0]),
            lambda: rows.update([0], [{"n": 1}]),
            lambda: rows.remove([0]),
            rows.optimize,
            lambda: pickle.loads(pickle.dumps(rows)).remove([0]),
            lambda: Collection("rows", text_fields="other", read_only=True),
        ):
            with pytest.raises(CatalystError, match="is read_only"):
                call()
        assert files_in("rows") == before


def test_a_read_only_handle_sees_writers_come_and_go():
    made().close()
    reader = Collection("rows", read_only=True)
    assert len(reader) == 400
    python("-c", "import catalyst_lit\nwith catalyst_lit.Collection('rows') as r: r.remove([0])")
    assert len(reader) == 399 and not Path("rows/collection.sqlite-shm").exists()
    with Collection("rows") as writer:
        writer.update([1], [{"text": "changed"}])
        assert reader.search(text="changed")[0].id == 1
    with Collection("rows") as writer:
        writer.remove([1])
    assert reader.search(text="changed") == []


SERVE = """
import os, sys
from catalyst_lit import CatalystError, Collection
from catalyst_lit.cli.index import main
main(["search", "warm", "--text", "w3", "-o", "warm.csv"])  # another user may not read Python's files
query = Collection("warm").get([3])[0].vector
Collection("warm").search(query)
os.chdir({folder!r})
if os.getuid() == 0:  # root ignores the modes
    os.setgid(65534)
    os.setuid(65534)
rows = Collection("rows", read_only=True)
print(len(rows), rows.search(query)[0].id, rows.search(text="late")[0].id, rows.info()["fitted_rows"])
main(["find", "rows", "--count"])
try:
    Collection("rows").remove([3])
except CatalystError as error:
    print("read_only=True" in str(error))
"""


@pytest.mark.slow
@pytest.mark.parametrize("left", ["closed", "open", "backed up"])
def test_it_serves_from_a_folder_that_cannot_be_written(left):
    """A collection that was left open has its last write in its log."""
    made("warm").close()
    (rows := made()).update([7], [{"text": "late"}])
    with tempfile.TemporaryDirectory() as public:  # another user cannot enter pytest's folder
        if left == "closed":
            rows.close()
        if left == "backed up":
            rows.backup(Path(public, "rows"))
        else:
            shutil.copytree("rows", Path(public, "rows"))
        for path in (Path(public), *Path(public).rglob("*")):
            path.chmod(0o555 if path.is_dir() else 0o444)
        done = python("-c", SERVE.format(folder=public))
    assert done.stdout.split() == ["400", "3", "7", "400", "400", "True"], done.stderr


def test_version_2_is_read_as_it_is_and_version_1_asks_for_its_conversion():
    before = files_in(shutil.copytree(DATA / "v13/collection", "two"))
    with Collection("two", read_only=True) as rows:
        assert rows.count({"meta.n": {"$gte": 0}}) == rows.info(verify=True)["count"] == 501
        assert rows.search(rows.get([5])[0].vector)[0].id == 5
        rows.backup("copy")
        assert contents(Collection("copy")) == contents(rows) and files_in("two") == before
    with pytest.raises(CatalystError, match="Open it once without read_only"):
        Collection(shutil.copytree(DATA / "v12/collection", "one"), read_only=True)


def test_a_backup_has_one_state_and_its_codes_while_others_write():
    rows, done = made(), threading.Event()

    def write():
        while not done.is_set():
            (new,) = rows.add(VECTORS[0] + len(rows))
            rows.update(where={"text": {"$exists": True}}, payload={"last": new})
            rows.optimize()

    (writer := threading.Thread(target=write)).start()
    try:
        for number in range(12):
            rows.backup(f"copies/{number}")
            with Collection(f"copies/{number}", background=False) as copy:
                assert copy.info(verify=True)["unsaved_rows"] <= 1
                assert len({row.payload.get("last") for row in copy.get(range(400))}) == 1
    finally:
        done.set()
        writer.join()


def test_a_backup_keeps_its_codes_while_earlier_ones_are_deleted():
    rows, done, earlier = made(), threading.Event(), Path("rows/codes-0000000000000000")

    def delete():
        while not done.is_set():
            earlier.mkdir()
            earlier.rmdir()

    (deleter := threading.Thread(target=delete)).start()
    try:
        for number in range(20):
            rows.backup(f"copies/{number}")
    finally:
        done.set()
        deleter.join()
    assert len([*Path("copies").glob("*/codes-*/effort.bin")]) == 20


def test_copies_are_as_private_as_the_collection_and_need_no_codes():
    made().close()
    shutil.rmtree(next(Path("rows").glob("codes-*")))
    Path("rows/collection.sqlite").chmod(0o600)
    Path("rows").chmod(0o700)
    Path("copy").mkdir()
    Path(".copy.unfinished/left by a kill").mkdir(parents=True)
    with Collection("rows", background=False) as rows:
        rows.backup("copy")
        rows.export("rows.parquet")
    assert os.listdir("copy") == ["collection.sqlite"] and not Path(".copy.unfinished").exists()
    modes = [os.stat(n).st_mode & 0o777 for n in ("copy", "copy/collection.sqlite", "rows.parquet")]
    assert modes == [0o700, 0o600, 0o600] and len(Collection("copy")) == 400


PAYLOADS = [
    {"n": 1, "text": "007", "none": None, "a": {"b": [1, "x", {}]}, "a.b": 2**62},
    {"n": "one", "payload": 1.0, "id": "other", "vector": [1.5, 2], "": "", "é": "a\0b"},
    {},
]


@pytest.mark.parametrize("ids", [["007", "7", " "], ["3", "2", "1"], [0, 1, 2], [-5, 2**62, 3]])
def test_an_export_is_built_back_whole(ids):
    with Collection("rows", "ip", 0.9, text_fields=["text"]) as rows:
        rows.add(VECTORS[:3], ids, PAYLOADS)
        rows.export("rows.parquet")
        main(["build", "rows.parquet", "-o", "built", "--collection", "-q"])
        with Collection("built", "ip", 0.9) as built:
            assert contents(built) == contents(rows) and built.search(text="007")[0].id == ids[0]
            main(["upsert", "built", "rows.parquet", "-q"])
            assert contents(built) == contents(rows)
    assert (read_vectors("rows.parquet") == VECTORS[:3]).all()
    main(["build", "rows.parquet", "-o", "other", "--collection", "-q", "--metric", "l2"])
    assert Collection("other").metric == "l2"


def test_an_empty_collection_is_copied_too():
    (rows := Collection("rows")).export("rows.parquet")
    rows.backup("copy")
    assert pq.read_table("rows.parquet").num_rows == len(Collection("copy", create=False)) == 0


def test_version_3_and_its_export_open_whole():
    rows = Collection(shutil.copytree(DATA / "v18/collection", "rows"), background=False)
    main(["build", str(DATA / "v18/rows.parquet"), "-o", "built", "--collection", "-q"])
    vectors = np.load(DATA.parents[1] / "catalyst_lit/vectors/sample/base.npy")[:310, :8]
    for own in (rows, Collection("built", "cosine", 0.9)):
        assert (np.array([row.vector for row in own.rows()]) == vectors).all()
        assert own.get([7])[0].payload == {"text": "Café 糖尿病", "meta": {"n": 7}}
        for text, found in {"cafe": [7], "糖尿": [7], "w7": [], "w8": [8]}.items():
            assert [hit.id for hit in own.search(text=text)] == found


FOLLOW = """
import os, time
from catalyst_lit import Collection
os.setgid(65534)
os.setuid(65534)
print(flush=True)
end, seen = time.monotonic() + 4, [0]
while time.monotonic() < end:
    with Collection({path!r}, read_only=True) as rows:
        for _ in range(3):
            (version,) = {{row.payload["version"] for row in rows.get(range(0, 200, 5))}}
            assert version >= seen[-1]
            seen.append(version)
print(len(set(seen)))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or os.getuid(), reason="it needs a second user")
def test_another_user_reads_whole_states_while_writers_open_and_close():
    """In memory, a writer comes and goes so often that the reader meets every step of that."""
    with tempfile.TemporaryDirectory(dir="/dev/shm") as public:
        with Collection(path := f"{public}/rows") as rows:
            rows.add(VECTORS[:200], payloads=[{"version": 0, "text": "x" * 90}] * 200)
        for own, mode in {public: 0o755, path: 0o755, f"{path}/collection.sqlite": 0o644}.items():
            os.chmod(own, mode)
        command, version = [sys.executable, "-c", FOLLOW.format(path=path)], 0
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as reader:
            reader.stdout.readline()
            while reader.poll() is None:
                with Collection(path, background=False) as rows:
                    rows.update(range(0, 200, 5), payload={"version": (version := version + 1)})
            assert reader.returncode == 0 and int(reader.stdout.read()) > 2
