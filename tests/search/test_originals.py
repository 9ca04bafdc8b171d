"""Rescoring with the original vectors, and probing until enough rows are seen."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from catalyst_lit import CatalystError, Index, available_kernels, fit, set_kernel
from catalyst_lit.search import rerank, snapshot
from catalyst_lit.vectors.splits import SAMPLE
from tests.helpers import DATA

ROWS = np.load(SAMPLE / "base.npy")[:, :40].astype(np.float32)
KINDS = {"auto": None, "int": lambda n: n * 7919 % 100_003, "str": "é{}".format}


def empty(name):
    return Index(Index.load(DATA / f"v9/{name}.index").model)


def ids_of(kind, numbers):
    return [(KINDS[kind] or int)(n) for n in numbers]


def put(index, kind, numbers):
    index.add(ROWS[numbers], KINDS[kind] and ids_of(kind, numbers))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["cells", "flat"])
def test_each_row_is_found_among_the_originals_after_updates(name, kind, monkeypatch):
    monkeypatch.setattr(snapshot, "MOST_RECENT", 100)
    index = empty(name)
    for numbers in (range(3000), range(3000, 3300), range(3300, 3310)):
        put(index, kind, numbers)
    gone = [*range(0, 3310, 11), 5, 3001]
    index.remove(ids_of(kind, gone[:-2]))
    index.remove(ids_of(kind, gone[-2:]))
    left = np.setdiff1d(np.arange(3310), gone)
    asked = left[::-9]
    with pytest.raises(CatalystError, match=r"has been updated.*rerank_ids"):
        index.search(ROWS[asked], 1, rerank=ROWS[left])
    index.save("my.index")
    with pytest.raises(CatalystError, match=r"has been updated.*rerank_ids"):
        Index.load("my.index").search(ROWS[asked], 1, rerank=ROWS[left])
    given = ids_of(kind, left.tolist())
    distances, ids = index.search(ROWS[asked], 1, rerank=ROWS[left], rerank_ids=given)
    assert ids[:, 0].tolist() == ids_of(kind, asked.tolist())
    assert_allclose(distances, 0, atol=1e-6)


@pytest.mark.parametrize("shards", [None, 3])
@pytest.mark.parametrize("kind", [*KINDS, "rising"])
@pytest.mark.parametrize("name", ["cells", "flat"])
def test_rows_that_were_only_added_need_no_ids_unless_lists_have_lost_their_order(
    name, kind, shards
):
    index, ids = (
        empty(name),
        7 * np.arange(900) if kind == "rising" else KINDS[kind] and ids_of(kind, range(900)),
    )
    for rows in (slice(600), slice(600, 900)):
        index.add(ROWS[rows], None if ids is None else ids[rows])
    index.save("saved", shards=shards)
    for own in (index, Index.load("saved")):
        if (name, kind) == ("cells", "int"):
            with pytest.raises(CatalystError, match=r"ids did not rise.*rerank_ids"):
                own.search(ROWS[:900:9], 1, rerank=ROWS[:900])
        else:
            found = own.search(ROWS[:900:9], 1, rerank=ROWS[:900])[1]
            assert found[:, 0].tolist() == list(range(900) if ids is None else ids)[::9]


@pytest.mark.parametrize("kind", ["int", "str"])
@pytest.mark.parametrize("form", [list, np.array, pd.Series])
def test_a_later_call_encodes_nothing_and_touches_only_its_shortlist(kind, form, monkeypatch):
    count = 30_000

    def peak_on_a_new_index():
        put(index := empty("cells"), kind, range(count))
        index.remove(ids_of(kind, [count - 1]))
        rows, given = ROWS[: count - 1], form(ids_of(kind, range(count - 1)))
        search = partial(index.search, rerank=rows, rerank_ids=given, shortlist=20)
        search(ROWS[0])
        with monkeypatch.context() as patch:
            patch.setattr(rerank, "are_aligned", None)
            tracemalloc.start()
            found = [search(ROWS[n])[1][0, 0] for n in (1, 2)]
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert found == ids_of(kind, [1, 2])
        return peak

    # tracemalloc also counts other threads and finalizers. A search's own bytes are in both peaks.
    assert min(peak_on_a_new_index(), peak_on_a_new_index()) < count  # a byte for each row


def test_originals_and_ids_that_change_in_place_are_noticed():
    index, rows, ids = empty("cells"), ROWS[:500].copy(), ids_of("str", range(500))
    index.add(rows, ids)
    expected = index.search(ROWS[600], rerank=rows, rerank_ids=ids)
    rows[:] = rows[::-1]
    with pytest.raises(CatalystError, match="not in their order"):
        index.search(ROWS[600], rerank=rows, rerank_ids=ids)
    ids.reverse()
    assert_array_equal(index.search(ROWS[600], rerank=rows, rerank_ids=ids)[1], expected[1])
    rows[ids.index(expected[1][0, -1]), 3] = np.nan
    with pytest.raises(CatalystError, match="NaN"):
        index.search(ROWS[600], rerank=rows, rerank_ids=ids)


@pytest.mark.parametrize("name", ["cells", "flat", "bonuses"])
def test_a_range_search_takes_the_originals(name):
    index, rows = empty(name), ROWS[:1500]
    index.add(rows, ids_of("str", range(1500)))
    true = index.model.space.true_distances(ROWS[1500], rows)
    radius = np.sort(true)[[40, 41]].mean()
    _, distances, ids = index.range_search(ROWS[1500], radius, rerank=rows, nprobe=99)
    assert ids.tolist() == ids_of("str", true.argsort(kind="stable")[:41].tolist())
    assert_allclose(distances, np.sort(true)[:41], rtol=1e-5)


@pytest.fixture(scope="module", params=[{"bits": 64, "method": "pca+trellis"}, {"recall": 0.9}])
def listed(request):
    index = fit(ROWS[:4000], cells=200, verbose=False, **request.param)
    index.add(ROWS[:20_000])
    return index


def test_a_search_is_not_short_after_its_neighbourhood_is_removed(listed):
    index, results = Index(listed.model), []
    index.add(ROWS[:3000])
    index.remove(index.search(ROWS[0], 1400, nprobe=200)[1][0])
    try:
        for kernel in available_kernels():
            set_kernel(kernel)
            results.append(index.search(ROWS[:2], 300)[1])
    finally:
        set_kernel(None)
    assert all((ids != -1).all() and (ids == results[0]).mean() > 0.98 for ids in results)


def test_a_filter_whose_rows_lie_far_from_the_query_keeps_its_recall(listed):
    far = np.flatnonzero(ROWS[:20_000, 0] > np.quantile(ROWS[:20_000, 0], 0.9))
    queries = ROWS[-200:][ROWS[-200:, 0] < 5]
    prepared, every_cell = (listed.search(queries, ids=ids)[1] for ids in (listed.filter(far), far))
    assert (prepared[:, :, None] == every_cell[:, None]).any(axis=2).mean() > 0.9
