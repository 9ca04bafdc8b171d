import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from catalyst_lit import (
    CatalystError,
    SphereLattice,
    available_kernels,
    get_kernel,
    set_kernel,
    set_threads,
)

SMALL = [(1, 4), (2, 25), (3, 14), (4, 9), (5, 11), (6, 6), (7, 5), (9, 3)]


@pytest.fixture(autouse=True)
def defaults():
    yield
    set_kernel(None)
    set_threads(None)


@pytest.fixture(params=available_kernels())
def kernel(request):
    set_kernel(request.param)
    assert get_kernel() == request.param


def normal(count, dim, seed=0):
    return np.random.default_rng(seed).standard_normal((count, dim), np.float32)


def awkward(count, dim):
    """With ties, zeros, and extreme scales."""
    y = normal(count, dim)
    y[0], y[1], y[2, 1:], y[3:8] = 0, 1, 0, y[3:8].round()
    y[8], y[9] = y[8] * 1e-38, y[9] * 1e14
    return y


def brute_force(dim, r2):
    entries = range(-math.isqrt(r2), math.isqrt(r2) + 1)
    points = np.array(list(itertools.product(entries, repeat=dim)))
    return points[(points**2).sum(axis=1) == r2]


def as_codes(numbers, size):
    return np.array([list(n.to_bytes(size, "little")) for n in numbers], np.uint8)


@pytest.mark.parametrize(
    ("dim", "r2", "atoms", "size", "bits"),
    [
        (8, 10, 3, 14_112, 13.78),
        (24, 79, 256, 17_319_684_851_070_915_840, 63.91),
        (32, 36, 41, None, 63.72),
        (40, 24, 16, None, 63.39),
        (48, 30, None, 311_097_167_722_066_085_728_512, 78.04),
    ],
)
def test_exact_counts(dim, r2, atoms, size, bits):
    lattice = SphereLattice(dim, r2)
    # Counted another way: each atom's arrangements, times the signs of its entries that are not 0.
    arrangements = (
        math.factorial(dim)
        // math.prod(map(math.factorial, np.unique_counts(atom).counts.tolist()))
        << int(np.count_nonzero(atom))
        for atom in lattice.atoms
    )
    assert lattice.size == sum(arrangements) and size in (None, lattice.size)
    assert lattice.atoms.shape == (lattice.n_atoms, dim) and atoms in (None, lattice.n_atoms)
    assert round(math.log2(lattice.size), 2) == bits
    assert (lattice.bits, lattice.code_size) == (math.ceil(bits), math.ceil(bits / 8))


def test_atoms_of_the_papers_example():
    assert SphereLattice(8, 10).atoms.tolist() == [
        [3, 1, 0, 0, 0, 0, 0, 0],
        [2, 2, 1, 1, 0, 0, 0, 0],
        [2, 1, 1, 1, 1, 1, 1, 0],
    ]


@pytest.mark.parametrize(
    ("dim", "bits"), [(24, 64), (32, 64), (8, 16), (128, 8), (128, 256), (16, 64)]
)
def test_for_bits_takes_the_largest_radius(dim, bits):
    lattice = SphereLattice.for_bits(dim, bits)
    assert lattice.bits <= bits
    assert all(SphereLattice(dim, lattice.r2 + more).bits > bits for more in range(1, 20))


@pytest.mark.parametrize(("dim", "r2"), SMALL)
def test_small_lattices_against_brute_force(kernel, dim, r2):
    lattice, points = SphereLattice(dim, r2), brute_force(dim, r2)
    codes = as_codes(range(lattice.size), lattice.code_size)
    decoded = lattice.decode(codes)
    assert sorted(decoded.tolist()) == points.tolist()
    assert_array_equal(lattice.encode(decoded), codes)
    y = normal(200, dim)
    assert_array_equal(lattice.nearest(y), points[(y.astype(float) @ points.T).argmax(axis=1)])


