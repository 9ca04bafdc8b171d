"""The published benchmark sets: Deep1B, BigANN, their first million rows, and those of ann-benchmarks."""

from __future__ import annotations

import functools
import glob
import re
import sys
from dataclasses import replace
from pathlib import Path
from urllib.parse import urljoin

import numpy as np

from catalyst_lit.errors import CatalystError, import_extra, whole_number
from catalyst_lit.files import cache_folder
from catalyst_lit.vectors.arrays import as_matrix
from catalyst_lit.vectors.download import (
    HDF5_SIGNATURE,
    DownloadError,
    download_file,
    download_prefix,
)
from catalyst_lit.vectors.formats.containers import open_hdf5
from catalyst_lit.vectors.reading import read_vectors
from catalyst_lit.vectors.splits import Sizes, Splits, check_sets, cut, split_learn
from catalyst_lit.vectors.streamed import LocalRows, RemoteRows, Stream
from catalyst_lit.workers import Workers

PUBLISHED_ROWS = 10**9
ANN_METRICS = {"euclidean": "l2", "angular": "cosine"}


def _prefix_on_disk(folder: Path, remote: str, rows: int) -> Path | None:
    """Return the publisher's file if the user put it in the cache, or a download that is long enough."""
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
    """Load the paper's splits: the learn file opens with the validation base, then the validation queries, then the
    training rows.

    `learn`, `base` and `query` are files to use in place.
    """
    sizes = dict(
        zip(vars(Sizes()), (n_train, n_val_base, n_val_query, n_base, n_query), strict=True)
    )
    for key, size in sizes.items():
        whole_number(f"dataset.{key}", size, 1)
    needed = {"query": n_query, "base": n_base, "learn": n_val_base + n_val_query + n_train}
    own = {"query": query, "base": base, "learn": learn}
    sets = _first_rows(cache_folder(cache) / name, url, dim, files, needed, own)
    val_base, val_query, train = np.split(sets["learn"], [n_val_base, n_val_base + n_val_query])
    return Splits(name, train, val_base, val_query, sets["base"], sets["query"]).under(metric)


def big_ann_streamed(
    name: str,
    url: str,
    dim: int,
    files: dict[str, str],
    n_train: int,
    n_val_base: int,
    n_val_query: int,
    n_base: int | None,
    n_query: int,
    learn: str | None = None,
    base: str | None = None,
    query: str | None = None,
    cache: str | None = None,
    metric: str = "l2",
    rows_per_part: int = 1_000_000,
    ray_address: str | None = None,
    workers: int | None = None,
) -> Splits:
    """Load the splits of `big_ann`, with a base that is streamed. Without `n_base` it is the whole file."""
    sizes = {"n_train": n_train, "n_val_base": n_val_base, "n_val_query": n_val_query}
    for key, size in (sizes | {"n_query": n_query, "rows_per_part": rows_per_part}).items():
        whole_number(f"dataset.{key}", size, 1)
    Sizes(n_base=n_base)
    folder, address, spread = (
        cache_folder(cache) / name,
        f"{url.rstrip('/')}/",
        Workers(ray_address, workers),
    )
    if spread.use_ray:
        import_extra("ray", "ray", "dataset.ray_address or dataset.workers")
    rows: LocalRows | RemoteRows
    if copy := base or _prefix_on_disk(folder, files["base"], n_base or sys.maxsize):
        rows, count = LocalRows.first(str(copy), n_base, dim)
    else:
        try:
            rows, count = RemoteRows.first(address + files["base"], n_base, dim)
        except DownloadError as error:
            raise CatalystError(
                f"{error} Or name a copy that you have with dataset.base."
            ) from error
    needed = {"query": n_query, "learn": sum(sizes.values())}
    sets = _first_rows(folder, url, dim, files, needed, {"query": query, "learn": learn})
    val_base, val_query, train = np.split(sets["learn"], [n_val_base, n_val_base + n_val_query])
    is_whole = n_base is None and (base is None or count == PUBLISHED_ROWS)
    truth = functools.partial(_published_truth, urljoin(address, files["ground_truth"]), folder)
    stream = Stream(
        rows, count, rows_per_part, spread, truth if is_whole and metric == "l2" else None
    )
    return Splits(name, train, val_base, val_query, train[:0], sets["query"], stream=stream).under(
        metric
    )


def _published_truth(url: str, folder: Path) -> Path:
    try:
        download_file(url, path := folder / url.rpartition("/")[2])
    except DownloadError as error:
        raise CatalystError(
            f"{error} Fetch it another way and name it with dataset.ground_truth, or give "
            "dataset.n_base to have it computed."
        ) from error
    return path


def _first_rows(
    folder: Path,
    url: str,
    dim: int,
    files: dict[str, str],
    needed: dict[str, int],
    own: dict[str, str | None],
) -> dict[str, np.ndarray]:
    """Read the first rows of each part: from the user's `own` file, from the cache `folder`, or else from `url`."""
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
    return sets


def ann_benchmarks(
    name: str,
    url: str,
    path: str | None = None,
    cache: str | None = None,
    metric: str = "auto",
    seed: int = 0,
    **sizes: int | None,
) -> Splits:
    """Load a set such as sift-128-euclidean. It has no learn file, so those rows leave the base."""
    limits = Sizes(**sizes)
    if not re.fullmatch(r"\w[\w.-]*", str(name)):
        raise CatalystError(
            f"dataset.name={name!r} is not a set's name, such as glove-100-angular."
        )
    file = Path(path) if path else cache_folder(cache) / "ann-benchmarks" / f"{name}.hdf5"
    if not path and not file.exists():
        address = f"{url.rstrip('/')}/{name}.hdf5"
        try:
            download_file(address, file, HDF5_SIGNATURE)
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
