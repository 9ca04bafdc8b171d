"""Lightning's Tuner, validate and predict; a caller's modes; the other Lightning package; dead ranks."""

import contextlib
import sys
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from numpy.testing import assert_allclose
from pytorch_lightning.callbacks import LearningRateFinder
from pytorch_lightning.tuner import Tuner
from torch.utils.data import DataLoader, TensorDataset

from catalyst_lit import (
    CatalystError,
    Catalyzer,
    CatalyzerModule,
    Index,
    NeighbourDataModule,
    Recipe,
    Run,
    SphereLattice,
    fit,
)
from catalyst_lit.cli import train
from tests.helpers import ROOT, TINY, assert_same, clusters, refused
from tests.training.ranks import Dies

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
ROWS = clusters(700)


def parts(metric="l2", **settings):
    network = Catalyzer(32 + (metric == "ip"), 16, hidden=16)
    module = CatalyzerModule(network, quantizer=SphereLattice.for_bits(16, 48), **settings)
    return module, NeighbourDataModule(ROWS, metric)


def trainer(**settings):
    off = "logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"
    return pl.Trainer(
        **dict.fromkeys(off, False) | {"max_epochs": 1, "accelerator": "cpu"} | settings
    )


class Highest(pl.Callback):
    rate = 0

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.rate = max(self.rate, optimizer.param_groups[0]["lr"])


@pytest.mark.parametrize("optimizer", [None, lambda groups: torch.optim.Adam(groups, 0.5)])
@pytest.mark.parametrize("as_callback", [False, True])
def test_the_rate_that_is_found_is_trained_with(as_callback, optimizer):
    (module, data), highest = parts(optimizer=optimizer), Highest()
    finder = LearningRateFinder(num_training_steps=20)
    own = trainer(max_epochs=4, callbacks=[highest, *[finder] * as_callback])
    found = None if as_callback else Tuner(own).lr_find(module, datamodule=data, num_training=20)
    own.fit(module, data)
    rate = (found or finder.optimal_lr).suggestion()
    assert module.hparams["optim"]["lr"] == module.optim.lr == rate
    assert (
        highest.rate == pytest.approx(rate, rel=0.1)
        and own.global_step == 4 * own.num_training_batches
    )


@pytest.mark.slow
def test_the_batch_size_that_is_found_is_trained_with():
    (module, data), own = parts(), trainer()
    size = Tuner(own).scale_batch_size(
        module, datamodule=data, init_val=64, max_trials=3, steps_per_trial=1
    )
    own.fit(module, data)
    assert size == data.batch_size == 256 and own.global_step == len(data.rows) // 256


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_validate_and_predict_on_a_new_trainer_without_a_logger(metric):
    (module, data), first = parts(metric), trainer()
    first.fit(module, data)
    recall = first.callback_metrics["val/recall@10"]
    for own in (first, trainer()):
        assert own.validate(module, data, verbose=False)[0]["val/recall@10"] == pytest.approx(
            recall
        )
    expected, tensor = module.to_index().model.transform(ROWS), torch.tensor(ROWS)
    for source in (data, DataLoader(tensor, 300), DataLoader(TensorDataset(tensor), 300)):
        assert_allclose(torch.cat(trainer().predict(module, source)), expected, atol=1e-4)


@contextlib.contextmanager
def in_float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        assert torch.get_default_dtype() == torch.float64
        torch.set_default_dtype(torch.float32)


def brief(**settings):
    recipe = Recipe(
        {"hidden": 16, "dout": 16},
        decoder={"hidden": 16},
        evaluation={"quantizers": []},
        trainer={"max_epochs": 1} | settings,
    )
    return fit(ROWS, 48, method="catalyst+lattice+rerank", recipe=recipe, verbose=False).model


def test_fit_gives_the_same_model_in_any_mode_of_the_caller():
    expected = brief().to_bytes()
    for mode in (torch.no_grad(), torch.inference_mode(), torch.autocast("cpu"), in_float64()):
        with mode:
            before = torch.is_grad_enabled()
            assert brief().to_bytes() == expected and torch.is_grad_enabled() == before


def test_an_object_of_the_other_package_names_the_import(capsys):
    import lightning.pytorch as other

    class Mine(other.Callback):
        pass

    calls = (
        lambda: brief(callbacks=[Mine()]),
        lambda: brief(logger=other.loggers.CSVLogger("logs")),
        lambda: brief(profiler=other.profilers.SimpleProfiler()),
        lambda: Run(loggers=other.loggers.CSVLogger("logs")),
    )
    for call in calls:
        with pytest.raises(CatalystError, match=r"Write pytorch_lightning for lightning\.pytorch"):
            call()
    override = "+callbacks.timer._target_=lightning.pytorch.callbacks.Timer"
    assert "Write pytorch_lightning" in refused(train.main, [*TINY, override], capsys)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kill", "said"),
    [(True, "Rank 1 failed: .*SIGKILL"), (False, "Rank 1 failed: OSError: no disk")],
)
def test_a_dead_rank_ends_the_run_with_its_cause(kill, said, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    with pytest.raises(CatalystError, match=said):
        brief(devices=2, accelerator="cpu", callbacks=[Dies(kill)])
    assert not torch.distributed.is_initialized()


@pytest.mark.slow
def test_ctrl_c_stops_two_ranks_and_they_resume_exactly(monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT)
    two = [*TINY, "trainer.devices=2", "trainer.accelerator=cpu"]
    train.main([*two, "hydra.run.dir=whole"])
    with pytest.raises(SystemExit) as stopped:
        train.main(
            [*two, "hydra.run.dir=run", "+callbacks.stop._target_=tests.training.ranks.Interrupts"]
        )
    assert stopped.value.code == 130 and "resume=" in capsys.readouterr().err
    assert torch.load("run/checkpoints/last.ckpt")["global_step"] == 4
    train.main(["resume=run"])
    first, second = (Index.from_run(name).model.catalyzer.layers for name in ("whole", "run"))
    for one, other in zip(first, second, strict=True):
        assert_same(one, other)


def test_a_script_that_the_ranks_would_run_again_is_refused(monkeypatch):
    Path("mine.py").write_text("from catalyst_lit import fit\n")
    monkeypatch.setattr(sys.modules["__main__"], "__file__", "mine.py", raising=False)
    with pytest.raises(CatalystError, match=r"import mine\.py again.*__name__"):
        brief(devices=2, accelerator="cpu")
