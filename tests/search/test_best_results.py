"""A search gives the best k: none is pushed out, left out, or scored by another row's original."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from catalyst_lit import CatalystError, Index
from tests.helpers import clusters, linear

ROWS, QUERIES = clusters(3000), clusters(100, seed=1)
KINDS = {
    "flat": {},
    "cells": {"cells": 60},
    "head": {"cells": 60, "method": "lsq+trellis"},
    "stages": {"cells": 60, "method": "pca+trellis@2stages", "bits": 128},
}


@pytest.fixture(scope="module")
def models():
    return {name: linear(ROWS, **settings).model for name, settings in KINDS.items()}


@pytest.mark.parametrize("metric", ["ip", "l2"])
@pytest.mark.parametrize("cells", [None, 10])
def test_far_rows_do_not_push_out_better_results(metric, cells):
    index, rows = linear(ROWS, metric, cells=cells), ROWS[:100].copy()
    rows[:8] *= 8
    index.add(rows)
    whole = index.search(QUERIES, 100)
    assert index.info()["long_rows"] == 8 and (np.diff(whole[0]) >= 0).all()
    assert_array_equal(index.search(QUERIES, 10, nprobe=10)[1], whole[1][:, :10])
    for _ in range(2):  # the second may take the short way
        assert index.search(rows[3], 1, nprobe=1)[1].item() == index.search(rows[3], 100)[1][0, 0]
    radius = float(whole[0][0, 40:42].mean())
    assert_array_equal(index.range_search(QUERIES[0], radius, nprobe=10)[2], whole[1][0, :41])


@pytest.mark.parametrize("kind", [*KINDS, "partitioned"])
def test_a_search_is_never_short_while_rows_remain(models, kind):
    index = Index(models.get(kind, models["flat"]))
    index.add(np.vstack([ROWS, ROWS[:1].repeat(1500, axis=0)]))
    if kind == "partitioned":
        index.partition(60)
    for left in (4500, 2700, 25, 7):
        index.remove(
            index.search(ROWS[0], len(index) - left or 1, nprobe=60)[1][:, : len(index) - left]
        )
        some = index.filter(index.ids[::3])
        for settings in (
            {},
            {"nprobe": 1},
            {"nprobe": 1, "ids": some},
            {"rerank": np.vstack([ROWS, ROWS[:1].repeat(1500, axis=0)])},
        ):
            for k in (10, 200):
                wanted = min(k, -(-left // 3) if "ids" in settings else left)
                for ids in index.search(ROWS[:4], k, **settings)[1]:
                    assert len(set(ids[:wanted]) - {-1}) == wanted, (left, settings.keys(), k)


@pytest.mark.parametrize("kind", KINDS)
def test_range_search_is_complete(models, kind):
    index = Index(models[kind])
    index.add(np.vstack([ROWS, ROWS[:1].repeat(700, axis=0)]))
    assert index.range_search(ROWS[0], 1e30, decoder=False)[0][-1] == 3700
    distances, ids = index.search(ROWS[0], 3700)
    found = index.range_search(ROWS[0], float(distances[0, 1200:1202].mean()), nprobe=60)[2]
    assert sorted(found) == sorted(ids[0, :1201])


def test_a_prepared_filter_finds_rows_that_lie_apart_from_the_query(models):
    index, rows = Index(models["cells"]), clusters(20_000, seed=2)
    index.add(rows)
    ids = np.flatnonzero(rows[:, 0] > np.quantile(rows[:, 0], 0.9))
    prepared, plain = (index.search(QUERIES, ids=each)[1] for each in (index.filter(ids), ids))
    assert (prepared[:, :, None] == plain[:, None]).any(axis=2).mean() > 0.9


def finds_itself(index, rows, ids):
    """Query by query, as a server asks."""
    return all(
        index.search(rows[n], 1, rerank=rows)[1].item() == ids[n] for n in range(0, len(rows), 37)
    )


@pytest.mark.parametrize("kind", ["flat", "cells", "stages"])
@pytest.mark.parametrize("place", [0, 2997])
@pytest.mark.parametrize("rising", [True, False])
def test_rerank_after_an_upsert_needs_the_ids_of_the_rows(models, kind, place, rising):
    rows, ids = np.vstack([ROWS, QUERIES]), 3 * np.arange(3100) + 10
    ids = ids if rising else np.random.default_rng(0).permutation(ids)
    index = Index(models[kind])
    index.add(rows[:3000], ids[:3000])
    rows[place] = clusters(1, seed=5)
    index.upsert(rows[place], ids[place])
    index.add(rows[3000:], ids[3000:])
    index.save("a.index")
    for each in (index, Index.load("a.index")):
        found = each.search(rows[place::100], 1, rerank=rows, rerank_ids=ids)
        assert found[1][:, 0].tolist() == ids[place::100].tolist() and not found[0].any()
        with pytest.raises(CatalystError, match=r"has been updated.*rerank_ids"):
            each.search(rows[5], rerank=rows)


def test_numbered_rows_keep_their_places_until_one_gets_a_new_id(models):
    index, rows = Index(models["flat"]), np.vstack([ROWS, QUERIES[:1]])
    index.add(ROWS)
    rows[2990] = QUERIES[1]
    index.upsert(rows[2990], 2990)
    assert finds_itself(index, rows[:3000], range(3000))
    index.upsert(rows[3000], 5000)
    with pytest.raises(CatalystError, match="rerank_ids"):
        index.search(rows[2995], 1, rerank=rows)


def test_originals_that_are_in_order_only_near_the_query_are_refused():
    rows = ROWS + 30  # under cosine, all are very near each other
    index = linear(rows, "cosine")
    index.add(rows)
    rows[2000:] = rows[2000:][::-1].copy()
    with pytest.raises(CatalystError, match="not in their order"):
        index.search(rows[0], 1, rerank=rows, ids=range(100))
