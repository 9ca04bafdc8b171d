"""Two nodes on the loopback interface, each in a folder of its own."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch

from tests.helpers import ROOT, TINY, free_port, logged_epochs, metrics

HERE = "tests.cli.test_cluster"


class Report(pl.Callback):
    """Prints what its rank ends with. At step `signal_at`, the rank gets Slurm's warning, and is then ended."""

    def __init__(self, signal_at=None):
        self.signal_at = signal_at

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.signal_at:
            os.kill(os.getpid(), signal.SIGUSR1)
            os.kill(os.getpid(), signal.SIGTERM)

    def on_train_end(self, trainer, module):
        weights = module.catalyzer.last.weight.sum().item()
        kind = type(trainer.strategy.cluster_environment).__name__
        print(f"ended: {kind}, {trainer.num_nodes} nodes, step {trainer.global_step}, {weights}")


def on_two_nodes(launcher, variables, *overrides):
    """Each node's exit code and output. `launcher` and `variables` are functions of the node."""
    own = [f"+callbacks.report._target_={HERE}.Report", "trainer.accelerator=cpu", "cache=cache"]
    processes = []
    for node in (0, 1):
        Path(f"node{node}").mkdir(exist_ok=True)
        loopback = {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": "lo"}
        with Path(f"node{node}.log").open("w") as log:
            processes.append(
                subprocess.Popen(
                    [sys.executable, *launcher(node), ROOT / "train.py", *TINY, *own, *overrides],
                    cwd=f"node{node}",
                    env=os.environ | loopback | variables(node),
                    stdout=log,
                    stderr=log,
                )
            )
    try:
        codes = [process.wait(240) for process in processes]
    finally:
        for process in processes:
            process.terminate()
    return codes, [Path(f"node{node}.log").read_text() for node in (0, 1)]


def endings(outputs):
    return [line for output in outputs for line in output.splitlines() if "ended:" in line]


@pytest.mark.slow
def test_two_torchrun_nodes_train_one_network_and_one_writes():
    port = free_port()

    def torchrun(node):
        place = f"--nnodes=2 --node-rank={node} --master-addr=127.0.0.1 --master-port={port}"
        return ["-m", "torch.distributed.run", "--local-addr=127.0.0.1", *place.split()]

    more = ["+trainer.num_nodes=2", "methods=[catalyst+lattice+rerank]", "callbacks=early_stopping"]
    codes, outputs = on_two_nodes(torchrun, lambda node: {}, *more)
    assert codes == [0, 0], outputs
    first, second = endings(outputs)
    assert first == second and "TorchElasticEnvironment, 2 nodes, step 6," in first
    (run,) = Path("node0/outputs").iterdir()
    assert metrics(run)["results"][0]["recall@10"] > 0.7 and logged_epochs(run) == [0, 1]
    assert not list(Path("node1").glob("outputs/*")) and "Recall in %" not in outputs[1]


@pytest.mark.slow
def test_a_slurm_job_requeues_itself_and_goes_on():
    """A script stands in for scontrol, and the variables are those that srun sets."""
    scontrol, port = Path("bin/scontrol").absolute(), free_port()
    scontrol.parent.mkdir()
    scontrol.write_text(f'#!/bin/sh\necho "$@" >> {scontrol}.log\n')
    scontrol.chmod(0o755)

    def srun(node):
        job = {"JOB_ID": 77, "JOB_NAME": "train", "NODELIST": "127.0.0.1", "STEP_ID": 0}
        job |= {"NNODES": 2, "NTASKS": 2, "NTASKS_PER_NODE": 1}
        job |= {"PROCID": node, "NODEID": node, "LOCALID": 0}
        path = {"PATH": f"{scontrol.parent}:{os.environ['PATH']}", "MASTER_PORT": port}
        return path | {f"SLURM_{name}": str(value) for name, value in job.items()}

    codes, outputs = on_two_nodes(lambda node: [], srun, "+callbacks.report.signal_at=3")
    assert codes[0] == 143 and "Traceback" not in "".join(outputs), outputs
    assert Path(f"{scontrol}.log").read_text() == "requeue 77\n"
    (run,) = Path("node0/outputs").iterdir()
    assert torch.load(run / "checkpoints/last.ckpt")["global_step"] == 4

    codes, outputs = on_two_nodes(lambda node: [], srun, "+callbacks.report.signal_at=3")
    assert codes == [0, 0], outputs
    first, second = endings(outputs)
    assert first == second and "SLURMEnvironment, 2 nodes, step 6," in first
    assert list(Path("node0/outputs").iterdir()) == [run] and logged_epochs(run) == [0, 1]
    assert not list(Path("node1").glob("outputs/*"))
