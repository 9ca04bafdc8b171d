"""The extension called directly, with arguments that the Python side would never pass."""

import os
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

from catalyst_lit import SphereLattice
from catalyst_lit.quantizers import reference_decoder
from catalyst_lit.quantizers.lattice import _native


def scan(
    codec,
    codes,
    queries,
    k=3,
    floors=None,
    labels=None,
    spans=None,
    blocks=None,
    kernel="portable",
    threads=2,
):
    return codec.scan(codes, queries, k, floors, labels, spans, blocks, kernel, threads)


@pytest.mark.parametrize(
    ("dim", "r2"), [(0, 1), (-1, 5), (257, 1), (8, 0), (8, 2049), (3, 7), (256, 2048)]
)
def test_impossible_lattices(dim, r2):
    with pytest.raises(ValueError):
        _native.Codec(dim, r2)


@pytest.mark.parametrize(("dim", "r2"), [(3, 14), (8, 10), (24, 79), (48, 135), (128, 127)])
def test_any_bytes_decode_to_a_point_or_are_refused(dim, r2):
    codec, size = _native.Codec(dim, r2), SphereLattice(dim, r2).size
    codes = np.random.default_rng(0).integers(0, 256, (400, 1, codec.code_size), np.uint8)
    codes[0] = 255
    for code in codes:
        point = np.empty((1, dim), np.int8)
        if int.from_bytes(code.tobytes(), "little") < size:
            codec.decode(code, point, 1)
            assert (point.astype(int) ** 2).sum() == r2
        else:
            with pytest.raises(ValueError, match="beyond"):
                scan(codec, code, np.ones((1, dim), np.float32))


@pytest.mark.parametrize(
    "wrong",
    [
        {"codes": np.zeros((5, 7), np.uint8)},
        {"queries": np.ones((2, 23), np.float32)},
        {"queries": np.full((2, 24), np.inf, np.float32)},
        {"k": 0},
        {"floors": np.zeros(1, np.int64)},
        {"labels": np.zeros(4, np.int64)},
        {"spans": np.zeros((1, 1, 2), np.int64)},
        {"spans": np.zeros((2, 0, 2), np.int64)},
        {"spans": np.array([[[0, 6]], [[0, 1]]])},
        {"spans": np.array([[[-(2**63), 2**63 - 1]], [[3, 2]]])},
        {"blocks": np.zeros((1, 5), np.uint32)},
        {"kernel": "none"},
    ],
)
def test_wrong_arguments(wrong):
    with pytest.raises(ValueError):
        scan(
            _native.Codec(24, 79),
            **{"codes": np.zeros((5, 8), np.uint8), "queries": np.ones((2, 24), np.float32)}
            | wrong,
        )


def test_wrong_outputs():
    codec, y = _native.Codec(24, 79), np.ones((3, 24), np.float32)
    for call in (
        lambda: codec.nearest(y, np.empty((2, 24), np.int8), "portable", 1),
        lambda: codec.encode(y, np.empty((3, 7), np.uint8), "portable", 1),
        lambda: codec.decode(np.zeros((3, 8), np.uint8), np.empty((3, 23), np.int8), 1),
        lambda: codec.unpack(
            np.zeros((300, 8), np.uint8), np.empty((1, codec.block_words), np.uint32), 1
        ),
    ):
        with pytest.raises(ValueError):
            call()


@pytest.mark.parametrize("kernel", _native.kernels())
def test_extreme_arguments(kernel):
    codec, codes = _native.Codec(24, 79), np.zeros((300, 8), np.uint8)
    queries = np.full((2, 24), 3e38, np.float32)
    garbage = np.full((2, codec.block_words), 2**32 - 1, np.uint32)
    floors = np.array([-(2**63), 2**63 - 1])
    limits, _, _ = scan(
        codec, codes, queries, 2**63, floors, blocks=garbage, kernel=kernel, threads=-5
    )
    assert limits.tolist() == [0, 300, 300]


def layers(*widths):
    weights = [np.ones(shape, np.float32) for shape in zip(widths[1:], widths, strict=False)]
    return weights, [np.ones(width, np.float32) for width in widths[1:]]


