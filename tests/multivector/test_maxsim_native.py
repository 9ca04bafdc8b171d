"""The MaxSim kernel and its inverted lists, on sound arrays and on damaged ones."""

import functools
import itertools
from dataclasses import replace

import numpy as np
import pytest

from catalyst_lit import CatalystError, MultiVectorIndex, available_kernels, set_kernel, set_threads
from catalyst_lit.multivector import documents as stored
from tests.helpers import assert_same
from tests.multivector.topics import brute_force, documents, queries

STORED = [*documents(500), np.vstack(documents(30, seed=3))]
ASKED = [*queries(10), np.vstack(queries(20, seed=4))]  # the last has several panels of tokens


@functools.cache
def fitted():
    return MultiVectorIndex.fit(STORED, 72, verbose=False).model


@pytest.fixture
def index():
    index = MultiVectorIndex(fitted())
    index.add(STORED)
    index.add(STORED[:9])
    index.remove([3, 502])
    yield index
    set_kernel(None), set_threads(None)


def test_kernels_and_threads_agree(index):
    narrow, whole = index.search(ASKED, shortlist=20), index.search(ASKED, shortlist=600)
    exact = brute_force(ASKED, index.reconstruct(index.ids))
    np.testing.assert_allclose(whole[0], -np.sort(-exact)[:, :10], rtol=3e-4)
    for threads, kernel in enumerate(available_kernels(), 1):
        set_kernel(kernel), set_threads(threads)
        if kernel == "numpy":  # it scores every document, in floats
            np.testing.assert_allclose(index.search(ASKED)[0], whole[0], rtol=3e-4)
            assert set(index.search(ASKED, 3, ids=[1, 3, 503])[1].ravel()) == {1, 503, -1}
        else:
            assert_same(index.search(ASKED, shortlist=20), narrow)


@pytest.mark.parametrize("size", [1e-25, 1e-12, 1e12])
def test_a_querys_size_changes_only_the_scores(index, size):
    scores = index.search([size * query for query in ASKED], 1)[0]
    np.testing.assert_allclose(scores, size * index.search(ASKED, 1)[0], rtol=1e-3)


def test_lists_hold_the_gaps_between_documents_in_leb128(monkeypatch):
    monkeypatch.setattr(stored, "TOKENS_AT_ONCE", 1000)
    cells = np.zeros(40_002, np.uint16)
    cells[[0, 1, 2 * 127, 2 * 255, 2 * 20_000]], cells[2 * 300] = 3, 1
    lists, starts = stored.inverted_lists(cells, np.arange(0, 40_003, 2), 5)
    own = [lists[a:b].tolist() for a, b in itertools.pairwise(starts)]
    assert own[0] == [1] * 20_000
    assert own[1:] == [[172, 2], [], [0, 127, 128, 1, 161, 154, 1], []]


@pytest.mark.parametrize("field", ["lists", "list_starts", "starts", "tokens"])
def test_damaged_arrays_give_results_or_an_error(index, field):
    store, random, errors = (
        index._documents._snapshot.segments[0].store,
        np.random.default_rng(0),
        0,
    )
    sound = store.codes
    for _ in range(30):
        array = (sound.tokens.blocks if field == "tokens" else getattr(sound, field)).copy()
        raw = array.reshape(-1).view(np.uint8)
        raw[random.integers(len(raw), size=40)] = random.integers(256, size=40)
        value = replace(sound.tokens, blocks=array) if field == "tokens" else array
        store.codes = replace(sound, **{field: value})
        try:
            assert index.search(ASKED, shortlist=20)[1].max() < 510
        except CatalystError as error:
            errors += "damaged" in str(error)
    assert bool(errors) == (field != "tokens")
