"""Indexes of every kind, and what it means that one of shards equals another."""

import functools

import numpy as np
from numpy.testing import assert_allclose

from catalyst_lit import Index
from tests.helpers import DATA, assert_alike

COUNT = 600
MODELS = {
    "lattice": "v2/flat", "plain lists": "v2/flat", "trellis": "v4/pca", "head": "v6/lsq+trellis",
    "residuals": "v11/groups", "all parts": "v8/catalyst+lsq+trellis", "stages": "v9/cells",
}  # fmt: skip
IDS = {
    "auto": list(range(COUNT)),
    "int": (7 * np.random.default_rng(0).permutation(COUNT) - 40 * 7).tolist(),
    "str": [f"é{n}" for n in range(COUNT)],
}


@functools.cache
def model_of(name):
    return Index.load(DATA / f"{MODELS[name]}.index").model


def rows_for(index, sift):
    return np.ascontiguousarray(sift[:COUNT, : index.dim])


def filled(name, kind, sift, span=slice(None)):
    """An index, and the rows and ids of all spans."""
    index = Index(model_of(name))
    rows, ids = rows_for(index, sift), IDS[kind]
    if name == "plain lists":
        index.partition(9, vectors=rows)
    index.add(rows[span], None if kind == "auto" else ids[span])
    return index, rows, ids


def changed(index, rows, ids):
    """Makes a few changes of each kind. Returns the rows that are left, and their ids."""
    new = ["new", "newer"] if isinstance(ids[0], str) else [10_001, 10_000]
    assert index.remove(ids[5:400:40]) == 10
    assert index.upsert(rows[[0, 1, 2]] + 5, [ids[7], *new]) == 1
    held = dict(zip(ids, rows, strict=True))
    for gone in ids[5:400:40] + ([] if isinstance(ids[0], str) else [ids[7]]):
        del held[gone]
    held |= zip([ids[7], *new], rows[:3] + 5, strict=True)
    return np.array(list(held.values())), list(held)


def assert_equal_indexes(index, single, rows, ids):
    assert sorted(index.ids.tolist()) == sorted(ids) and index.info()["ids"] == single.info()["ids"]
    queries, some = rows[::60] + 9, ids[::3]
    atol = 1e-4 * abs(float(single.search(queries, 20)[0].mean()))
    for settings in (
        {}, {"nprobe": 2}, {"decoder": False, "k": 50}, {"ids": some}, {"ids": "prepared"},
        {"rerank": rows, "rerank_ids": ids}, {"rerank": rows[::-1], "rerank_ids": ids[::-1]},
    ):  # fmt: skip
        found = [
            each.search(
                queries,
                **{"ids": each.filter(some)} if settings.get("ids") == "prepared" else settings,
            )
            for each in (index, single)
        ]
        assert_alike(*found, atol)
    assert_alike(index.search(queries[0]), single.search(queries[0]), atol)
    radius = float(single.search(queries, 8)[0][:, -1].mean())
    found, expected = (each.range_search(queries, radius) for each in (index, single))
    assert (found[0] == expected[0]).all() and found[0][-1] > 10
    assert_alike(found[1:], expected[1:], atol)
    if index.model.front.keeps_distances:
        assert_allclose(index.reconstruct(some), single.reconstruct(some))
