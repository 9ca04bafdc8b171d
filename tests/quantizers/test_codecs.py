import faiss
import numpy as np
import pytest

from catalyst_lit.quantizers import faiss_codecs as codecs
from catalyst_lit.quantizers.fixed import SignQuantizer


@pytest.mark.parametrize(
    "make",
    [
        lambda: codecs.PQ(13, 32),
        lambda: codecs.OPQ(13, 32, rounds=2, dims_per_byte=2),
        lambda: codecs.FastScanPQ(13, 32),
        lambda: codecs.RQ(13, 32),
        lambda: codecs.RQ(13, 32, norm_byte=True),
        lambda: codecs.LSQ(13, 16, rounds=2),
        lambda: codecs.LSH(13, 32),
        lambda: codecs.ITQ(13, 8),
    ],
)
def test_codes_have_the_stated_size_and_rows_find_themselves(make):
    rows, quantizer = np.random.default_rng(0).standard_normal((400, 13), np.float32), make()
    quantizer.train(rows)
    codes = quantizer.encode(rows)
    assert codes.shape == (400, quantizer.bits // 8)
    found = quantizer.search(codes, rows[:50], 500)[1]
    assert (found[:, :10] == np.arange(50)[:, None]).any(axis=1).mean() > 0.9
    assert (found[:, 400:] == -1).all()


def test_decoded_search_equals_faisss_own():
    rows, rq = np.random.default_rng(0).standard_normal((400, 8), np.float32), codecs.RQ(8, 16)
    rq.train(rows)
    own = faiss.clone_index(rq.index)
    own.add(rows)
    np.testing.assert_allclose(
        rq.search(rq.encode(rows), rows[:9], 5)[0], own.search(rows[:9], 5)[0], atol=1e-4
    )


def test_sign_is_hamming_distance():
    sign = SignQuantizer(3, 3)
    distances, ids = sign.search(
        sign.encode(np.array([[-1, -1, -1], [9, 1, -1], [1, 1, 1]])), np.ones((1, 3)), 3
    )
    assert (distances.tolist(), ids.tolist()) == ([[0, 1, 3]], [[2, 1, 0]])
