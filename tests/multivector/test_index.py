"""MultiVectorIndex: what it takes, what it finds, and what it refuses."""

import copy
import functools
import pickle
import threading
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

from catalyst_lit import CatalystError, Index, MultiVectorIndex, fit, pool_tokens
from catalyst_lit.multivector import fitting
from tests.helpers import assert_same
from tests.multivector.topics import DIM, brute_force, documents, overlap, queries, write

STORED, ASKED = documents(1500), queries(60)


@functools.cache
def fitted():
    return MultiVectorIndex.fit(STORED, verbose=False).model


def filled(stored=STORED, ids=None):
    index = MultiVectorIndex(fitted())
    index.add(stored, ids)
    return index


def test_default_settings_find_what_the_codes_can_and_most_of_the_exact_results():
    index = filled()
    scores, found = index.search(ASKED)
    by_codes = brute_force(ASKED, index.reconstruct(index.ids))
    assert index.report["shortlist"] < len(index) / 3
    several = [len(query) > 1 for query in ASKED]  # many documents nearly tie for a single token
    assert overlap(found[several], by_codes[several]) > 0.97
    assert np.sort(by_codes)[:, -10:].mean() - scores.mean() < 0.003
    assert overlap(found, brute_force(ASKED, STORED)) > 0.85
    np.testing.assert_allclose(scores, np.take_along_axis(by_codes, found, 1), atol=2e-3)
    assert (np.diff(scores) <= 0).all() and (scores.dtype, found.dtype) == (np.float32, np.int64)
    assert abs(index.report["overlap@10"] - overlap(found, brute_force(ASKED, STORED))) < 0.08


def test_more_bits_find_more():
    overlaps = []
    for bits in (32, 128):
        index = MultiVectorIndex.fit(STORED[:400], bits, verbose=False)
        index.add(STORED[:400])
        overlaps.append(overlap(index.search(ASKED)[1], brute_force(ASKED, STORED[:400])))
        assert index.bits == bits and index.model.code_size <= bits // 8 + 2
    assert overlaps[1] > max(overlaps[0] + 0.05, 0.93)


def test_a_narrow_search_prunes_and_still_finds_a_document_by_its_tokens():
    index = filled()
    long = [number for number, own in enumerate(STORED) if len(own) > 20][:50]
    found = index.search([STORED[n] for n in long], 1, nprobe=1, shortlist=4)[1]
    assert found[:, 0].tolist() == long
    exact = brute_force(ASKED, STORED)
    narrow = overlap(index.search(ASKED, nprobe=1, shortlist=10)[1], exact)
    assert 0.3 < narrow < overlap(index.search(ASKED)[1], exact) - 0.05


def test_the_defaults_follow_an_index_that_outgrows_its_fit():
    index = MultiVectorIndex.fit(STORED[:100], verbose=False)
    index.add(documents(4000, seed=8))
    by_codes = brute_force(ASKED, index.reconstruct(index.ids))
    as_fitted = index.search(ASKED, shortlist=index.report["shortlist"])[1]
    assert overlap(as_fitted, by_codes) < 0.8 and overlap(index.search(ASKED)[1], by_codes) > 0.95


