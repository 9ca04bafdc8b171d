"""Which codes have two stages, and how their bytes are shared out."""

from __future__ import annotations

import math

from catalyst_lit.quantizers.base import NotApplicable
from catalyst_lit.quantizers.staged.reference import MAX_DEPTH
from catalyst_lit.quantizers.staged.stages import PLANES_TOGETHER
from catalyst_lit.quantizers.trellis.tables import MAX_BITS_PER_DIM
from catalyst_lit.spec import CATALYST, TRELLIS, Spec

GAIN_BYTES = 2
CELLS_PER_ROOT, TRAINING_ROWS_PER_CELL = 4.0, 16
LEAST_BITS = 8 * (PLANES_TOGETHER + GAIN_BYTES + 2)
# In a shorter code, the gains and the first stage leave the second too little.
LEAST_USEFUL_BITS = 96
# With cells, one stage finds more up to about this length, and two beyond it.
LONG_BITS, LONG_BITS_PER_DIM = 512, 3
PLANES_PER_ROOT, MOST_SHARE = (
    1.8,
    0.45,
)  # a first stage's bytes: of the dimension's root, of all bytes


def cell_count(expected: int, trained: int) -> int:
    """Choose the number of lists for an index of `expected` rows, from so many training rows."""
    return max(
        1, min(round(CELLS_PER_ROOT * math.sqrt(expected)), trained // TRAINING_ROWS_PER_CELL)
    )


def has_two_stages(spec: Spec, dim: int) -> bool:
    if spec.recall:
        return True
    if spec.stages or spec.transform == CATALYST or spec.code != TRELLIS or spec.head:
        return spec.stages == 2
    long = bool(spec.cells) and spec.bits >= max(LONG_BITS, LONG_BITS_PER_DIM * dim)
    return long or (spec.bits > MAX_BITS_PER_DIM * dim and spec.bits >= LEAST_USEFUL_BITS)


def first_size(dim: int, bits: int | None = None) -> int:
    """Return the first stage's bytes, without its gain."""
    fours = round(min(PLANES_PER_ROOT * math.sqrt(dim), dim / 2) / PLANES_TOGETHER)
    if bits is not None:
        fours = min(fours, int(MOST_SHARE * bits / 8 / PLANES_TOGETHER))
    return PLANES_TOGETHER * max(1, fours)


def second_bits(bits: int, first: int) -> int:
    return bits - 8 * (first + GAIN_BYTES)


def most_bits(dim: int) -> int:
    return max(LEAST_BITS, MAX_DEPTH * dim + 8 * (first_size(dim) + GAIN_BYTES))


def check_bits(dim: int, bits: int) -> None:
    if not LEAST_BITS <= bits <= most_bits(dim):
        raise NotApplicable(
            f"bits={bits} is not possible: at dimension {dim}, a code of two stages has from "
            f"{LEAST_BITS} bits up to {most_bits(dim)}, which is {MAX_DEPTH} bits a dimension "
            f"beyond its first stage. Use {'more' if bits < LEAST_BITS else 'fewer'} bits."
        )
