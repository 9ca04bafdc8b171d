"""Both quantizers beside Faiss, at equal bytes and threads. OMP_NUM_THREADS=1 gives one thread.

Without --vectors the trellis gets Gaussian rows of length 1. They are its worst case: no neighbour
is much nearer than the rest, so the scan can drop few codes early.
"""

from __future__ import annotations

import numpy as np

from benchmarks import lattice_speed, trellis_speed
from benchmarks.common import announce, parser
from catalyst_lit import read_vectors

PARTS = ("lattice", "trellis")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--codes", type=int, default=1_000_000)
    arguments.add_argument("--queries", type=int, default=1000)
    arguments.add_argument("--parts", nargs="+", default=PARTS, choices=PARTS)
    arguments.add_argument("--bytes", nargs="+", type=int, default=[8, 16, 32, 64, 96])
    arguments.add_argument("--vectors", nargs="+", help="files of real rows for the trellis")
    args = arguments.parse_args()
    announce()
    if "lattice" in args.parts:
        lattice_speed.measure(args.codes, args.queries)
    if "trellis" in args.parts:
        given = args.vectors and np.vstack([read_vectors(path) for path in args.vectors])
        trellis_speed.measure(given, args.codes, args.queries, args.bytes)


if __name__ == "__main__":
    main()
