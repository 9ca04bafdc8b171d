"""Calls as users make them: with their own kinds of ids, arrays, paths and workers."""

import copy
import os
import pickle
import re
import uuid
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_array_equal

from catalyst_lit import CatalystError, Index, available_kernels, set_kernel
from catalyst_lit.evaluation.comparison import compare
from tests.helpers import DATA, assert_same

COUNT = 600
IDS = {
    "numbered": None,
    "rising": 5 * np.arange(COUNT),
    "shuffled": np.random.default_rng(0).permutation(COUNT) + 10**12,
    "strings": [f"doc-{i}" for i in reversed(range(COUNT))],
}


def filled(model, rows, ids, cells=True):
    """In several calls, and with cells from the second on."""
    index = Index(model)
    for first, last in ((0, 300), (300, 599), (599, COUNT)):
        index.add(rows[first:last], None if ids is None else ids[first:last])
        if cells and not first and not model.cells:
            index.partition(6)
    return index


@pytest.mark.parametrize("kind", IDS)
@pytest.mark.parametrize("which", ["model", "residual_model"])
def test_the_originals_rerank_an_index_with_cells(request, sift, which, kind):
    rows, ids = sift[:COUNT], np.arange(COUNT) if IDS[kind] is None else np.array(IDS[kind])
    index, some = filled(request.getfixturevalue(which), rows, IDS[kind]), slice(0, None, 7)

    def assert_finds_itself(left, **settings):
        found = index.search(rows[left][some], 1, nprobe=99, **settings)
        assert found[1][:, 0].tolist() == ids[left][some].tolist() and not found[0].any()

    def assert_needs_ids(given):
        with pytest.raises(CatalystError, match="rerank_ids"):
            index.search(rows[0], rerank=given)

    index.save("a.index")
    for index in (index, Index.load("a.index")):  # noqa: B020
        if kind == "shuffled":
            assert_needs_ids(rows)
            continue
        assert_finds_itself(..., rerank=rows)
        with pytest.raises(CatalystError, match="not in their order"):
            index.search(rows[some], rerank=rows[::-1])
    left = np.arange(COUNT) % 50 != 20
    index.remove(ids[~left])
    assert_needs_ids(rows[left])
    assert_finds_itself(left, rerank=rows, rerank_ids=ids)
    if kind == "numbered":
        assert_finds_itself(left, rerank=rows)
    else:
        assert_needs_ids(rows)
    if not index.model.cells:
        index.partition(9)
    assert_finds_itself(left, rerank=rows[left], rerank_ids=ids[left])


@pytest.mark.parametrize("kernel", available_kernels())
def test_with_the_decoder_copies_tie_to_the_smaller_id(model, sift, kernel):
    index, rows = Index(model), sift[:60]
    index.add(np.repeat(rows, 5, axis=0))
    set_kernel(kernel)
    try:
        distances, ids = index.search(rows, 5)
        limits, _, within = index.range_search(rows, float(distances.max()) * 1.01)
    finally:
        set_kernel(None)
    assert (distances == distances[:, :1]).all() and (np.diff(ids) == 1).all()
    assert_array_equal(within[limits[:-1, None] + np.arange(5)], ids)


def test_a_copy_of_the_true_neighbour_is_no_miss(model, sift):
    index, base = Index(model), np.tile(sift[:200], (2, 1))
    index.add(base, ids := np.arange(400)[::-1])  # so the later copy comes first
    assert compare(index, base, base, sift[:50], [], ids)[-1]["recall@1"] == 1


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
@pytest.mark.parametrize("name", ["v1/listed", "v2/flat", "v5/pca", "v6/lsq+trellis", "v7/both"])
def test_an_index_can_be_pickled_and_copied(sift, name, duplicate):
    index = Index.load(DATA / f"{name}.index")
    queries, ids = sift[:5, : index.dim], index.ids
    index.remove(ids[:3])
    index.cache_decoded, wanted = True, index.filter(ids[::2])
    found = index.search(queries, ids=wanted)
    twin = duplicate(index)
    assert_same(twin.search(queries, ids=duplicate(wanted)), found)
    assert twin.cache_decoded and twin.info() == index.info()
    twin.add(queries[:3], ids[:3])
    twin.remove(ids[3:])
    assert len(twin) == 3 and len(index) == len(ids) - 3
    assert_same(index.search(queries, ids=wanted), found)


