"""Data sets as five disjoint arrays, from the bundled sample or from a user's files."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from catalyst_lit.errors import CatalystError, one_of, whole_number
from catalyst_lit.vectors.arrays import check_finite, map_blocks, sample, take, unit_rows
from catalyst_lit.vectors.qrels import Qrels
from catalyst_lit.vectors.reading import Reader
from catalyst_lit.vectors.streamed import Stream
from catalyst_lit.vectors.truth import Truth, read_truth

SAMPLE = Path(__file__).parent / "sample"
PARTS = ("train", "val_base", "val_query", "base", "query")


@dataclass(frozen=True)
class Splits:
    name: str
    train: np.ndarray
    val_base: np.ndarray  # these two choose the epoch and the settings
    val_query: np.ndarray
    base: np.ndarray  # these two are the test
    query: np.ndarray
    metric: str = "l2"  # for "cosine", the five have length 1
    train_queries: np.ndarray | None = None  # a sample of real ones, as `fit(queries=)` takes
    truth: Truth | None = None  # of the test, if it is not to be computed
    stream: Stream | None = (
        None  # the test's base, if it is too large to hold. `base` is then empty
    )
    qrels: Qrels | None = None  # of `query` and `base`
    pairs: Qrels | None = None  # of `train_queries` and `base`

    @property
    def dim(self) -> int:
        return self.train.shape[1]

    def arrays(self) -> dict[str, np.ndarray]:
        return {part: getattr(self, part) for part in PARTS}

    def sizes(self) -> dict[str, int]:
        streamed = {"base": self.stream.count} if self.stream else {}
        return {part: len(rows) for part, rows in self.arrays().items()} | streamed

    def with_truth(self, path: str | Path | None) -> Splits:
        """Return the splits with that ground truth or, without a file, with any that the publisher has."""
        if path is None and self.stream and self.stream.fetch_truth:
            path = self.stream.fetch_truth()
        if path is None:
            return self
        return replace(self, truth=read_truth(path, len(self.query), self.sizes()["base"]))

    def under(self, metric: str) -> Splits:
        """Return the same sets, at length 1 if `metric` is "cosine"."""
        if one_of("dataset.metric", metric, ("l2", "cosine", "ip")) != "cosine":
            return replace(self, metric=metric)
        scaled: dict[str, Any] = {k: map_blocks(unit_rows, a) for k, a in self.arrays().items()}
        return replace(self, **scaled, metric=metric)


@dataclass(frozen=True)
class Sizes:
    """The most rows to use in each split. None is all there are, or a share for validation."""

    n_train: int | None = None
    n_val_base: int | None = None
    n_val_query: int | None = None
    n_base: int | None = None
    n_query: int | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                whole_number(f"dataset.{name}", value, 1)


def cut(rows: np.ndarray, counts: list[int], seed: int) -> list[np.ndarray]:
    """Disjoint random subsets of the given sizes."""
    order = np.random.default_rng(seed).choice(len(rows), sum(counts), replace=False)
    return [take(rows, part) for part in np.split(order, np.cumsum(counts)[:-1])]


def check_sets(sets: dict[str, np.ndarray]) -> None:
    """Refuse different dimensions and non-finite values. The keys are the names to report."""
    (first, reference), *_ = sets.items()
    for name, rows in sets.items():
        if rows.shape[1] != reference.shape[1]:
            raise CatalystError(
                f"{name} has dimension {rows.shape[1]} and {first} has dimension {reference.shape[1]}: "
                "all sets must have the same dimension. Check that they come from one model."
            )
    for name, rows in sets.items():
        check_finite(rows, name)


def split_learn(
    name: str, learn: np.ndarray, base: np.ndarray, query: np.ndarray, sizes: Sizes, seed: int
) -> Splits:
    """Cut the validation sets out of `learn`."""
    n_val_base = sizes.n_val_base or min(max(1, len(learn) // 8), 100_000)
    n_val_query = sizes.n_val_query or min(max(1, len(learn) // 20), 10_000)
    spare = len(learn) - n_val_base - n_val_query
    if spare < 1:
        raise CatalystError(
            f"{name} has {len(learn)} rows to learn from, and validation takes "
            f"{n_val_base + n_val_query}. Give more rows than that plus mining.k_neg, or lower "
            "dataset.n_val_base and dataset.n_val_query."
        )
    val_base, val_query, train = cut(
        learn, [n_val_base, n_val_query, min(spare, sizes.n_train or spare)], seed
    )
    return Splits(name, train, val_base, val_query, base[: sizes.n_base], query[: sizes.n_query])


def from_files(
    path: str | None = None,
    learn: str | None = None,
    base: str | None = None,
    query: str | None = None,
    name: str | None = None,
    metric: str = "l2",
    seed: int = 0,
    read: dict[str, Any] | None = None,
    **sizes: int | None,
) -> Splits:
    """Load either one `path`, split by `seed`, or separate `learn`, `base` and `query` files."""
    limits, names = Sizes(**sizes), [str(p) for p in (learn, base, query) if p is not None]
    whole_number("dataset.seed", seed, 0)
    if len(names) != (3 if path is None else 0):
        raise CatalystError(
            "Give either dataset.path=FILE, or all of dataset.learn, dataset.base and dataset.query."
        )
    if len({os.path.realpath(p) for p in names}) < len(names):
        raise CatalystError(
            "dataset.learn, dataset.base and dataset.query must be different files, or the test "
            "would hold training rows. To split one file, use dataset.path=FILE."
        )
    reader = Reader(read or {}, several=path is None)
    sets = {p: reader.read(p).vectors for p in names or [str(path)]}
    reader.finish()
    check_sets(sets)
    name = name or Path(str(path or base)).name
    if path is None:
        learn_rows, base_rows, query_rows = sets.values()
        return split_learn(name, learn_rows, base_rows, query_rows, limits, seed).under(metric)
    rows = sets[str(path)]
    n_query = limits.n_query or min(max(1, len(rows) // 20), 10_000)
    n_learn = min(len(rows) * 3 // 5, 610_000)
    if limits.n_train:
        held = (limits.n_val_base or limits.n_train // 6) + (
            limits.n_val_query or limits.n_train // 15
        )
        n_learn = min(limits.n_train + held, len(rows) * 9 // 10)
    if n_learn < 1 or n_learn + n_query >= len(rows):
        raise CatalystError(
            f"{path} has {len(rows)} rows, too few for {n_learn} to learn from, {n_query} queries "
            "and a base. Give more rows than mining.k_neg several times over, or lower the sizes."
        )
    query_rows, learn_rows, base_rows = cut(
        rows, [n_query, n_learn, len(rows) - n_query - n_learn], seed
    )
    # The file may be sorted, so a smaller base is drawn and not taken from the top.
    base_rows = sample(base_rows, limits.n_base or len(base_rows), seed)
    return split_learn(name, learn_rows, base_rows, query_rows, limits, seed).under(metric)


def from_folder(folder: str | Path = SAMPLE, build: str = "", **settings: Any) -> Splits:
    """Load learn.npy, base.npy and query.npy in `folder`, which the command `build` fills."""
    files: dict[str, Any] = {
        part: str(Path(folder, f"{part}.npy")) for part in ("learn", "base", "query")
    }
    if build and not all(map(os.path.exists, files.values())):
        raise CatalystError(f"{folder} does not hold the data set yet. Run: {build} {folder}")
    return from_files(**files, **settings)
