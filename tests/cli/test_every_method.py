"""train.py makes the models that `fit` makes, and an Index serves them with the table's recall."""

import json
import os
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl

from catalyst_lit import CatalystError, Index, Recipe, RetrievalSet, Spec, Trellis, fit
from catalyst_lit.building import heads
from catalyst_lit.building.held_out import HeldOut
from catalyst_lit.cli import index as index_command
from catalyst_lit.cli import sweep, train
from catalyst_lit.evaluation.comparison import BASELINES, score_baseline
from catalyst_lit.experiments.experiment import Experiment
from catalyst_lit.experiments.plan import Plan
from catalyst_lit.model.space import Space
from catalyst_lit.model.unusual import Usual
from catalyst_lit.quantizers.faiss_codecs import FaissCodec
from catalyst_lit.training.run import Run
from catalyst_lit.vectors import splits
from catalyst_lit.vectors.arrays import fingerprint
from catalyst_lit.vectors.splits import Splits
from tests.helpers import (
    BRIEF,
    DATA,
    TINY,
    clusters,
    if_in_faiss,
    logged,
    metrics,
    refused,
    wandb_runs,
)

HERE = "tests.cli.test_every_method"
FILES = [
    "dataset=files", "dataset.learn=learn.npy", "dataset.base=base.npy", "dataset.query=query.npy",
    *BRIEF, "trainer.max_epochs=1", "evaluation.quantizers=[]", "hydra.run.dir=run",
]  # fmt: skip
trained = []


@pytest.fixture(autouse=True)
def rows(sift, monkeypatch):
    for name, value in {
        "ROWS_PER_CODEBOOK": 300,
        "ROWS_PER_CENTROID": 1,
        "LSQ_SEARCHES": 1,
    }.items():
        monkeypatch.setattr(heads, name, value)
    varied = sift[:, :32] * np.random.default_rng(0).uniform(0.5, 1.5, (len(sift), 1)).astype("f")
    parts = dict(zip(("learn", "base", "query"), np.split(varied, [900, 2000, 2400]), strict=False))
    parts["base"][7] *= 30  # under "ip", no code can hold it
    for name, part in parts.items():
        np.save(f"{name}.npy", part)
    return parts


def served(index, rows):
    index.add(rows["base"])
    space = Space.around(rows["base"], index.metric)
    task = RetrievalSet.of(space.stored(rows["base"]), space.query(rows["query"]))
    return task.figures(index.search(rows["query"], 100)[1])


@pytest.mark.slow
@pytest.mark.parametrize(("metric", "cells"), [("l2", "null"), ("ip", 9), ("cosine", 9)])
def test_each_method_is_a_row_and_is_served_with_its_recall(metric, cells, rows):
    ours = [
        "auto",
        "lsq+trellis",
        "kmeans+trellis",
        "catalyst+trellis",
        "catalyst+lsq+trellis+plain",
    ]
    ours += ["pca+trellis@48bits@3cells", "pca+lattice"]
    methods = f"methods=[{','.join(ours)},pq,catalyst+pq]"
    train.main([*FILES, methods, f"cells={cells}", f"dataset.metric={metric}"])
    results, report = metrics("run")["results"], Path("run/report.html").read_text()
    (run,) = wandb_runs("run")
    assert [result["method"] for result in results] == [*ours, "pq", "catalyst+pq"]
    for result in results:
        method = result["method"]
        assert f"<td>{method}</td>" in report
        assert run["summary"][f"test/{method}/recall@10"] == result["recall@10"]
        if method in ours:
            assert result["recall@100"] > 0.6
            found = served(index := Index.from_run("run", method=method), rows)
            assert found == pytest.approx({key: result[key] for key in found}, abs=0.003), method
            assert (index.metric, index.info()["cells"]) == (metric, result.get("cells", 0))
    assert [r.get("cells") for r in results[3:7]] == [
        *[None if cells == "null" else 9] * 2,
        3,
        None,
    ]
    catalyzers = {p.parent.name for p in Path("run").rglob("*.ckpt") if "decoder" not in str(p)}
    assert catalyzers == {"checkpoints"}  # three rows share one


