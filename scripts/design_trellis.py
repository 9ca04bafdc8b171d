#!/usr/bin/env python3
"""Search for the trellis's boxes, fit each kind of step's points to a Gaussian, and write them.

    python scripts/design_trellis.py catalyst_lit/quantizers/trellis/designs.py

It takes about two minutes. A model stores its own tables, so a new design changes no stored code.
"""

import argparse
from pathlib import Path

import numpy as np

from catalyst_lit import Trellis
from catalyst_lit.files import write_text
from catalyst_lit.quantizers.trellis.tables import entry_counts

KINDS = [
    (4, 1),
    (3, 1),
    (2, 1),
    (3, 2),
    (2, 2),
    (2, 3),
    (2, 4),
]  # bits and dimensions, finest first
STEPS = 128  # so long a ring hardly depends on its seam
ROUNDS = ((32, 8, 100), (128, 12, 20), (1024, 25, 1))  # rows, Lloyd's rounds, and the designs kept
HEAD = '''"""The boxes, and each kind of step's points for a Gaussian. scripts/design_trellis.py wrote this."""

from typing import NamedTuple


class Design(NamedTuple):
    error: float  # squared, for each dimension of variance 1
    points: list[list[float]]  # by dimension and entry

'''

random = np.random.default_rng(0)
Candidate = tuple[np.ndarray, np.ndarray]  # a box and points


def random_box(bits: int) -> np.ndarray:
    """A linear one, with which the paths that merge in a state all pick different points."""
    while True:
        taps = random.integers(0, entry_counts(bits), 4)
        box = np.bitwise_xor.reduce((np.arange(16)[:, None] >> np.arange(4) & 1) * taps, axis=1)
        if len(set(box[:: 16 >> bits])) == 1 << bits and box.max() >= entry_counts(bits) // 2:
            return box


def fitted(bits: int, start: Candidate, rows: np.ndarray, rounds: int) -> tuple[float, Candidate]:
    """Lloyd's rounds, with the same points in every step; and the error that is left."""
    box, points = start
    (dims, count), error = points.shape, 1.0
    for _ in range(rounds):
        tiled = np.tile(points, (STEPS, 32 // count))
        trellis = Trellis(STEPS * dims, [(bits, dims)] * STEPS, tiled, [box & 15, box & 15, box])
        picked, values = trellis.entries(trellis.encode(rows)).ravel(), rows.reshape(-1, dims).T
        error = float(np.square(points[:, picked] - values).mean())
        sums = np.array([np.bincount(picked, column, count) for column in values])
        points = (points + sums) / (1 + np.bincount(picked, minlength=count))
    return error, (box, points)


def first_points(bits: int, dims: int) -> np.ndarray:
    """On a line, points that one state chooses among lie as far apart as they can."""
    if dims > 1:
        return 0.8 * random.standard_normal((dims, 16))
    if bits == 4:  # entries with one low nibble must be neighbours, or a scan's bound is loose
        return (2 * (np.arange(32)[None] % 16) + np.arange(32) // 16 - 15.5) * 0.17
    groups = random.permutation(16 >> bits)
    places = np.concatenate([g + len(groups) * random.permutation(1 << bits) for g in groups])
    return (places[None] - 7.5) * 0.28


def best_design(bits: int, dims: int, box: np.ndarray | None) -> tuple[float, Candidate]:
    candidates = [
        (random_box(bits) if box is None else box, first_points(bits, dims))
        for _ in range(4000 if dims == 1 else 800)
    ]
    for count, rounds, kept in ROUNDS:
        rows = random.standard_normal((count, STEPS * dims), np.float32)
        scored = sorted((fitted(bits, c, rows, rounds) for c in candidates), key=lambda s: s[0])
        candidates = [candidate for _, candidate in scored[:kept]]
    rows = random.standard_normal((8000, STEPS * dims), np.float32)
    return fitted(bits, candidates[0], rows, 30)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("out", type=Path)
    out, lines = parser.parse_args().out, []
    boxes: dict[int, np.ndarray] = {}
    for bits, dims in KINDS:
        error, (boxes[bits], points) = best_design(bits, dims, boxes.get(bits))
        print(f"{bits} bits, {dims} dimensions: {-10 * np.log10(error):.2f} dB", flush=True)
        lines.append(f"    ({bits}, {dims}): Design({error:.4f}, [")
        for row in points:
            halves = (", ".join(f"{v:.2f}" for v in half) for half in row.reshape(-1, 16))
            lines.append("        [" + ",\n         ".join(halves) + "],")
        lines.append("    ]),")
    listed = [f"    {boxes[bits].tolist()}," for bits in (2, 3, 4)]
    parts = [
        "BOXES = [",
        *listed,
        "]",
        "# By a step's bits and dimensions, finest first.",
        "DESIGNS = {",
    ]
    write_text(out, "\n".join([HEAD, *parts, *lines, "}  # fmt: skip\n"]))


if __name__ == "__main__":
    main()
