"""A write that has returned is there, whatever is done to the folder meanwhile."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import threading
import time
import urllib.request
from pathlib import Path

import numpy as np
import pytest

from catalyst_lit import CatalystError, Collection
from catalyst_lit.collection import locks, upkeep
from tests.helpers import ROOT, clusters, free_port, python, restore

COUNT = """import sqlite3
print(*sqlite3.connect("rows/collection.sqlite").execute("SELECT count(*) FROM rows").fetchone())"""


def counted_elsewhere():
    """By a process that deletes the log when it closes, if it takes itself for the last."""
    return int(python("-c", COUNT, check=True).stdout)


@pytest.mark.parametrize("has_locks", [True, False])
@pytest.mark.parametrize("read", ["folder", "collection.sqlite", "collection.sqlite-shm"])
def test_reading_the_files_of_an_open_collection(read, has_locks, monkeypatch):
    monkeypatch.setattr(locks, "AVAILABLE", has_locks and locks.AVAILABLE)
    with Collection("rows") as rows:
        rows.add([1, 0])
        if read == "folder":
            shutil.copytree("rows", "copy")
            assert len(Collection("copy")) == 1
        elif (path := Path("rows", read)).exists():
            path.read_bytes()
        assert counted_elsewhere() == 1
        rows.add(np.ones((50, 2)))
        assert counted_elsewhere() == 51
    assert sorted(os.listdir("rows")) == ["collection.sqlite"]


def test_a_copy_in_mid_transaction_lets_no_second_writer_in():
    rows, done = Collection("rows"), threading.Event()
    rows.add([1, 0])
    script = "from catalyst_lit import Collection; rows = Collection('rows'); print(flush=True); rows.add([0, 1])"
    with rows._database.transaction(write=True):
        shutil.copytree("rows", "copy")
        other = subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE)
        other.stdout.readline()
        threading.Thread(target=lambda: (other.communicate(), done.set())).start()
        assert not done.wait(0.5)
    assert done.wait(60) and len(rows) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="It calls the C library's fork.")
def test_a_worker_that_is_forked_without_pythons_hooks():
    script = f"""
import ctypes, os, subprocess, sys, time
from catalyst_lit import Collection
rows, parent = Collection("rows"), os.getpid()
rows.add([1, 0])
if ctypes.PyDLL(None).fork():
    os._exit(0)
while os.getppid() == parent:
    time.sleep(0.01)
for _ in range(2):
    subprocess.run([sys.executable, "-c", {COUNT!r}])
    rows.add([[0, 1]] * 3)
os._exit(0)
"""
    assert python("-c", script).stdout.split() == ["1", "4"] and counted_elsewhere() == 7


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("uwsgi_python3"), reason="It needs Debian's uWSGI.")
def test_under_uwsgi_writes_last_and_codes_are_made():
    Path("app.py").write_text("""
import json, numpy as np
from catalyst_lit import Collection
rows = Collection("rows")
rows.add(np.ones(8))
def application(request, start):
    rows.add(np.random.default_rng().normal(size=(int(request["QUERY_STRING"]), 8)))
    start("200 OK", [])
    return [json.dumps(rows.info()["fitted_rows"]).encode()]