def test_a_row_is_found_by_its_name_or_its_spec(capsys):
    train.main([*FILES, "methods=[pca+trellis,pq]", "repeat.bits=[32,48]", "logger=csv"])
    names = "pca+trellis", "pca+trellis@48bits", Spec.parse("pca+trellis", bits=48)
    assert [Index.from_run("run", name).bits for name in names] == [32, 48, 48]
    for name in ("pq", "pca+trellis@64bits", Spec.parse("pca+trellis"), "../metrics", "a+b+c"):
        with pytest.raises(CatalystError, match=r"choose from pca\+trellis\."):
            Index.from_run("run", name)
    with pytest.raises(CatalystError, match="leave out the method"):
        Index.from_run("run/model.safetensors", "pca+trellis")
    capsys.readouterr()
    index_command.main(
        ["build", "base.npy", "-o", "a", "--run=run", "--method", names[1], "--json"]
    )
    assert json.loads(capsys.readouterr().out)["bits"] == 48


def test_an_earlier_run_serves_its_rows_once_it_is_resumed():
    shutil.copytree(DATA / "release-1/finished", "run")
    with pytest.raises(CatalystError, match="resume=run"):
        Index.from_run("run", "catalyst+sign")
    train.main(["resume=run"])
    assert Index.from_run("run", "catalyst+sign").info()["quantizer"] == "sign"


@pytest.mark.parametrize("method", ["pca+trellis", "catalyst+trellis"])
def test_on_the_same_split_it_makes_the_model_that_fit_makes(method, sift, monkeypatch):
    parts = {"learn": sift[:2500, :32], "base": sift[2500:4500, :32], "query": sift[4500:, :32]}
    for name, part in parts.items():
        np.save(f"{name}.npy", part)
    held = HeldOut.of(parts["learn"], Usual.of(parts["learn"], "l2"), 2500)
    as_in_fit = [held.base, held.data.validation.queries, held.train]
    monkeypatch.setattr(splits, "cut", lambda *_: as_in_fit)
    own = [f"methods=[{method}]", "model.dout=20", "model.hidden=32", "experiment=fit"]
    train.main([*FILES, *own, "logger=csv"])
    brief = {"epochs": 1, "hidden": 32} if "catalyst" in method else {}
    indexes = Index.from_run("run", method), fit(parts["learn"], method=method, dout=20, **brief)
    first, second = (replace(index.model, report={}).to_bytes() for index in indexes)
    assert first == second
    assert Path("run/checkpoints/trellis-decoder64-seed0").exists() == bool(brief)


def test_training_queries_move_the_bits(capsys):
    random = np.random.default_rng(0)
    vectors = random.standard_normal((5000, 64), np.float32) / np.sqrt(np.arange(4, 68, dtype="f"))
    queries = vectors[3500:, ::-1] ** 3 * 20
    files = {"learn": vectors[:2000], "base": vectors[2000:3500], "query": queries[:300]}
    for name, part in (files | {"sample": queries[300:], "narrow": queries[:, :5]}).items():
        np.save(f"{name}.npy", part)
    command, found = [*FILES, "methods=[pca+trellis]", "dataset.metric=ip", "logger=csv"], []
    for sample in ("null", "sample.npy"):
        train.main([*command, f"dataset.train_queries={sample}"])
        found.append(metrics("run")["results"][0]["overlap@10"])
    assert found[1] > found[0] + 0.1
    assert "dimension 5" in refused(
        train.main, [*command, "dataset.train_queries=narrow.npy"], capsys
    )


@pytest.mark.parametrize("baseline", ["pq", "turboquant"])
def test_under_ip_a_baseline_searches_as_it_does_beside_an_index(baseline, monkeypatch):
    if_in_faiss(lambda: BASELINES[baseline](64, 256))
    vectors = np.random.default_rng(0).standard_normal((1600, 64), np.float32)
    for name, part in zip(("learn", "base", "query"), np.split(vectors, [1000, 1550]), strict=True):
        np.save(f"{name}.npy", part)
    widths, real = [], FaissCodec.train
    monkeypatch.setattr(FaissCodec, "train", lambda c, x: widths.append(c.dim) or real(c, x))
    train.main(
        [*FILES, f"methods=[{baseline}]", "quantizer.bits=256", "dataset.metric=ip", "logger=csv"]
    )
    space = Space.around(vectors, "ip")
    rows = space.stored(vectors)
    score_baseline(baseline, space, 256, rows, RetrievalSet.of(rows, rows[:5]))
    assert widths == [64 if baseline == "pq" else 65] * 2  # PQ takes products, with no added column


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ("methods=[catalyst+lattice,pq] cells=8", "cannot code residuals"),
        ("methods=[pca+trellis] cells=500", "cells=500 is too many"),
        ("methods=[pca+trellis] cells=many", "cells='many'"),
        ("methods=[pca+trellis+rerank]", "without a catalyzer"),
        ("methods=[pq@8cells]", "unknown"),
        ("methods=[auto] model.dout=24", "chooses dout itself"),
        ("methods=[kmeans+trellis] quantizer.bits=32", "at least 48 bits"),
        ("trainer.enable_checkpointing=false callbacks=model_checkpoint", "ModelCheckpoint"),
        ("trainer.enable_checkpointing=no_thanks", "true or false"),
    ],
)
def test_refusals(overrides, words, capsys):
    assert words in refused(train.main, [*FILES, *overrides.split()], capsys)


