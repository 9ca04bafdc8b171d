"""How the time to mine neighbours grows with ten times the rows, on each back end.

VECTORS are real rows, such as those of scripts/build_photos.py. Positives are mined among them, and
negatives among their first 24 principal axes, as among a catalyzer's outputs.
"""

from __future__ import annotations

import time

import numpy as np

from benchmarks.common import announce, parser
from catalyst_lit import read_vectors
from catalyst_lit.console import print_table
from catalyst_lit.evaluation.methods import PCA
from catalyst_lit.neighbours.knn import nearest_rows, other_rows
from catalyst_lit.training.settings import MiningSettings
from catalyst_lit.vectors.arrays import sample

GROWTH, CHECKED, DOUT = 10, 500, 24


def measured(rows: np.ndarray, k: int, probes: int, backend: str) -> tuple[float, float]:
    """The CPU's seconds, and the share of the true neighbours that were found."""
    start = time.process_time()
    found = other_rows(rows, k, probes=probes, backend=backend)
    seconds, some = time.process_time() - start, np.arange(CHECKED) * (len(rows) // CHECKED)
    truth = nearest_rows(rows[some], rows, k + 1)
    return seconds, float((found[some, :, None] == truth[:, None]).any(axis=2).mean())


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("vectors", nargs="+", metavar="VECTORS")
    arguments.add_argument("--backends", nargs="+", default=["faiss-cpu", "torch"])
    mining = MiningSettings()
    arguments.add_argument(
        "--probes",
        nargs=2,
        type=int,
        default=[mining.positive_probes, mining.negative_probes],
        help="for the positives, and for the negatives",
    )
    arguments.add_argument("--rows", type=int, help="the last so many (default: all)")
    args = arguments.parse_args()
    announce()
    inputs = np.vstack([read_vectors(path) for path in args.vectors])
    inputs = inputs[-(args.rows or 0) :].astype(np.float32)
    counts, table = (len(inputs) // GROWTH, len(inputs)), []
    kinds = {
        "positives": (inputs, mining.k_pos, args.probes[0]),
        "negatives": (PCA.train(inputs, DOUT)(inputs), mining.k_neg, args.probes[1]),
    }
    for backend in args.backends:
        other_rows(inputs[:1000], 1, backend=backend)  # loads the library
        for kind, (rows, k, probes) in kinds.items():
            few, all_rows = (measured(sample(rows, n), k, probes, backend) for n in counts)
            figures = [f"{seconds:.1f} s, {found:.1%}" for seconds, found in (few, all_rows)]
            table.append([f"{backend}, {kind}", *figures, f"{all_rows[0] / few[0]:.1f}×"])
    header = ["", *(f"{count:,} rows" for count in counts), "growth"]
    print_table("Time, and true neighbours found", header, table)


if __name__ == "__main__":
    main()
