import os
import random
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch

from catalyst_lit import CatalystError, SphereLattice, fit
from catalyst_lit.building.dout import choose_dout
from catalyst_lit.errors import Stopped
from catalyst_lit.evaluation.recall import RetrievalSet, recall_at
from catalyst_lit.neighbours.knn import other_rows
from catalyst_lit.search.model import Model
from catalyst_lit.training.callbacks.checkpoint import read_checkpoint
from catalyst_lit.training.fit import CatalyzerSetup, train_catalyzer
from catalyst_lit.training.recipe import EvaluationSettings, ModelSettings, Recipe
from catalyst_lit.training.run import Run
from catalyst_lit.training.settings import LossSettings, OptimSettings
from catalyst_lit.training.training_data import TrainingData
from tests.helpers import ROOT
from tests.training.ranks import Record

LATTICE = SphereLattice(24, 79)
RECIPE = Recipe(
    ModelSettings(hidden=32),
    evaluation=EvaluationSettings(1, ["lattice"]),
    trainer={"max_epochs": 3},
)


@pytest.fixture(scope="module")
def bench(sift):
    return TrainingData(
        sift[:577], RetrievalSet.of(sift[1000:3000], sift[3000:3200])
    )  # 577 = 6 × 96 + 1


def trained(bench, recipe, *callbacks, folder=None):
    recipe = replace(recipe, trainer=recipe.trainer | {"callbacks": list(callbacks)})
    return train_catalyzer(CatalyzerSetup("test", recipe, LATTICE), bench, Run(folder))


class AtStep(pl.Callback):
    def __init__(self, step, action):
        self.step, self.action = step, action

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        if trainer.global_step == self.step:
            self.action(module)


@pytest.mark.parametrize("rank", ["triplet", "listwise"])
def test_each_epochs_batches_hold_its_new_negatives(bench, rank):
    mined, positives = [], other_rows(bench.rows, 10)

    class Watch(pl.Callback):
        def on_train_batch_start(self, trainer, module, batch, batch_idx):
            if batch_idx == 0:
                mined.append(
                    other_rows(module.embed(bench.rows), 50)[:, -1 if rank == "triplet" else 0 :]
                )
            anchors, chosen, negatives = np.hsplit(batch.ids.numpy(), [1, 1 + batch.n_positives])

            def within(ids, lists):
                return (ids[:, :, None] == lists[anchors]).any(axis=2).all()

            assert len(anchors) == 96 and within(chosen, positives) and within(negatives, mined[-1])
            assert np.array_equal(batch.rows, bench.rows[batch.ids])
            if trainer.current_epoch == 1:
                assert not within(negatives, mined[0])

    trained(
        bench, replace(RECIPE, loss=LossSettings(rank=rank), optim=OptimSettings(lr=0.02)), Watch()
    )
    assert len(mined) == 3


def test_the_best_epoch_is_kept(bench):
    # The last epoch's rate is ruinous.
    recipe = replace(
        RECIPE, optim=OptimSettings(steps=[[2, 100]]), evaluation=EvaluationSettings(1)
    )
    result = trained(bench, recipe)
    curve = [record["val/lattice/recall@10"] for record in result.records]
    assert result.best_recall == max(curve) > curve[-1]
    assert {"val/opq/recall@10", "val/sign/recall@10", "val/overlap"} <= result.records[0].keys()
    model, task = Model(result.network, LATTICE), bench.validation
    found = LATTICE.search(LATTICE.encode(model.embed(task.base)), model.embed(task.queries))[1]
    assert recall_at(found, task.truth, 10) == pytest.approx(max(curve), abs=0.006)


@pytest.mark.parametrize(
    ("step", "number"), [(0, signal.SIGINT), (8, signal.SIGTERM), (11, signal.SIGINT)]
)
def test_a_signal_saves_and_the_resumed_run_ends_the_same(bench, step, number):
    path, handler = Path("last.ckpt"), signal.getsignal(number)
    with pytest.raises(Stopped):
        trained(bench, RECIPE, AtStep(step, lambda _: os.kill(os.getpid(), number)), folder=".")
    assert read_checkpoint(path)["global_step"] == step + 1
    assert signal.getsignal(number) is handler
    for folder in (".", "whole"):
        trained(bench, RECIPE, folder=folder)
    resumed, whole = read_checkpoint(path), read_checkpoint("whole" / path)
    assert all(
        torch.equal(t, whole["state_dict"][name]) for name, t in resumed["state_dict"].items()
    )
    assert [record["epoch"] for record in resumed["callbacks"]["History"]["records"]] == [0, 1, 2]


