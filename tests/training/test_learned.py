"""Regularizers, and quantizers that train with the network."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch import nn

from catalyst_lit import (
    CatalystError,
    Catalyzer,
    CatalyzerModule,
    FixedQuantizer,
    Index,
    NeighbourDataModule,
    Uniformity,
    fit,
)
from catalyst_lit.cli import train
from catalyst_lit.training.callbacks.checkpoint import read_checkpoint
from catalyst_lit.vectors.splits import SAMPLE
from examples.fsq import FSQ
from examples.learned_pq import LearnedPQ
from tests.helpers import ROOT, TINY, assert_same, logged, metrics, overlap, refused, write_module

LEARNED_PQ = "+quantizer._target_=examples.learned_pq.LearnedPQ"
FSQ_TARGET = "+quantizer._target_=examples.fsq.FSQ"
OWN_REGULARIZERS = """
import torch
class Scaled(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.t = torch.nn.Parameter(torch.tensor(2.0))
    def forward(self, y):
        return torch.pdist(y).square().mul(-self.t).exp().mean().log()
class Each(torch.nn.Module):
    def forward(self, y):
        return y.sum(dim=1)
"""


class PlainVQ(nn.Module, FixedQuantizer):
    """It is any module, and starts at random. `settings` has its codebook."""

    kind = "plain_vq"

    def __init__(self, dim, parts, words=None):
        super().__init__()
        self.dim, self.parts, self.bits = dim, parts, 8 * parts
        first = torch.randn(parts, 256, dim // parts) / dim**0.5
        self.words = nn.Parameter(first if words is None else torch.tensor(words))

    @classmethod
    def for_bits(cls, dim, bits):
        return cls(dim, bits // 8)

    def settings(self):
        return {"parts": self.parts, "words": self.words.detach().numpy()}

    def _ids(self, y):
        parts = y.detach().reshape(-1, self.parts, self.dim // self.parts).transpose(0, 1)
        return torch.cdist(parts, self.words.detach()).argmin(2).T

    def _points(self, ids):
        return self.words[torch.arange(self.parts), ids].flatten(1)

    def encode(self, y):
        return self._ids(torch.tensor(y)).numpy().astype(np.uint8)

    def reconstruct(self, codes):
        return self._points(torch.tensor(codes).long()).detach().numpy()

    def straight_through(self, y):
        return self._points(self._ids(y)).view_as(y) + y - y.detach()


class Meddle(pl.Callback):
    """Stops the run within its second epoch, or spoils the codebook in that epoch."""

    def __init__(self, stop):
        self.stop = stop

    def on_train_batch_end(self, trainer, module, *_):
        if trainer.global_step == 8 and self.stop:
            os.kill(os.getpid(), signal.SIGTERM)
        elif trainer.global_step == 12 and not self.stop:
            module.quantizer.codebooks.data[:] = 1


def run(*overrides, folder="run"):
    train.main([*TINY, "model.dout=24", *overrides, f"hydra.run.dir={folder}"])
    return Index.from_run(folder)


def meddling(stop):
    return f"+callbacks.own._target_={__name__}.Meddle", f"+callbacks.own.stop={stop}"


def test_uniformity_is_wang_and_isolas_formula():
    outputs = nn.functional.normalize(torch.randn(40, 8), dim=1)
    outputs[1] = outputs[0]
    value = Uniformity(3)(outputs.requires_grad_())
    assert value.item() == pytest.approx(
        torch.pdist(outputs.detach()).square().mul(-3).exp().mean().log().item(), abs=1e-5
    )
    assert torch.autograd.grad(value, outputs)[0].isfinite().all()


@pytest.mark.parametrize(
    "override",
    ["loss/regularizer=uniformity", "+loss.regularizer._target_=own_regularizers.Scaled"],
)
def test_a_regularizer_takes_koleos_place(override, capsys):
    write_module("own_regularizers", OWN_REGULARIZERS)
    run(override, "loss.lambda_koleo=0.5")
    loss, rank, spread = (
        np.array(logged("run", f"train/{name}loss")) for name in ("", "rank_", "regularizer_")
    )
    assert len(spread) == 2 and loss == pytest.approx(rank + 0.5 * spread, abs=1e-4)
    assert not logged("run", "train/koleo_loss")
    weights = read_checkpoint(Path("run/checkpoints/last.ckpt"))["state_dict"]
    assert "Scaled" not in override or weights["regularizer.t"] > 2
    assert "other settings" in refused(train.main, ["resume=run", "loss/regularizer=koleo"], capsys)


@pytest.mark.parametrize("target", [f"{__name__}.PlainVQ", "examples.learned_pq.LearnedPQ"])
def test_a_learned_quantizer_is_trained_saved_and_resumed(target):
    own = f"+quantizer._target_={target}", "optim.lr=0.02", "evaluation.every_n_epochs=9"
    whole = run(*own, folder="whole").model
    last = read_checkpoint(Path("whole/checkpoints/last.ckpt"))["state_dict"]
    ((name, codebook),) = whole.quantizer.state_dict().items()
    assert torch.equal(codebook, last[f"quantizer.{name}"])
    untrained = run(*own, "optim.lr=0", folder="untrained").model.quantizer.state_dict()[name]
    assert 0.01 < (codebook - untrained).abs().max() < 1

    with pytest.raises(SystemExit):
        run(*own, *meddling(stop=True))
    for folder in ("run", "whole"):  # a stopped run, and a finished one
        train.main([f"resume={folder}"])
        assert Index.from_run(folder).model.to_bytes() == whole.to_bytes()


def test_a_checkpoint_from_before_version_3_gives_its_trained_codebook():
    saved = run(f"+quantizer._target_={__name__}.PlainVQ").model.to_bytes()
    stored = torch.load(path := "run/checkpoints/last.ckpt")
    del stored["callbacks"]["ValidateRecall"]["quantizer"]
    torch.save(stored, path)
    train.main(["resume=run"])
    assert Index.from_run("run").model.to_bytes() == saved


def test_weight_decay_leaves_a_quantizer_alone():
    steps = [
        run(FSQ_TARGET, "optim.weight_decay=30", f"optim.lr={lr}", folder=f"{lr}").model.quantizer
        for lr in (0, 0.003)
    ]
    assert 0 < (steps[1].log_step - steps[0].log_step).abs().max() < 0.05  # decay would add 0.8


@pytest.mark.parametrize("groups", [1, 2])
def test_a_checkpoint_from_before_version_3_goes_on_without_that_decay(groups):
    own = [LEARNED_PQ, "evaluation.every_n_epochs=9"]
    own += ["loss=triplet", "+optim._target_=torch.optim.Adam"] if groups == 1 else []
    whole = run(*own, folder="whole").model
    with pytest.raises(SystemExit):
        run(*own, *meddling(stop=True))
    stored = torch.load(path := "run/checkpoints/last.ckpt")
    stored["catalyst_lit"]["format_version"] = 2
    decayed, undecayed = (optimizer := stored["optimizer_states"][0])["param_groups"]
    decayed["params"].append(undecayed["params"].pop())
    optimizer["param_groups"] = [decayed, undecayed][:groups]
    torch.save(stored, path)
    train.main(["resume=run"])
    assert Index.from_run("run").model.to_bytes() == whole.to_bytes()


def test_fsq_trains_through_the_points_that_it_stores():
    quantizer, outputs = FSQ(24, 3), nn.functional.normalize(torch.randn(50, 24), dim=1)
    stored = quantizer.reconstruct(quantizer.encode(outputs.numpy()))
    np.testing.assert_allclose(quantizer.straight_through(outputs).detach(), stored, atol=1e-6)


def test_the_codebook_is_that_of_the_best_epoch():
    index = run(LEARNED_PQ, "evaluation.every_n_epochs=1", *meddling(stop=False))
    assert (
        metrics("run")["summary"]["best_epoch"] == 0 and index.model.quantizer.codebooks.std() > 0
    )
    loss, rank, koleo, own = (
        logged("run", f"train/{name}loss")[0] for name in ("", "rank_", "koleo_", "quantizer_")
    )
    assert own > 0 and loss == pytest.approx(rank + 0.02 * koleo + own, abs=1e-4)


@pytest.mark.slow
def test_one_override_serves_the_whole_default_table_over_seeds_and_devices():
    methods = "methods=[catalyst+lattice,catalyst+lattice+rerank,pca+lattice]"
    devices = "trainer.devices=2", "trainer.accelerator=cpu", "trainer.max_epochs=1"
    index = run(LEARNED_PQ, methods, *devices, "figures=[bits,range,curves]")
    names = [result["method"] for result in metrics("run")["results"]]
    assert names == ["catalyst+learned_pq", "catalyst+learned_pq+rerank", "pca+lattice"]
    assert index.model.decoder is not None


def test_a_width_that_no_lattice_has_leaves_out_only_the_lattice(capsys):
    beside = "methods=[catalyst+lattice,pca+lattice,pq]", "evaluation.quantizers=[lattice,opq,sign]"
    assert run(LEARNED_PQ, "model.dout=8", *beside).model.quantizer.dim == 8
    assert [row["method"] for row in metrics("run")["results"]] == ["catalyst+learned_pq", "pq"]
    assert "Left out pca+lattice: " in capsys.readouterr().err
    assert "at least 13" in refused(train.main, [*TINY, "model.dout=8", *beside], capsys)


def test_the_examples_fill_a_table_and_serve_its_recall():
    sizes = [own for own in TINY if not own.startswith("methods")]
    table = ["--config-dir", str(ROOT / "examples/conf"), "experiment=quantizers"]
    train.main([*table, *sizes, "trainer.max_epochs=1", "hydra.run.dir=run"])
    base, queries = np.load(SAMPLE / "base.npy")[:500], np.load(SAMPLE / "query.npy")[:60]
    for result in metrics("run")["results"][2:4]:
        (index := Index.from_run("run", result["method"])).add(base)
        index.save(path := f"{result['method']}.index")
        assert_same(found := Index.load(path).search(queries, 10), index.search(queries, 10))
        assert 0.5 < result["overlap@10"] == pytest.approx(overlap(found[1], base, queries))
        assert isinstance(index.model.quantizer, FSQ | LearnedPQ) and index.bits == 64


def test_in_fit_and_in_a_trainer_of_ones_own(sift):
    index = fit(sift[:600], method="catalyst+fsq+plain", epochs=1, hidden=16, verbose=False)
    assert index.model.quantizer.log_step.std() > 0
    module = CatalyzerModule(
        Catalyzer(128, 16, 16), quantizer=LearnedPQ(16, 32), regularizer=Uniformity()
    )
    trainer = pl.Trainer(max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(module, NeighbourDataModule(sift[:600]))
    trainer.save_checkpoint("own.ckpt")
    with pytest.raises(CatalystError, match="regularizer="):
        CatalyzerModule.load_from_checkpoint("own.ckpt")
    loaded = CatalyzerModule.load_from_checkpoint("own.ckpt", regularizer=Uniformity())
    assert loaded.to_index().model.to_bytes() == module.to_index().model.to_bytes()
    assert loaded.quantizer.training and not module.to_index().model.quantizer.training


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("+loss.regularizer._target_=own_regularizers.Each", "tensor of one value"),
        ("+loss.regularizer._target_=fractions.Fraction", "Give a torch.nn.Module"),
        ("loss/regularizer=uniformity +loss.regularizer.tt=1", "is loss.regularizer.t."),
        (f"{LEARNED_PQ} methods=[pca+learned_pq]", "without a catalyzer"),
        (f"{LEARNED_PQ} evaluation.bits=32", "Only its own length is trained"),
        (f"{FSQ_TARGET} loss=triplet", "would stay untrained"),
    ],
)
def test_refusals(overrides, message, capsys):
    write_module("own_regularizers", OWN_REGULARIZERS)
    assert message in refused(train.main, [*TINY, *overrides.split()], capsys)
