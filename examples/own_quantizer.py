"""A fixed quantizer of your own: trained through, stored in an Index, and loaded again.

python examples/own_quantizer.py vectors.npy
python train.py --config-dir examples/conf +quantizer/codecs=grid 'methods=[catalyst+grid]'
"""

from __future__ import annotations

import math
import sys
from typing import Any, Self

import numpy as np

from catalyst_lit import CatalystError, FixedQuantizer


class Grid(FixedQuantizer):
    """Rounds each coordinate to one of 2**depth evenly spaced values."""

    kind = "grid"

    def __init__(self, dim: int, depth: int) -> None:
        self.dim, self.depth, self.bits = dim, depth, dim * depth
        # A coordinate of a unit vector has a standard deviation of 1 / sqrt(dim).
        self.step = 4.4 / 2**depth / math.sqrt(dim)
        self.middle = (2**depth - 1) / 2

    @classmethod
    def for_bits(cls, dim: int, bits: int) -> Self:
        if bits < dim:
            raise CatalystError(f"A grid needs a bit for each of its {dim} coordinates.")
        return cls(dim, min(8, bits // dim))

    def settings(self) -> dict[str, Any]:
        return {"depth": self.depth}

    def encode(self, y: np.ndarray) -> np.ndarray:
        levels = np.rint(y / self.step + self.middle).clip(0, 2 * self.middle).astype(np.uint8)
        bits = np.unpackbits(levels[:, :, None], axis=2, count=self.depth, bitorder="little")
        return np.packbits(bits.reshape(len(y), self.bits), axis=1)

    def reconstruct(self, codes: np.ndarray) -> np.ndarray:
        bits = np.unpackbits(codes, axis=1, count=self.bits).reshape(-1, self.dim, self.depth)
        levels = bits @ (1 << np.arange(self.depth))
        return ((levels - self.middle) * self.step).astype(np.float32)


if __name__ == "__main__":
    import pytorch_lightning as pl

    from catalyst_lit import Catalyzer, CatalyzerModule, Index, NeighbourDataModule, read_vectors

    vectors = read_vectors(sys.argv[1])
    module = CatalyzerModule(Catalyzer(vectors.shape[1], 32), quantizer=Grid.for_bits(32, 64))
    pl.Trainer(max_epochs=2).fit(module, NeighbourDataModule(vectors))

    index = module.to_index()
    index.add(vectors)
    index.save("grid.index")
    loaded = Index.load("grid.index")  # works wherever the class Grid has been imported
    print(loaded.info()["quantizer"], *loaded.search(vectors[:5], k=1)[1][:, 0])
