"""Judging by qrels, and training on labelled pairs."""

import csv
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl

from catalyst_lit import CatalystError, Index
from catalyst_lit.cli import sweep, train
from catalyst_lit.evaluation.labels import label_scores
from catalyst_lit.vectors.qrels import read_qrels
from tests.helpers import BRIEF, TINY, labelled_files, logged, metrics, refused

QUICK = [*BRIEF, "logger=csv", "model.dout=24"]


def run(*overrides, folder="run"):
    train.main([*QUICK, *overrides, f"hydra.run.dir={folder}"])
    return metrics(folder)["results"]


def test_the_measures_by_hand():
    found = np.array([[5, 7, 9], [1, -1, -1], [0, 1, 2], [-1, -1, -1]])
    scores = label_scores({2: {3: 1}, 0: {7: 2, 9: 1, 5: 0}, 1: {1: 1, 4: 1}, 3: {0: 1}}, found)
    third = 1 / np.log2(3)
    assert scores["mrr@10"].tolist() == [0, 0.5, 1, 0]
    expected = [0, (2 * third + 0.5) / (2 + third), 1 / (1 + third), 0]
    assert scores["ndcg@10"].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_as_people_save_it(encoding):
    text = "# judged\r\n0\tQ0\t3\t2\r\n\r\n 0 0 4 0 \r\n7 0 3 1\r\n7 0 3 1"
    Path("qrels").write_bytes(text.encode(encoding))
    assert read_qrels("qrels") == {0: {3: 2, 4: 0}, 7: {3: 1}}


@pytest.mark.parametrize("line", ["q1 0 d3 1", "0 3 1", "0", "0 0 -3 1", "0 0 3 0.5", "1 0 1 2"])
def test_a_wrong_line_is_named(line):
    Path("qrels").write_text(f"1 0 1 1\n{line}\n")
    with pytest.raises(CatalystError, match="qrels: line 2"):
        read_qrels("qrels")


@pytest.mark.parametrize("metric", ["l2", "ip"])
def test_qrels_judge_every_row_and_the_floats(metric, capsys):
    files, _ = labelled_files()
    own = "methods=[pca+trellis,lsh]", "model.dout=null", f"dataset.metric={metric}"
    coded, lsh, floats = run(*files, *own)
    base, queries = np.load("base.npy"), np.load("query.npy")
    (index := Index.from_run("run")).add(base)
    exact = (np.square(base).sum(1) * (metric == "l2") - 2 * queries @ base.T).argsort(axis=1)
    for result, found in ((coded, index.search(queries, 10)[1]), (floats, exact[:, :10])):
        ranks = (found == np.arange(200)[:, None]).nonzero()[1]
        assert result["mrr@10"] == pytest.approx((1 / (ranks + 1)).sum() / 200)
        assert result["ndcg@10"] == pytest.approx((1 / np.log2(ranks + 2)).sum() / 200)
    assert (floats["method"], floats["bits"], floats["overlap@10"]) == ("floats", 1024, 1)
    assert 0 < lsh["ndcg@10"] < floats["ndcg@10"] and "nDCG@10  MRR@10" in capsys.readouterr().out


@pytest.mark.parametrize(
    "overrides",
    [
        "",
        "dataset.metric=ip",
        "loss=triplet trainer.max_epochs=12",
        pytest.param("methods=[catalyst+trellis+rerank] cells=8", marks=pytest.mark.slow),
        pytest.param("trainer.devices=2 trainer.accelerator=cpu", marks=pytest.mark.slow),
    ],
)
def test_pairs_teach_what_the_vectors_do_not_show(overrides):
    files, pairs = labelled_files()
    own = *files, "trainer.max_epochs=4", "optim.lr=0.01", *overrides.split()
    trained, floats = run(*own, pairs)
    assert trained["ndcg@10"] > floats["ndcg@10"] + 0.2
    summary = metrics("run")["summary"]
    assert summary["best_val_ndcg"] == max(logged("run", "val/ndcg@10"))
    assert "dataset.train_pairs" in metrics("run")["recipe"]["changes"]


