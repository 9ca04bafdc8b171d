"""Your own Trainer: train, then make an index from the checkpoint.

python examples/own_trainer.py vectors.npy [steps]
"""

import sys

import pytorch_lightning as pl

from catalyst_lit import (
    Catalyzer,
    CatalyzerModule,
    NeighbourDataModule,
    SphereLattice,
    read_vectors,
)

vectors = read_vectors(sys.argv[1])
steps = int(sys.argv[2]) if len(sys.argv) > 2 else 2000

module = CatalyzerModule(Catalyzer(vectors.shape[1], 24), quantizer=SphereLattice.for_bits(24, 64))
stop = pl.callbacks.EarlyStopping("val/lattice/recall@10", mode="max")
best = pl.callbacks.ModelCheckpoint(monitor="val/lattice/recall@10", mode="max")
pl.Trainer(max_steps=steps, callbacks=[stop, best]).fit(module, NeighbourDataModule(vectors))

index = CatalyzerModule.load_from_checkpoint(best.best_model_path).to_index()
index.add(vectors)
print(*index.search(vectors[:5], k=1)[1][:, 0])
