"""The published benchmark sets: Deep1M, BigANN1M and those of ann-benchmarks."""

from __future__ import annotations

import glob
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from catalyst_lit.errors import CatalystError, whole_number
from catalyst_lit.files import cache_folder
from catalyst_lit.vectors.arrays import as_matrix
from catalyst_lit.vectors.download import DownloadError, download_hdf5, download_prefix
from catalyst_lit.vectors.formats.containers import open_hdf5
from catalyst_lit.vectors.reading import read_vectors
from catalyst_lit.vectors.splits import Sizes, Splits, check_sets, cut, split_learn

ANN_METRICS = {"euclidean": "l2", "angular": "cosine"}


def _prefix_on_disk(folder: Path, remote: str, rows: int) -> Path | None:
    """The publisher's file if the user put it in the cache, or a download that is long enough."""
    if (folder / remote).exists():
        return folder / remote
    for path in folder.glob(f"first-*-{glob.escape(remote)}"):
        if (count := path.name.split("-")[1]).isdecimal() and int(count) >= rows:
            return path
    return None


def big_ann(
    name: str,
    url: str,
    dim: int,
    files: dict[str, str],
    n_train: int,
    n_val_base: int,
    n_val_query: int,
    n_base: int,
    n_query: int,
    learn: str | None = None,
    base: str | None = None,
    query: str | None = None,
    cache: str | None = None,
    metric: str = "l2",
) -> Splits:
    """The paper's splits: the learn file opens with the validation base, then the validation
    queries, then the training rows. `learn`, `base` and `query` are files to use in place."""
    sizes = dict(
        zip(vars(Sizes()), (n_train, n_val_base, n_val_query, n_base, n_query), strict=True)
    )
    for key, size in sizes.items():
        whole_number(f"dataset.{key}", size, 1)
    folder = cache_folder(cache) / name
    needed = {"query": n_query, "base": n_base, "learn": n_val_base + n_val_query + n_train}
    own = {"query": query, "base": base, "learn": learn}
    paths = {
        part: own[part] or _prefix_on_disk(folder, files[part], rows)
        for part, rows in needed.items()
    }
    sets: dict[str, np.ndarray] = {}
    for part in sorted(needed, key=lambda part: paths[part] is None):  # check own files first
        rows, path = needed[part], paths[part]
        if path is None:
            path = folder / f"first-{rows}-{files[part]}"
            try:
                download_prefix(f"{url.rstrip('/')}/{files[part]}", path, rows, dim)
            except DownloadError as error:
                wanted = "".join(
                    f"\n  {folder / files[p]} (its first {needed[p]:,} rows are enough)"
                    for p in needed
                    if p not in sets
                )
                raise CatalystError(
                    f"{error} Fetch these files from {url} another way and put them here:{wanted}\n"
                    "or name files that you have with dataset.learn, dataset.base and dataset.query."
                ) from error
        sets[part] = as_matrix(read_vectors(path, rows=rows), str(path), dim)
        check_sets({str(path): sets[part]})
        if len(sets[part]) < rows:
            raise CatalystError(
                f"{path} has {len(sets[part])} rows and the splits need {rows}. Give the whole "
                "file, or lower dataset.n_train, n_val_base, n_val_query, n_base or n_query."
            )
    val_base, val_query, train = np.split(sets["learn"], [n_val_base, n_val_base + n_val_query])
    return Splits(name, train, val_base, val_query, sets["base"], sets["query"]).under(metric)


def ann_benchmarks(
    name: str,
    url: str,
    path: str | None = None,
    cache: str | None = None,
    metric: str = "auto",
    seed: int = 0,
    **sizes: int | None,
) -> Splits:
    """A set such as sift-128-euclidean. It has no learn file, so those rows leave the base."""
    limits = Sizes(**sizes)
    if not re.fullmatch(r"\w[\w.-]*", str(name)):
        raise CatalystError(
            f"dataset.name={name!r} is not a set's name, such as glove-100-angular."
        )
    file = Path(path) if path else cache_folder(cache) / "ann-benchmarks" / f"{name}.hdf5"
    if not path and not file.exists():
        address = f"{url.rstrip('/')}/{name}.hdf5"
        try:
            download_hdf5(address, file)
        except DownloadError as error:
            raise CatalystError(
                f"{error} Check dataset.name, or fetch {address} another way and put it at "
                f"{file}, or name your copy with dataset.path."
            ) from error
    rows, query = (read_vectors(file, key=key) for key in ("train", "test"))
    with open_hdf5(file) as opened:
        distance = opened.attrs.get("distance", "euclidean")
    distance = distance.decode() if isinstance(distance, bytes) else str(distance)
    if distance not in ANN_METRICS:
        raise CatalystError(
            f"{file} uses the {distance} distance. Choose a euclidean or angular set."
        )
    metric = ANN_METRICS[distance] if metric == "auto" else metric
    check_sets({f"{file}::train": rows, f"{file}::test": query})
    held = (limits.n_val_base or 100_000) + (limits.n_val_query or 10_000)
    n_learn = min(len(rows) // 2, (limits.n_train or 500_000) + held)
    learn, base = cut(rows, [n_learn, len(rows) - n_learn], whole_number("dataset.seed", seed, 0))
    return replace(split_learn(str(file), learn, base, query, limits, seed), name=name).under(
        metric
    )
