"""Training, mining, resuming and searching on a CUDA GPU, beside the CPU. `make test-gpu` runs these."""

import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import pytorch_lightning as pl
import torch

from catalyst_lit import FrozenCatalyzer, Index, Recipe, fit
from catalyst_lit.cli import train
from catalyst_lit.neighbours import faiss_search
from catalyst_lit.neighbours.knn import choose_backend, nearest_rows, other_rows
from catalyst_lit.vectors.splits import SAMPLE
from tests.helpers import clusters, labelled_files, metrics, overlap

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not torch.cuda.is_available(), reason="torch finds no CUDA GPU here"),
]
LEARNED = "+quantizer._target_=examples.learned_pq.LearnedPQ"
RUN = [
    "dataset.n_train=12000", "dataset.n_val_base=3000", "dataset.n_val_query=500",
    "dataset.n_base=10000", "dataset.n_query=2000", "trainer.max_epochs=2", "model.hidden=128",
    "model.dout=24", "methods=[catalyst+lattice]", "figures=[]", "logger=csv",
]  # fmt: skip


class Watch(pl.Callback):
    """Notes the device of each step and the time of each epoch, and sends SIGTERM at one step."""

    devices, seconds, stop_at = set(), {}, None

    def on_train_start(self, trainer, pl_module):
        self.start = self.mined = time.perf_counter()

    def on_train_batch_end(self, trainer, pl_module, outputs, batch, batch_idx):
        Watch.devices.add(outputs["loss"].device.type)
        if trainer.global_step == Watch.stop_at:
            Watch.stop_at = None
            os.kill(os.getpid(), signal.SIGTERM)

    def on_train_epoch_start(self, trainer, pl_module):  # it follows the mining
        self.mined = time.perf_counter()

    def on_train_epoch_end(self, trainer, pl_module):
        now = time.perf_counter()
        Watch.seconds[trainer.current_epoch] = self.mined - self.start, now - self.mined
        self.start = now


def run(folder, accelerator, *overrides):
    Watch.devices.clear()
    watch = f"+callbacks.watch._target_={__name__}.Watch"
    settings = [watch, f"trainer.accelerator={accelerator}", f"hydra.run.dir={folder}"]
    train.main([*RUN, *overrides, *settings])
    assert Watch.devices == {"cpu" if accelerator == "cpu" else "cuda"}
    return metrics(folder)["results"]


@pytest.mark.parametrize(
    "overrides",
    [
        ["methods=[catalyst+lattice,catalyst+lattice+rerank,catalyst+sign,catalyst+opq]"],
        ["methods=[catalyst+trellis+rerank]", "cells=16"],
        ["experiment=paper", "model.hidden=256"],
        ["dataset.metric=ip", "trainer.precision=bf16-mixed"],
        [LEARNED, "loss/regularizer=uniformity"],
    ],
    ids=["default", "cells", "paper", "ip-bf16", "learned"],
)
def test_a_run_finds_as_much_as_on_the_cpu(overrides):
    on_gpu, on_cpu = run("gpu", "auto", *overrides), run("cpu", "cpu", *overrides)
    for gpu, cpu in zip(on_gpu, on_cpu, strict=True):
        found = gpu["overlap@10"], cpu["overlap@10"]
        print(
            f"{gpu['method']}: top-10 overlap {found[0]:.1%} on the GPU, {found[1]:.1%} on the CPU"
        )
        assert found[1] > 0.2 and found[0] == pytest.approx(found[1], abs=0.02)


def test_pairs_teach_as_much_as_on_the_cpu():
    files, pairs = labelled_files(6000, 1000)
    own = *files, pairs, "dataset.n_val_base=200", "dataset.n_val_query=50", "trainer.max_epochs=6"
    (gpu, floats), (cpu, _) = run("gpu", "gpu", *own), run("cpu", "cpu", *own)
    assert floats["ndcg@10"] < gpu["ndcg@10"] == pytest.approx(cpu["ndcg@10"], abs=0.03)


