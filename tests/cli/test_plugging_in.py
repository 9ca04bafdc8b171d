"""Lightning's and Hydra's own ways of changing a run."""

import inspect
import logging
import os
import shutil
import signal
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch

from catalyst_lit import CatalyzerModule, Index
from catalyst_lit.cli.train import main
from catalyst_lit.training.callbacks.checkpoint import read_checkpoint
from tests.helpers import BRIEF, DATA, ROOT, SIZES, TINY, logged, logged_epochs, metrics, refused

HERE = "tests.cli.test_plugging_in"
LAST = Path("run/checkpoints/last.ckpt")
seen = {}


def run(*overrides):
    main([*TINY, *overrides, "hydra.run.dir=run"])


class Spy(pl.Callback):
    def __init__(self, stop_at=None):
        self.stop_at = stop_at

    def on_train_start(self, trainer, module):
        ours = [f.function for f in inspect.stack() if f"{ROOT}/catalyst_lit/" in f.filename]
        seen.update(stack=ours[::-1], optimizer=trainer.optimizers[0], loggers=trainer.loggers)

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.stop_at:
            os.kill(os.getpid(), signal.SIGTERM)


SPY = f"+callbacks.spy._target_={HERE}.Spy"


def test_the_documented_calls_lead_to_fit_and_an_own_optimiser_gets_its_settings():
    run(SPY, "+optim._target_=torch.optim.RAdam", "optim.lr=0.01", "+optim.eps=1e-6")
    assert seen["stack"] == ["main", "train", "train_catalyzer"]
    defaults = seen["optimizer"].defaults
    assert type(seen["optimizer"]) is torch.optim.RAdam
    assert (defaults["lr"], defaults["eps"], defaults["weight_decay"]) == (0.01, 1e-6, 0.05)
    assert [type(logger) for logger in seen["loggers"]] == [pl.loggers.CSVLogger]


def test_the_callbacks_group(caplog):
    caplog.set_level(logging.INFO, "pytorch_lightning")
    logging.getLogger("pytorch_lightning").addHandler(caplog.handler)
    run(
        "callbacks=[early_stopping,model_checkpoint,lr_monitor]",
        "callbacks.early_stopping.min_delta=1",
        "callbacks.early_stopping.patience=1",
        "callbacks.early_stopping.monitor=val/lattice/recall@10",
        "trainer.max_epochs=9",
        "+trainer.log_every_n_steps=1",
        "+trainer.profiler=simple",
        "methods=[catalyst+lattice+rerank,catalyst+sign]",
        "decoder.epochs_ratio=0.1",
    )
    logging.getLogger("pytorch_lightning").removeHandler(caplog.handler)
    assert logged_epochs("run") == [0, 1, 2, 3] and len(logged("run", "lr-AdamW/pg1")) == 24
    assert logged_epochs("run", "sign64-seed0/") == [0, 1, 2]
    assert "FIT Profiler Report" in caplog.text
    (best,) = Path("run/checkpoints/kept").glob("*.ckpt")
    assert CatalyzerModule.load_from_checkpoint(best).to_index().bits == 64

    before = LAST.read_bytes()
    main(["resume=run"])  # stopping early is finishing
    assert LAST.read_bytes() == before


def test_tensorboard():
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    main([*SIZES, *BRIEF, "logger=tensorboard", "hydra.run.dir=run"])
    events = EventAccumulator("run/tensorboard/version_0").Reload()
    assert [event.step for event in events.Scalars("train/loss")] == [5, 11]
    recall = metrics("run")["results"][0]["recall@10"]
    assert events.Scalars("test/catalyst+lattice/recall@10")[0].value == pytest.approx(recall)


def test_trainer_logger_takes_the_place_of_the_group():
    run("+trainer.logger._target_=pytorch_lightning.loggers.CSVLogger", "+trainer.logger.name=mine")
    assert logged_epochs("run/mine") == [0, 1] and not Path("run/csv").exists()


def test_fast_dev_run(capsys):
    run("+trainer.fast_dev_run=true", "methods=[catalyst+lattice+rerank]")
    assert metrics("run")["results"] and not list(Path("run").rglob("*.ckpt"))
    assert "Drop resume=" in refused(main, ["resume=run"], capsys)


def test_a_run_of_so_many_steps_goes_on_for_more():
    run("trainer.max_epochs=-1", "trainer.max_steps=8")
    assert read_checkpoint(LAST)["global_step"] == 8
    main(["resume=run", "trainer.max_steps=15"])
    assert read_checkpoint(LAST)["global_step"] == 15