@pytest.mark.parametrize("every", [2, 5, 100])
def test_a_filter_finds_as_much_as_a_search_of_all(every):
    index, allowed = filled(), np.arange(0, len(STORED), every)
    found = index.search(ASKED, ids=allowed)[1]
    assert (found % every == 0).all()
    assert overlap(found // every, brute_force(ASKED, index.reconstruct(allowed))) > 0.97


def test_sample_queries_draw_centroids_to_what_they_match():
    rare = queries(40, seed=5)[3]
    near = []
    for sample in (None, [rare] * 20):
        model = MultiVectorIndex.fit(STORED, 32, queries=sample, verbose=False).model
        near.append(((model.quantizer.means @ rare.T).max(axis=1) > 0.7).sum())
    assert near[1] > 3 * near[0] > 0


@pytest.mark.parametrize("dim, size", [(DIM, 1e-6), (DIM, 1e6), (16, 1), (500, 1)])
def test_tokens_of_any_length_and_dimension_score_by_their_products(dim, size):
    random = np.random.default_rng(0)
    stored = [size * own * random.uniform(0.3, 2, (len(own), 1)) for own in documents(200, dim=dim)]
    asked = [own / size for own in queries(20, dim=dim)]
    index = MultiVectorIndex.fit(stored, max(64, dim), verbose=False)
    index.add(stored)
    scores, found = index.search(asked)
    exact = brute_force(asked, stored)
    assert overlap(found, exact) > 0.75
    assert np.abs(scores / np.take_along_axis(exact, found, 1) - 1).mean() < 0.1


def one_buffer(stored):
    buffer = np.empty((40, DIM), np.float32)
    for own in stored:
        buffer[: len(own)] = own
        yield buffer[: len(own)]


def from_parquet(stored):
    write("some.parquet", stored)
    return "some.parquet"


FORMS = {
    "tensors": lambda stored: [torch.tensor(own, requires_grad=True) for own in stored],
    "lists": lambda stored: [own.tolist() for own in stored],
    "doubles": lambda stored: tuple(np.asfortranarray(own, float) for own in stored),
    "batches of one": lambda stored: [own[None] for own in stored],
    "an iterator": iter,
    "one buffer": one_buffer,
    "a Parquet file": from_parquet,
    "pandas": lambda stored: pd.read_parquet(from_parquet(stored))["tokens"],
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_forms_of_documents_and_queries(form):
    expected = filled(STORED[:50]).search(ASKED)
    assert_same(filled(form(STORED[:50])).search(form(ASKED)), expected)


def test_a_fit_is_the_same_from_an_iterator():
    assert (
        MultiVectorIndex.fit(one_buffer(STORED), verbose=False).model.to_bytes()
        == fitted().to_bytes()
    )


def test_one_array_is_one_document_or_query_and_a_stack_is_several():
    index, document = filled(STORED[:20]), STORED[0]
    for one in (document, torch.tensor(document).bfloat16(), document.tolist()):
        assert index.search(one, 3)[1].shape == (1, 3) and index.search(one, 3)[1][0, 0] == 0
    index.add(document)
    index.add(np.stack([document, document]))
    assert index.search(document, 4)[1].tolist() == [[0, 20, 21, 22]]


def test_a_padded_query_scores_as_it_does_without():
    index = filled(STORED[:500])
    assert_same(index.search([np.pad(q, [(2, 3), (0, 0)]) for q in ASKED]), index.search(ASKED))


def used_up():
    list(generator := (own for own in STORED[:2]))
    return generator


GOOD = STORED[0]
BAD = {
    "document 1 .* is empty": lambda: [GOOD, np.empty((0, DIM))],
    "document 2 .* is empty": lambda: [GOOD, GOOD, []],
    "document 0 .* is empty": lambda: np.empty((0, DIM)),
    "document 1 .* has padding": lambda: [GOOD, np.pad(GOOD, [(0, 2), (0, 0)])],
    "document 0 .* has padding": lambda: [torch.tensor(np.pad(GOOD, [(0, 2), (0, 0)]))[None]],
    "document 1 .* has dimension 32, not 33": lambda: [GOOD, GOOD[:, 1:]],
    "document 1 .* holds NaN": lambda: [GOOD, GOOD * np.nan],
    "document 1 .* rows of different lengths": lambda: [GOOD, [GOOD[0], GOOD[0, 1:]]],
    "document 1 .* is one vector": lambda: [GOOD, GOOD[0]],
    "document 0 .* is a text": lambda: ["a text", "another"],
    "document 0 .* is a dict": lambda: [{"token_embeddings": GOOD}],
    "Got a dict": lambda: {"a": GOOD},
    "Got a NoneType": lambda: None,
    "used up": used_up,
    "does not exist": lambda: "nowhere.parquet",
}


@pytest.mark.parametrize("message", BAD)
def test_bad_documents_are_refused_and_nothing_is_added(message):
    index = filled(STORED[:5])
    for call in (index.add, functools.partial(index.upsert, ids=[0, 1]), MultiVectorIndex.fit):
        with pytest.raises(CatalystError, match=message):
            call(BAD[message]())
    assert index.ids.tolist() == [0, 1, 2, 3, 4] and index.search(GOOD, 1)[1] == 0


def test_a_late_error_adds_nothing():
    index = filled(STORED[:5])
    with pytest.raises(CatalystError, match=r"document 1500 .* length 3"):
        index.add([*STORED, 3 * GOOD])
    assert len(index) == 5


def test_tokens_of_another_model_bring_a_warning_and_others_of_this_one_none():
    index = filled([])
    with warnings.catch_warnings(action="error"):
        for document in documents(300, seed=7):
            index.add(document)
    assert not index.info()["drifted"]
    with pytest.warns(match="have drifted"):
        index.add([own[:, ::-1] for own in STORED])
    index.save("my.index")
    assert MultiVectorIndex.load("my.index").info()["drifted"]


def test_other_mistakes():
    index = filled(STORED[:5], list("abcde"))
    for message, call in {
        "2 ids for 3 documents": lambda: index.add(iter(STORED[:3]), ["x", "y"]),
        "'a' is used twice": lambda: index.add(STORED[:2], ["x", "a"]),
        "'x' is used twice": lambda: index.add(STORED[:2], ["x", "x"]),
        "ids are strings": lambda: index.add(STORED[:2]),
        "Give ids that are strings": lambda: index.search(GOOD, ids=[1]),
        "query 1 .* is empty": lambda: index.search([GOOD, 0 * GOOD]),
        "query 0 .* has dimension 5": lambda: index.search(GOOD[:, :5]),
        "k=0": lambda: index.search(GOOD, 0),
        "nprobe=0": lambda: index.search(GOOD, nprobe=0),
        "shortlist=1.5": lambda: index.search(GOOD, shortlist=1.5),
        "2 lists of candidates for 1 queries": lambda: index.rerank(GOOD, [["a"], ["b"]]),
        "no id 'z'": lambda: index.reconstruct(["z"]),
        "bits=8": lambda: MultiVectorIndex.fit(STORED, 8),
        "none of 256 bits at dimension 33": lambda: MultiVectorIndex.fit(STORED, 256),
        "pooling=0.5": lambda: MultiVectorIndex.fit(STORED, pooling=0.5),
        "several documents": lambda: MultiVectorIndex.fit(np.vstack(STORED)),
        "256 tokens": lambda: MultiVectorIndex.fit([]),
        "3 queries": lambda: MultiVectorIndex.fit(STORED, queries=ASKED[:3]),
        "model of single vectors": lambda: MultiVectorIndex(
            fit(np.vstack(STORED[:40]), method="pca+trellis", verbose=False).model
        ),
        "Give index.model": lambda: MultiVectorIndex(Index),
    }.items():
        with pytest.raises(CatalystError, match=message):
            call()
    assert index.ids.tolist() == list("abcde")


@pytest.mark.parametrize(
    "stored", [STORED[:15], [np.tile(GOOD[:1], (100, 1))] * 3, [np.vstack(STORED[:30])] * 2]
)
def test_the_least_and_the_dullest_data_fit(stored):
    index = MultiVectorIndex.fit(stored, verbose=False)
    index.add(stored)
    assert index.search(stored[0], 1)[0][0, 0] > 0.9 * len(stored[0])


def test_too_few_results_are_padded():
    scores, found = filled(STORED[:2], ["a", "b"]).search(GOOD, 4)
    assert found.tolist() == [["a", "b", -1, -1]] and np.isneginf(scores[0, 2:]).all()
    assert MultiVectorIndex(fitted()).search(ASKED, 2)[1].tolist() == [[-1, -1]] * len(ASKED)
    assert filled(STORED[:2]).search([], 2)[1].shape == (0, 2)


def test_rerank_orders_each_querys_own_candidates():
    index = filled()
    scores, found = index.search(ASKED[:3], 6)
    assert_same(index.rerank(ASKED[:3], found[:, ::-1]), (scores, found))
    assert_same(index.rerank(ASKED[:3], torch.tensor(found), k=2), (scores[:, :2], found[:, :2]))
    a, b, c = found[0, :3].tolist()
    assert index.rerank(ASKED[0], [c, 10**6, a, -1, c, b])[1].tolist() == [[a, b, c, -1, -1]]
    assert index.rerank([ASKED[0]] * 2, [[b, a], []])[1].tolist() == [[a, b], [-1, -1]]


def test_pooling_stores_fewer_tokens_and_leaves_queries_whole():
    index = MultiVectorIndex.fit(STORED[:300], pooling=2, verbose=False)
    index.add(STORED[:300])
    pooled = [pool_tokens(own, 2) for own in STORED[:300]]
    assert index.info()["tokens"] == sum(-(-len(own) // 2) for own in STORED[:300])
    assert overlap(index.search(ASKED)[1], brute_force(ASKED, pooled)) > 0.75


def test_copies_are_independent():
    index = filled(STORED[:300], [f"d{n}" for n in range(300)])
    expected = index.search(ASKED)
    for other in (pickle.loads(pickle.dumps(index)), copy.deepcopy(index)):
        assert_same(other.search(ASKED), expected)
        assert other.remove("d0") == 1 and "d0" in index and "d0" not in other


def test_searches_see_whole_updates():
    index = filled(STORED[:300])

    def update():
        for n in range(40):
            index.upsert([STORED[400 + n]] * 2, [1000, 1001])

    update()
    with ThreadPoolExecutor(1) as pool:
        updating = pool.submit(update)
        while not updating.done():
            (scores,), _ = index.rerank(GOOD, [1000, 1001])
            assert scores[0] == scores[1] > -np.inf
        updating.result()


def test_other_threads_run_during_a_search():
    index, ticks, done = filled(), [], threading.Event()
    query = np.vstack(STORED[:100])

    def tick():
        while not done.wait(0.001):
            ticks.append(time.perf_counter())

    (ticker := threading.Thread(target=tick)).start()
    start = time.perf_counter()
    index.search([query] * 4, shortlist=1500)
    end = time.perf_counter()
    done.set(), ticker.join()
    third = (end - start) / 3
    assert any(start + third < moment < end - third for moment in ticks)


def test_a_build_holds_a_sample_and_the_codes_but_not_the_floats(monkeypatch):
    monkeypatch.setattr(fitting, "SAMPLED_VALUES", 2000 * DIM)
    monkeypatch.setattr(fitting, "MEASURED_VALUES", 2000 * DIM)

    def peak(passes):
        tracemalloc.start()
        index = MultiVectorIndex.fit((d for _ in range(passes) for d in STORED), verbose=False)
        index.add(d for _ in range(passes) for d in STORED)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert len(index) == passes * len(STORED)
        return most

    floats = sum(own.nbytes for own in STORED)
    assert peak(6) - peak(2) < 0.25 * 4 * floats


def test_the_sample_is_drawn_from_all_of_a_sorted_stream(monkeypatch):
    monkeypatch.setattr(fitting, "SAMPLED_VALUES", 2000)
    stream = (np.full((50, 1), n, np.float32) for n in range(1000))
    whole = fitting.Reservoir(10_000, 0)
    tokens, total = fitting._sampled_tokens(whole.passing(stream), 0)
    assert total == 50_000
    for drawn in (tokens, np.vstack(whole.shuffled())):
        assert np.abs(np.histogram(drawn, 4, (0, 1000))[0] / len(drawn) - 0.25).max() < 0.09
