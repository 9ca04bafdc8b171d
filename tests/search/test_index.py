from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from catalyst_lit import CatalystError, Index
from tests.helpers import assert_same

IDS = {
    "auto": None,
    "int": np.arange(2000)[::-1] * 7 - 5000,
    "str": [f"é {i}" for i in range(2000)],
}


@pytest.fixture
def queries(sift):
    return sift[5000:5040]


def test_distances_are_what_the_docs_say(index, model, sift, queries):
    points = model.quantizer.to_sphere(model.quantizer.decode(model.encode(sift[:2000])))
    on_sphere = np.square(model.transform(queries)[:, None] - points).sum(axis=2)
    distances, ids = index.search(queries, 5, decoder=False)
    assert_array_equal(ids, on_sphere.argsort(axis=1)[:, :5])
    assert_allclose(distances, np.sort(on_sphere)[:, :5], atol=1e-5)
    standard = (queries - model.catalyzer.mean) / model.catalyzer.scale
    decoded = np.square(standard[:, None] - model.decoder(points)).mean(axis=2)
    blended = on_sphere ** (1 - model.decoder_weight) * decoded**model.decoder_weight
    assert_allclose(index.search(queries, 5, shortlist=2000)[0], np.sort(blended)[:, :5], rtol=1e-4)


@pytest.mark.parametrize("cells", [None, 20])
@pytest.mark.parametrize("kind", IDS)
def test_add_remove_filter_save_and_load(model, sift, kind, cells):
    index, ids = Index(model), list(range(2000) if IDS[kind] is None else IDS[kind])
    index.add(sift[:1500], None if kind == "auto" else ids[:1500])
    if cells:
        index.partition(cells)
    index.add(sift[1500:2000], None if kind == "auto" else ids[1500:])
    assert index.search(sift[[3, 1700]], 1)[1].ravel().tolist() == [ids[3], ids[1700]]
    assert (index.remove([ids[3], ids[4]]), index.remove(ids[3]), len(index)) == (2, 0, 1998)
    assert ids[3] not in index.search(sift[3], 50)[1].tolist()[0]
    found = index.search(sift[9], 4, ids={ids[3], ids[9], ids[1999]})[1]
    assert found.tolist() == [[ids[9], ids[1999], -1, -1]]
    index.save("my.index")
    loaded = Index.load("my.index")
    assert_same(loaded.search(sift[:50], 10), index.search(sift[:50], 10))
    loaded.add(sift[3], None if kind == "auto" else ids[3])
    loaded.save("my.index")
    assert Index.load("my.index").search(sift[3], 1)[1].item() == (
        2000 if kind == "auto" else ids[3]
    )


@pytest.mark.parametrize(
    "convert",
    [np.asfortranarray, np.ndarray.tolist, torch.tensor, lambda x: x.astype(np.uint8), lambda x: x.astype(">f8"),
     lambda x: x.astype(np.float16), lambda x: torch.tensor(x, requires_grad=True).bfloat16(),
     lambda x: list(torch.tensor(x)), lambda x: np.repeat(x, 2, axis=1)[:, ::2]],
)  # fmt: skip
def test_any_real_array(index, queries, convert):
    assert_same(index.search(convert(queries)), index.search(queries))


@pytest.mark.parametrize("decoder", [False, True])
def test_edges_behave_as_in_faiss(model, sift, decoder):
    import faiss

    index, flat = Index(model), faiss.IndexFlatL2(128)
    for rows in (sift[:0], sift[:2]):
        index.add(rows)
        flat.add(rows)
        for batch in (sift[:0], sift[:1]):
            (distances, ids), (expected, expected_ids) = (
                index.search(batch, 3, decoder=decoder),
                flat.search(batch, 3),
            )
            assert_array_equal(ids, expected_ids, strict=True)
            assert_array_equal(distances[ids < 0], expected[ids < 0], strict=True)
            assert (
                index.range_search(batch, 100, decoder=decoder)[0].tolist()
                == [0, len(rows)][: len(batch) + 1]
            )
    assert index.search([], 3, rerank=sift[:2])[1].shape == (0, 3)


