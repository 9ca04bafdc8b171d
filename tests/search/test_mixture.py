"""Codes with local axes: their layout, the exact scan on every kernel, and their file."""

import pickle

import numpy as np
import pytest

from catalyst_lit import CatalystError, Index, Trellis, available_kernels, set_kernel
from catalyst_lit.model.frozen import Layer, Network
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.trellis import mixture
from catalyst_lit.quantizers.trellis.bases import Bases, in_bytes
from catalyst_lit.quantizers.trellis.mixture import Mixture, tag_bits
from catalyst_lit.quantizers.trellis.steps import steps_for
from catalyst_lit.search.codes import nearest_codes
from catalyst_lit.search.model import LinearModel, Model
from tests.helpers import (
    assert_alike,
    assert_same,
    mutations,
    rewritten,
)

DIM, BASES = 41, 5
# The bits, components and gains, and whether the components are lists. Tags fill the ring's last
# byte, bytes of their own, both, or nothing.
FLAT = [(64, 8, 4, False), (48, 64, 4, False), (61, 512, 2, False), (120, 1, 1, False)]
LISTED = [(64, 7, 4, True), (66, 7, 4, True), (55, 30, 1, True)]


@pytest.fixture(autouse=True)
def default_kernel():
    yield
    set_kernel(None)


def rows(count, seed=0):
    return np.random.default_rng(seed).standard_normal((count, DIM), np.float32) / 6


def code_of(bits, components, gains, listed, lengths=None):
    random, trellises = np.random.default_rng(1), []
    for power in (0.3, 1, 2):
        variances = np.arange(1.0, DIM + 1) ** -power
        steps = steps_for(variances, bits - tag_bits(components, gains, listed))
        trellises.append(Trellis.for_steps(steps, variances[: steps[:, 1].sum()] / variances.sum()))
    allocations = np.arange(BASES) % len(trellises)
    axes = [np.linalg.qr(rows(DIM, n))[0][: trellises[a].dim] for n, a in enumerate(allocations)]
    return Mixture(
        Bases(in_bytes(np.vstack(axes)), allocations, trellises),
        rows(components, 5) / 2,
        random.integers(BASES, size=components),
        random.uniform(0.5, 1, components),
        {1: [1], 2: [0.7, 1.2], 4: [0.5, 0.8, 1.1, 1.5]}[gains],
        listed,
        lengths=lengths,
    )


def index_of(shape, metric="l2"):
    extra = int(metric == "ip")
    layer = Layer(np.eye(DIM, DIM + extra, dtype="f"), np.zeros(DIM, "f"))
    code = code_of(*shape, lengths=[0.7, 1.1] if metric == "cosine" else None)
    network = Network(np.zeros(DIM + extra, "f"), 1.0, [layer])
    return Index(LinearModel(network, code, Space(metric, 2.0)))


@pytest.mark.parametrize("shape", FLAT + LISTED)
def test_a_row_gets_one_code_in_any_batch_and_from_every_kernel(shape):
    code, x = code_of(*shape), rows(40)
    codes = code.encode(x)
    assert code.bits == shape[0] and codes.shape[1] == -(-shape[0] // 8) + 4 * shape[3]
    np.testing.assert_array_equal(np.vstack([code.encode(row) for row in x[:5]]), codes[:5])
    assert code.reconstruct(code.encode(x[:0])).shape == (0, DIM)
    for kernel in available_kernels():
        set_kernel(kernel)
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(code)).encode(x), codes)


