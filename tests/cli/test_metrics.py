"""The results' further metrics, nprobe, and baselines over seeds."""

from pathlib import Path

import faiss
import numpy as np
import pytest

from catalyst_lit import Index
from catalyst_lit.cli import train
from catalyst_lit.evaluation.comparison import BASELINES
from catalyst_lit.evaluation.decoding import through_codec
from catalyst_lit.evaluation.methods import identity
from catalyst_lit.model.space import Space
from catalyst_lit.vectors.splits import SAMPLE
from tests.helpers import TINY, clusters, if_in_faiss, metrics, refused, write_module

BASE = np.load(SAMPLE / "base.npy")[:500].astype(np.float32)
OWN_METRICS = """
def hits(results, k=1):
    return (results.found[:, :k] == results.nearest[:, :1]).any(axis=1).mean()
class Sizes:
    def __call__(self, results):
        return len(results.base) + len(results.queries) + results.found.shape[1]
def undefined(results):
    return float("nan")
def each(results):
    return results.found[:, 0]
"""


def run(*overrides):
    train.main([*TINY, "trainer.max_epochs=1", *overrides, "hydra.run.dir=run"])
    return metrics("run")["results"]


def error_of(estimates, vectors):
    return np.square(estimates - vectors).sum(axis=1).mean()


def test_every_kind_of_row_has_its_reconstruction_error():
    methods = "pca+trellis,catalyst+lattice+rerank,catalyst+lattice,catalyst+pq,lsh,pca+lattice,pq"
    results = run(f"methods=[{methods}]")
    for result in results[:2]:
        (index := Index.from_run("run", result["method"])).add(BASE)
        assert result["mse"] == pytest.approx(error_of(index.reconstruct(range(500)), BASE), 1e-3)
    of_the_mean = error_of(BASE.mean(axis=0), BASE)
    assert all(0.1 * of_the_mean < result["mse"] < 0.75 * of_the_mean for result in results)
    assert ">mse<" in Path("run/report.html").read_text()


@pytest.mark.parametrize("metric", ["cosine", "ip"])
def test_the_error_is_that_of_the_vectors_that_are_searched(metric):
    results = run("methods=[pca+trellis,pca+lattice,pq,opq]", f"dataset.metric={metric}")
    vectors = BASE / np.linalg.norm(BASE, axis=1, keepdims=True) if metric == "cosine" else BASE
    of_the_mean = error_of(vectors.mean(axis=0), vectors)
    assert all(0.1 * of_the_mean < result["mse"] < 0.6 * of_the_mean for result in results)


def test_pq_has_the_error_that_faiss_gives(sift):
    own, theirs = BASELINES["pq"](128, 64), faiss.IndexPQ(128, 8, 8)
    theirs.pq.cp.min_points_per_centroid = 1
    for codec in (own, theirs):
        codec.train(sift[:600])
    expected = error_of(theirs.sa_decode(theirs.sa_encode(BASE)), BASE)
    assert error_of(own.reconstruct(own.encode(BASE)), BASE) == pytest.approx(expected, 0.01)


@pytest.mark.parametrize("name", BASELINES)
def test_each_baseline_decodes_and_follows_its_seed(name):
    rows, codes = clusters(300, 19), []  # such a dimension is padded
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    brief = {"rounds": 1} if name in ("opq", "lsq", "plsq") else {}
    brief |= {"train_beam": 1} if name in ("rq", "prq") else {}
    bits = 192 if name in ("rabitq", "eden", "turboquant") else 48 if name == "pq4fs" else 24
    for seed in (0, 0, 1):
        codec = if_in_faiss(lambda: BASELINES[name](19, bits, **brief))
        codec.seed = seed
        codec.train(rows)
        codes.append(codec.encode(rows))
    assert (codes[0] == codes[1]).all() and (codes[0] != codes[2]).any()
    estimates = through_codec(identity, codec, Space(), rows)(rows)
    if name == "rabitq":  # Faiss would decode one of its four bits
        assert estimates is None
    else:
        assert error_of(estimates, rows) < 0.3 * error_of(rows.mean(axis=0), rows)


def test_baselines_are_repeated_over_seeds():
    results = run("methods=[pq,pca+lattice,pca+trellis]", "repeat.seeds=2")
    assert [result["seed"] for result in results] == [0, 1, 0, 1, 0]
    assert len({result["mse"] for result in results}) == 5


def test_a_metric_is_one_file_and_one_override(capsys):
    write_module("own_metrics", OWN_METRICS)
    named = {"hits": "hits", "sizes": "Sizes", "undefined": "undefined"}
    own = [f"+metrics.{name}._target_=own_metrics.{target}" for name, target in named.items()]
    for result in run("methods=[pca+trellis,lsh]", *own, "+metrics.hits.k=10", "metrics.mse=null"):
        assert result["hits"] == result["recall@10"] and "mse" not in result
        assert (result["sizes"], result["undefined"]) == (500 + 60 + 100, None)
    assert "hits  sizes  undefined" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("+metrics.bits._target_=own_metrics.hits", "another name"),
        ("+metrics.a._target_=own_metrics.hits +metrics.a.kk=1", "nearest setting is metrics.a.k"),
        ("+metrics.a._target_=own_metrics.each", "metrics.a gives a ndarray"),
        ("+metrics.a._target_=collections.Counter", "Give it a __call__"),
        ("+metrics.a=1", "Add +metrics.a._target_"),
        ("nprobe=4", "no method has cells"),
        ("repeat.seeds=[1,-1]", "repeat.seeds=-1"),
    ],
)
def test_refusals(overrides, message, capsys):
    write_module("own_metrics", OWN_METRICS)
    assert message in refused(train.main, [*TINY, "methods=[lsh]", *overrides.split()], capsys)


def test_nprobe_sets_how_far_a_search_looks():
    few, all_ = (run("methods=[pca+trellis,lsh]", "cells=16", f"nprobe={n}")[0] for n in (1, 99))
    assert (few["nprobe"], all_["nprobe"]) == (1, 16)
    assert few["overlap@10"] < all_["overlap@10"] - 0.05


def test_the_readmes_index_for_a_recall_is_a_row():
    assert run("methods=[auto]", "recall=0.95")[0]["overlap@10"] > 0.9
