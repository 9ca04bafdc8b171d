"""Choosing the width of a catalyzer's output from the bits and the data."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

from catalyst_lit.errors import CatalystError
from catalyst_lit.evaluation.methods import PCA
from catalyst_lit.evaluation.recall import recalls
from catalyst_lit.quantizers.base import FixedQuantizer
from catalyst_lit.quantizers.lattice import SphereLattice
from catalyst_lit.quantizers.lattice.counting import MAX_DIM
from catalyst_lit.training.training_data import TrainingData
from catalyst_lit.vectors.arrays import map_blocks

FINE_DIMS_PER_BIT = 0.625  # above it, a coordinate has too few bits to be called fine
CLOSE_TO_BEST = 0.955  # of the best width's score
QUERIES = 4000  # enough to order the widths, in seconds

ForBits = Callable[[int, int], FixedQuantizer]  # called with the width and the bits


def usable_douts(bits: int, din: int, make: ForBits = SphereLattice.for_bits) -> list[int]:
    """The output widths worth trying: from 4 bits a dimension down to 1."""
    shares, usable = (4, 5, 6, 7, 8, 10, 12, 16), []
    for width in sorted({min(MAX_DIM, max(4, round(bits * share / 16))) for share in shares}):
        with contextlib.suppress(CatalystError):
            make(width, bits)
            usable.append(width)
    if not usable:
        raise CatalystError(
            f"No output width fits quantizer.bits={bits}. Use 8 bits or more, or set model.dout."
        )
    return [width for width in usable if width <= din] or usable[:1]


def choose_dout(data: TrainingData, bits: int, make: ForBits = SphereLattice.for_bits) -> int:
    """The smallest width at which PCA with the quantizer is close to its best on validation.

    That takes seconds, and the trained catalyzer's best width lies there or a little below. On wide
    inputs PCA keeps gaining from more outputs where the catalyzer, which folds the other inputs
    into few, only loses precision. So a coarse width is tried only if it keeps half of the inputs.
    """
    task, scores, din = data.validation.smaller(QUERIES), {}, data.rows.shape[1]
    usable = usable_douts(bits, din, make)
    widths = [w for w in usable if w <= FINE_DIMS_PER_BIT * bits or 2 * w >= din] or usable[:1]
    pca = PCA.train(data.rows, widths[-1])
    for width in widths:
        project, quantizer = pca.narrowed(width), make(width, bits)
        codes = map_blocks(lambda x: quantizer.encode(project(x)), task.base)  # noqa: B023
        found = recalls(quantizer.search(codes, project(task.queries), 10)[1], task.truth)
        scores[width] = found["recall@1"] + found["recall@10"]
    return next(width for width in widths if scores[width] >= CLOSE_TO_BEST * max(scores.values()))
