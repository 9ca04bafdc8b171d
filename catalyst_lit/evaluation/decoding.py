"""From a row's codes back to the vectors that they stand for, which its reconstruction error needs.

A method that has no way back, such as sign bits or a catalyzer without a decoder, gets the affine
map with the least squared error on the training rows.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from catalyst_lit.evaluation.methods import Transform, identity
from catalyst_lit.model.space import Space
from catalyst_lit.quantizers.base import Quantizer
from catalyst_lit.quantizers.faiss_codecs import LSH
from catalyst_lit.search.model import Model
from catalyst_lit.vectors.arrays import map_blocks, sample

FITTED_ROWS = 20_000

Reconstruct = Callable[[np.ndarray], np.ndarray | None]  # from original vectors to their estimates


def _by_least_squares(points_of: Transform, space: Space, train: np.ndarray) -> Reconstruct:
    """`points_of` gives what is stored of mapped rows, as are those of `train`."""

    def reconstruct(vectors: np.ndarray) -> np.ndarray:
        rows = sample(train, FITTED_ROWS)
        points, targets = map_blocks(points_of, rows).astype(float), space.original(rows)
        points -= (centre := points.mean(axis=0))
        weights = np.linalg.lstsq(points.T @ points, points.T @ targets, 1e-10)[0]
        own = map_blocks(points_of, space.stored(vectors))
        return (own - centre) @ weights + targets.mean(axis=0)

    return reconstruct


def through_model(model: Model, train: np.ndarray) -> Reconstruct:
    """Return the round trip through a model that has learned from those mapped rows."""
    if model.decoder or model.front.keeps_distances:
        return lambda vectors: model.vectors_of(model.encode(model.space.stored(vectors)))
    return _by_least_squares(lambda x: model.quantizer.quantize(model.embed(x)), model.space, train)


def through_codec(
    transform: Transform, codec: Quantizer, space: Space, train: np.ndarray
) -> Reconstruct:
    """Return the round trip through a codec, which follows a transform of mapped rows."""
    if isinstance(codec, LSH):
        return _by_least_squares(
            lambda x: np.unpackbits(codec.encode(transform(x)), 1), space, train
        )
    decode = getattr(codec, "reconstruct", None)
    if decode is None or not getattr(codec, "decodes", True):
        return lambda vectors: None

    def points_of(rows: np.ndarray) -> np.ndarray:
        return decode(codec.encode(transform(rows)))

    if transform is identity:
        return lambda vectors: space.original(points_of(space.stored(vectors)))
    if transform == space.original:
        return lambda vectors: points_of(space.stored(vectors))
    return _by_least_squares(points_of, space, train)