""")
    address = f"127.0.0.1:{free_port()}"
    options = ["--http-socket", address, "--master", "--processes", "2", "--die-on-term"]
    options += ["--home", sys.prefix, "--pythonpath", ROOT, "--wsgi-file", "app.py"]

    def add(count):
        with contextlib.suppress(urllib.error.URLError):
            return json.load(urllib.request.urlopen(f"http://{address}/?{count}"))

    with subprocess.Popen(["uwsgi_python3", *options]) as server:
        try:
            end = time.monotonic() + 120
            while add(0) is None and time.monotonic() < end:
                time.sleep(0.1)
            for expected in (1, 4, 7):
                assert counted_elsewhere() == expected and add(3) == 0
            add(4000)
            while not add(0) and time.monotonic() < end:
                time.sleep(0.1)
            assert add(0) == 4010
        finally:
            server.terminate()


@pytest.mark.parametrize("how", ["rebuilt", "renamed", "link", "file"])
def test_a_handle_follows_its_path(how):
    if how == "link":
        Path("first").mkdir()
        Path("live").symlink_to("first")
    old = Collection("live", background=False)
    old.add(clusters(400, 8), payloads=[{"n": n} for n in range(400)])
    old.optimize()
    old.upsert(np.ones(8), [0], {"n": 0})
    assert old.search(np.ones(8), 1, where={"n": 0})[0].id == 0
    with Collection("next", "cosine") as rebuilt:
        rebuilt.upsert([2, 0], ["rebuilt"], {"n": 0})
    if how == "link":
        Path("link").symlink_to("next")
        os.replace("link", "live")
    elif how == "file":
        os.replace("next/collection.sqlite", "live/collection.sqlite")
    else:
        shutil.rmtree("live") if how == "rebuilt" else os.rename("live", "first")
        with pytest.raises(CatalystError, match="is gone"):
            old.upsert(np.ones(8), [1])
        os.rename("next", "live")
    assert old.search([1, 0], where={"n": 0}) == [("rebuilt", 0, {"n": 0})]
    old.upsert([0, 1], ["late"])
    assert old.metric == "cosine" and [hit.id for hit in old.search([1, 2])] == ["late", "rebuilt"]
    old.close()
    assert Collection("live").find() == ["rebuilt", "late"]
    if how in ("renamed", "link"):
        assert len(Collection("first")) == 400 and Collection("first").find()[-1] == 0


@pytest.mark.filterwarnings("ignore:The codes of")
@pytest.mark.parametrize("with_codes", [False, True])
def test_an_open_handle_forgets_what_a_restored_backup_lacks(with_codes):
    vectors, rows = clusters(1300, 16), Collection("rows", background=False)
    rows.add(vectors[:500])
    rows.optimize()
    restore("rows/collection.sqlite", "backup")
    rows.add(vectors[500:900], payloads=[{"late": True}] * 400)
    if with_codes:
        rows.optimize()
    assert len(rows.search(vectors[0], 999, where={"late": {"$ne": True}})) == 500
    restore("backup", "rows/collection.sqlite")
    Collection("rows", background=False).add(vectors[900:])
    for _ in range(2):
        assert [hits[0].id for hits in rows.search(vectors[900:], 1)] == [*range(500, 900)]
        assert len(rows.search(vectors[0], 999, where={"late": {"$ne": True}})) == 900
        rows.optimize()


def test_codes_that_a_restore_overtakes_are_not_published(monkeypatch):
    vectors, rows = clusters(1300, 16), Collection("rows", background=False)
    rows.add(vectors[:500])
    restore("rows/collection.sqlite", "backup")
    rows.add(vectors[500:900])
    publish = upkeep._Round.publish

    def after_a_restore(*arguments, **facts):
        monkeypatch.setattr(upkeep._Round, "publish", publish)
        restore(rows.path.with_name("backup"), rows.path / "collection.sqlite")
        rows.add(vectors[900:])
        publish(*arguments, **facts)

    monkeypatch.setattr(upkeep._Round, "publish", after_a_restore)
    rows.optimize()
    assert rows.info()["unsaved_rows"] == 0 and len(list(rows.path.glob("codes-*"))) == 1
    assert [hits[0].id for hits in rows.search(vectors[900:], 1)] == [*range(500, 900)]


def test_dotted_keys_reach_nested_values():
    payloads = [
        {"meta": {"lang": "en"}},
        {"meta.lang": "en"},
        {"meta": [{"lang": "de"}, {"lang": ["fr", "en"]}]},
        {"meta": {"lang": "de", "a.b": {"c": 1}}},
        {"meta": {}},
    ]
    rows = Collection("rows")
    rows.add(np.eye(5), payloads=payloads)
    assert rows.find({"meta.a.b.c": 1}) == [3] and rows.find({"lang": "en"}) == []
    assert rows.remove(where={"meta.lang": {"$ne": "en"}}) == 2
    assert [row.payload for row in rows.get(rows.find())] == payloads[:3]
