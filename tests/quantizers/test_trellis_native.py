"""The extension's trellis checks what it is given itself. The sanitizers run these too."""

import os
import signal
import threading

import numpy as np
import pytest

from catalyst_lit import Trellis
from catalyst_lit.quantizers.kernels import available_kernels, set_kernel
from catalyst_lit.quantizers.lattice import _native
from catalyst_lit.quantizers.trellis import tables
from catalyst_lit.quantizers.trellis.projection import Projection

TRELLIS = Trellis.for_variances(0.7 ** np.arange(24), 61)  # with steps of every size
POINTS, UNIT = tables.whole_points(TRELLIS.points)
GRID = tables.grid_of(TRELLIS.steps, TRELLIS.points, TRELLIS.effort)


def ring(**changes):
    return _native.Ring(
        **{"steps": TRELLIS.steps, "boxes": TRELLIS.boxes, "points": POINTS} | changes
    )


def scan(**changes):
    arguments = {
        "planes": np.zeros((2, 8, 64), np.uint8), "count": 100, "allowed": None,
        "queries": np.ones((1, 24), np.float32), "lengths": None, "unit": UNIT, "penalty": 0.5,
        "k": 3, "floors": None, "labels": None, "spans": None, "kernel": "portable", "threads": 2,
    }  # fmt: skip
    return ring().scan(**arguments | changes)


def encode(**changes):
    arguments = GRID._asdict() | {"rows": np.ones((3, 24), np.float32), "kernel": "portable"}
    arguments |= {"codes": np.zeros((3, 8), np.uint8), "threads": 2} | changes
    ring().encode(**arguments)
    return arguments["codes"]


def project(**changes):
    arguments = {
        "rows": np.ones((3, 5), np.float32), "mean": np.zeros(5, np.float32), "top": 100,
        "panels": np.ones((2, 3, 32, 2), np.int16), "unit": 1, "kernel": "portable", "threads": 2,
        "outputs": np.zeros((3, 33), np.float32),
    } | changes  # fmt: skip
    _native.project(**arguments)
    return arguments["outputs"]


@pytest.mark.parametrize(
    ("action", "changes"),
    [
        (ring, {"steps": np.full((24, 2), 9, np.uint8)}),
        (ring, {"steps": np.full((24, 2), 2, np.uint8)}),
        (ring, {"steps": TRELLIS.steps[:2]}),
        (ring, {"boxes": np.full((3, 16), 200, np.uint8)}),
        (ring, {"boxes": np.zeros((1, 16), np.uint8)}),
        (ring, {"points": np.full((24, 32), 2**30, np.int32)}),
        (ring, {"points": np.zeros((5000, 32), np.int32)}),
        (scan, {"count": 129}),
        (scan, {"planes": np.zeros((2, 7, 64), np.uint8)}),
        (scan, {"planes": np.zeros((2, 8, 32), np.uint8)}),
        (scan, {"allowed": np.zeros(1, np.uint64)}),
        (scan, {"queries": np.ones((1, 23), np.float32)}),
        (scan, {"queries": np.full((1, 24), np.inf, np.float32)}),
        (scan, {"lengths": (0.0, 1.0)}),
        (scan, {"unit": np.nan}),
        (scan, {"k": 0}),
        (scan, {"floors": np.zeros(2)}),
        (scan, {"floors": np.full(1, np.nan)}),
        (scan, {"labels": np.arange(99)}),
        (scan, {"spans": np.array([[[0, 101]]])}),
        (scan, {"spans": np.array([[[-1, 5]]])}),
        (scan, {"spans": np.array([[[9, 5]]])}),
        (scan, {"kernel": "none"}),
        (encode, {"codes": np.zeros((2, 8), np.uint8)}),
        (encode, {"levels": GRID.levels[:23]}),
        (encode, {"top": GRID.top + 1e6}),
        (encode, {"origin": GRID.origin[:5]}),
        (encode, {"tries": 33}),
        (encode, {"margin": 0}),
        (project, {"rows": np.ones((2, 5), np.float32)}),
        (project, {"mean": np.zeros(6, np.float32)}),
        (project, {"panels": np.ones((1, 3, 32, 2), np.int16)}),
        (project, {"panels": np.ones((2, 2, 32, 2), np.int16)}),
        (project, {"panels": np.ones((2, 3, 16, 2), np.int16)}),
    ],
)
def test_nonsense_is_refused(action, changes):
    with pytest.raises(ValueError):
        action(**changes)


@pytest.mark.parametrize("kernel", _native.kernels())
def test_any_bytes_are_a_code_and_any_floats_a_row(kernel):
    random = np.random.default_rng(0)
    planes = random.integers(0, 256, (300, 8, 64), np.uint8)
    planes[:2] = [[[0]], [[255]]]
    queries = np.float32([[0], [1e-44], [1], [-3e38]]) * np.ones(24, np.float32)
    for lengths in (None, (1e-3, 1e-3), (1 / UNIT, 9e14)):
        for floors, found in ((None, 3), (np.full(4, 1e100), 0), (np.full(4, -1e100), 3)):
            options = {"lengths": lengths, "floors": floors, "queries": queries, "kernel": kernel}
            limits = scan(planes=planes, count=300 * 64 - 1, **options)[0]
            assert np.diff(limits).tolist() == [found] * 4
    rows = np.float32([[np.nan], [np.inf], [-np.inf]]) * np.ones(24, np.float32)
    np.testing.assert_array_equal(encode(rows=rows, kernel=kernel), encode(rows=rows))
    assert not np.isfinite(project(rows=rows[:, :5].copy(), kernel=kernel)).any()


@pytest.mark.parametrize(("din", "dout"), [(1, 1), (37, 33), (128, 128), (4096, 70)])
@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e12])
def test_a_projection_is_close_and_the_same_on_every_kernel(din, dout, scale):
    random = np.random.default_rng(0)
    weight = np.linalg.qr(random.standard_normal((din, dout)))[0].T.astype(np.float32)
    mean = np.float32(scale * random.standard_normal(din))
    spikes, largest_sums = np.eye(3, din) + 0.01 * random.random(din), np.sign(weight[:3])
    centred = np.vstack([random.standard_normal((550, din)), spikes, largest_sums, np.zeros(din)])
    rows = np.float32(mean + scale * centred)
    projection, found = Projection(mean, weight, scale), []
    try:
        for kernel in available_kernels():
            set_kernel(kernel)
            found += [projection(rows), np.vstack([projection(rows[:5]), projection(rows[5:])])]
    finally:
        set_kernel(None)
    for outputs in found[1:]:
        np.testing.assert_array_equal(outputs, found[0])
    errors = np.square(found[0] - centred @ weight.T).mean(axis=1)
    assert (errors <= 1e-4 * np.square(centred).mean(axis=1)).all()  # 40 dB; a step has at most 22


def test_ctrl_c_stops_a_long_search():
    planes, queries = np.zeros((30_000, 8, 64), np.uint8), np.ones((100_000, 24), np.float32)
    # Uninterrupted, this would take hours. The timer can fire only if the GIL is released.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            scan(planes=planes, count=30_000 * 64, queries=queries)
    finally:
        signal.signal(signal.SIGINT, previous)
