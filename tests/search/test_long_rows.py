import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from catalyst_lit import Index, fit
from catalyst_lit.evaluation.comparison import compare
from catalyst_lit.vectors.splits import SAMPLE
from tests.helpers import DATA, assert_recorded_results, assert_same

RANDOM, LONG = np.random.default_rng(0), [77, 1500]
DRAWN = (RANDOM.normal(size=(2200, 12)) @ RANDOM.normal(size=(12, 32))).astype(np.float32)
ROWS, QUERIES = DRAWN[:2000].copy(), DRAWN[2000:]
ROWS[LONG] *= np.float32([[10], [100]])
PRODUCTS = QUERIES @ ROWS.T


@pytest.fixture(scope="module", params=["pca+trellis", "catalyst+lattice+rerank"])
def model(request):
    settings = {"epochs": 2, "hidden": 32} if "catalyst" in request.param else {}
    return fit(ROWS, 96, "ip", method=request.param, verbose=False, **settings).model


@pytest.fixture
def index(model):
    filled = Index(model)
    filled.add(ROWS)
    return filled


@pytest.mark.parametrize("decoder", [True, False])
def test_long_rows_are_found_and_so_are_the_rest(index, decoder):
    found, best = index.search(QUERIES, decoder=decoder)[1], PRODUCTS.argmax(axis=1)
    is_long, has_best = np.isin(best, LONG), (found == best[:, None]).any(axis=1)
    assert 50 < is_long.sum() < 150 and index.info()["long_rows"] == 2
    assert has_best[is_long].all() and has_best[~is_long].mean() > 0.9
    assert (found[is_long, 0] == best[is_long]).mean() > 0.95
    assert not (found[PRODUCTS[:, 1500] < 0] == 1500).any()
    assert all(len(set(ids)) == 10 for ids in found.tolist())
    assert compare(index, ROWS, ROWS, QUERIES, [])[0]["recall@10"] > 0.9


def test_every_kind_of_search_has_them(index):
    distances, ids = index.search(QUERIES, 3, rerank=ROWS)
    assert_allclose(distances, -np.take_along_axis(PRODUCTS, ids, axis=1), rtol=1e-4)
    assert (ids[:, 0] == PRODUCTS.argmax(axis=1)).mean() > 0.97
    query = QUERIES[PRODUCTS[:, LONG].min(axis=1).argmax()]
    distances, ids = index.search(query, 6, decoder=False)
    assert ids[0, :2].tolist() == [1500, 77]
    within = index.range_search(query, distances[0, 4:].mean(), decoder=False)
    assert_array_equal(within[2], ids[0, :5])
    assert index.search(query, 1, ids=range(1000))[1].item() == 77
    assert_array_equal(index.reconstruct(LONG), ROWS[LONG])
    index.partition(20)
    for _ in range(2):  # the second may take the short way
        assert index.search(query, 1, nprobe=1)[1].item() == 1500


def test_they_follow_updates_and_files(model):
    index, query = Index(model), QUERIES[PRODUCTS[:, LONG].min(axis=1).argmax()]
    index.add(ROWS, [f"doc-{i}" for i in range(len(ROWS))])
    index.remove(["doc-3", "doc-1500"])
    index.upsert(1000 * query, ["doc-9"])
    index.save("a.index")
    loaded = Index.load("a.index")
    assert loaded.search(query, 2)[1].tolist() == [["doc-9", "doc-77"]]
    assert_same(loaded.search(QUERIES), index.search(QUERIES))
    loaded.upsert(ROWS[:2], ["doc-9", "doc-77"])
    loaded.save("a.index")
    assert loaded.info()["long_rows"] == 0 and loaded.info()["format_version"] not in (4, 6)


def test_any_number_is_kept(index):
    many = ROWS[[1500] * 1100] * np.linspace(0.5, 3, 1100, dtype="f")[:, None]
    with pytest.warns(UserWarning, match="keeps 1,102 of its 3,100 vectors as floats"):
        index.add(many)
    assert_array_equal(index.reconstruct(range(2000, 3100)), many)
    assert index.search(ROWS[1500], 3)[1].tolist() == [[3099, 3098, 3097]]


def test_a_stored_index_of_version_4():
    index = Index.load(DATA / "v7/both.index")
    assert index.info()["format_version"] == 4 and index.info()["long_rows"] == 1
    assert_recorded_results(index, DATA / "v7", "both")
    rows = np.load(SAMPLE / "base.npy")[:100, : index.dim].astype(np.float32)
    rows[7] *= 9
    ids = np.arange(100) * 37 % 100
    assert index.search(rows[7], 1, rerank=rows, rerank_ids=ids)[1].item() == ids[7]
