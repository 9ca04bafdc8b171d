"""In a module of its own, so that a spawned rank can import it."""

import os
import signal

import numpy as np
import pytorch_lightning as pl
from pytorch_lightning.utilities import rank_zero_only

from catalyst_lit.building.catalyzer import catalyzer_parts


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


def recorded_parts(bench, recipe, lattice, folder):
    parts = catalyzer_parts(bench, recipe, lattice, 0)
    parts.callbacks.insert(0, Record(folder))
    return parts


class Dies(pl.Callback):
    """Rank 1 is killed, or fails, as its job arrives or after a batch."""

    def __init__(self, hook, kill):
        self.hook, self.kill = hook, kill

    def __setstate__(self, state):
        vars(self).update(state)
        self._die("arriving")

    def on_train_batch_end(self, *_):
        self._die("on_train_batch_end")

    def _die(self, hook):
        if hook == self.hook and rank_zero_only.rank == 1:
            if self.kill:
                os.kill(os.getpid(), signal.SIGKILL)
            raise OSError("no disk")
