"""In a module of its own, so that a spawned rank can import it."""

import atexit
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytorch_lightning as pl


def gloo_threads():
    return sum("gloo" in path.read_text() for path in Path("/proc/self/task").glob("*/comm"))


class CountThreads(pl.Callback):
    """Writes how many threads gloo has in training, and how many when Python is about to end."""

    def setup(self, trainer, module, stage):
        path, training = Path(f"threads{trainer.global_rank}").absolute(), gloo_threads()
        atexit.register(lambda: path.write_text(f"{training} {gloo_threads()}"))


class Record(pl.Callback):
    """Writes what this rank saw in the last epoch."""

    def __init__(self, folder):
        self.folder = folder

    def on_train_epoch_start(self, trainer, module):
        self.anchors = []

    def on_train_batch_end(self, trainer, module, outputs, batch, batch_idx):
        self.anchors += batch.ids[:, 0].tolist()
        data, weights = trainer.datamodule, module.catalyzer.last.weight.detach()
        path = self.folder / f"rank{trainer.global_rank}.npz"
        np.savez(
            path,
            anchors=self.anchors,
            positives=data.positives,
            negatives=data.negatives,
            weights=weights,
        )


class Dies(pl.Callback):
    """Rank 1 is killed, or fails, after a batch."""

    def __init__(self, kill):
        self.kill = kill

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_rank == 1:
            if self.kill:
                os.kill(os.getpid(), signal.SIGKILL)
            raise OSError("no disk")


class Interrupts(pl.Callback):
    """Rank 0 sends Ctrl-C to the process that spawned it, and waits until that has passed it on."""

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 3 and trainer.is_global_zero:
            os.kill(os.getppid(), signal.SIGINT)
            while not trainer.checkpoint_callback.signalled:
                time.sleep(0.01)
