"""A server's life: forks, a file that is overwritten, and ids that come and go."""

import copy
import gc
import multiprocessing
import os
import shutil
import sys
import threading
from pathlib import Path

import pytest

from catalyst_lit import CatalystError, Index
from catalyst_lit.search import ids as id_module
from catalyst_lit.search.store import Store
from tests.helpers import ROOT, assert_same, clusters, linear, python

ROWS = clusters(2000, 16)
pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


@pytest.fixture(scope="module")
def model():
    return linear(ROWS, bits=32).model


def filled(model, rows=ROWS, ids=None):
    (index := Index(model)).add(rows, ids)
    return index


FORKS = """
import multiprocessing, sys
import faiss, numpy, torch

def work():
    from catalyst_lit import fit
    index = fit(rows, 32, method="pca+trellis", verbose=False)
    index.add(torch.tensor(rows).repeat(20, 1).bfloat16())
    index.partition(16)
    fit(rows[:400], 32, epochs=1, hidden=256, dout=12, decoder=False, verbose=False)

def in_a_child():
    (child := multiprocessing.get_context("fork").Process(target=work)).start()
    child.join(60)
    child.kill()
    return child.exitcode

rows = numpy.random.default_rng(0).standard_normal((3000, 16), "f")
faiss.Kmeans(16, 30).train(rows)
torch.ones(1000, 1000).exp().sum()
before_our_import = in_a_child()
work()
print(before_our_import, in_a_child(), faiss.omp_get_max_threads(), torch.get_num_threads())
"""


@pytest.mark.slow
def test_a_forked_child_fits_after_its_parent_has_used_threads():
    done = python("-c", FORKS, env=os.environ | {"OMP_NUM_THREADS": "2"}, cwd=ROOT, timeout=200)
    assert done.stdout.split() == ["0", "0", "2", "2"], done.stderr


@pytest.mark.parametrize(("owner", "step"), [(id_module.Names, "add"), (Store, "__len__")])
def test_a_child_that_is_forked_within_an_update_can_update(model, monkeypatch, owner, step):
    index, within, forked = (
        filled(model, ROWS[:500], [f"doc-{n}" for n in range(500)]),
        *(threading.Event() for _ in "ab"),
    )
    real = getattr(owner, step)

    def held_up(*arguments):
        result = real(*arguments)
        if threading.current_thread() is updating and index._lock._is_owned():
            within.set()
            forked.wait(20)
        return result

    def in_child():
        assert "new" not in index and index.remove("new") == 0
        index.add(ROWS[501], ["new"])
        index.save("child.index")

    monkeypatch.setattr(owner, step, held_up)
    (updating := threading.Thread(target=index.add, args=(ROWS[500], ["new"]))).start()
    assert within.wait(20)
    (child := multiprocessing.get_context("fork").Process(target=in_child)).start()
    forked.set()
    child.join(20)
    child.kill()
    updating.join()
    assert child.exitcode == 0 and len(index) == len(Index.load("child.index")) == 501


CALLS = (
    lambda index: index.search(ROWS[0]),
    lambda index: index.range_search(ROWS[0], 1.0),
    lambda index: index.ids,
    lambda index: index.reconstruct([1]),
    lambda index: index.add(ROWS[0]),
    lambda index: index.remove(1),
    lambda index: index.filter([1]),
    lambda index: index.partition(4),
    lambda index: index.save("other.index"),
    lambda index: 1 in index,
    copy.deepcopy,
)


@pytest.mark.parametrize("other", [ROWS[:10], ROWS[::-1]], ids=["shorter", "as long"])
def test_a_file_that_is_overwritten_in_place_gives_an_error(model, other):
    filled(model).save("live.index")
    filled(model, other).save("new.index")
    mapped, in_memory = Index.load("live.index"), Index.load("live.index", mmap=False)
    expected = mapped.search(ROWS[0])
    shutil.copyfile("new.index", "live.index")
    for call in CALLS:
        with pytest.raises(CatalystError, match=r"live\.index was overwritten.*mmap=False"):
            call(mapped)
    assert_same(in_memory.search(ROWS[0]), expected)


def test_a_file_that_is_touched_replaced_or_deleted_does_no_harm(model):
    filled(model).save("live.index")
    index = Index.load("live.index")
    expected = index.search(ROWS[0])
    for change in (lambda path: os.utime(path, (0, 0)), filled(model, ROWS[:9]).save, os.remove):
        change("live.index")
        assert_same(index.search(ROWS[0]), expected)


def test_a_change_within_the_codes_is_noticed(model):
    filled(model).save(path := Path("live.index"))
    os.utime(path, (0, 0))
    index = Index.load(path)
    with path.open("r+b") as file:
        file.seek(-500, os.SEEK_END)
        file.write(b"garbage")
    with pytest.raises(CatalystError, match="overwritten"):
        index.search(ROWS[0])


def test_memory_stays_level_while_string_ids_come_and_go(model):
    index, blocks = filled(model, ROWS[:5], list("abcde")), []
    kept = index.filter(["c", "doc-9-7"])
    for turn in range(10):
        index.remove([f"doc-{turn - 1}-{n}" for n in range(2000)])
        index.add(ROWS, [f"doc-{turn}-{n}" for n in range(2000)])
        if turn in (2, 9):
            gc.collect()
            blocks.append(sys.getallocatedblocks())
    assert blocks[1] - blocks[0] < 2000
    assert index.search(ROWS[7], 3, ids=kept)[1].tolist() == [["doc-9-7", "c", -1]]


def test_no_search_rebuilds_the_names_or_a_filter_after_a_save(model, monkeypatch):
    index = filled(model, ids=(names := [f"doc-{n}" for n in range(2000)]))
    mine = index.filter(names[1000:])
    index.remove(names[:1])
    index.save("a.index")
    monkeypatch.setattr(type(mine), "_passes", None)
    assert index._snapshot.names.has_labels
    assert index.search(ROWS[1500], 1, ids=mine)[1].item() == "doc-1500"
