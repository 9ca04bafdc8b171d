"""Time and peak memory of `catalyst-index build --run RUN` and of a flat search, as the count grows.

The rows are the bundled descriptors, repeated with noise, in a temporary file of 128 bytes a row.
RUN is any train.py run on SIFT. Linux only.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import announce, parser
from catalyst_lit.console import print_table
from catalyst_lit.vectors.splits import SAMPLE


def write_rows(path: Path, count: int) -> None:
    rows, random = np.load(SAMPLE / "learn.npy").astype(np.int16), np.random.default_rng(0)
    with path.open("wb") as file:
        file.write(np.array([count, rows.shape[1]], "<u4").tobytes())
        for start in range(0, count, len(rows)):
            noisy = rows + random.integers(-20, 21, rows.shape, np.int16)
            file.write(noisy[: count - start].clip(0, 255).astype(np.uint8).tobytes())


def cost(*arguments: object) -> tuple[float, float]:
    """Seconds and peak resident MB of one catalyst-index command."""
    code = "from catalyst_lit.cli.index import main; main()"
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments), "-q"], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"catalyst-index {arguments[0]} failed.")
    return time.perf_counter() - start, usage.ru_maxrss / 1e3


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("run", type=Path, metavar="RUN")
    arguments.add_argument("--counts", nargs="+", type=int, default=[1_000_000, 10_000_000])
    args = arguments.parse_args()
    announce()
    measured = []
    with tempfile.TemporaryDirectory() as folder:
        rows, index = Path(folder, "rows.u8bin"), Path(folder, "rows.index")
        for count in args.counts:
            write_rows(rows, count)
            build = cost("build", rows, "--run", args.run, "-o", index)
            search = cost("search", index, SAMPLE / "query.npy", "--no-decoder")
            measured.append([*build, *search, index.stat().st_size / 1e6])
    table = [
        [f"{count:,}", *(f"{v:.1f}" for v in row)]
        for count, row in zip(args.counts, measured, strict=True)
    ]
    table.append(
        [
            "growth",
            *(
                f"{last / first:.1f}×"
                for first, last in zip(measured[0], measured[-1], strict=True)
            ),
        ]
    )
    print_table(
        "Whole commands; 4,000 queries, k = 10",
        ["codes", "build s", "peak MB", "search s", "peak MB", "file MB"],
        table,
    )


if __name__ == "__main__":
    main()
