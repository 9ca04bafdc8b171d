"""The module and the data module under a Trainer that the user has made."""

import json
import shutil
from datetime import timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger

from catalyst_lit import (
    CatalystError,
    Catalyzer,
    CatalyzerModule,
    ListwiseLoss,
    NeighbourDataModule,
    SphereLattice,
    TripletLoss,
)
from catalyst_lit.runtime import environment
from examples.own_loss import Contrastive
from examples.own_network import Gated
from tests.helpers import DATA, ROOT, free_port, logged, logged_epochs
from tests.quantizers.test_contract import Codebook
from tests.training.ranks import CountThreads

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
RECALL, LATTICE = "val/lattice/recall@10", SphereLattice(24, 79)


@pytest.fixture
def rows(sift):
    return sift[:660]  # 584 to train on: six batches


def new_module(din=128, **settings):
    torch.manual_seed(0)
    return CatalyzerModule(Catalyzer(din, 24, hidden=32), **{"quantizer": LATTICE} | settings)


def trainer(**settings):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "accelerator": "cpu"}
    return pl.Trainer(**quiet | {"logger": CSVLogger("logs")} | settings)


class Rates(pl.Callback):
    """The rate of each optimiser step, as a share of the full one."""

    def __init__(self, stop_after=None):
        self.seen, self.stop_after = [], stop_after

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.seen.append(optimizer.param_groups[0]["lr"] / module.optim.lr)
        trainer.should_stop |= len(self.seen) == self.stop_after


@pytest.mark.parametrize(
    "length",
    [
        {"max_steps": 12},
        {"max_epochs": 2},
        {"max_steps": 12, "max_epochs": 9},
        {"max_epochs": 4, "accumulate_grad_batches": 2},
        {"max_epochs": 3, "limit_train_batches": 4},
    ],
)
def test_the_schedule_spans_the_trainers_steps(rows, length):
    rates = Rates()
    trainer(callbacks=[rates], **length).fit(new_module(), NeighbourDataModule(rows))
    falling = [(1 - step / 12) / 0.95 for step in range(1, 12)]
    assert rates.seen == pytest.approx([0.01, *falling])


def test_the_schedule_follows_the_clock_when_only_time_ends_the_run(rows):
    class Clock(pl.callbacks.Timer):
        def time_elapsed(self, stage="train"):
            return float(len(rates.seen))

    rates = Rates()
    fitter = trainer(callbacks=[rates, Clock(timedelta(seconds=10))])
    fitter.fit(new_module(), NeighbourDataModule(rows))
    assert rates.seen == pytest.approx([0.01, *((1 - s / 10) / 0.95 for s in range(1, 10))])


def test_an_endless_run_keeps_its_rate(rows):
    rates = Rates(stop_after=8)
    trainer(callbacks=[rates], max_epochs=-1).fit(new_module(), NeighbourDataModule(rows))
    assert rates.seen == pytest.approx([0.01] + [1] * 7)


def test_lightnings_callbacks_see_the_figures(rows):
    stop = EarlyStopping(RECALL, mode="max", min_delta=1, patience=2)
    best = ModelCheckpoint(monitor=RECALL, mode="max")
    callbacks = [stop, best, LearningRateMonitor("step")]
    fitter = trainer(max_epochs=9, callbacks=callbacks, log_every_n_steps=1, profiler="simple")
    fitter.fit(module := new_module(), data := NeighbourDataModule(rows))
    assert logged_epochs("logs") == [0, 1, 2] and len(logged("logs", "train/loss")) == 3
    assert best.best_model_score == max(logged("logs", RECALL))
    assert len(logged("logs", "lr-AdamW/pg1")) == 18
    assert "MineNegatives" in fitter.profiler.summary()
    (figures,) = fitter.validate(module, data, verbose=False)
    assert figures[RECALL] == logged("logs", RECALL)[2]


@pytest.mark.parametrize(
    ("settings", "validations"),
    [
        ({"max_steps": 4}, 1),
        ({"max_epochs": 3, "check_val_every_n_epoch": 2}, 2),
        ({"max_epochs": 2, "val_check_interval": 3}, 4),
        ({"max_epochs": 2, "limit_val_batches": 0}, 1),
    ],
)
def test_validation_follows_the_trainer_and_always_sees_the_end(rows, settings, validations):
    trainer(**settings).fit(new_module(), NeighbourDataModule(rows))
    assert len(logged("logs", RECALL)) == validations


def test_fast_dev_run(rows):
    (fitter := trainer(fast_dev_run=True)).fit(new_module(), NeighbourDataModule(rows))
    assert fitter.global_step == 1 and fitter.callback_metrics[RECALL] > 0.5
    assert not list(Path().rglob("*.ckpt"))


@pytest.mark.parametrize(
    ("metric", "settings"),
    [
        ("l2", {"loss": TripletLoss(), "lambda_koleo": np.float64(0.1), "optim": {"lr": 0.01}}),
        ("ip", {"din": 129, "loss": ListwiseLoss(positives=2)}),
        ("cosine", {"quantizer": Codebook.for_bits(24, 64)}),
        ("l2", {"quantizer": None}),
    ],
)
def test_a_checkpoint_gives_the_same_index(rows, metric, settings):
    module, fitter = new_module(**settings), trainer(max_epochs=1)
    fitter.fit(module, NeighbourDataModule(rows, metric))
    path = fitter.checkpoint_callback.best_model_path
    stored = torch.load(path, weights_only=True)["hyper_parameters"]
    assert json.loads(json.dumps(stored)) == stored
    loaded = CatalyzerModule.load_from_checkpoint(path)
    assert (loaded.loss, loaded.optim) == (module.loss, module.optim)
    assert loaded.to_index().model.to_bytes() == module.to_index().model.to_bytes()
    assert loaded.to_index().metric == metric and module.catalyzer.mean.any()


