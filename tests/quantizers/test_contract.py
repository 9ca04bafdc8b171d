"""What every kind of fixed quantizer promises, alone and inside an Index."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from catalyst_lit import CatalystError, FixedQuantizer, Index, available_kernels, set_kernel
from catalyst_lit.quantizers import base, scanning
from catalyst_lit.search.model import Model
from catalyst_lit.search.serving import ShardedIndex
from catalyst_lit.search.shards import build_shards
from catalyst_lit.vectors.arrays import unit_rows
from examples.own_quantizer import Grid
from tests.helpers import DATA, ROOT, assert_same, python, rewritten

ROWS = unit_rows(np.random.default_rng(0).standard_normal((300, 24), np.float32))
QUERIES = unit_rows(np.random.default_rng(1).standard_normal((5, 24), np.float32))


class Codebook(FixedQuantizer):
    """Its settings hold an array, and its points differ in length."""

    kind = "codebook"

    def __init__(self, dim, points):
        self.dim, self.bits, self.points = dim, 8 * (dim // 3), points

    @classmethod
    def for_bits(cls, dim, bits):
        return cls(dim, np.random.default_rng(0).standard_normal((256, 3), np.float32) / dim**0.5)

    def settings(self):
        return {"points": self.points}

    def encode(self, y):
        parts = y.reshape(len(y), self.dim // 3, 1, 3)
        return np.square(parts - self.points).sum(axis=3).argmin(axis=2).astype(np.uint8)

    def reconstruct(self, codes):
        return self.points[codes].reshape(len(codes), self.dim)


CASES = [
    (kind, kernel)
    for kind in sorted(base.kinds())
    for kernel in (available_kernels() if kind in ("lattice", "trellis") else [None])
]


@pytest.fixture(params=CASES, ids=lambda case: "-".join(filter(None, case)))
def quantizer(request):
    kind, kernel = request.param
    set_kernel(kernel)
    yield base.kinds()[kind].for_bits(24, 24 if kind == "sign" else 64)
    set_kernel(None)


def true_distances(quantizer, codes):
    queries = quantizer.quantize(QUERIES) if quantizer.quantizes_queries else QUERIES
    points = quantizer.reconstruct(codes)
    # A trellis's rare point that is shorter than 1 counts as one of length 1.
    missing = 1 - np.square(points).sum(axis=1) if quantizer.kind == "trellis" else 0
    return np.square(queries[:, None] - points).sum(axis=2) + missing


def test_codes_and_points(quantizer):
    codes = quantizer.encode(ROWS)
    assert (codes.dtype, codes.shape) == (np.uint8, (300, quantizer.code_size))
    assert quantizer.bits <= 8 * quantizer.code_size <= 64
    assert_array_equal(quantizer.encode(ROWS[7:8]), codes[7:8])
    points = quantizer.reconstruct(codes)
    assert points.dtype == np.float32
    assert_array_equal(points, quantizer.quantize(ROWS))
    error = np.sqrt(np.square(points - ROWS).sum(axis=1).mean())
    assert error == pytest.approx(quantizer.resolution, rel=0.25) and error < 0.7
    levels, one = quantizer.levels(ROWS)
    assert levels.dtype == np.int8 and np.abs(levels / one - points).mean() < 0.005


def test_training_sees_the_points_and_gets_a_gradient(quantizer):
    outputs = torch.tensor(ROWS.reshape(100, 3, 24), requires_grad=True)
    points = quantizer.straight_through(outputs)
    assert_allclose(points.detach().reshape(300, 24), quantizer.quantize(ROWS), atol=1e-6)
    points.sum().backward()
    assert outputs.grad.mean() > 0.1


def test_scan_is_exact_whatever_is_scanned_beside(quantizer, monkeypatch):
    monkeypatch.setattr(scanning, "CODES_AT_ONCE", 64)
    monkeypatch.setattr(scanning, "QUERIES_AT_ONCE", 2)
    codes = quantizer.encode(ROWS)
    truth, whole = true_distances(quantizer, codes), quantizer.scan(codes, QUERIES, k=300)
    rows, scores = whole.rows.reshape(5, 300), whole.scores.reshape(5, 300)
    assert_allclose(whole.distances.reshape(5, 300), np.take_along_axis(truth, rows, 1), atol=1e-4)
    assert scores.dtype == np.int64 and (np.diff(scores) <= 0).all()
    cached = quantizer.scan(codes, QUERIES, k=9, cache=quantizer.unpack(codes))
    assert_array_equal(cached.rows.reshape(5, 9), rows[:, :9])

    spans = np.array([[[10, 90], [200, 200], [250, 260]]])
    part = quantizer.scan(codes, QUERIES[3:4], k=300, spans=spans)
    inside = np.isin(rows[3], np.r_[10:90, 250:260])
    assert_same((part.rows, part.scores), (rows[3, inside], scores[3, inside]))

    near = quantizer.scan(codes, QUERIES, radius=1.6)
    assert_array_equal(near.rows, whole.rows[whole.distances < np.float32(1.6)])
    assert 0 < near.limits[-1] < 1500


def test_ties_go_by_label_and_nothing_gives_nothing(quantizer):
    codes = quantizer.encode(ROWS[[0, 0, 0]])
    tied = quantizer.scan(codes, QUERIES[:1], k=2, labels=np.array([9, 4, 6]))
    assert tied.rows.tolist() == [1, 2]
    assert quantizer.scan(codes[:0], QUERIES, k=2).limits.tolist() == [0] * 6
    assert quantizer.scan(codes, QUERIES[:0], k=2).limits.tolist() == [0]


@pytest.mark.slow
def test_an_index_refines_partitions_saves_and_loads(quantizer, model, sift):
    own, rows = replace(model, quantizer=quantizer), sift[:600]
    errors = [
        m.decoder_distances(rows, m.encode(rows)[:, None]).mean()
        for m in (own, replace(own, refinement=0))
    ]
    assert errors[0] < errors[1]
    index = Index(own)
    index.add(rows)
    index.partition(4)
    index.save("my.index")
    loaded = Index.load("my.index")
    assert type(loaded.model.quantizer) is type(quantizer)
    assert loaded.info()["quantizer"] == quantizer.kind
    assert_same(loaded.search(rows[:50], nprobe=2), index.search(rows[:50], nprobe=2))
    assert (loaded.search(rows[:50], 1, rerank=rows)[1][:, 0] == np.arange(50)).mean() > 0.9
    with pytest.raises(CatalystError, match="not those that were added"):
        loaded.search(rows[:50], rerank=rows[::-1])


@pytest.mark.slow
def test_shards_of_an_own_kind_give_the_results_of_one_index(model, sift, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    own = replace(model, quantizer=Grid.for_bits(24, 72))
    os.mkdir("parts")
    np.save("parts/0.npy", sift[:200])
    np.save("parts/1.npy", sift[200:500])
    build_shards(own, "parts", "shards", workers=1)
    index = Index(own)
    index.add(sift[:500])
    with ShardedIndex("shards", workers=1) as shards:
        assert_same(shards.search(sift[900:920]), index.search(sift[900:920]))


def test_a_version_3_model_opens(sift):
    index = Index.load(DATA / "v3/grid.index")
    assert (index.info()["quantizer"], index.info()["depth"], len(index)) == ("grid", 3, 100)
    assert index.search(sift[:5], 1)[1][:, 0].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.slow
def test_an_unknown_kind_is_named_and_an_installed_one_is_found():
    load = f"from catalyst_lit import Index; print(Index.load(r'{DATA}/v3/grid.index').bits)"
    assert "unknown kind 'grid'" in python("-c", load).stderr
    Path("own-1.dist-info").mkdir()
    Path("own-1.dist-info/METADATA").write_text("Name: own\nVersion: 1\n")
    Path("own-1.dist-info/entry_points.txt").write_text(
        "[catalyst_lit.quantizers]\ngrid = examples.own_quantizer:Grid\n"
    )
    assert python("-c", load, env=os.environ | {"PYTHONPATH": str(ROOT)}).stdout == "40\n"


def test_a_later_version_is_refused(model):
    data = rewritten(replace(model, quantizer=Grid(24, 2)), format_version=11)
    with pytest.raises(CatalystError, match=r"version 11.*reads up to 10"):
        Model.from_bytes(data, "new.safetensors")


def test_a_kind_cannot_be_taken_twice():
    with pytest.raises(CatalystError, match="belongs to SphereLattice"):
        type("Mine", (Grid,), {"kind": "lattice"})
