"""The native search beside its twin in NumPy, on every kernel."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from catalyst_lit import CatalystError, Index, available_kernels, set_kernel, set_threads
from catalyst_lit.building.fitting import fit
from catalyst_lit.search.engine import Engine
from catalyst_lit.search.model import Model, Shortcuts
from catalyst_lit.vectors.arrays import unit_rows
from tests.helpers import assert_same

NATIVE = available_kernels()[:-1]
CASES = ["lattice", "catalyst", "floats", "l2", "cosine", "ip", "unit", "flat ip"]


@pytest.fixture(autouse=True)
def defaults_again():
    yield
    set_kernel(None)
    set_threads(None)


@pytest.fixture(scope="module", params=CASES)
def case(request, model, residual_model, sift):
    """An index of several parts, with removed rows, and its queries."""
    name, rows = request.param, sift
    known = {
        "lattice": model,
        "catalyst": residual_model,
        "floats": replace(residual_model, shortcuts=Shortcuts()),
    }
    if name in known:
        index = Index(known[name])
    else:
        lengths = np.random.default_rng(0).uniform(0.5, 1.5, (len(sift), 1)).astype(np.float32)
        rows = unit_rows(sift) if name == "unit" else sift * lengths
        metric, cells = {"unit": ("l2", 6), "flat ip": ("ip", None)}.get(name, (name, 6))
        bits = 77 if name == "l2" else 253
        index = fit(rows[:3000], bits, metric, method="pca+trellis", cells=cells, verbose=False)
    index.add(rows[:4500])
    if name in ("lattice", "flat ip"):
        index.partition(9)
    index.add(rows[4500:4800])
    index.add(rows[:3])
    index.remove(range(100, 2600))
    index.remove(range(4400, 4550))
    return index, rows[5000:5030]


def searches(index, queries):
    some = index.filter(range(0, 5000, 3))
    return [
        index.search(queries, 10, nprobe=3),
        index.search(queries, 1, nprobe=99),
        index.search(queries, 150, nprobe=2, decoder=False),
        index.search(queries, 10, nprobe=2, ids=some, shortlist=40),
    ]


def test_it_agrees_with_numpy_and_every_kernel_with_the_others(case):
    set_kernel("numpy")
    expected, results = searches(*case), []
    for kernel in NATIVE:
        set_kernel(kernel)
        results.append(searches(*case))
        for found, first in zip(results[-1], results[0], strict=True):
            assert_same(found, first)
    for (distances, ids), (slow_distances, slow_ids) in zip(results[0], expected, strict=True):
        same = ids == slow_ids  # rounding may swap two that are as near
        assert same.mean() > 0.98
        scale = np.abs(distances[ids != -1]).mean()
        assert np.isclose(distances, slow_distances, 1e-4, 1e-4 * scale).mean() > 0.98


def test_neither_the_batch_nor_the_threads_change_a_result(case):
    index, queries = case
    singles = [np.vstack(part) for part in zip(*map(index.search, queries), strict=True)]
    for threads in (1, 3):
        set_threads(threads)
        assert_same(index.search(queries), singles)


def test_a_search_is_one_native_call(case, monkeypatch):
    index, queries = case
    assert Engine(index.model, NATIVE[0])._module is not None
    monkeypatch.setattr("catalyst_lit.search.stepwise.find", None)
    assert (index.search(queries)[1] != -1).all()


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
def test_a_bad_query_is_named(case, value):
    index, queries = case[0], case[1].copy()
    queries[17, 5] = value
    with pytest.raises(CatalystError, match="row 17"):
        index.search(queries)


def test_queries_that_are_tiny_huge_or_opposite_still_get_the_exact_best(case):
    index, queries = case
    odd = np.vstack([1e-12 * queries[:3], 1e6 * queries[:3], -queries[:3]])
    found = index.search(odd, 5, nprobe=99, decoder=False)
    everything = index.search(odd, len(index), nprobe=99, decoder=False)
    assert_same(found, [part[:, :5] for part in everything])


def test_the_early_stop_decodes_fewer_and_keeps_the_best(residual_model, sift):
    index, queries = Index(residual_model), sift[5000:5200]
    index.add(sift[:3000])
    whole, stopped = index.search(queries, 1, shortlist=32), index.search(queries, 1)
    assert (whole[1] == stopped[1]).mean() > 0.95
    assert (stopped[0] >= whole[0]).all()
    # A decoder that is upside down prefers the far end of the shortlist, where the stop never gets.
    decoder = residual_model.decoder
    upside_down = replace(decoder, skip=-decoder.skip)
    index.model = replace(residual_model, decoder=upside_down, shortcuts=Shortcuts(early_stop=1.0))
    early, late = index.search(queries, 1)[0], index.search(queries, 1, shortlist=32)[0]
    assert (early >= late).all() and (early > late).mean() > 0.1


def test_integers_change_distances_only_a_little(residual_model, sift):
    index = Index(replace(residual_model, shortcuts=Shortcuts()))
    index.add(sift[:3000])
    exact = index.search(sift[5000:5200], 1)
    index.model = replace(residual_model, shortcuts=Shortcuts(True, True))
    rough = index.search(sift[5000:5200], 1)
    assert (rough[0] != exact[0]).any() and (rough[1] == exact[1]).mean() > 0.9
    assert_allclose(np.median(rough[0] / exact[0]), 1, atol=0.02)


def test_a_repeated_search_checks_as_much_as_the_first(residual_model, sift):
    index, query = Index(own := replace(residual_model)), sift[5000]
    index.add(sift[:2000])
    first = index.search(query, 1)
    for same in (query, query[None], query.tolist(), np.repeat(query, 2)[::2], query.astype(">f4")):
        assert_same(index.search(same, 1), first)
    for bad, k in (
        (query, True), (query, 1.0), (query[1:], 1), (query * np.nan, 1), (query[:, None], 1),
        (query.reshape(2, -1), 1), (query[None, None, None], 1),
    ):  # fmt: skip
        with pytest.raises(CatalystError):
            index.search(bad, k)
    own.decoder_weight = 0.2
    assert index.search(query, 1)[0] != first[0]
    ids = [3]
    assert index.search(query, 1, ids=ids)[1] == 3
    ids[0] = 4
    assert index.search(query, 1, ids=ids)[1] == 4


def test_a_model_is_still_made_again_from_its_vars_or_a_copy(model):
    for again in (Model(**vars(model)), copy.deepcopy(model)):
        assert again.to_bytes() == model.to_bytes() and again.revision


def test_a_model_that_is_changed_in_place_is_searched_as_it_is_now(model, sift):
    index = Index(own := replace(model))
    index.add(sift[:500])
    plain = index.search(sift[600], decoder=False)
    assert (index.search(sift[600])[0] != plain[0]).all()
    own.decoder_weight = 0.0
    assert_array_equal(index.search(sift[600])[0], plain[0])
