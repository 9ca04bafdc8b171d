"""The native search on small stored models. It trains nothing, so that sanitizers can run it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from catalyst_lit import CatalystError, Index, available_kernels, set_kernel
from catalyst_lit.search.kinds import Request
from catalyst_lit.search.model import Shortcuts
from catalyst_lit.vectors.splits import SAMPLE

DATA = Path(__file__).parents[1] / "data"
ROWS = np.load(SAMPLE / "base.npy")[:1400].astype(np.float32)
FILES = ["v5/catalyst", "v5/pca", "v5/listed", "v4/catalyst", "v4/pca", "v1/flat"]
FILES += ["v8/catalyst+lsq+trellis", "v8/lsq+trellis"]


@pytest.fixture(params=FILES)
def small(request):
    index = Index(replace(Index.load(DATA / f"{request.param}.index").model, refinement=0.0))
    index.add(ROWS[:1027])
    if request.param != "v1/flat":
        index.partition(4)
    index.add(ROWS[1027:1090])
    index.remove(range(0, 1090, 7))
    yield index
    set_kernel(None)


def test_every_size_of_request_on_every_kernel(small):
    few, results = small.filter([1, 64, 1026, 1089]), []
    for kernel in available_kernels()[:-1]:
        set_kernel(kernel)
        results.append([
            small.search(ROWS[1300 : 1300 + count], k, nprobe=nprobe, ids=ids)[1].tolist()
            for count, k in ((0, 1), (1, 1), (1, 2000), (25, 9), (3, 33))
            for nprobe, ids in ((1, None), (3, None), (9, None), (1, few))
        ])  # fmt: skip
        assert results[-1] == results[0]
        assert sorted(results[-1][11][0][:5]) == [-1, 1, 64, 1026, 1089]


def test_floats_in_place_of_integers(small):
    rough = small.search(ROWS[1300:], 1, nprobe=2)[1]
    small.model = replace(small.model, shortcuts=Shortcuts())
    assert (small.search(ROWS[1300:], 1, nprobe=2)[1] == rough).mean() > 0.7


@pytest.mark.parametrize("scale", [1e-38, 1e-20, 1e12])
def test_extreme_queries_find_rows_or_are_refused(small, scale):
    try:
        distances, ids = small.search(ROWS[:3] * np.float32(scale), 5, nprobe=9)
    except CatalystError as error:
        assert "cale" in str(error)
    else:
        assert np.isin(ids, small.ids).all() and not np.isnan(distances).any()


def test_the_extension_refuses_arrays_that_do_not_fit(small):
    expected, now = small.search(ROWS[:2], 3, nprobe=1, decoder=False), small._snapshot
    search = small._engine._search(now, Request(3, 3, 1))
    good = [ROWS[:2], np.empty((2, 3), np.float32), np.empty((2, 3), np.int64), None, 1]
    search(*good)
    assert_array_equal(good[2], expected[1])
    for at, bad in enumerate([ROWS[:2, :127], good[1][:1], good[2][:1], good[2][:1]]):
        with pytest.raises(ValueError, match="shape"):
            search(*good[:at], bad, *good[at + 1 :])
    if now.cells:
        with pytest.raises(ValueError, match="cells"):
            small._engine._search(now, Request(3, 3, 5))(*good)
        now.segments[0].store.offsets[1:] += 10_000
        with pytest.raises(ValueError, match="outside"):
            search(*good)