@pytest.mark.parametrize("shape", [FLAT[0], FLAT[2], LISTED[1]])
def test_a_point_is_what_the_format_says(shape):
    code = code_of(*shape)
    settings, codes = code.settings(), code.encode(rows(30))
    ring_size, starts = -(-code.bases.bits // 8), np.cumsum([0, *settings["trellises"]])
    dims = np.add.reduceat(settings["steps"][:, 1].astype(int), starts[:-1])[
        settings["allocations"]
    ]
    for own, point in zip(codes, code.reconstruct(codes), strict=True):
        stored = own[: -4 if code.listed else None]
        padding = int(stored[ring_size - 1]) % 2 ** (-code.bases.bits % 8)
        tag = int.from_bytes(bytes([*stored[ring_size:], padding]), "little")
        component, gain = divmod(tag, len(settings["gains"]))
        component = int.from_bytes(own[-4:], "little") if code.listed else component
        basis = settings["owners"][component]
        axes = settings["axes"][dims[:basis].sum() :][: dims[basis]].astype(float)
        for number, axis in enumerate(axes):
            axis -= axes[:number] @ axis @ axes[:number]
            axis /= np.linalg.norm(axis)
        local = code.bases.trellises[settings["allocations"][basis]].reconstruct(stored[:ring_size])
        factor = settings["scales"][component] * settings["gains"][gain]
        expected = settings["means"][component] + factor * local[0] @ axes
        np.testing.assert_allclose(point, expected, atol=3e-4)


def test_more_tried_components_never_give_a_larger_error(monkeypatch):
    code, x = code_of(*FLAT[1]), rows(300)
    usual = np.square(code.quantize(x) - x).sum(axis=1)
    monkeypatch.setattr(mixture, "TRIED", 1)
    fewer = np.square(code.quantize(x) - x).sum(axis=1)
    assert (usual <= fewer + 1e-3).all() and usual.mean() < 0.98 * fewer.mean()


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
@pytest.mark.parametrize("shape", FLAT + LISTED)
def test_the_scan_misses_nothing(shape, metric):
    index = index_of(shape, metric)
    queries = rows(20, 2) * np.geomspace(0.01, 30, 20, dtype="f")[:, None]
    index.add(rows(2300))
    index.add(rows(70))  # copies, in a second segment
    index.remove(range(0, 2300, 7))
    ids, wanted = index.ids, index.filter(range(0, 2400, 3))
    codes, every_list = index.encode(np.vstack([rows(2300), rows(70)])), {"nprobe": 99}
    every, every_list = index.distances(queries, codes), every_list if shape[3] else {}
    if metric != "cosine":  # there, points of an unusual length count as shorter
        true = [index.model.space.true_distances(query, index.decode(codes)) for query in queries]
        np.testing.assert_allclose(every, true, rtol=1e-3, atol=2e-3)
    for kernel in available_kernels():
        set_kernel(kernel)
        found = index.search(queries, **every_list)
        if kernel != "numpy":  # which rounds in another way
            np.testing.assert_array_equal(found[0], np.sort(every[:, ids])[:, :10])
            assert_same(index.search(queries[7], **every_list), (a[7:8] for a in found))
        found = index.search(queries, 5, ids=wanted, **every_list)[0]
        expected = np.sort(every[:, ids[ids % 3 == 0]])[:, :5]
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


def test_an_index_too_large_for_its_cache_is_sorted_in_parts_with_the_same_results():
    index, random = index_of(FLAT[0]), np.random.default_rng(0)
    codes = random.integers(256, size=(1_200_000, 8), dtype=np.uint8)  # more than one sort holds
    model, queries = index.model, rows(3, 2)
    cached = nearest_codes(model, queries, codes, 10)
    model.quantizer.cached_rows = 0
    assert_same(nearest_codes(model, queries, codes, 10)[:2], cached[:2])
    assert cached.labels.max() > 2**20


@pytest.mark.parametrize("shape", [FLAT[1], LISTED[0]])
def test_some_lists_and_a_range_give_what_numpy_gives(shape):
    index, queries = index_of(shape), rows(9, 2)
    index.add(rows(1500))
    whole = index.search(queries, **{"nprobe": 7} if shape[3] else {})
    index.partition(7)
    assert_same(index.search(queries, nprobe=7), whole)
    ids = index.range_search(queries[0], whole[0][0, 5], nprobe=7)[2]
    assert ids.tolist() == whole[1][0, :5].tolist()
    native = index.search(queries, nprobe=3)
    set_kernel("numpy")
    assert_alike(index.search(queries, nprobe=3), native, atol=1e-3)


@pytest.mark.parametrize("shape", [FLAT[2], LISTED[0]])
def test_a_decoder_gets_the_same_points_as_in_numpy(shape):
    def network(seed):
        return Network(np.zeros(DIM, "f"), 1.0, [Layer(rows(DIM, seed), np.zeros(DIM, "f"))])

    index = Index(Model(network(3), code_of(*shape, lengths=[0.5, 1.3]), decoder=network(4)))
    index.add(rows(600))
    native = index.search(rows(9, 2))
    set_kernel("numpy")
    assert_alike(index.search(rows(9, 2)), native, atol=1e-4)


def test_a_code_that_names_no_cell_is_refused():
    index = index_of(LISTED[0])
    for read in (index.decode, lambda codes: index.distances(rows(1), codes)):
        with pytest.raises(CatalystError, match="names no cell"):
            read(np.full((1, 12), 255, np.uint8))


def test_a_damaged_model_is_refused():
    for data in mutations(index_of(FLAT[0]).model.to_bytes(), 60):
        with pytest.raises(CatalystError):
            Model.from_bytes(data, "my.model")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("owners", np.full(8, BASES, np.int32)),
        ("owners", np.zeros(7, np.int32)),
        ("allocations", np.full(BASES, 3, np.int32)),
        ("axes", np.ones((3, DIM), np.int8)),
        ("scales", np.zeros(8, "f")),
        ("gains", np.ones(3, "f")),
        ("means", np.zeros((8, DIM + 1), "f")),
        ("steps", np.full((4, 2), 9, np.uint8)),
    ],
)
def test_nonsense_under_a_valid_checksum_is_refused(name, value):
    data = rewritten(index_of(FLAT[0]).model, {f"quantizer.{name}": value})
    with pytest.raises(CatalystError, match="damaged"):
        Model.from_bytes(data, "my.model")
