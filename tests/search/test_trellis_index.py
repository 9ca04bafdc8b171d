"""The trellis's three methods, from `fit` to files, shards and export."""

import os
import struct
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from catalyst_lit import CatalystError, Index, available_kernels, fit, set_kernel
from catalyst_lit.search.export import export_onnx, export_torch
from catalyst_lit.search.io import index_file
from catalyst_lit.search.model import Model
from catalyst_lit.search.serving import ShardedIndex
from catalyst_lit.search.shards import build_shards
from catalyst_lit.vectors.arrays import unit_rows
from catalyst_lit.workers import connect
from tests.helpers import (
    DATA,
    assert_alike,
    assert_same,
    python,
    rewritten,
)

V4 = DATA / "v4"
METRICS = ("l2", "cosine", "ip")


@pytest.fixture(scope="module")
def rows(sift):
    """Of many lengths, so that the metrics differ."""
    return sift * np.random.default_rng(0).uniform(0.5, 1.5, (len(sift), 1)).astype(np.float32)


@pytest.fixture(scope="module")
def models(rows):
    trained = fit(rows, method="catalyst+trellis+rerank", epochs=3, hidden=64, verbose=False).model
    linear = {m: fit(rows, 253, m, method="pca+trellis", verbose=False).model for m in METRICS}
    return linear | {
        "plain": replace(trained, decoder=None),
        "rerank": replace(trained, refinement=1.0, decoder_weight=0.7),
    }


@pytest.fixture(params=[*METRICS, "plain", "rerank"])
def each(request, models):
    return models[request.param]


def filled(model, rows, ids=None):
    index = Index(model)
    index.add(rows, ids)
    return index


def decoded(model, rows):
    """As docs/formats.md says."""
    network = model.catalyzer
    points = model.quantizer.reconstruct(model.encode(model.space.stored(rows)))
    mapped = network.mean + network.scale * points @ network.layers[0].weight
    return mapped[:, : model.dim] * model.space.max_norm


def test_the_report_names_the_method_and_beats_chance(models):
    names = {key: [r["method"] for r in m.report["results"]] for key, m in models.items()}
    assert names["ip"] == ["pca+trellis", "pq"]
    assert names["rerank"] == ["catalyst+trellis", "catalyst+trellis+rerank", "pq"]
    assert all(m.report["results"][0]["recall@10"] > 0.85 for m in models.values())
    assert (models["l2"].quantizer.bits, Index(models["l2"]).bits) == (253, 256)


@pytest.mark.parametrize("one_length", [False, True])
@pytest.mark.parametrize("metric", METRICS)
def test_a_linear_distance_is_the_metrics_own_to_the_decoded_row(metric, one_length, rows, models):
    model = models[metric]
    if one_length:
        rows = 7 * unit_rows(rows - rows.mean(axis=0))
        model = fit(rows, 128, metric, method="pca+trellis", verbose=False).model
    base, queries = rows[:1000], 1.2 * rows[5000:5020]
    distances, ids = filled(model, base).search(queries, 1000)
    own = decoded(model, base)
    for query, found, order in zip(queries, distances, ids, strict=True):
        expected, true = (model.space.true_distances(query, r[order]) for r in (own, base))
        assert np.quantile(np.abs(found - expected), 0.98) < 1e-4 * np.abs(expected).max()
        assert np.corrcoef(found, true)[0, 1] > 0.95
        assert np.abs(found - true).mean() < 0.2 * np.abs(true).max()


def test_rows_far_from_the_origin_or_tiny_keep_their_recall(rows, models):
    expected = models["l2"].report["results"][0]["recall@10"]
    for changed in (rows + 1e6, rows * 1e-12):
        report = fit(changed, 253, method="pca+trellis", verbose=False).report
        assert report["results"][0]["recall@10"] > expected - 0.02


@pytest.mark.parametrize("metric", METRICS)
def test_rows_that_span_few_dimensions_can_be_fitted(metric):
    two = np.eye(20, dtype=np.float32)[:2] * [[1], [2]]
    index = fit(np.tile(two, (200, 1)), 48, metric, method="pca+trellis", verbose=False)
    index.add(np.tile(two, (3, 1)))
    assert index.search(two, 3)[1].tolist() == [[0, 2, 4], [1, 3, 5]]