def test_own_parts_are_named_in_a_checkpoint_and_asked_for(rows):
    parts = {"catalyzer": Gated(128, 24, 8), "loss": Contrastive()}
    optimizer = partial(torch.optim.Adam, lr=0.01)
    module = CatalyzerModule(**parts, quantizer=LATTICE, lambda_koleo=0.3, optimizer=optimizer)
    (fitter := trainer(max_epochs=1)).fit(module, NeighbourDataModule(rows))
    assert type(fitter.optimizers[0]) is torch.optim.Adam
    load = partial(CatalyzerModule.load_from_checkpoint, fitter.checkpoint_callback.best_model_path)
    with pytest.raises(CatalystError, match=r"own Gated.*catalyzer="):
        load()
    with pytest.raises(CatalystError, match=r"own Contrastive.*loss="):
        load(catalyzer=parts["catalyzer"])
    loaded = load(**parts)
    assert loaded.loss.lambda_koleo == 0.3
    with pytest.raises(CatalystError, match=r"own Adam.*optimizer="):
        trainer(max_epochs=1).fit(loaded, NeighbourDataModule(rows))
    with pytest.raises(CatalystError, match="Gated has no freeze"):
        loaded.to_index()


def test_a_changed_forward_is_not_frozen_as_the_old_one():
    class Flipped(Catalyzer):
        def forward(self, x):
            return super().forward(x).flip(1)

    with pytest.raises(CatalystError, match="other outputs than its forward"):
        CatalyzerModule(Flipped(128, 24), quantizer=LATTICE).to_index()


def test_a_released_checkpoint_loads_with_its_parts_given():
    path = shutil.copy(DATA / "release-1/finished/checkpoints/last.ckpt", "old.ckpt")
    with pytest.raises(CatalystError, match="pass catalyzer= and quantizer="):
        CatalyzerModule.load_from_checkpoint(path)
    loaded = CatalyzerModule.load_from_checkpoint(
        path, catalyzer=Catalyzer(128, 12, hidden=4), quantizer=SphereLattice(12, 56)
    )
    assert loaded.rank_loss.log_sharpness == torch.load(path)["state_dict"]["log_sharpness"]


@pytest.mark.parametrize(
    "when", [{"every_n_train_steps": 2}, {}, {"save_on_train_epoch_end": False}]
)
def test_resuming_from_lightnings_own_checkpoints_is_exact(rows, when):
    keep = ModelCheckpoint("kept", "{step}", save_top_k=-1, **when)
    trainer(max_epochs=3, callbacks=[keep]).fit(whole := new_module(), NeighbourDataModule(rows))
    for path in filter(Path.exists, (Path(f"kept/step={step}.ckpt") for step in (6, 8, 12))):
        fitter = trainer(max_epochs=3, enable_checkpointing=False)
        fitter.fit(resumed := new_module(), NeighbourDataModule(rows), ckpt_path=path)
        assert fitter.global_step == 18
        torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert Path("kept/step=6.ckpt").exists()


@pytest.mark.slow
def test_spawned_ranks_bring_back_the_weights_and_the_metric(rows):
    with environment(
        {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    ):
        fitter = trainer(max_epochs=1, devices=2, strategy="ddp_spawn")
        fitter.fit(module := new_module(), NeighbourDataModule(rows, "cosine"))
    assert module.to_index().metric == "cosine" and not module.catalyzer.is_fresh
    assert fitter.callback_metrics[RECALL] > 0.7


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/task").is_dir(), reason="It counts threads in /proc.")
def test_no_thread_of_gloo_is_left_to_abort_a_rank_as_it_ends(rows, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    with environment(
        {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    ):
        fitter = trainer(max_steps=2, devices=2, strategy="ddp_spawn", callbacks=[CountThreads()])
        fitter.fit(new_module(), NeighbourDataModule(rows))
    for rank in (0, 1):
        training, ending = map(int, Path(f"threads{rank}").read_text().split())
        assert training > 0 and ending == 0


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_other_precisions(rows, precision):
    fitter = trainer(max_steps=3, precision=precision)
    fitter.fit(module := new_module(), NeighbourDataModule(rows))
    (index := module.to_index()).add(rows)
    assert index.search(rows[:5], 1)[1][:, 0].tolist() == [0, 1, 2, 3, 4]


def test_no_validation_row_is_trained_on():
    rows = np.random.default_rng(0).standard_normal((400, 4), np.float32)
    data = NeighbourDataModule(rows).data
    parts = np.vstack([data.rows, data.validation.base, data.validation.queries])
    assert len(parts) == len(np.unique(parts, axis=0)) == 400


@pytest.mark.parametrize(
    ("network", "metric", "message"),
    [
        (Catalyzer(128, 24, 8), "ip", "din=129"),
        (Catalyzer(128, 16, 8), "l2", "same dimension"),
        (torch.nn.Linear(128, 24), "l2", "length 1"),
    ],
)
def test_a_network_that_does_not_fit_is_refused(rows, network, metric, message):
    module = CatalyzerModule(network, quantizer=LATTICE)
    with pytest.raises(CatalystError, match=message):
        trainer(max_epochs=1).fit(module, NeighbourDataModule(rows, metric))
