"""Outliers, copies, zeros, drift, a dominant column, and rows that are tiny or very wide."""

import functools
import tracemalloc
import zlib

import numpy as np
import pytest

from catalyst_lit import RetrievalSet, TrainingData, build, fit
from catalyst_lit.building.held_out import HeldOut
from catalyst_lit.building.reporting import with_limits
from catalyst_lit.evaluation.comparison import compare
from catalyst_lit.model.unusual import Usual
from catalyst_lit.vectors.arrays import unit_rows
from catalyst_lit.vectors.splits import SAMPLE
from tests.helpers import clusters, linear, overlap, told

# A width is given wherever the few validation queries would choose it by chance.
BRIEF = {"epochs": 1, "hidden": 16, "dout": 24}
METHODS = {
    "pca+trellis": {},
    "pca+trellis@16cells": {},
    "pca+trellis@128bits@16cells@2stages": {},
    "lsq+trellis": {},
    "kmeans+trellis": {},
    "pca+lattice": {"dout": 24},
    "catalyst+lattice+plain": BRIEF,
    "catalyst+sign+plain@16bits": {"epochs": 1, "hidden": 16},
    "catalyst+trellis+rerank@8cells": BRIEF | {"refine": False},
}
QUERIES = clusters(1000, seed=1)


def spoilt(rows, random):
    """With some of every fault; and the numbers of the outliers, and of all that were changed."""
    rows, places = rows.copy(), random.permutation(len(rows))
    counts = random.integers([1, 1, 20, 20], [20, 4, 100, 150])
    long, gaps, zeros, copies, _ = np.split(places, counts.cumsum())
    rows[long] *= random.uniform(30, 1000, (len(long), 1))
    rows[gaps, random.integers(rows.shape[1])] = -9999
    rows[zeros], rows[copies] = 0, rows[places[-1]]
    return rows, np.append(long, gaps), places[: counts.sum()]


@pytest.mark.slow
@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize("method", [*METHODS, "recall"])
def test_faulty_rows_leave_the_others_alone_and_drift_is_told(method, metric):
    random = np.random.default_rng(zlib.crc32(f"{method} {metric}".encode()))
    clean = clusters(5200 if "kmeans" in method else 2400, seed=random.integers(1000))
    rows, outliers, changed = spoilt(clean, random)
    others = np.delete(np.arange(len(rows)), changed)
    settings = {"recall": 0.9} if method == "recall" else {"method": method} | METHODS[method]
    found = []
    for vectors in (clean, rows):
        with told() as warnings:
            index = fit(vectors, metric=metric, verbose=False, **settings)
            index.add(vectors)
        ids = index.search(QUERIES, ids=others)[1]
        found.append(overlap(others.searchsorted(ids), clean[others], QUERIES, metric))
    # Cosine takes lengths off, so those rows are then no outliers, and none may be named.
    named = any(
        f"{len(outliers)} of the" in text and f" {outliers.min()}," in text for text in warnings
    )
    assert named == any("outliers" in text for text in warnings) == (metric != "cosine")
    assert found[1] > found[0] - (0.06 if named and "catalyst" in method else 0.03)
    assert not index.info()["drifted"]

    with told() as later:
        index.add(
            clusters(400, centroids=1)
            + random.uniform(0.5, 1) * unit_rows(random.normal(size=(1, 32))) * 6
        )
    assert sum("drifted" in text for text in warnings + later) == 1
    assert index.info()["drifted"] and index.info()["recent_coding_error"] > 1.2


@functools.cache
def sift(part):
    return np.load(SAMPLE / f"{part}.npy")[: 6000 if part == "learn" else 200].astype(np.float32)


@pytest.mark.parametrize("cells", [None, 30])
@pytest.mark.parametrize(
    ("fault", "cause"), [("length", "has the length 51"), ("gap", "has -9999 in column 5")]
)
def test_one_row_is_named_left_out_and_still_found(fault, cause, cells):
    rows, queries = unit_rows(sift("learn")), unit_rows(sift("query"))
    if fault == "length":
        rows[100] = sift("learn")[100]
    else:
        rows[100, 5] = -9999
    with pytest.warns(UserWarning, match=rf"1 of the 6,000 .* row 100 .* Row 100 {cause}"):
        index = linear(rows, bits=128, cells=cells)
    with told() as warnings:
        index.add(rows)
    assert not warnings and overlap(index.search(queries, nprobe=30)[1], rows, queries) > 0.7
    distances, ids = index.search(rows[100], 1)
    assert (ids.item(), distances.item(), index.info()["long_rows"]) == (100, 0, 1)