def test_a_tilde_is_the_home_folder(index, monkeypatch):
    monkeypatch.setenv("HOME", str(Path("home").absolute()))
    index.save("~/my.index")
    index.model.save("~/model.safetensors")
    assert sorted(os.listdir()) == ["home"]
    assert len(Index.load("~/my.index")) == 2000 and Index.from_run("~").dim == 128
    Path("home").rename("~")  # as earlier releases saved it
    assert len(Index.load("~/my.index")) == 2000


@pytest.mark.skipif(not os.path.exists("/proc/self/maps"), reason="it lists the mapped files")
@pytest.mark.parametrize("added", [0, 5])
def test_a_file_is_unmapped_before_it_is_replaced(model, sift, monkeypatch, added):
    """Windows refuses to replace a mapped file."""

    def mapped():
        return str(Path("a.index").absolute()) in Path("/proc/self/maps").read_text()

    filled(model, sift, IDS["shuffled"]).save("a.index")
    index, seen, replace = Index.load("a.index"), [], os.replace
    wanted = index.filter(IDS["shuffled"][:99])
    index.add(sift[:added])
    found = index.search(sift[0], ids=wanted)
    assert mapped()
    monkeypatch.setattr(os, "replace", lambda *paths: (seen.append(mapped()), replace(*paths)))
    index.save("a.index")
    assert seen == [False]
    assert_same(index.search(sift[0], ids=wanted), found)


UUIDS = [uuid.UUID(int=977 * i) for i in range(4)]


@pytest.mark.parametrize(
    ("given", "stored"),
    [
        (UUIDS, list(map(str, UUIDS))),
        (pa.array([u.bytes for u in UUIDS], pa.uuid()), list(map(str, UUIDS))),
        (pa.array([7, 5, 9, 8]), [7, 5, 9, 8]),
        (pa.chunked_array([["a"], ["b", "c", "d"]]), list("abcd")),
        (pa.table({"id": list("abcd")}), list("abcd")),
        (pd.DataFrame({"id": list("abcd")}), list("abcd")),
        (pd.DataFrame({0: [7, 5, 9, 8]}), [7, 5, 9, 8]),
    ],
)
def test_ids_as_users_hold_them(model, sift, given, stored):
    index = Index(model)
    index.add(sift[:4], given)
    assert index.ids.tolist() == stored
    assert sorted(index.search(sift[0], 4, ids=given)[1][0]) == sorted(stored)
    assert index.remove(given[:3]) == 3 and index.ids.tolist() == stored[3:]
    with pytest.raises(CatalystError, match="table with 2 columns"):
        index.remove(pd.DataFrame({"id": stored, "score": 1}))


def test_vectors_as_models_give_them(index, sift):
    codes = index.encode(sift[:4])
    for rows in (list(sift[:4, None]), list(torch.tensor(sift[:4, None])), sift[:4, None]):
        assert_array_equal(index.encode(rows), codes)
    for tokens in ([sift[:3], sift[:5]], [torch.ones(3, 128), torch.ones(5, 128)], [sift[:3]] * 2):
        with pytest.raises(CatalystError, match="pool each text's"):
            index.add(tokens)
    for matrix in (scipy.sparse.csr_matrix(sift[:4]), torch.tensor(sift[:4]).to_sparse()):
        with pytest.raises(CatalystError, match="sparse matrix"):
            index.add(matrix)


def test_packed_bits_unpack_as_the_docs_say():
    signs = np.random.default_rng(0).choice([-1, 1], (5, 64))
    (code,) = re.findall("`(np.unpackbits.*?)`", (DATA.parents[1] / "docs/index.md").read_text())
    assert_array_equal(eval(code, {"np": np, "packed": np.packbits(signs > 0, axis=1)}), signs)