@pytest.mark.slow
def test_a_finished_default_run_goes_on_for_more_epochs(capsys):
    small = ["model.hidden=32", "quantizer.codecs.opq.rounds=1", "evaluation.quantizers=[]"]
    main([*SIZES, *small, "figures=[]", "trainer.max_epochs=1", "hydra.run.dir=run"])
    first, model = metrics("run"), Index.from_run("run").model
    main(["resume=run", "trainer.max_epochs=6"])
    second, longer = metrics("run"), Index.from_run("run").model
    assert second["summary"]["best_epoch"] > first["summary"]["best_epoch"]
    assert len(second["results"]) == len(first["results"]) == 6
    assert longer.catalyzer.fingerprint() != model.catalyzer.fingerprint()
    assert longer.decoder.fingerprint() != model.decoder.fingerprint()
    assert "Training the decoder again" in capsys.readouterr().err
    assert len(list(Path("run/checkpoints/decoder64-seed0").glob("*.ckpt"))) == 2


def test_a_network_with_dropout_resumes_exactly():
    own = ["+model._target_=examples.own_network.Gated", "+model.width=16", "+model.dropout=0.5"]
    main([*TINY, *own, "hydra.run.dir=whole"])
    with pytest.raises(SystemExit):
        run(*own, SPY, "+callbacks.spy.stop_at=7")
    main(["resume=run"])
    whole, resumed = (read_checkpoint(Path(f, "checkpoints/last.ckpt")) for f in ("whole", "run"))
    torch.testing.assert_close(resumed["state_dict"], whole["state_dict"], rtol=0, atol=0)


def test_version_2_of_a_run_resumes():
    shutil.copytree(DATA / "v2/run", "run")
    assert read_checkpoint(LAST)["global_step"] == 6
    assert CatalyzerModule.load_from_checkpoint(LAST).to_index().bits == 32
    main(["resume=run"])
    assert logged_epochs("run") == [1, 2] and metrics("run")["results"][0]["recall@100"] > 0.9


def test_a_key_of_the_users_own_may_be_referred_to():
    run("+width=16", "model.dout=${width}")
    assert metrics("run")["summary"]["dout"] == 16


GATED = "+model._target_=examples.own_network.Gated"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("model.duot=3", "nearest setting is model.dout."),
        ("+model.duot=3", "Nothing reads model.duot. The nearest setting is model.dout."),
        ("+lr=0.1", "nearest setting is optim.lr."),
        ("+model.lambda_koleo=0.1", "nearest setting is loss.lambda_koleo."),
        ("+callback.x=1", "Nothing reads callback.x. The nearest setting is callbacks."),
        ("+quantizer.bit=8", "nearest setting is quantizer.bits."),
        ("+quantizer.codecs.opq.round=8", "nearest setting is quantizer.codecs.opq.rounds."),
        ("+repeat.seed=2", "nearest setting is repeat.seeds."),
        ("+trainer.profile=simple", "nearest setting is trainer.profiler."),
        ("+dataset.n_trian=900", "nearest setting is dataset.n_train."),
        ("dataset=files +dataset.read.heder=true", "nearest setting is dataset.read.header."),
        ("+logger.projekt=x", "nearest setting is logger.project."),
        ("callbacks=early_stopping +callbacks.early_stopping.patiense=1", ".patience."),
        (f"{GATED} +model.widht=8", "nearest setting is model.width."),
        (f"{GATED} model.depth=3", "Nothing reads model.depth."),
        ("+optim._target_=torch.optim.Adam optim.momentum=0.5", "Nothing reads optim.momentum."),
        ("+callbacks.x=3", "+callbacks.x._target_="),
        ("+callbacks.x._target_=no.Such", "callbacks.x._target_=no.Such names nothing"),
        ("+callbacks.x._target_=collections.Counter", "not a Lightning Callback"),
        ("+callbacks.x._target_=pytorch_lightning.callbacks.EarlyStopping", "monitor"),
        ("+model._target_=torch.nn.Linear", "Check model.*"),
        ("+quantizer._target_=collections.Counter", "FixedQuantizer"),
        ("+quantizer._target_=examples.own_quantizer.Grid quantizer.r2=9", "not a setting of grid"),
        ("+trainer.num_nodes=2", "torchrun or srun"),
        ("trainer.max_epochs=-1", "Nothing ends this run"),
    ],
)
def test_a_setting_that_cannot_work_is_refused_at_once(overrides, message, capsys):
    errors = refused(main, overrides.split(), capsys)
    assert errors.startswith("Error: ") and message in errors
    assert not list(Path().glob("outputs/*"))


def test_a_figure_that_is_not_logged_cannot_be_watched(capsys):
    watch = ["callbacks=early_stopping", "callbacks.early_stopping.monitor=val_loss"]
    assert "val/lattice/recall@10" in refused(main, [*TINY, *watch], capsys)


@pytest.mark.parametrize("precision", ["bf16-true", "64-true"])
def test_every_network_of_a_run_trains_in_another_precision(precision):
    run(f"trainer.precision={precision}", "methods=[catalyst+lattice+rerank,catalyst+sign]")
    assert all(result["recall@100"] > 0.8 for result in metrics("run")["results"])
    assert Index.from_run("run").model.decoder is not None