def test_every_method_of_an_index(each, rows):
    names, queries = [f"row {n}" for n in range(2000)], rows[5000:5040]
    index = filled(each, rows[:1300], names[:1300])
    index.add(rows[1300:2000], names[1300:])
    index.cache_decoded = True
    assert index.remove(names[100:170]) == 70
    kept = np.r_[:100, 170:2000]
    distances, ids = index.search(queries, 10)
    assert_array_equal(ids, filled(each, rows[kept], index.ids).search(queries, 10)[1])

    some = index.ids[::7]
    assert_array_equal(
        index.search(queries, 5, ids=some)[1],
        filled(each, rows[kept][::7], some).search(queries, 5)[1],
    )
    assert index.search(queries[:1], 3, ids=["row 5"])[1].tolist() == [["row 5", -1, -1]]
    assert index.search(queries[:1], 1, ids=[])[1].tolist() == [[-1]]

    radius = float(distances[0, 4:6].mean())
    assert index.range_search(queries, radius)[2][:5].tolist() == ids[0, :5].tolist()
    assert set(index.range_search(queries, radius, ids=some)[2]) <= set(some)

    truth = [each.space.true_distances(query, rows[kept]).argmin() for query in queries]
    reranked = index.search(queries, 1, rerank=rows[kept], rerank_ids=index.ids)[1]
    assert (reranked[:, 0] == index.ids[truth]).mean() > 0.9
    with pytest.raises(CatalystError, match="not those that were added"):
        index.search(queries, rerank=rows[kept][::-1], rerank_ids=index.ids)

    index.partition(16)
    assert_same(index.search(queries, 10, nprobe=16), (distances, ids))
    index.save("my.index")
    loaded = Index.load("my.index")
    assert loaded.info() == index.info()
    assert_same(loaded.search(queries, nprobe=3), index.search(queries, nprobe=3))
    assert (loaded.search(queries, 1, nprobe=4)[1][:, 0] == ids[:, 0]).mean() > 0.75  # chance: 0.25
    loaded.add(rows[2000:2001] * 1.4, ["new"])
    assert "new" in loaded.search(rows[2000] * 1.4, 50, nprobe=4)[1]


def test_cells_in_input_space_and_an_empty_file(each, rows):
    index = Index(each)
    index.partition(8, vectors=rows)
    index.save("empty.index")
    index = Index.load("empty.index")
    assert index.search(rows[:1], 2)[1].tolist() == [[-1, -1]]
    index.add(rows[:500])
    flat = filled(each, rows[:500]).search(rows[900:940], 1)[1]
    assert (index.search(rows[900:940], 1, nprobe=4)[1] == flat).mean() > 0.85


def test_refined_codes_decode_better_and_depend_on_no_kernel_or_batch(models, rows):
    model, some = models["rerank"], rows[:300]
    codes, plain = model.encode(some), models["plain"].encode(some)
    errors = model.decoder_distances(some, np.stack([codes, plain], axis=1)).mean(axis=0)
    assert errors[0] < 0.97 * errors[1]
    try:
        for kernel in available_kernels():
            set_kernel(kernel)
            assert_array_equal(model.encode(some[7:40]), codes[7:40])
    finally:
        set_kernel(None)


@pytest.mark.parametrize("metric", METRICS)
def test_linear_codes_are_as_good_as_from_floats_and_depend_on_no_batch(metric, models, rows):
    model, some = models[metric], models[metric].space.stored(rows[:1000])
    outputs, codes = model.embed(some), model.encode(some)
    own, from_floats = (
        np.square(model.quantizer.reconstruct(found) - outputs).mean()
        for found in (codes, model.quantizer.encode(outputs))
    )
    assert own == pytest.approx(from_floats, rel=0.003)
    assert_array_equal(np.vstack([model.encode(row) for row in some[:40, None]]), codes[:40])