@pytest.mark.parametrize(
    ("bias", "message"), [(float("nan"), "NaN.*optim.lr"), (1e8, "collapsed.*lambda_koleo")]
)
def test_a_run_that_goes_wrong_stops_and_keeps_the_last_good_checkpoint(bench, bias, message):
    spoil = AtStep(8, lambda module: module.catalyzer.last.bias.data.fill_(bias))
    with pytest.raises(CatalystError, match=message):
        trained(bench, RECIPE, spoil, folder=".")
    assert read_checkpoint(Path("last.ckpt"))["state_dict"]["catalyzer.last.bias"].abs().max() < 1


@pytest.mark.parametrize("rank", ["triplet", "listwise"])
def test_duplicate_and_zero_rows_train(bench, rank):
    rows = np.vstack([bench.rows[:300], bench.rows[:100], np.zeros((177, 128), np.float32)])
    result = trained(
        TrainingData(rows, bench.validation), replace(RECIPE, loss=LossSettings(rank=rank))
    )
    assert result.best_recall > 0.7


def test_the_papers_schedule():
    optim = OptimSettings(lr=0.1, steps=[[80, 0.5], [120, 0.1]])
    assert [
        optim.lr * optim.factor(epoch, epoch / 300) for epoch in (0, 79.9, 80, 119.9, 120, 299)
    ] == pytest.approx([0.1, 0.1, 0.05, 0.05, 0.01, 0.01])


@pytest.mark.slow
def test_ranks_share_negatives_and_weights_but_not_batches(bench, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    two = {"max_epochs": 2, "devices": 2, "strategy": "ddp", "accelerator": "cpu"}
    result = trained(bench, replace(RECIPE, trainer=two), Record(tmp_path))
    assert [record["epoch"] for record in result.records] == [0, 1] and result.best_recall > 0.7
    first, second = (np.load(tmp_path / f"rank{rank}.npz") for rank in (0, 1))
    for name in ("positives", "negatives", "weights"):
        np.testing.assert_array_equal(first[name], second[name])
    np.testing.assert_array_equal(first["positives"], other_rows(bench.rows, 10))
    assert first["negatives"].shape == (577, 50)
    assert len({*first["anchors"], *second["anchors"]}) == 576


def test_fit_reports_and_leaves_nothing_behind(sift, capfd):
    def state():
        handlers = signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)
        return (
            random.getstate(),
            str(np.random.get_state()),
            torch.get_rng_state().tolist(),
            dict(os.environ),
            handlers,
        )

    before, index = state(), fit(sift[:300], hidden=32)
    assert state() == before and not os.listdir()
    assert (len(index), index.bits, index.report["results"][-1]["method"]) == (0, 64, "pq")
    assert "held-out" in capfd.readouterr().err
    assert fit(sift[:300], hidden=32, verbose=False).model.to_bytes() == index.model.to_bytes()
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("metric", "width", "bits"),
    [("cosine", 384, 128), ("ip", 64, 64), ("l2", 3072, 256), ("l2", 5, 64)],
)
def test_fit_finds_neighbours_by_each_metric(metric, width, bits):
    generator = np.random.default_rng(0)
    rows = (
        generator.normal(size=(1200, 12))
        @ generator.normal(size=(12, width))
        * generator.uniform(0.5, 2, (1200, 1))
    )
    base, queries = rows[:1100], rows[1100:]
    index = fit(base, bits, metric, hidden=32, epochs=3, verbose=False)
    index.add(base)
    norms = np.linalg.norm(base, axis=1)
    scores = {
        "ip": queries @ base.T,
        "cosine": queries @ base.T / norms,
        "l2": queries @ base.T - norms**2 / 2,
    }[metric]
    assert index.bits == bits
    assert recall_at(index.search(queries)[1], scores.argmax(axis=1), 10) > 0.9


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        (np.eye(200), {}, "at least 300"),
        (np.ones((400, 8)), {}, "same vector"),
        (np.eye(400), {"metric": "l1"}, "cosine"),
        (np.eye(400), {"bits": 4}, "bits=4"),
        (np.full((400, 8), np.inf), {}, "infinite"),
        (np.eye(400), {"dout": 8}, "at least 13"),
    ],
)
def test_fit_refuses(rows, settings, message):
    with pytest.raises(CatalystError, match=message):
        fit(rows, **settings)


@pytest.mark.parametrize("din, dout", [(64, 64), (200, 40)])
def test_a_coarse_width_is_chosen_only_if_it_keeps_half_of_the_inputs(din, dout):
    x = np.random.default_rng(0).standard_normal((4000, din), np.float32)
    assert choose_dout(TrainingData(x[:2000], RetrievalSet.of(x[2000:3000], x[3000:])), 64) == dout