@pytest.mark.parametrize("probes", [None, 16])
@pytest.mark.parametrize("backend", ["auto", "torch", "faiss-gpu"])
def test_mining_finds_the_cpus_neighbours(backend, probes):
    if backend == "faiss-gpu" and not faiss_search.gpu_count():
        pytest.skip("this Faiss has no GPU support; install faiss-gpu in the place of faiss-cpu")
    assert choose_backend(backend, 11, "cuda") != "faiss-cpu"
    rows = np.load(SAMPLE / "learn.npy")[:30_000].astype(np.float32)
    true = other_rows(rows, 10, backend="faiss-cpu")
    found = other_rows(rows, 10, probes=probes, backend=backend, device="cuda")
    assert (found[:, :, None] == true[:, None]).any(axis=2).mean() > (0.9 if probes else 0.999)
    exact = nearest_rows(rows[:500] + 1, rows, 10, backend, "cuda")
    np.testing.assert_array_equal(exact, nearest_rows(rows[:500] + 1, rows, 10, "faiss-cpu"))


def stopped(folder, *overrides):
    Watch.stop_at = 150  # within the second epoch
    with pytest.raises(SystemExit):
        run(folder, "gpu", *overrides)
    assert not Path(folder, "metrics.json").exists()


@pytest.mark.parametrize("overrides", [[], ["experiment=paper", "optim.batch_size=96"], [LEARNED]])
def test_a_resumed_run_ends_with_the_same_weights(overrides):
    run("whole", "gpu", *overrides)
    stopped("broken", *overrides)
    train.main(["resume=broken"])
    whole, resumed = (Index.from_run(name).model.catalyzer for name in ("whole", "broken"))
    assert whole.fingerprint() == resumed.fingerprint()


def test_a_run_from_the_gpu_goes_on_without_one():
    (whole,) = run("whole", "gpu")
    stopped("moved")
    Watch.devices.clear()
    train.main(["resume=moved", "trainer.accelerator=cpu"])
    assert Watch.devices == {"cpu"}
    assert metrics("moved")["results"][0]["overlap@10"] == pytest.approx(
        whole["overlap@10"], abs=0.02
    )


def test_an_index_that_was_fitted_on_the_gpu_searches(sift):
    Watch.devices.clear()
    recipe = Recipe(trainer={"max_epochs": 2, "accelerator": "gpu", "callbacks": [Watch()]})
    index = fit(sift, 64, method="catalyst+trellis+rerank", recipe=recipe, verbose=False)
    assert Watch.devices == {"cuda"}
    index.add(sift)
    index.save("gpu.index")
    queries = np.load(SAMPLE / "query.npy")[:500].astype(np.float32)
    assert overlap(Index.load("gpu.index").search(queries, 10)[1], sift, queries) > 0.6
    outputs = FrozenCatalyzer(index.model).cuda()(torch.tensor(queries).cuda())
    np.testing.assert_allclose(outputs.detach().cpu(), index.model.transform(queries), atol=1e-4)


def test_the_time_of_an_epoch_of_the_papers_recipe():
    """It has Deep1M's sizes. Exact mining and the steps take as long on any such rows."""
    np.save("rows.npy", clusters(570_000, 96))
    sizes = "dataset=files", "dataset.path=rows.npy", "dataset.n_train=500000"
    paper = "experiment=paper", "model.hidden=1024", "evaluation.quantizers=[lattice]"
    (result,) = run("paper", "gpu", *sizes, *paper)
    mining, steps = Watch.seconds[1]
    print(
        f"\nAn epoch of the paper's recipe, on 500,000 rows and one {torch.cuda.get_device_name()}: "
        f"{mining + steps:.1f} s, of which mining takes {mining:.1f} s."
    )
    assert metrics("paper")["dataset"]["train"] == 500_000 and result["recall@100"] > 0.5
