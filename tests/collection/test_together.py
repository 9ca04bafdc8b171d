"""Threads, processes, the background and kills."""

import multiprocessing
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from benchmarks.stores.killing import kill_collection
from catalyst_lit import Collection
from catalyst_lit.collection import upkeep
from catalyst_lit.files import locked
from tests.helpers import clusters, python


@pytest.mark.slow
def test_a_row_that_is_replaced_during_refits_is_always_found():
    vectors, rows = clusters(900, 16), Collection("rows", background=False)
    rows.add(vectors)

    def refit():
        for recall in (0.96, None, 0.95, None):
            rows.optimize(recall=recall)

    def write():
        while not refits.done():
            rows.upsert(vectors[:3], range(3), [{"at": time.time()}] * 3)

    def read():
        found = []
        while not refits.done():
            found.append(rows.search(vectors[1])[0].id)
        return set(found)

    with ThreadPoolExecutor(4) as pool:
        refits = pool.submit(refit)
        others = [pool.submit(job) for job in (write, read, read)]
    assert [job.result() for job in (refits, *others)] == [None, None, {1}, {1}]


def _add_some(rows, name):
    for n in range(15):
        (rows or Collection("rows")).upsert([n, 1], [f"{name} {n}"], [{"by": name}])


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("inherited", [False, True])
def test_forked_children_write_at_once_and_outlive_their_parents_handle(inherited):
    rows, start = Collection("rows") if inherited else None, multiprocessing.get_context("fork")
    children = [start.Process(target=_add_some, args=(rows, name)) for name in "abc"]
    for child in children:
        child.start()
    if inherited:
        rows.close()
    for child in children:
        child.join()
    with Collection("rows") as rows:
        assert [len(rows.search([0, 0], 99, where={"by": name})) for name in "abc"] == [15] * 3


@pytest.mark.slow
def test_it_fits_by_itself_while_it_serves():
    vectors = clusters(5200, 16)
    with Collection("rows") as rows:
        rows.add(vectors[:4000])
        end = time.monotonic() + 120
        while not rows.info()["codes"] and time.monotonic() < end:
            assert rows.upsert(vectors[7], [7]) == 1 and rows.search(vectors[7])[0].id == 7
            time.sleep(0.01)
        assert rows.search(vectors[8])[0].id == 8 and rows.info()["fitted_rows"] == 4000
        if sys.platform == "linux":  # so other processes share its pages
            assert f"{rows.path}/codes-" in Path("/proc/self/maps").read_text()
        rows.add(vectors[4000:])
    assert Collection("rows").info()["unsaved_rows"] == 0


def test_only_one_process_does_the_upkeep_and_an_error_stops_it():
    rows = Collection("rows")
    with locked(rows.path / upkeep.LOCK):
        rows.add(clusters(4000, 8))
        rows.close()
    with pytest.raises(KeyError), Collection("rows") as rows:
        rows.search(np.ones(8))
        process = rows._background._running[0]
        raise KeyError
    assert process.returncode == -9 and len(Collection("rows")) == 4000


def test_a_background_that_fails_warns_once(monkeypatch):
    monkeypatch.setattr(sys, "executable", "/bin/false")
    rows = Collection("rows")
    rows.add(clusters(4000, 8))
    with pytest.warns(UserWarning, match=r"code 1.*`optimize`") as caught:
        rows.close()
    assert len(caught) == 1


@pytest.mark.slow
def test_no_returned_write_is_lost_in_a_kill():
    failures, writes, refits, backups = kill_collection(Path("rows"), 3, seed=0)
    assert failures == 0 and writes > 3 <= min(refits, backups)


@pytest.mark.slow
def test_a_collection_imports_no_training_stack():
    script = """
import sys, numpy as np, catalyst_lit
from catalyst_lit.light import TRAINING
rows = catalyst_lit.Collection("rows")
rows.add(np.random.default_rng(0).random((400, 8)))
rows.search(np.ones(8))
print("faiss" in sys.modules)
rows.optimize()
print(sorted(TRAINING.keys() & sys.modules.keys()))
"""
    assert python("-c", script).stdout.split() == ["False", "[]"]
