"""What stays bounded: the log, the processes, the open files, the space and the filters."""

import sqlite3
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from catalyst_lit import CatalystError, Collection, runtime
from catalyst_lit.collection import background, database, pool, where
from tests.helpers import clusters, python


def test_the_log_stays_short_beside_constant_searches(monkeypatch):
    monkeypatch.setattr(database, "LONG_LOG", 1 << 22)
    rows, stop, sizes = Collection("rows"), threading.Event(), []
    rows.add(vectors := clusters(2000, 8))

    def search():
        while not stop.is_set():
            rows.search(vectors[0], 1000)

    threads = [threading.Thread(target=search) for _ in range(3)]
    for thread in threads:
        thread.start()
    try:
        for n in range(30):
            rows.upsert(vectors[0], [0], {"text": f"{n:02}" * 500_000})
            sizes.append(Path("rows/collection.sqlite-wal").stat().st_size)
    finally:
        stop.set()
        for thread in threads:
            thread.join()
    assert max(sizes) <= 1 << 22


def test_a_reader_that_never_ends_holds_up_only_one_write(monkeypatch):
    monkeypatch.setattr(database, "LONG_LOG", 1 << 20)
    monkeypatch.setattr(database, "READER_SECONDS", 0)
    rows, tries = Collection("rows"), []
    (reader := sqlite3.connect("rows/collection.sqlite")).executescript(
        "BEGIN; SELECT * FROM state"
    )
    rows.add([1], payloads={"text": "x" * 1_100_000})
    monkeypatch.setattr(database, "_empty_log", tries.append)
    assert rows.add([2]) == [1] and not tries
    reader.close()


@pytest.mark.slow
def test_many_collections_share_a_few_jobs_and_each_gets_its_codes():
    each, vectors = [Collection(str(n)) for n in range(background.MOST_JOBS + 2)], clusters(4000, 4)
    for rows in each:
        rows.add(vectors)
    assert sum(bool(rows._background._running) for rows in each) <= background.MOST_JOBS
    each[-1].close()
    assert Collection(each[-1].path).info()["fitted_rows"] == 4000
    for rows in each:
        rows.close(wait=False)


def test_the_background_starts_from_a_host_program_with_paths_in_sys_path(monkeypatch):
    monkeypatch.setattr(sys, "executable", "/usr/bin/uwsgi")
    monkeypatch.setattr(sys, "path", [*sys.path, Path.cwd(), None])
    with Collection("rows") as rows:
        rows.add(clusters(4000, 4))
    assert Collection("rows").info()["fitted_rows"] == 4000


def test_a_frozen_program_never_starts_itself(monkeypatch):
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    with pytest.raises(CatalystError, match="no Python to start"):
        runtime.start_module("json.tool")


@pytest.mark.slow
def test_300_collections_open_under_the_usual_limit_of_files():
    script = """
import resource
from catalyst_lit import Collection
resource.setrlimit(resource.RLIMIT_NOFILE, (1024, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
each = [Collection(str(n)) for n in range(300)]
print(sum(len(rows.add([1])) for rows in each))
"""
    assert python("-c", script).stdout == "300\n"


def test_optimize_gives_back_the_space_of_scattered_rows_and_info_counts_the_log():
    rows = Collection("rows", background=False)
    rows.add(vectors := np.ones((250, 200), np.float32))
    assert rows.info()["bytes"] >= vectors.nbytes
    rows.optimize()
    before = Path("rows/collection.sqlite").stat().st_size
    rows.remove(range(0, 250, 2))
    rows.optimize()
    assert Path("rows/collection.sqlite").stat().st_size <= 0.6 * before


def test_a_filter_that_few_rows_pass_is_worked_out_once(monkeypatch):
    rows, rare = Collection("rows"), {"lang": {"$ne": "en"}}
    rows.add(
        vectors := clusters(3000, 4),
        payloads=[{"lang": "en" if n % 500 else "de"} for n in range(3000)],
    )
    first = rows.search(vectors[0], where=rare)
    monkeypatch.setattr(where, "passing", None)
    rows.add(vectors[0], payloads={"lang": "fr"})
    rows.remove([500])
    assert {hit.id for hit in rows.search(vectors[0], where=rare)} == {hit.id for hit in first} - {
        500
    } | {3000}


def test_a_huge_filter_is_refused_before_it_is_read():
    rows, deep = Collection("rows"), {"n": 1}
    rows.add([1], payloads={"n": 29_999})
    assert rows.find({"n": {"$in": range(30_000)}}) == [0]
    for _ in range(20_000):
        deep = {"$and": [deep]}
    for wanted, fix in [
        ({"n": {"$nin": range(10**30)}}, "30,000 values"),
        ({"n": {"$in": [object()] * 30_001}}, "30,000 values"),
        ({"$or": [{"n": 1}] * 501 + [None]}, "500 comparisons"),
        (deep, "10 deep"),
        ({"n": {"$eq": deep}}, "one text"),
    ]:
        with pytest.raises(CatalystError, match=fix):
            rows.find(wanted)
    with pytest.raises(CatalystError, match="nested over 32 deep"):
        rows.add([1], payloads=deep)


def test_an_unfit_sqlite_is_named_and_the_file_is_not_called_damaged(monkeypatch):
    rows = Collection("rows")
    rows.add([1])
    with rows._database.transaction() as (sql, _):
        settings = "fullfsync", "secure_delete", "journal_size_limit"
        assert [sql.execute(f"PRAGMA {n}").fetchone()[0] for n in settings] == [
            1,
            1,
            pool.LOG_LIMIT,
        ]
        sql.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, 999)
    with pytest.raises(CatalystError, match=r"too many SQL variables.*usual build"):
        rows.find({"n": {"$in": range(1000)}})
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 31, 1))
    with pytest.raises(CatalystError, match=r"needs SQLite 3\.32\.0"):
        Collection("other")


def test_a_path_that_starts_with_two_slashes_as_unc_paths_do():
    assert Collection(f"/{Path('rows').absolute()}").add([1]) == [0]
