"""Which files a path names: one, those of a folder or a glob, or those of a saved data set."""

from __future__ import annotations

import glob
import json
import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from catalyst_lit.errors import CatalystError
from catalyst_lit.files import PathLike, expanded
from catalyst_lit.vectors import lakes

RARELY_SHARDS = ("bin", "arrow", "arrows", "feather")  # in a folder, they count only if alone


def _natural(path: Path) -> list[int | str]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(path)))]


def format_of(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix[1:]


def files_at(location: PathLike, known: Collection[str]) -> list[Path]:
    """List the files at a location in their natural order. Of a folder, it takes those in a `known` format."""
    path = expanded(location)
    if os.path.isfile(path):
        return [path]
    if os.path.isdir(path) and (saved := _saved_dataset(path)):
        return saved
    if os.path.isdir(path) and (table := lakes.table_around(path)):
        found = [p for p in lakes.current_files(table) if p.is_relative_to(os.path.abspath(path))]
    elif os.path.isdir(path):
        found = [
            p
            for p in _through_partitions(path)
            if format_of(p) in known and not re.match(r"[._]|readme|licen[sc]e", p.name, re.I)
        ]
        found = [p for p in found if format_of(p) not in RARELY_SHARDS] or found
        if len(formats := sorted({format_of(p) for p in found})) > 1:
            raise CatalystError(
                f"{location} holds {' and '.join(formats)} files. "
                f"Choose with a pattern, such as '{path / '*'}.{formats[0]}'."
            )
    else:
        found = _current([Path(name) for name in glob.glob(str(path), recursive=True)])
    if not (found := [p for p in found if p.is_file()]):
        problem = "holds no vector files" if os.path.exists(path) else "does not exist"
        raise CatalystError(
            f"{location} {problem}. Check the path; the current folder is {Path.cwd()}."
        )
    return sorted(found, key=_natural)


def _through_partitions(folder: Path) -> Iterator[Path]:
    """Hive, Spark and pandas split a table into folders such as year=2024."""
    for path in folder.iterdir():
        is_partition = lakes.PARTITION.fullmatch(path.name) and path.is_dir()
        yield from _through_partitions(path) if is_partition else [path]


def _current(paths: list[Path]) -> list[Path]:
    """Leave out the paths that lie in a table and are no longer part of it."""
    tables = {folder: lakes.table_around(folder) for folder in {path.parent for path in paths}}
    kept = {path for table in set(tables.values()) if table for path in lakes.current_files(table)}
    return [p for p in paths if not tables[p.parent] or Path(os.path.abspath(p)) in kept]


def _saved_dataset(folder: Path) -> list[Path]:
    """Return the Arrow files of a folder that `datasets` wrote with save_to_disk; none for another."""
    if (folder / "dataset_dict.json").is_file():
        splits = sorted(state.parent for state in folder.glob("*/state.json"))
        if len(splits) > 1:
            raise CatalystError(
                f"{folder} has the splits {', '.join(split.name for split in splits)}. "
                f"Give one, such as {splits[0]}."
            )
        folder = splits[0] if splits else folder
    if not (folder / "state.json").is_file():
        return []
    found = {p.name: p for p in folder.glob("*.arrow") if not p.name.startswith("cache-")}
    try:
        state = json.loads((folder / "state.json").read_bytes())
        names = [entry["filename"] for entry in state["_data_files"]]
    except (OSError, ValueError, KeyError, TypeError):
        return sorted(found.values(), key=_natural)
    if missing := [name for name in names if name not in found]:
        raise CatalystError(f"{folder} lacks its file {missing[0]}. Copy or save it again.")
    return [found[name] for name in names]