@pytest.mark.parametrize("own_file", [False, True])
def test_a_query_that_is_trained_on_leaves_the_test(own_file, capsys):
    files, pairs = labelled_files()
    Path("pairs.txt").write_text("".join(f"{n} 0 {n} 1\n" for n in range(0, 200, 2)))
    asked = f"dataset.train_queries={'query.npy' if own_file else 'null'}"
    *_, floats = run(*files, pairs, asked, "dataset.metric=cosine")
    assert metrics("run")["dataset"]["query"] == 100
    assert "100 queries are in" in capsys.readouterr().err
    Path("qrels.txt").write_text("".join(f"{n} 0 {n} 1\n" for n in range(1, 200, 2)))
    *_, expected = run(*files, "methods=[lsh]", "dataset.metric=cosine")
    assert floats["ndcg@10"] == pytest.approx(expected["ndcg@10"])


class Stop(pl.Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 15:
            os.kill(os.getpid(), signal.SIGTERM)


def test_a_run_on_pairs_resumes_exactly_but_not_with_other_pairs(capsys):
    files, pairs = labelled_files()
    run(*files, pairs, folder="whole")
    with pytest.raises(SystemExit):
        run(*files, pairs, f"+callbacks.stop._target_={__name__}.Stop")
    train.main(["resume=run"])
    assert Index.from_run("run").model.to_bytes() == Index.from_run("whole").model.to_bytes()
    Path("pairs.txt").write_text(Path("pairs.txt").read_text().replace("205 1", "205 2"))
    assert "trained on other data" in refused(train.main, ["resume=run"], capsys)


def test_a_sweep_with_pairs_ranks_by_their_ndcg():
    files, pairs = labelled_files()
    varied = "loss.lambda_koleo=0.02", "optim.lr=1e-6,0.02"
    sweep.main([*QUICK, *files, pairs, *varied, "hydra.sweep.dir=sweep"])
    best, other = csv.DictReader(Path("sweep/trials.csv").read_text().splitlines())
    assert float(best["val_ndcg@10"]) > float(other["val_ndcg@10"])
    assert float(best["val_recall@10"]) < float(other["val_recall@10"])


@pytest.mark.parametrize(
    ("overrides", "text", "message"),
    [
        ("dataset.qrels=none", "", "Cannot read"),
        ("dataset.qrels=own", "200 0 0 1", "row 200 of dataset.query, which has 200"),
        ("dataset.qrels=own", "0 0 1500 1", "row 1,500 of dataset.base"),
        ("dataset.qrels=own", "0 0 0 0", "no relevant document"),
        ("dataset.qrels=own dataset.n_base=100", "0 0 100 1", "raise dataset.n_query"),
        ("dataset.train_pairs=own", "0 0 0 1", "Give at least 20"),
        ("dataset.train_pairs=qrels.txt dataset.train_queries=null", "", "has all the queries"),
        ("dataset.train_pairs=pairs.txt methods=[pq]", "", "only a catalyzer trains on pairs"),
        ("dataset.train_pairs=pairs.txt methods=[auto] model.dout=null", "", "pairs with auto"),
        ("dataset.path=base.npy", "", "drawn from a larger file"),
    ],
)
def test_refusals(overrides, text, message, capsys):
    Path("own").write_text(text)
    arguments = [*QUICK, *labelled_files()[0], *overrides.split()]
    assert message in refused(train.main, arguments, capsys)
    assert not list(Path().rglob("*.ckpt"))


@pytest.mark.parametrize("dataset", ["deep1b", "ann dataset.name=glove"])
def test_a_base_without_stable_rows_is_refused_before_a_download(dataset, capsys):
    arguments = [*f"dataset={dataset}".split(), *TINY[5:], "++dataset.qrels=qrels"]
    assert "held whole and in its order" in refused(train.main, arguments, capsys)