class Roll(pl.Callback):
    def __init__(self, stop_at=None):
        self.stop_at = stop_at

    def on_train_start(self, trainer, module):
        trained.append((type(module).__name__, len(trainer.loggers)))

    def on_train_batch_start(self, trainer, module, *_):
        if trainer.global_step == self.stop_at and hasattr(module, "catalyzer"):
            os.kill(os.getpid(), signal.SIGTERM)


class NeedsACatalyzer(pl.Callback):
    def on_train_epoch_end(self, trainer, module):
        module.log("train/width", float(module.embed(trainer.datamodule.rows[:2]).shape[1]))


@pytest.mark.parametrize("plus", ["", "+"])
def test_callbacks_reach_every_catalyzer_and_loggers_every_network_and_none_leaves_a_checkpoint(
    plus, capsys
):
    trained.clear()
    callbacks = [
        f"+callbacks.{name}._target_={HERE}.{name}" for name in ("Roll", "NeedsACatalyzer")
    ]
    methods = "methods=[catalyst+trellis,catalyst+sign]", "quantizer.bits=32", "logger=csv"
    train.main([*FILES, *callbacks, *methods, f"{plus}trainer.enable_checkpointing=false"])
    assert trained == [("CatalyzerModule", 1)] * 2
    assert logged("run", "sign32-seed0/train/width") == [32]
    assert len(logged("run", "trellis-decoder-draft32-seed0/train/loss")) == 1
    assert not list(Path().rglob("*.ckpt")) and Index.from_run("run").bits == 32
    assert "nothing to resume" in refused(train.main, ["resume=run"], capsys)


def test_training_through_cells_resumes_exactly():
    command = [*FILES[:-1], "methods=[catalyst+trellis+plain]", "cells=9", "trainer.max_epochs=2"]
    train.main([*command, "logger=csv", "hydra.run.dir=whole"])
    stop = f"+callbacks.stop._target_={HERE}.Roll", "+callbacks.stop.stop_at=10"
    with pytest.raises(SystemExit):
        train.main([*command, *stop, "logger=csv", "hydra.run.dir=run"])
    train.main(["resume=run"])
    assert len({Path(f, "model.safetensors").read_bytes() for f in ("whole", "run")}) == 1


@pytest.mark.slow
def test_a_sweep_ranks_cells_under_a_head():
    sweep.main([*TINY, "sweep=dout", "model.dout=null", "cells=2,30", "methods=[lsq+trellis]"])
    (winner,) = Path("outputs").glob("sweep-*/winner")
    facts = Index.from_run(winner, method="lsq+trellis").info()
    assert (
        facts["head"] == "2 x 256" and facts["cells"] == metrics(winner)["results"][0]["cells"] == 2
    )


def test_a_run_leaves_out_an_outlier_and_keeps_the_key_of_its_checkpoints(tmp_path):
    rows = clusters(1400)
    rows[5, 2] = -9999
    splits = Splits("rows", *np.split(rows, [1000, 1200, 1250, 1350]))
    plan = Plan(Recipe(), ["pca+trellis"], {"trellis": Trellis.for_bits})
    with pytest.warns(UserWarning, match="1 of the 1,000 training rows .* has -9999 in column 2"):
        data = Experiment(plan, splits, Run(tmp_path)).data
    assert len(data.rows) == 999
    assert data.fingerprint == fingerprint(splits.train, splits.val_base, splits.val_query)


def test_a_recall_in_place_of_a_length_gives_an_index_that_reaches_it(sift):
    train.main([*FILES, "methods=[auto]", "recall=0.95", "logger=csv"])
    index = Index.from_run("run")
    assert (index.info()["stages"], index.info()["recall"]) == (2, 0.95)
    base, queries = np.load("base.npy").astype("f"), np.load("query.npy").astype("f")
    index.add(base)
    truth = np.argsort(np.square(queries[:, None] - base).sum(axis=2), axis=1)[:, :10]
    found = index.search(queries, 10)[1]
    assert np.mean([len({*a} & {*b}) for a, b in zip(found, truth, strict=True)]) >= 9.3
    assert metrics("run")["results"][0]["bits"] == index.bits
    spec = Spec("auto", recall=0.95)
    assert Spec.parse(str(spec)) == spec
