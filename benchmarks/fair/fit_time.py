"""How long pca+trellis takes to fit wide rows, and in how much memory, with all the cores."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from catalyst_lit.runtime import environment

ROWS = 100_000
LIMITS = {768: (15, None), 3072: (60, 4.0)}  # by the width: seconds, and GB


def _measured(rows: int, width: int) -> tuple[float, float]:
    """At one bit a dimension, on Gaussian rows whose variances fall as those of embeddings do."""
    vectors = np.random.default_rng(0).standard_normal((rows, width), np.float32)
    vectors /= np.sqrt(np.arange(8, width + 8, dtype=np.float32))
    start = time.perf_counter()
    from catalyst_lit import fit

    fit(vectors, width, "cosine", method="pca+trellis", verbose=False)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.perf_counter() - start, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def fit_times(rows: int = ROWS) -> str:
    """Each in a process of its own. The time includes the imports, and the memory the rows."""
    text, fresh = "", multiprocessing.get_context("spawn")
    for width, (most_seconds, most_memory) in LIMITS.items():
        threads = {"OMP_NUM_THREADS": str(multiprocessing.cpu_count())}
        with environment(threads), ProcessPoolExecutor(1, fresh) as pool:
            seconds, memory = pool.submit(_measured, rows, width).result()
        holds = seconds <= most_seconds and memory <= (most_memory or memory)
        text += f"{rows:,} x {width}: {seconds:.1f} s, {memory:.1f} GB: {'holds' if holds else 'MISSED'}\n"
    return text