def test_build_and_sample_queries_leave_out_outliers_too():
    rows, queries = clusters(3000), clusters(600, seed=2)
    rows[7], queries[::100] = 1e6, 1e6
    with pytest.warns(UserWarning, match="row 7 "):
        data = TrainingData.of(rows)
    assert np.abs(data.rows).max() < 10 and build("pca+trellis", data).model.catalyzer.scale < 10
    index = linear(clusters(3000), queries=queries)
    index.add(rows := clusters(3000))
    assert overlap(index.search(QUERIES)[1], rows, QUERIES) > 0.65


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_clean_rows_get_no_warning(metric):
    uneven = clusters(3000) * np.random.default_rng(0).lognormal(0, 0.3, (3000, 1))
    for rows in (sift("learn"), uneven):
        with told() as warnings:
            index = linear(rows[:2000], metric, 128, cells=20)
            for some in np.array_split(rows, 40):
                index.add(some)
        assert not warnings and 0.8 < index.info()["coding_error"] < 1.2


def with_a_price(count=4000):
    random = np.random.default_rng(0)
    kinds = np.eye(40)[random.integers(40, size=count)]
    return np.c_[random.normal(size=(count, 4)), random.lognormal(9.3, 0.5, count), kinds]


@pytest.mark.parametrize(("method", "bits"), [("auto", 128), ("pca+trellis", 64)])
def test_a_dominant_column_does_not_lose_to_pq(method, bits):
    with told() as warnings:
        index = linear(with_a_price(), bits=bits, method=method)
    rows = with_a_price()
    held = HeldOut.of(rows, Usual.of(rows, "l2"), len(rows))
    index.add(held.base)
    results = compare(index, held.train, held.base, held.queries, ["pq"], scaled=None)
    ours, pq = (result["overlap@10"] for result in results)
    assert ours > pq > 0.9 and not warnings


def test_a_fit_far_below_its_baseline_says_what_to_try(capsys):
    with pytest.warns(UserWarning, match='far below .* Column 4 holds 100%.* Try method="auto"'):
        linear(with_a_price(), method="pca+trellis@1stage", verbose=True)
    assert (
        "Too few rows to train pq well: 3,437, where Faiss asks for 9,984"
        in capsys.readouterr().err
    )


def test_cells_keep_most_of_the_best_products_of_a_recommenders_items():
    random = np.random.default_rng(0)
    popularity, common = random.uniform(0, 1, (3200, 1)), 3 * unit_rows(random.normal(size=(1, 64)))
    items = (1 - popularity) * common + 0.6 * popularity * random.normal(size=(3200, 64))
    rows, queries = np.split(items, [3000])
    index = linear(rows, "ip", 128, cells=60)
    index.add(rows)
    usual, every = (
        overlap(index.search(queries, nprobe=n)[1], rows, queries, "ip") for n in (None, 60)
    )
    assert usual > every / 2


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize("scale", [1e-25, 1e12])
def test_the_scale_of_the_rows_does_not_matter(metric, scale):
    rows, factor = clusters(1500), np.float32(scale)
    with told() as warnings:
        index = linear(rows * factor, metric)
    assert any("Multiply them" in text for text in warnings) == (metric == "l2" and scale < 1)
    index.add(rows * factor)
    assert overlap(index.search(QUERIES * factor)[1], rows, QUERIES, metric) > 0.65


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"method": "pca+trellis"},
        {"method": "pca+trellis", "cells": 4, "metric": "ip", "queries": True},
        {"recall": 0.8, "metric": "cosine"},
        {"method": "pca+lattice"},
        {"method": "catalyst+trellis+plain", "epochs": 1, "hidden": 16},
    ],
    ids=str,
)
def test_few_wide_rows_need_no_square_of_their_width(settings):
    width, turn = 8192, np.random.default_rng(0).standard_normal((32, 8192), np.float32)
    rows, queries = clusters(300) @ turn, QUERIES[:60] @ turn
    settings = settings | ({"queries": queries} if "queries" in settings else {})
    tracemalloc.start()
    index = fit(rows, verbose=False, **settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    index.add(rows)
    assert peak < 4 * width**2
    assert overlap(index.search(queries, nprobe=99)[1], rows, queries, index.metric) > 0.7


def test_rows_that_mostly_repeat_a_few_are_learned_too():
    popular = clusters(40, centroids=1)
    data = TrainingData.of(np.vstack([clusters(500), popular.repeat(100, axis=0)]))
    assert (data.rows[:, None] == popular).all(axis=2).sum(axis=0).tolist() == [1] * 40


def test_a_model_gets_its_limits_without_held_out_rows():
    rows = clusters(400)
    data = TrainingData(rows, RetrievalSet(rows[:0], rows[:0], np.empty(0, int)))
    assert with_limits(linear(rows).model, data).report["reach"] > 0
