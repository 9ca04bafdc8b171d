"""Added rows that the model does not suit, and rows of zeros."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from catalyst_lit import Index, fit, set_kernel
from catalyst_lit.vectors.arrays import unit_rows
from tests.helpers import (
    DATA,
    assert_recorded_results,
    clusters,
    linear,
    told,
)

ROWS = clusters(3000)
DRIFTS = {
    "new clusters": clusters(1500, centroids=1),
    "shifted": clusters(1500, seed=1) + 2,
    "longer": clusters(1500, seed=1) * 2.5,
    "shorter": clusters(1500, seed=1) * 0.3,
    "a few shifted": np.vstack([clusters(1450, seed=1), clusters(50, seed=2) + 1]),
}


@pytest.fixture(scope="module")
def with_cells():
    return linear(ROWS, cells=30).model


@pytest.mark.parametrize("step", [1500, 25])
@pytest.mark.parametrize("drift", DRIFTS)
def test_drift_is_told_once_and_stays_in_info(with_cells, drift, step):
    index = Index(with_cells)
    assert index.info()["coding_error"] is None
    with told() as texts:
        index.add(ROWS)
        assert index.info()["coding_error"] < 1.1 and not index.info()["drifted"]
        for start in range(0, 1500, step):
            index.add(DRIFTS[drift][start : start + step])
    assert len(texts) == 1 and "drifted" in texts[0] and "fit again" in texts[0]
    index.save("a.index")
    for same in (Index.load("a.index"), pickle.loads(pickle.dumps(index))):
        assert same.info() == index.info() and same.info()["drifted"]


def test_single_rows_are_measured_too(with_cells):
    index = Index(with_cells)
    with pytest.warns(UserWarning, match="drifted"):
        for number, row in enumerate(DRIFTS["new clusters"][:200]):
            index.upsert(row, number % 50)


def test_rows_of_another_length_are_told_and_where_that_is_an_error_not_added():
    index = linear(rows := unit_rows(ROWS))
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="scaled alike"):
        index.add(2.5 * rows[:2000], [f"doc-{n}" for n in range(2000)])
    index.add(rows[:1], ["doc-0"])
    assert len(index) == 1 and not index.info()["drifted"]


def test_a_model_that_has_lost_its_decoder_raises_no_false_alarm(model, sift):
    with told() as warnings:
        (index := Index(replace(model, decoder=None))).add(sift[:2000])
    assert not warnings and index.info()["coding_error"] is None


def test_a_model_from_before_has_no_coding_error():
    index = Index.load(DATA / "v4/pca.index")
    index.add(np.ones((300, index.dim)))
    assert index.info()["coding_error"] is None


SHARED = clusters(3200) + 1  # with a common direction, as embeddings have
WITH_ZEROS, QUERIES, ZEROS = SHARED[:3000].copy(), SHARED[3000:], np.arange(0, 3000, 50)
WITH_ZEROS[ZEROS] = 0


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "pca+trellis"},
        {"method": "pca+trellis", "cells": 20},
        {"recall": 0.9},
        {"method": "catalyst+lattice+rerank", "epochs": 1, "hidden": 16},
    ],
    ids=str,
)
def test_a_zero_row_is_near_nothing_under_cosine(settings):
    index = fit(WITH_ZEROS, metric="cosine", verbose=False, **settings)
    index.add(WITH_ZEROS)
    distances, ids = index.search(QUERIES, 100)
    assert not np.isin(ids, ZEROS).any()
    assert not np.isin(index.range_search(QUERIES[:20], float(distances.max()))[2], ZEROS).any()
    distances, ids = index.search(QUERIES[0], 3, ids=[50, 1, 0])
    assert ids.tolist() == [[1, 0, 50]] and (distances[0, 1:] == 1).all() != bool(
        index.model.decoder
    )
    assert_array_equal(index.search(QUERIES[0], 3, ids=[50, 1, 0], rerank=WITH_ZEROS)[0][0, 1:], 1)
    assert sorted(index.search(QUERIES[0], 3000)[1][0]) == list(range(3000))
    assert not index.reconstruct(ZEROS).any() and index.info()["zero_rows"] == 60


def test_zeros_follow_updates_and_files_in_any_number():
    index, names = linear(SHARED, "cosine"), [f"doc-{n}" for n in range(6000)]
    index.add(np.vstack([WITH_ZEROS, 0 * WITH_ZEROS]), names)
    index.upsert([QUERIES[0], 0 * QUERIES[0]], ["doc-50", "doc-1"])
    index.remove(["doc-0", "doc-2"])
    index.save("a.index")
    loaded = Index.load("a.index")
    assert loaded.info()["zero_rows"] == 3059
    assert loaded.search(QUERIES[0], 1)[1].item() == "doc-50"
    assert loaded.search(QUERIES[0], 2, ids=names[:3])[1].tolist() == [["doc-1", -1]]
    expected = index.search(QUERIES[:5])
    set_kernel("numpy")
    try:
        assert_array_equal(loaded.search(QUERIES[:5])[1], expected[1])
    finally:
        set_kernel(None)


@pytest.mark.parametrize(("metric", "distance"), [("l2", 1), ("ip", 0)])
def test_zeros_among_rows_of_one_length_have_their_true_distance(metric, distance):
    rows = unit_rows(WITH_ZEROS)
    index = linear(rows, metric)
    index.add(rows)
    assert not np.isin(index.search(unit_rows(QUERIES))[1], ZEROS).any()
    assert_allclose(index.search(rows[1], 1, ids=[0])[0], distance, atol=1e-6)


def test_a_stored_index_of_version_6():
    index = Index.load(DATA / "v10/unusual.index")
    facts = {"format_version": 6, "long_rows": 1, "zero_rows": 2, "drifted": False}
    assert index.info().items() >= facts.items() and index.info()["coding_error"] > 0
    assert_recorded_results(index, DATA / "v10", "unusual")