def test_a_loaded_index_is_searched_where_it_is_mapped(models, rows):
    index = filled(models["l2"], np.tile(rows, (20, 1)))
    index.save("big.index")
    loaded = Index.load("big.index")
    tracemalloc.start()
    loaded.search(rows[:1])
    loaded.range_search(rows[:4], 1.0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 32 * len(index) / 20
    assert not loaded._snapshot.segments[
        0
    ].store.codes.blocks.flags.writeable  # the file's own pages
    assert os.path.getsize("big.index") < 32 * len(index) + len(index.model.to_bytes()) + 1000


@pytest.mark.slow
def test_shards_give_the_results_of_one_index(models, rows):
    os.mkdir("parts")
    np.save("parts/0.npy", rows[:200])
    np.save("parts/1.npy", rows[200:500])
    ray = connect(None, 1)[0]
    try:
        for name in ("ip", "rerank"):
            build_shards(models[name], "parts", name)
            with ShardedIndex(name) as shards:
                expected = filled(models[name], rows[:500]).search(rows[900:920])
                assert_alike(shards.search(rows[900:920]), expected)
    finally:
        ray.shutdown()


def test_exports_give_the_models_outputs(each, rows):
    assert export_torch(each, "own.pt2") < 1e-4
    outputs = torch.export.load("own.pt2").module()(torch.tensor(rows[:9])).detach()
    assert_allclose(outputs, each.transform(rows[:9]), atol=1e-4)


def test_a_linear_model_goes_to_onnx(models):
    assert export_onnx(models["ip"], "own.onnx", queries=True) < 1e-4


@pytest.mark.slow
def test_searching_imports_no_torch():
    code = f"""
import sys
from catalyst_lit import Index
Index.load(r"{V4}/pca.index").search([1.0] * 128)
assert "torch" not in sys.modules
"""
    assert python("-c", code).returncode == 0


def test_nonsense_under_valid_checksums_is_refused(models):
    header, sections, _ = index_file.open_index_file(V4 / "pca.index", True, False)
    for changes in ({"count": 129}, {"count": 64}):
        index_file.write_index_file("a.index", header | changes, sections)
        with pytest.raises(CatalystError, match="damaged"):
            Index.load("a.index")
    data = (DATA / "v14/updated.index").read_bytes()
    Path("a.index").write_bytes(data[:8] + struct.pack("<I", 2) + data[12:])
    with pytest.raises(CatalystError, match="damaged"):
        Index.load("a.index")

    trained, trellis = models["rerank"], models["rerank"].quantizer
    settings = {"lengths": [2.0, 1.0], "gains": [1.0], "effort": [8, 1]}
    assert Model.from_bytes(rewritten(trained), "m").to_bytes() == trained.to_bytes()
    for data in (
        rewritten(trained, transform="pca"),
        rewritten(trained, quantizer={"kind": "trellis", "settings": settings}),
        rewritten(trained, {"quantizer.steps": trellis.steps + 2}),
        rewritten(trained, {"quantizer.boxes": trellis.boxes + 1}),
        rewritten(trained, {"quantizer.points": np.zeros(3)}),
    ):
        with pytest.raises(CatalystError, match=r"m\.safetensors is cut off or damaged"):
            Model.from_bytes(data, "m.safetensors")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "trellis"}, "choose from catalyst\\+lattice"),
        ({"bits": 1024, "method": "catalyst+lattice"}, "pca\\+trellis"),
        ({"method": "pca+trellis", "bits": 1400}, "8 bits a dimension"),
        ({"method": "pca+trellis@1stage", "bits": 513}, "dimension of at least 129"),
        ({"method": "pca+trellis", "bits": 16}, "32 bits or more"),
        ({"method": "pca+trellis", "dout": 15}, "dimension of at least 16"),
        ({"method": "pca+trellis", "dout": 200}, "dout=200"),
        ({"method": "pca+trellis", "epochs": 2}, "no epochs"),
        ({"method": "catalyst+trellis", "bits": 24}, "32 bits or more"),
        ({"method": "catalyst+trellis", "dout": 15}, "dimension of at least 16"),
        ({"method": "catalyst+trellis+rerank", "decoder": False}, "needs the decoder"),
    ],
)
def test_bad_settings_are_refused(settings, message, rows):
    with pytest.raises(CatalystError, match=message):
        fit(rows, **settings)


@pytest.mark.parametrize("method", ["pca+trellis", "catalyst+trellis"])
def test_codes_longer_and_wider_than_a_lattices(method):
    rows = np.random.default_rng(0).standard_normal((600, 400), np.float32)
    brief = {"epochs": 1, "hidden": 16} if method.startswith("catalyst") else {}
    index = fit(rows, 1024, "cosine", method=method, verbose=False, **brief)
    index.add(rows)
    assert index.bits == 1024 and index.info()["dout"] > 256
    assert index.search(rows[:50], 1)[1][:, 0].tolist() == list(range(50))