def test_results_do_not_depend_on_the_batch_the_threads_or_the_cache(index, queries):
    distances, ids = index.search(queries)
    index.cache_decoded = True
    with ThreadPoolExecutor(4) as pool:
        singles = list(pool.map(index.search, queries))
    assert_array_equal(np.vstack([single[1] for single in singles]), ids)
    assert_allclose(np.vstack([single[0] for single in singles]), distances, rtol=1e-4)


def test_adding_while_searching(model, sift):
    index = Index(model)

    def work(start):
        index.add(sift[start : start + 50], range(start, start + 50))
        return index.search(sift[start], 1)[1].item()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(0, 2000, 50))) == list(range(0, 2000, 50))
    assert len(index) == 2000


@pytest.mark.parametrize("decoder", [False, True])
def test_range_search_agrees_with_search(index, queries, decoder):
    distances, ids = index.search(queries, 2000, decoder=decoder)
    radius = float(np.median(distances[:, 40]))
    limits, _, found = index.range_search(queries, radius, decoder=decoder)
    complete = [
        found[limits[q] : limits[q + 1]].tolist() == ids[q, distances[q] < radius].tolist()
        for q in range(40)
    ]
    assert np.mean(complete) >= (0.9 if decoder else 1)


@pytest.mark.parametrize("kind", IDS)
def test_reranking_with_the_originals(model, sift, queries, kind):
    index, ids = Index(model), np.array(range(2000) if IDS[kind] is None else IDS[kind])
    index.add(sift[:2000], IDS[kind])
    np.save("base.npy", sift[:2000])
    exact = np.square(queries[:, None] - sift[:2000]).sum(axis=2)
    distances, found = index.search(queries, 1, rerank="base.npy")
    assert found[:, 0].tolist() == ids[exact.argmin(axis=1)].tolist()
    assert_allclose(distances[:, 0], exact.min(axis=1))
    with pytest.raises(CatalystError, match="rerank_ids"):
        index.search(queries, rerank=sift[:2000][::-1])
    index.remove(ids[:5])
    assert (
        index.search(sift[77], 1, rerank=sift[:2000][::-1], rerank_ids=ids[::-1])[1].item()
        == ids[77]
    )


@pytest.mark.parametrize("space", ["input", "output"])
def test_inverted_lists(index, model, sift, queries, space):
    listed = Index(model)
    if space == "input":
        listed.partition(30, vectors=sift)
    listed.add(sift[:2000])
    if space == "output":
        listed.partition(30)
    listed.save("my.index")
    listed, flat = Index.load("my.index"), index.search(queries, 5, decoder=False)
    assert_same(listed.search(queries, 5, nprobe=30, decoder=False), flat)
    shares = [
        (listed.search(queries, 5, nprobe=n, decoder=False)[1] == flat[1]).mean() for n in (1, 10)
    ]
    assert shares[0] < 0.9 < shares[1]
    plain = listed.search(queries, 500, nprobe=3)
    listed.cache_decoded = True
    assert_same(listed.search(queries, 500, nprobe=3), plain)


@pytest.mark.parametrize(
    ("ids", "message"),
    [([5000, 5000], "twice"), ([5000, 7], "twice"), (["a", "b"], "integers"), ([1.5, 2], "not possible"),
     ([5000], "1 ids for 2"), ([-1, 5000], "missing result"), ([2**63, 5000], "int64")],
)  # fmt: skip
def test_a_refused_add_changes_nothing(index, sift, ids, message):
    with pytest.raises(CatalystError, match=message):
        index.add(sift[:2], ids)
    assert_array_equal(index.ids, np.arange(2000))


def test_the_file_is_the_model_the_codes_and_the_ids(model, sift):
    index = Index(model)
    index.add(sift[:2000], IDS["int"])
    index.save("my.index")
    model.save("model.safetensors")
    assert Path("my.index").stat().st_size <= 1.01 * (
        Path("model.safetensors").stat().st_size + 2000 * 16
    )
