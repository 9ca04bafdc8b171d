"""What the benchmarks share."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import yaml

from catalyst_lit import CatalystError, get_kernel, get_threads
from catalyst_lit.runtime import describe_machine

ROOT = Path(__file__).resolve().parents[1]


def parser(doc: str | None) -> argparse.ArgumentParser:
    return argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )


def stored_part(dataset: str, data: Path, part: str) -> np.ndarray:
    """The learn, base or query rows of a data set in conf/, whose folder is within `data`."""
    config = yaml.safe_load((ROOT / f"conf/dataset/{dataset}.yaml").read_text())
    path = data / Path(config["folder"]).name / f"{part}.npy"
    if not path.is_file():
        raise CatalystError(f"{path} is missing. Run: {config['build']} {path.parent}")
    return np.load(path, mmap_mode="r")


def announce() -> None:
    """Give Faiss the lattice's threads (OMP_NUM_THREADS sets both), and print the machine."""
    import faiss

    faiss.omp_set_num_threads(get_threads())
    print(", ".join(f"{k} {v}" for k, v in (describe_machine() | {"kernel": get_kernel()}).items()))


def seconds(action: Callable[[], object], repeats: int = 3) -> float:
    """The fastest of a few runs, after idle OpenMP threads have stopped spinning."""
    time.sleep(0.2)
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)
