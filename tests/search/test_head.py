"""Codes with a head: their codewords, the exact scan, and their file."""

import pickle

import numpy as np
import pytest

from catalyst_lit import CatalystError, Index, Trellis, available_kernels, set_kernel
from catalyst_lit.model.frozen import Layer, Network
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.trellis.head_search import CodewordSearch
from catalyst_lit.quantizers.trellis.heads import CoarseHead, CodebookHead, sums_of
from catalyst_lit.quantizers.trellis.steps import steps_for
from catalyst_lit.quantizers.trellis.summed import SummedCode
from catalyst_lit.search.model import LinearModel, Model
from tests.helpers import DATA, assert_alike, assert_recorded_results, assert_same, mutations

DIM = 21
SHAPES = [
    (3, 256, 77),
    (1, 512, 33),
    (8, 256, 0),
    (1, 256, 40),
]  # codebooks, codewords, the trellis's bits


@pytest.fixture(autouse=True)
def default_kernel():
    yield
    set_kernel(None)


def rows(count, seed=0):
    return np.random.default_rng(seed).standard_normal((count, DIM), np.float32) / 4


def head(codebooks, count, bits, lengths=None):
    codewords = rows(codebooks * count, 1).reshape(codebooks, count, DIM) / np.float32(
        codebooks**0.5 + 1
    )
    variances = np.linspace(0.04, 0.01, DIM)
    trellis = Trellis.for_steps(steps_for(variances, bits), variances) if bits else None
    return SummedCode([CodebookHead(codewords)], trellis, lengths)


def index_of(shape, metric="l2", cells=0):
    extra = int(metric == "ip")
    layer = Layer(np.eye(DIM, DIM + extra, dtype="f"), np.zeros(DIM, "f"))
    quantizer = head(*shape, lengths=[0.7, 1.1] if metric == "cosine" else None)
    if cells:
        heads = [CoarseHead(rows(cells, 5) / 2, DIM), *quantizer.heads]
        quantizer = SummedCode(heads, quantizer.trellis, quantizer.lengths)
    network = Network(np.zeros(DIM + extra, "f"), 1.0, [layer])
    return Index(LinearModel(network, quantizer, Space(metric, 2.0)))


@pytest.mark.parametrize("root", [np.eye(DIM), np.eye(DIM) + rows(DIM, 3)])
def test_the_search_finds_nearly_the_best_pair_of_codewords(root):
    codewords, x = head(2, 256, 0).codewords, rows(60)
    every = (codewords[0][:, None] + codewords[1]).reshape(-1, DIM) @ root
    best = np.array([np.square(every - row).sum(axis=1).min() for row in x @ root])
    own = np.square(
        (sums_of(codewords, CodewordSearch(codewords, root @ root.T)(x)) - x) @ root
    ).sum(axis=1)
    assert best.mean() * 0.9999 <= own.mean() < best.mean() * 1.03


@pytest.mark.parametrize("shape", SHAPES)
def test_a_row_gets_one_code_in_any_batch_and_from_every_kernel(shape):
    quantizer, x = head(*shape), rows(40)
    codes = quantizer.encode(x)
    assert codes.shape[1] == -(-shape[2] // 8) + shape[0] + (shape[1] > 256)
    np.testing.assert_array_equal(np.vstack([quantizer.encode(row) for row in x[:5]]), codes[:5])
    for kernel in available_kernels():
        set_kernel(kernel)
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(quantizer)).encode(x), codes)


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_scan_misses_nothing(shape, metric):
    index = index_of(shape, metric)
    queries = rows(40, 2) * np.geomspace(0.01, 30, 40, dtype="f")[:, None]
    index.add(rows(2300))
    index.add(rows(70))  # copies, in a second part
    index.remove(range(0, 2300, 7))
    ids, wanted = index.ids, index.filter(range(0, 2400, 3))
    every = index.distances(queries, index.encode(np.vstack([rows(2300), rows(70)])))
    for kernel in available_kernels():
        set_kernel(kernel)
        if kernel != "numpy":  # which rounds in another way
            np.testing.assert_array_equal(index.search(queries)[0], np.sort(every[:, ids])[:, :10])
            assert_same(index.search(queries[7]), (a[7:8] for a in index.search(queries)))
        found = index.search(queries, 5, ids=wanted)[0]
        expected = np.sort(every[:, ids[ids % 3 == 0]])[:, :5]
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize("shape", SHAPES[:3])
def test_the_scan_under_cells_misses_nothing(shape, metric):
    index = index_of(shape, metric, cells=7)
    queries = rows(20, 2) * np.geomspace(0.01, 30, 20, dtype="f")[:, None]
    index.add(rows(900))
    index.add(rows(70))
    decoded = index.decode(codes := index.encode(np.vstack([rows(900), rows(70)])))
    every = index.distances(queries, codes)
    if metric != "cosine":  # there, points of an unusual length count as shorter
        true = [index.model.space.true_distances(query, decoded) for query in queries]
        np.testing.assert_allclose(every, true, rtol=1e-3, atol=1e-4)
    for kernel in available_kernels()[:-1]:
        set_kernel(kernel)
        np.testing.assert_array_equal(index.search(queries, nprobe=7)[0], np.sort(every)[:, :10])
    native = index.search(queries, nprobe=2)
    set_kernel("numpy")
    np.testing.assert_allclose(index.search(queries, nprobe=2)[0], native[0], rtol=1e-3, atol=1e-4)


def test_inverted_lists_and_range_search():
    index, queries = index_of(SHAPES[0]), rows(9, 2)
    index.add(rows(1500))
    flat = index.search(queries)
    index.partition(12)
    assert_same(index.search(queries, nprobe=12), flat)
    limits, _, ids = index.range_search(queries[0], flat[0][0, 5], nprobe=12)
    assert ids.tolist() == flat[1][0, :5].tolist() and limits.tolist() == [0, 5]
    native = index.search(queries, nprobe=3)
    set_kernel("numpy")
    assert_alike(index.search(queries, nprobe=3), native)


@pytest.mark.parametrize("shape", [(9, 256, 4), (2, 512, 4), (1, 300, 4), (256, 4)])
def test_codewords_of_no_known_shape_are_refused(shape):
    with pytest.raises(CatalystError, match="A head has"):
        CodebookHead(np.zeros(shape, "f"))


def test_a_code_that_names_no_codeword_is_refused():
    index = index_of(SHAPES[1])
    for read in (index.decode, lambda codes: index.distances(rows(1), codes)):
        with pytest.raises(CatalystError, match="names no codeword"):
            read(np.full((1, 7), 255, np.uint8))


@pytest.mark.parametrize(
    ("folder", "name", "method"),
    [
        *(("v6", name, name) for name in ("lsq+trellis", "lsq", "kmeans+trellis")),
        *(("v16", name, "kmeans+trellis") for name in ("flat", "cells")),
    ],
)
def test_stored_files_of_each_head_open(folder, name, method):
    index = Index.load(DATA / folder / f"{name}.index")
    assert index.info()["method"] == method
    assert_recorded_results(index, DATA / folder, name)
    index.save("again.index")
    assert_recorded_results(Index.load("again.index"), DATA / folder, name)


def test_a_damaged_model_is_refused():
    for data in mutations(index_of(SHAPES[0]).model.to_bytes(), 60):
        with pytest.raises(CatalystError):
            Model.from_bytes(data, "my.model")
