"""In a module of its own, so that a spawned rank can import it."""

import numpy as np
import pytorch_lightning as pl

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
