"""A kernel that a compiler has got wrong is not used."""

import warnings

import numpy as np
import pytest

from catalyst_lit import Trellis, available_kernels, get_kernel, set_kernel
from catalyst_lit.quantizers import kernels
from tests.helpers import ROOT

VECTOR_KERNELS = list(kernels._kernels_of(kernels.native())[:-2])
LOOPS = {
    "project": 5, "search_codewords": 3, "Ring.encode": -3, "Decoder.outputs": 2, "Decoder.gradients": 3,
    "Decoder.errors": 4, "Centroids.products": 2, "Engine.search": -4,
}  # fmt: skip


def forget():
    kernels._is_sound.cache_clear()
    kernels._first_sound.cache_clear()
    set_kernel(None)


@pytest.fixture(autouse=True)
def unchecked():
    forget()
    yield
    forget()


def test_every_kernel_of_this_build_is_sound():
    with warnings.catch_warnings(action="error"):
        assert available_kernels() == [*VECTOR_KERNELS, "portable", "numpy"]


@pytest.mark.skipif(not VECTOR_KERNELS, reason="this CPU has only the portable kernel")
@pytest.mark.parametrize("loop", LOOPS)
def test_a_wrong_kernel_gives_way_to_the_next(loop, monkeypatch):
    """The loop's argument at the place in LOOPS is its output."""
    *kind, name = loop.split(".")
    owner = getattr(kernels.native(), kind[0]) if kind else kernels.native()
    real, rows = getattr(owner, name), np.random.default_rng(0).standard_normal((50, 16))

    def wrong(*arguments):
        real(*arguments)
        if any(isinstance(each, str) and each == VECTOR_KERNELS[0] for each in arguments):
            arguments[LOOPS[loop]][:] = 0

    monkeypatch.setattr(owner, name, wrong)
    set_kernel(VECTOR_KERNELS[0])
    with pytest.warns(RuntimeWarning, match=f"{VECTOR_KERNELS[0]} kernel gives other results"):
        codes = Trellis.for_bits(16, 48).encode(rows)
    assert len(np.unique(codes, axis=0)) == 50
    assert get_kernel() == available_kernels()[0] == [*VECTOR_KERNELS, "portable"][1]


def test_no_kernel_uses_the_loads_that_gcc_11_gets_wrong():
    sources = list((ROOT / "catalyst_lit").rglob("*.[ch]pp"))
    loads = ("_mm_loadu_si32(", "_mm_loadu_si16(")
    assert sources and not [p.name for p in sources if any(n in p.read_text() for n in loads)]
