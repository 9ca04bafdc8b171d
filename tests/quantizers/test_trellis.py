"""The trellis: what a code means, how near encoding gets, and that every kernel agrees."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from catalyst_lit import CatalystError, Trellis, available_kernels, set_kernel, set_threads
from catalyst_lit.quantizers.planes import Planes
from catalyst_lit.quantizers.trellis.designs import DESIGNS
from catalyst_lit.vectors.arrays import unit_rows

SEEDED = settings(derandomize=True, max_examples=25, deadline=None, database=None)
# dB on Gaussian rows, for a step's bits and dimensions: the least that a design must reach.
LEAST_DB = {(3, 1): 16.07, (2, 1): 10.92, (2, 2): 5.40, (2, 3): 3.57, (2, 4): 2.67}


@pytest.fixture(autouse=True)
def default_kernel():
    yield
    set_kernel(None)
    set_threads(None)


def gaussian(count, dim, seed=0):
    return np.random.default_rng(seed).standard_normal((count, dim), np.float32)


def for_gaussian(steps):
    steps = np.array(steps)
    return Trellis.for_steps(steps, np.ones(steps[:, 1].sum()))


def random_trellis(random, scaled):
    count = random.integers(16, 50) + random.choice([0, 0, 90])  # a batch scans long ones in groups
    steps = np.c_[random.integers(2, 5, count), random.integers(1, 5, count)]
    dim = steps[:, 1].sum() + random.integers(3)
    points = random.standard_normal((dim, 32)) * random.lognormal(0, 0.7, (dim, 1))
    points += random.standard_normal((dim, 1)) * random.choice([0, 3])
    usual = np.sqrt(np.square(points).mean(axis=1).sum())
    return Trellis(dim, steps, points, lengths=[0.8 * usual, 1.1 * usual] if scaled else None)


def test_a_code_means_what_the_format_says():
    random = np.random.default_rng(0)
    trellis = random_trellis(random, scaled=False)
    codes = random.integers(0, 256, (20, trellis.code_size), np.uint8)
    for code, point in zip(codes, trellis.reconstruct(codes), strict=True):
        ring, end, entries = "".join(f"{byte:08b}" for byte in code)[: trellis.bits], 0, []
        for bits, dims in trellis.steps.tolist():
            end += bits
            older, newer = divmod(int((ring[-8:] + ring)[end : end + 8], 2), 16)
            entries += [newer ^ trellis.boxes[bits - 2, older]] * dims
        entries += [0] * (trellis.dim - len(entries))
        assert_allclose(point, trellis.points[np.arange(trellis.dim), entries], atol=1e-4)


def test_points_of_a_usual_length_are_scaled_to_one_and_others_to_less():
    random = np.random.default_rng(1)
    trellis = random_trellis(random, scaled=True)
    codes = random.integers(0, 256, (3000, trellis.code_size), np.uint8)
    points, (low, high) = trellis.with_settings(lengths=None).reconstruct(codes), trellis.lengths
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    divisors = np.maximum(lengths, (low * high + lengths**2) / (low + high))
    assert_allclose(trellis.reconstruct(codes), points / divisors, atol=1e-6)
    assert 0.1 < (divisors == lengths).mean() < 1


def least_errors(trellis, rows):
    """Over all codes: the best closed path through each state of the seam, in floats."""
    windows, (bits, dims) = np.arange(256), trellis.steps.astype(int).T
    squares = np.square(rows[:, :, None] - trellis.points)
    costs = np.add.reduceat(squares, dims.cumsum() - dims, axis=1)
    states = 256 >> bits[0]
    errors = np.where(np.eye(states), 0, np.inf).astype(np.float32)[None]
    for step, (own, after) in enumerate(zip(bits, np.roll(bits, -1), strict=True)):
        entries = windows & 15 ^ trellis.boxes[own - 2, windows >> 4]
        sums = errors[:, :, windows >> own] + costs[:, step, entries][:, None]
        errors = sums.reshape(len(rows), states, 1 << after, -1).min(axis=2)
    return errors.diagonal(axis1=1, axis2=2).min(axis=1)


@pytest.mark.parametrize(
    "steps",
    [[(2, 1)] * 16, [(3, 1)] * 11, [(2, 4)] * 16, [(2, 2)] * 24, [(3, 1)] * 12 + [(2, 1)] * 14,
     [(2, 1)] * 32, [(2, 1)] * 52, [(4, 1)] * 8, [(4, 1)] * 16, [(4, 1)] * 8 + [(3, 1)] * 32],
    ids=lambda steps: f"{len(steps)}-steps-{steps[0]}",
)  # fmt: skip
def test_short_rings_are_within_a_percent_of_the_best_of_all_codes(steps):
    trellis = for_gaussian(steps)
    rows = gaussian(250, trellis.dim)
    errors, least = (
        np.square(trellis.quantize(rows) - rows).sum(axis=1),
        least_errors(trellis, rows),
    )
    assert (errors > least - 1e-3).all()
    assert errors.mean() < 1.01 * least.mean()


def test_gains_find_smaller_angles():
    trellis, rows = Trellis.for_bits(24, 64), unit_rows(gaussian(1000, 24))
    errors = [
        1 - (trellis.with_settings(gains=gains).quantize(rows) * rows).sum(axis=1).mean()
        for gains in ([1.0], trellis.gains, list(np.linspace(0.75, 1.45, 24)))
    ]
    assert errors[1] < 0.93 * errors[0] and errors[1] < 1.01 * errors[2]


@pytest.mark.parametrize("kind", DESIGNS)
def test_signal_to_noise_on_gaussian_rows(kind):
    trellis = for_gaussian([kind] * 96)
    rows = gaussian(5000, trellis.dim)
    decibels = -10 * np.log10(np.square(trellis.quantize(rows) - rows).mean())
    assert decibels == pytest.approx(-10 * np.log10(DESIGNS[kind].error), abs=0.1)
    assert LEAST_DB.get(kind, 0) - 0.1 < decibels < 6.02 * kind[0] / kind[1]


@SEEDED
@given(st.integers(8, 300), st.floats(0, 1))
def test_every_length_is_used_whole(dim, share):
    bits = round(32 + share * (4 * dim - 32))
    trellis = Trellis.for_bits(dim, bits)
    codes = trellis.encode(unit_rows(gaussian(40, dim)))
    assert (trellis.bits, codes.shape[1], sum(trellis.groups())) == (bits, -(-bits // 8), dim)
    assert not np.unpackbits(codes, axis=1)[:, bits:].any()


@pytest.mark.parametrize(
    ("bits", "least"), [(32, 0.05), (4096, 0.83), (12_288, 0.985), (16_384, 0.995)]
)
def test_the_widest(bits, least):
    trellis, rows = Trellis.for_bits(4096, bits), unit_rows(gaussian(70, 4096))
    codes = trellis.encode(rows)
    points = trellis.reconstruct(codes)
    assert (points * rows).sum(axis=1).mean() > least
    assert_array_equal(trellis.search(codes, rows[:4], 1)[1][:, 0], (rows[:4] @ points.T).argmax(1))


def test_larger_variances_get_finer_steps():
    trellis = Trellis.for_variances(0.9 ** np.arange(64), 64)
    rates = trellis.steps[:, 0] / trellis.steps[:, 1]
    assert rates[0] >= 3 and rates[-1] < 1 and (np.diff(rates) <= 0).all()
    assert trellis.steps[:, 1].sum() < 48


def test_refitting_follows_rows_that_are_not_gaussian():
    trellis = for_gaussian([(2, 1)] * 40)
    rows = np.random.default_rng(0).uniform(-1, 3, (2000, 40)).astype(np.float32)
    before, after = (
        np.square(t.quantize(rows) - rows).mean() for t in (trellis, trellis.refitted(rows, 8))
    )
    assert after < 0.7 * before


@SEEDED
@given(
    st.integers(0, 2**32), st.booleans(), st.sampled_from([1, 2, 9]), st.sampled_from([1, 10, 300])
)
def test_all_kernels_and_thread_counts_agree(seed, scaled, n_queries, k):
    random = np.random.default_rng(seed)
    trellis, count = random_trellis(random, scaled), random.integers(1, 7000)
    rows = gaussian(37, trellis.dim, seed) * random.choice([0, 1e-20, 0.1, 1, 1, 30, 1e12], (37, 1))
    rows, codes = (
        rows.astype(np.float32),
        random.integers(0, 256, (count, trellis.code_size), np.uint8),
    )
    codes[::3] = codes[0]  # ties
    queries, labels = rows[:n_queries], random.permutation(count)
    spans = np.sort(random.integers(0, count + 1, (n_queries, 6))).reshape(-1, 3, 2)[:, ::-1].copy()
    some = trellis.pack(codes).only(random.random(count) < random.choice([0.002, 0.5]))
    radius = float(np.median(trellis.scan(codes, queries, k=k).distances))
    zeros, ones, results = np.zeros(n_queries), np.ones(n_queries), []
    for kernel in available_kernels():
        for threads in (1, 3)[: 1 + (kernel != "numpy")]:
            set_kernel(kernel), set_threads(threads)
            results.append([
                trellis.encode(rows), trellis.reconstruct(codes),
                *trellis.scan(codes, queries, k=k, labels=labels),
                *trellis.scan(codes, queries, k=k, spans=spans),
                *trellis.scan(some, queries, k=k),
                *trellis.scan(codes, queries, radius=radius),
                *trellis.scan_as(codes, queries, zeros, ones, products=True, k=k),
            ])  # fmt: skip
    for result in results[:-1]:
        for own, expected in zip(result, results[-1], strict=True):
            assert_array_equal(own, expected)


@pytest.mark.parametrize("n_queries", [1, 5])
def test_dropping_early_and_threads_lose_nothing_among_many_codes(n_queries):
    trellis = Trellis.for_variances(0.95 ** np.arange(64), 128)
    codes = np.random.default_rng(0).integers(0, 256, (600_000, 16), np.uint8)
    points, planes = trellis.reconstruct(codes), trellis.pack(codes)
    for sign in (1, -1):
        queries = sign * points[-n_queries:]
        expected = np.sort(queries @ points.T, axis=1)[:, :-11:-1]
        for kernel in available_kernels()[:-1]:
            set_kernel(kernel), set_threads(2)
            rows = trellis.search(planes, queries)[1]
            assert_allclose(np.einsum("qd,qkd->qk", queries, points[rows]), expected, atol=1e-5)


@pytest.mark.parametrize(
    "steps",
    [[(4, 1)] * 17, [(2, 1)] * 33, [(3, 1)] + [(2, 2)] * 33,
     [(4, 1)] * 8 + [(2, 1)] * 12 + [(3, 1)] * 5 + [(2, 3)] * 14],
    ids=["fours", "even-twos", "odd-twos", "all-in-turn"],
)  # fmt: skip
@pytest.mark.parametrize("n_queries", [1, 6])
def test_runs_of_like_steps_are_scanned_exactly(steps, n_queries):
    trellis = for_gaussian(steps)
    codes = np.random.default_rng(0).integers(0, 256, (20_000, trellis.code_size), np.uint8)
    queries, points = gaussian(n_queries, trellis.dim), trellis.reconstruct(codes)
    expected = np.square(queries[:, None] - points).sum(axis=2).argsort(axis=1)[:, :10]
    for kernel in available_kernels():
        set_kernel(kernel)
        assert_array_equal(trellis.search(codes, queries)[1], expected)


def test_planes_give_back_their_rows():
    codes = np.random.default_rng(0).integers(0, 256, (200, 5), np.uint8)
    planes = Planes.of(codes)
    assert planes.blocks[1, 3, 6] == codes[70, 3] and not planes.blocks[3, :, 8:].any()
    for rows in (
        np.s_[:],
        np.s_[60:131],
        np.s_[7:7],
        np.s_[::-3],
        codes[:, 0] > 99,
        np.array([199, 0]),
    ):
        assert_array_equal(planes[rows], codes[rows])


def test_a_copy_works_alone():
    trellis, rows = Trellis.for_bits(24, 64), unit_rows(gaussian(5, 24))
    assert_array_equal(trellis.encode(rows), copy.deepcopy(trellis).encode(rows))


GOOD = Trellis.for_bits(16, 32)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: Trellis.for_bits(24, 31), "32 bits or more"),
        (lambda: Trellis.for_bits(24, 97), "dimension of at least 25"),
        (lambda: Trellis.for_bits(4097, 64), "dim=4097"),
        (lambda: Trellis.for_bits(24, 64.0), "bits=64.0"),
        (lambda: Trellis.for_variances([1, 2] * 12, 64), "must fall"),
        (lambda: GOOD.with_settings(steps=[(5, 1)] * 16), "2, 3 or 4 bits"),
        (lambda: GOOD.with_settings(steps=[(2, 2)] * 16), "only 16"),
        (lambda: GOOD.with_settings(steps=[(2.0, 1.0)] * 16), "whole numbers"),
        (lambda: GOOD.with_settings(steps=[[2], [2, 1]]), "whole numbers"),
        (lambda: GOOD.with_settings(steps=np.empty((0, 2), int)), "32 bits or more"),
        (lambda: GOOD.with_settings(boxes=np.ones((3, 16), int)), "box"),
        (lambda: GOOD.with_settings(boxes=16 * GOOD.boxes.astype(int)), "below 16"),
        (lambda: GOOD.with_settings(points=GOOD.points[:3]), r"\(16, 32\)"),
        (lambda: GOOD.with_settings(points=GOOD.points * np.nan), "finite"),
        (lambda: GOOD.with_settings(lengths=[1, 0.5]), r"lengths\[1\]"),
        (lambda: GOOD.with_settings(lengths=1), "shortest and the longest"),
        (lambda: GOOD.with_settings(lengths=None), "Give lengths"),
        (lambda: GOOD.with_settings(gains=[]), "gains must be"),
        (lambda: GOOD.with_settings(effort=[40, 0]), r"effort\[1\]"),
        (lambda: GOOD.encode(np.full((1, 16), np.nan)), "NaN"),
        (lambda: GOOD.encode(np.ones((1, 15))), "dimension 15"),
        (lambda: GOOD.reconstruct(np.zeros((1, 5), np.uint8)), r"\(n, 4\)"),
        (lambda: GOOD.search(np.zeros((1, 4), int), np.ones(16)), "uint8"),
        (lambda: GOOD.search(Planes.of(np.zeros((1, 5), np.uint8)), np.ones(16)), r"\(n, 4\)"),
        (lambda: GOOD.range_search(np.zeros((1, 4), np.uint8), np.ones(16), -1), "radius"),
    ],
)
def test_bad_settings_and_arguments_are_refused(action, message):
    with pytest.raises(CatalystError, match=message):
        action()
