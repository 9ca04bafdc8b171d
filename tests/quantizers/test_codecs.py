import faiss
import numpy as np
import pytest

from catalyst_lit import RetrievalSet
from catalyst_lit.quantizers import faiss_codecs as codecs
from catalyst_lit.quantizers import faiss_rotated as rotated
from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.quantizers.sign import SignQuantizer
from tests.helpers import if_in_faiss


@pytest.mark.parametrize(
    "make",
    [
        lambda: codecs.PQ(13, 32),
        lambda: codecs.OPQ(13, 32, rounds=2, dims_per_byte=2),
        lambda: codecs.FastScanPQ(13, 32),
        lambda: codecs.RQ(13, 32),
        lambda: codecs.RQ(13, 32, norm_byte=True),
        lambda: codecs.LSQ(13, 16, rounds=2),
        lambda: codecs.PRQ(13, 32, bytes_per_part=2, train_beam=8),
        lambda: codecs.PLSQ(13, 32, bytes_per_part=3, rounds=2),
        lambda: rotated.RaBitQ(13, 80),
        lambda: rotated.EDEN(13, 96),
        lambda: rotated.TurboQuant(13, 32),
        lambda: codecs.LSH(13, 32),
        lambda: codecs.ITQ(13, 8),
    ],
)
def test_codes_have_the_stated_size_and_rows_find_themselves(make):
    rows = np.random.default_rng(0).standard_normal((400, 13), np.float32)
    quantizer = if_in_faiss(make)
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


def overlap(codec, rows):
    codec.train(rows[:2000])
    task = RetrievalSet.of(rows[2000:4000], rows[4000:4400])
    return task.overlaps(codec.search(codec.encode(task.base), task.queries, 10)[1]).mean()


def test_rows_of_one_length_are_scaled_to_it_and_others_are_not(sift):
    assert overlap(codecs.PQ(128, 64), sift) > overlap(codecs.PQ(128, 64, scaled=False), sift)
    uneven = sift * np.random.default_rng(0).uniform(1, 2, (len(sift), 1)).astype("f")
    assert overlap(codecs.PQ(128, 64), uneven) > overlap(codecs.PQ(128, 64, scaled=True), uneven)


def test_opq_takes_the_start_that_suits_the_rows():
    random = np.random.default_rng(0)
    rows = random.standard_normal((4400, 32)) / np.arange(1, 33)
    rows = (rows @ np.linalg.qr(random.standard_normal((32, 32)))[0]).astype("f")
    best, default = (codecs.OPQ(32, 32, rounds=2, start=start) for start in ("best", "random"))
    assert overlap(best, rows) > overlap(default, rows) + 0.03 and best.started_from == "pca"


@pytest.mark.parametrize(
    ("kind", "size", "taken", "kept"),
    [("RaBitQ", 56, 56, 384), ("RaBitQ", 32, 32, 192), ("EDEN", 104, 104, 384), ("TurboQuant", 56, 48, 384)],
)  # fmt: skip
def test_the_factors_beside_a_code_count_as_its_bytes(kind, size, taken, kept):
    codec = if_in_faiss(lambda: getattr(rotated, kind)(384, 8 * size))
    assert (codec.bits // 8, codec.kept) == (taken, kept)
    with pytest.raises(NotApplicable, match="9 bytes"):
        rotated.RaBitQ(384, 64)


def test_sign_is_hamming_distance():
    sign = SignQuantizer(3, 3)
    distances, ids = sign.search(
        sign.encode(np.array([[-1, -1, -1], [9, 1, -1], [1, 1, 1]])), np.ones((1, 3)), 3
    )
    assert (distances.tolist(), ids.tolist()) == ([[0, 1, 3]], [[2, 1, 0]])