@pytest.mark.parametrize(
    "arguments",
    [
        ([], [], None),
        (layers(3, 4, 5)[0], layers(3, 4)[1], None),
        (layers(3, 4)[0], layers(3, 5)[1], None),
        (layers(3, 4)[0] * 2, layers(3, 4)[1] * 2, None),
        (*layers(3, 0), None),
        (*layers(2**17 + 1, 1), None),
        (*layers(3, 4), np.ones((3, 4), np.float32)),
        (*layers(3, 4), np.full((4, 3), np.nan, np.float32)),
    ],
)
def test_impossible_decoders(arguments):
    with pytest.raises(ValueError):
        _native.Decoder(*arguments)


def test_wrong_shapes_for_a_decoder():
    decoder, points = _native.Decoder(*layers(3, 7, 5), None), np.zeros((2, 4, 3), np.int8)

    def floats(*shape):
        return np.zeros(shape, np.float32)

    for method, arguments in (
        (decoder.errors, (np.zeros((2, 4, 2), np.int8), 1, floats(2, 5), floats(2, 4))),
        (decoder.errors, (points, 1, floats(1, 5), floats(2, 4))),
        (decoder.errors, (points, 1, floats(2, 5), floats(2, 3))),
        (decoder.gradients, (floats(2, 4), floats(2, 5), floats(2, 3))),
        (decoder.gradients, (floats(2, 3), floats(2, 4), floats(2, 3))),
        (decoder.gradients, (floats(2, 3), floats(2, 5), floats(1, 3))),
    ):
        with pytest.raises(ValueError):
            method(*arguments, "portable", 1)


@pytest.mark.parametrize("kernel", _native.kernels())
@pytest.mark.parametrize("widths", [(1, 1), (3, 70, 5), (24, 64, 129, 130), (65, 9, 64)])
@pytest.mark.parametrize("with_skip", [False, True])
def test_every_decoder_kernel_equals_numpy_bit_for_bit(kernel, widths, with_skip):
    random = np.random.default_rng(0)

    def normal(*shape):
        return random.standard_normal(shape, np.float32)

    weights, biases = ([normal(*a.shape) for a in arrays] for arrays in layers(*widths))
    skip = normal(widths[-1], widths[0]) if with_skip else None
    vectors, targets = normal(401, widths[0]), normal(401, widths[-1])
    vectors[:4, 0], vectors[4], targets[5, 0] = [np.nan, np.inf, 3e38, -3e38], 0, np.inf
    points = random.integers(-128, 128, (401, 3, widths[0]), np.int8)
    results = []
    for module in (_native, reference_decoder):
        decoder = module.Decoder(weights, biases, skip)
        errors, gradients = np.empty((401, 3), np.float32), np.empty_like(vectors)
        decoder.errors(points, 0.125, targets, errors, kernel, 2)
        decoder.gradients(vectors, targets, gradients, kernel, 2)
        results.append(np.hstack([errors, gradients]))
    np.testing.assert_array_equal(*results)
    assert np.isfinite(results[0][6:]).all()


def test_ctrl_c_stops_a_long_search():
    codes, queries = np.zeros((2_000_000, 8), np.uint8), np.ones((100_000, 24), np.float32)
    # Uninterrupted, this would take hours. The timer can fire only if the GIL is released.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            scan(_native.Codec(24, 79), codes, queries)
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.slow
def test_without_the_extension_numpy_runs_after_one_warning():
    code = """
import sys, numpy as np
sys.modules["catalyst_lit.quantizers.lattice._native"] = None
from catalyst_lit import SphereLattice, get_kernel
lattice = SphereLattice(8, 10)
print(get_kernel(), lattice.search(lattice.encode(np.eye(8)), np.eye(8)[3], 1)[1].item())
"""
    done = subprocess.run(
        [sys.executable, "-W", "always", "-c", code], capture_output=True, text=True
    )
    assert done.stdout.split() == ["numpy", "3"]
    assert done.stderr.count("extension is missing") == 1
