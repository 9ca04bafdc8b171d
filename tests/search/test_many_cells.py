"""More cells than a row is compared with: their groups, and how many a fit chooses."""

import copy
import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from catalyst_lit import CatalystError, Index, available_kernels, fit, set_kernel
from catalyst_lit.building import heads, held_out
from catalyst_lit.model.unusual import Usual
from catalyst_lit.neighbours.kmeans import grouped_kmeans
from catalyst_lit.quantizers.trellis import groups
from catalyst_lit.quantizers.trellis.groups import CentroidGroups
from catalyst_lit.search import cells
from catalyst_lit.vectors.splits import SAMPLE
from tests.helpers import DATA, assert_alike, assert_recorded_results, clusters, linear, overlap


@pytest.fixture(autouse=True)
def usual_kernel():
    yield
    set_kernel(None)


@pytest.fixture
def few_are_many(monkeypatch):
    for module in (heads, cells):
        monkeypatch.setattr(module, "MOST_UNGROUPED", 50)


@pytest.fixture(scope="module")
def grouped():
    return grouped_kmeans(clusters(20_000, 13), 5000, CentroidGroups)


@pytest.mark.parametrize("products", [False, True])
def test_groups_find_most_of_the_best_centroids_and_every_kernel_the_same(grouped, products):
    centroids, sizes, _ = grouped
    rows, bonuses = clusters(200, 13, seed=1), np.linspace(0, 0.1, 5000, dtype=np.float32)
    scores = rows @ centroids.T + (bonuses if products else -np.square(centroids).sum(axis=1) / 2)
    own = CentroidGroups(centroids, sizes, products, bonuses)
    assert (own.nearest(rows, 1)[:, 0] == scores.argmax(axis=1)).mean() > 0.9
    best = (-scores).argsort(axis=1)[:, :20]
    assert (own.nearest(rows, 20)[:, :, None] == best[:, None]).any(axis=2).mean() > 0.95
    whole = own.nearest(rows[:9], 5000, 7)
    assert_array_equal(np.sort(whole), np.tile(np.arange(5000), (9, 1)))
    assert_array_equal(whole[:, :7], own.nearest(rows[:9], 7))
    for kernel in available_kernels():
        set_kernel(kernel)
        assert_array_equal(copy.deepcopy(own).nearest(rows[:9], 5000, 7), whole)


def test_more_groups_are_opened_until_they_hold_enough(monkeypatch):
    monkeypatch.setattr(groups, "COMPARED_FOR_EACH", 0)
    own, row = CentroidGroups(clusters(100, 5), np.ones(100, int)), clusters(1, 5, seed=2)
    found = own.nearest(row, 70)
    set_kernel("numpy")
    assert len(set(found[0])) == 70 and (own.nearest(row, 70) == found).all()


@pytest.mark.parametrize("value", [0, 1e15, 1e38, np.nan])
def test_any_row_gets_real_centroids(grouped, value):
    found = CentroidGroups(*grouped[:2]).nearest(np.full((1, 13), value, np.float32), 5000, 1)
    assert_array_equal(np.sort(found[0]), np.arange(5000))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("metric", "method"),
    [("l2", "pca+trellis"), ("cosine", "pca+trellis"), ("ip", "pca+trellis"), ("l2", "plain"),
     ("l2", "kmeans+trellis")],
)  # fmt: skip
def test_an_index_with_groups_finds_neighbours_and_is_the_same_in_numpy(
    few_are_many, metric, method
):
    rows, queries = clusters(6000, 24), clusters(40, 24, seed=1)
    settings = {} if method == "plain" else {"method": method, "cells": 600}
    index = linear(rows, metric, 96, **settings)
    index.add(rows)
    index.partition(600)
    index.save("my.index")
    index = Index.load("my.index")
    assert len(index._snapshot.cells.groups) > 50
    some, every = (index.search(queries, nprobe=n) for n in (60, 600))
    assert overlap(some[1], rows, queries, metric) > 0.95 * overlap(every[1], rows, queries, metric)
    few = index.filter(np.arange(0, 6000, 300))
    assert (index.search(queries, ids=few, nprobe=1)[1] % 300 == 0).all()
    expected = [index.search(queries[:8], **own) for own in ({}, {"ids": few, "nprobe": 1})]
    set_kernel("numpy")
    assert_alike(index.search(queries[:8]), expected[0], 1e-4)
    assert_alike(index.search(queries[:8], ids=few, nprobe=1), expected[1], 1e-4)


def test_a_version_9_model_gives_its_recorded_results():
    index = Index.load(DATA / "v11/groups.index")
    assert b'format_version\\": 10' in index.model.to_bytes()
    assert_recorded_results(index, DATA / "v11", "groups")
    code = index.model.quantizer
    with pytest.raises(CatalystError, match="every centroid once"):
        code.from_settings(code.dim, code.settings() | {"groups": np.array([3, 4])})


@pytest.mark.parametrize(
    ("rows", "count"), [(10**4, 200), (10**6, 2000), (10**8, 200_000), (10**9, 2**20)]
)
def test_the_usual_count_of_cells(rows, count):
    assert cells.default_cells(rows) == count


def test_the_expected_rows_choose_the_cells_and_those_learn_beyond_the_sample():
    rows = clusters(30_000, 16)
    counts = [
        linear(rows, bits=32, max_rows=2000, expected_rows=n).info()["cells"]
        for n in (2500, 250_000, 10**9)
    ]
    assert counts[:2] == [62, 1000] and 1400 < counts[2] <= 1500  # 20 of all rows for each
    with pytest.raises(CatalystError, match="chooses the cells"):
        linear(rows, cells=5, expected_rows=100)


def test_the_spare_rows_are_none_of_those_that_are_held_out():
    rows = np.arange(3000, dtype=np.float32)[:, None] * np.ones(2, np.float32)
    held = held_out.HeldOut.of(rows, Usual.of(rows, "l2"), 1000, seed=3, spare=2000)
    data = held.data
    every = data.spare, data.rows, data.validation.base, data.validation.queries, held.queries
    assert_array_equal(np.sort(np.vstack(every)[:, 0]), np.arange(3000))


@pytest.mark.slow
def test_a_catalyzer_takes_more_cells_than_its_sample_has_rows():
    rows = np.load(SAMPLE / "learn.npy")[:40_000]
    with warnings.catch_warnings(action="ignore"):
        index = fit(rows, method="catalyst+trellis+plain", cells=5000, max_rows=3000, dout=24,
                    epochs=1, hidden=16, verbose=False)  # fmt: skip
    index.add(rows[:5000])
    assert index.info()["cells"] == 5000 and index.model.cells.groups is not None
    assert (index.search(rows[:200], 1)[1][:, 0] == np.arange(200)).mean() > 0.9