@pytest.mark.parametrize(
    ("dim", "bits"), [(24, 65), (48, 128), (33, 100), (96, 256), (64, 256), (128, 300), (256, 512)]
)
def test_round_trips_above_64_bits(dim, bits):
    lattice, random = SphereLattice.for_bits(dim, bits), np.random.default_rng(1)
    numbers = [
        0,
        1,
        lattice.size - 1,
        *(int.from_bytes(random.bytes(80)) % lattice.size for _ in range(500)),
    ]
    codes = as_codes(numbers, lattice.code_size)
    points = lattice.decode(codes)
    assert ((points**2).sum(axis=1) == lattice.r2).all()
    assert_array_equal(lattice.encode(points), codes)


def test_nearest_agrees_with_faiss():
    import faiss

    codec, y = faiss.ZnSphereCodec(24, 79), normal(2000, 24)
    expected = np.empty_like(y)
    for row, out in zip(y, expected, strict=True):
        codec.search(faiss.swig_ptr(row), faiss.swig_ptr(out))
    assert_array_equal(SphereLattice(24, 79).nearest(y), expected)


@pytest.mark.parametrize(
    ("dim", "r2"), [(24, 79), (8, 10), (5, 65), (16, 515), (47, 135), (128, 127), (128, 1)]
)
def test_every_kernel_gives_the_references_result(dim, r2):
    lattice, y, results = SphereLattice(dim, r2), awkward(300, dim), {}
    for name in available_kernels():
        set_kernel(name)
        codes = lattice.encode(y)
        results[name] = (
            lattice.nearest(y),
            codes,
            lattice.decode(codes),
            *lattice.search(codes, y[:23], 7),
            *lattice.range_search(codes, y[10:23] / dim**0.5, 1.5),
        )
    assert len(results) > 1
    for result in results.values():
        for found, expected in zip(result, results["numpy"], strict=True):
            assert_array_equal(found, expected)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.integers(4, 40), st.integers(1, 120), st.integers(0, 1000), st.sampled_from([0.5, 2, 1000])
)
def test_nearest_is_the_best_atom(dim, r2, seed, steps):
    lattice, y = SphereLattice(dim, r2), (normal(20, dim, seed) * steps).round()
    best = (np.sort(np.abs(y).astype(float))[:, ::-1] @ lattice.atoms.T).max(axis=1)
    points = lattice.nearest(y)
    assert_array_equal((points * y.astype(float)).sum(axis=1), best)
    assert_array_equal(lattice.decode(lattice.encode(y)), points)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(("dim", "r2", "batch"), [(8, 4, 1), (8, 4, 800), (24, 79, 5)])
def test_search_is_the_exact_ranking_with_ties_by_id(kernel, threads, dim, r2, batch):
    if get_kernel() == "numpy":
        batch = 2
    set_threads(threads)
    lattice = SphereLattice(dim, r2)
    codes = np.tile(lattice.encode(normal(5000, dim)), (8, 1))
    queries = (normal(batch, dim, 1) * 1024).round() / 1024
    points = lattice.decode(codes).astype(float)
    for cache in (None, lattice.unpack(codes)):
        distances, ids = lattice.search(codes, queries, 50, cache=cache)
        for q in range(0, batch, 1 + batch // 10):
            assert_array_equal(ids[q], np.argsort(-points @ queries[q], kind="stable")[:50])
            np.testing.assert_allclose(
                distances[q],
                np.square(points[ids[q]] / r2**0.5 - queries[q]).sum(axis=1),
                atol=1e-5,
            )


@pytest.mark.parametrize("name", [name for name in available_kernels() if name != "numpy"])
@pytest.mark.parametrize(("dim", "r2"), [(5, 2048), (13, 40), (24, 79), (64, 60), (256, 12)])
def test_one_query_finds_what_a_batch_finds(name, dim, r2):
    """A lone query rules codes out by one half. Near ones, lopsided ones and zero must not mind."""
    set_kernel(name)
    set_threads(1)
    lattice, rows = SphereLattice(dim, r2), normal(12_001, dim)
    queries = normal(8, dim, 1)
    queries[1, : dim // 2] = queries[2, dim // 2 :] = queries[3] = 0
    queries[4] = np.sign(queries[4])
    rows[::20] += 3 * queries[np.arange(601) % 8]
    codes = lattice.encode(rows)
    distances, ids = lattice.search(codes, queries, 20)
    for query, near, expected in zip(queries, distances, ids, strict=True):
        assert_array_equal(lattice.search(codes, query, 20)[1][0], expected)
        assert_array_equal(
            lattice.range_search(codes, query, near[-1])[2], expected[near < near[-1]]
        )


def test_codes_at_the_ends_of_a_division_are_scanned_right(kernel):
    """The first or last right half leaves a remainder that a rounded quotient would get wrong."""
    lattice = SphereLattice(24, 79)
    points = lattice.nearest(normal(2048, 24))
    norms = np.square(points[:, 12:].astype(int)).sum(axis=1)
    for norm in np.unique(norms):
        half, rows = SphereLattice(12, int(norm)), np.flatnonzero(norms == norm)
        ends = [list(rank.to_bytes(half.code_size, "little")) for rank in (0, half.size - 1)]
        points[rows, 12:] = half.decode(np.array(ends, np.uint8))[rows % 2]
    queries = normal(2, 24, 1)
    distances, ids = lattice.search(lattice.encode(points), queries, len(points))
    expected = np.square(queries[:, None] - lattice.to_sphere(points)[ids]).sum(axis=2)
    np.testing.assert_allclose(distances, expected, rtol=1e-5)


def test_range_search_by_hand(kernel):
    lattice = SphereLattice(2, 1)
    codes = lattice.encode([[0, 1], [1, 0], [-1, 0], [0, -1]])
    # From (0.6, 0.8) the squared distances are 0.4, 0.8, 3.2 and 3.6; from (-1, 0): 2, 4, 0, 2.
    limits, distances, ids = lattice.range_search(codes, [[0.6, 0.8], [-1, 0]], 2.0)
    assert (limits.tolist(), ids.tolist()) == ([0, 2, 3], [0, 1, 2])
    np.testing.assert_allclose(distances, [0.4, 0.8, 0], atol=1e-6)


def test_too_few_codes_and_no_queries(kernel):
    lattice = SphereLattice(8, 10)
    codes = lattice.encode(normal(2, 8))
    assert lattice.search(codes, normal(2, 8), 4)[1].tolist() == [[0, 1, -1, -1], [1, 0, -1, -1]]
    assert lattice.search(codes[:0], normal(1, 8), 2)[1].tolist() == [[-1, -1]]
    assert lattice.search(codes, normal(0, 8), 3)[0].shape == (0, 3)
    assert lattice.encode(normal(0, 8)).shape == (0, 2)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: SphereLattice(3, 7), "try r2=6"),
        (lambda: SphereLattice(0, 4), "dim=0"),
        (lambda: SphereLattice(24, 10**9), "1 to 2048"),
        (lambda: SphereLattice(256, 2000), "the limit is 512"),
        (lambda: SphereLattice.for_bits(8, 64), "dout of at least 13"),
        (lambda: SphereLattice.for_bits(128, 4), "at least 8 bits"),
        (lambda: SphereLattice(64, 1166).atoms, "too many to list"),
        (lambda: SphereLattice(8, 10).encode(np.full((1, 8), np.nan)), "NaN"),
        (lambda: SphereLattice(8, 10).encode(np.ones((1, 9))), "dimension 9"),
        (lambda: SphereLattice(8, 10).decode(np.ones((1, 3), np.uint8)), r"\(n, 2\)"),
        (lambda: SphereLattice(8, 10).decode(as_codes([14_112], 2)), "beyond"),
        (lambda: SphereLattice(8, 10).search(as_codes([1], 2), np.ones(8), 0), "k=0"),
        (lambda: set_kernel("sse9"), "portable"),
    ],
)
def test_refusals(action, message):
    with pytest.raises(CatalystError, match=message):
        action()
