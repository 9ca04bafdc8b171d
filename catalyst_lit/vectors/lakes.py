"""Tables of a data lake. Their folders keep the files of earlier versions, which must not be read."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from catalyst_lit.errors import CatalystError, import_extra
from catalyst_lit.files import damaged

DELTA_LOG = "_delta_log"
# By a pattern that their top folder has. Only their own libraries can tell which rows are current.
OTHER_TABLES = {
    "Iceberg": "metadata/*.metadata.json*",
    "Hudi": ".hoodie/hoodie.properties",
    "Paimon": "snapshot/snapshot-*",
    "Lance": "_versions/*.manifest",
}
PARTITION = re.compile(r"[^._=][^=]*=.*")  # a folder such as year=2024
EXPORT = "Export its current rows to Parquet with that format's own library, and give the export."


def table_around(folder: Path) -> Path | None:
    """The Delta table that this folder is, or is a part of. Any other kind of table is refused."""
    for top in _tops(Path(os.path.abspath(folder))):
        if (top / DELTA_LOG).is_dir():
            return top
        for kind, pattern in OTHER_TABLES.items():
            if next(top.glob(pattern), None):
                raise CatalystError(
                    f"{top} is a table of {kind}, whose files also hold removed rows. {EXPORT}"
                )
    return None


def _tops(folder: Path) -> Iterator[Path]:
    yield folder
    while PARTITION.fullmatch(folder.name) or re.fullmatch(
        r"data|bucket-\d+|\w\w|_\w+", folder.name
    ):
        yield (folder := folder.parent)


def current_files(table: Path) -> set[Path]:
    """Those that the log of a Delta table has added and not removed."""
    files: dict[str, Any] = {}
    try:
        for step in _steps(table / DELTA_LOG):
            for removed in (action["remove"] for action in step if action.get("remove")):
                files.pop(unquote(removed["path"]), None)
            files |= {unquote(a["add"]["path"]): a["add"] for a in step if a.get("add")}
            if any(action.get("sidecar") for action in step):
                raise CatalystError(f"{table} keeps its log in sidecar files. {EXPORT}")
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise damaged(table / DELTA_LOG, error) from error
    if any(file.get("deletionVector") for file in files.values()):
        raise CatalystError(f"{table} marks removed rows inside its files. {EXPORT}")
    if missing := [name for name in files if not (table / name).is_file()]:
        raise CatalystError(f"{table} lacks its file {missing[0]}. Copy the whole table again.")
    return {Path(os.path.abspath(table / name)) for name in files}


def _steps(log: Path) -> Iterator[list[dict[str, Any]]]:
    """The actions of the last whole checkpoint, and then those of each later commit."""
    commits, checkpoints = {}, dict[tuple[int, int], list[Path]]()
    for path in log.iterdir():
        if found := re.fullmatch(r"(\d{20})\.json", path.name):
            commits[int(found[1])] = path
        elif found := re.fullmatch(r"(\d{20})\.checkpoint(?:\.\d+\.(\d+))?\.parquet", path.name):
            checkpoints.setdefault((int(found[1]), int(found[2] or 1)), []).append(path)
    whole = (key for key, parts in checkpoints.items() if len(parts) == key[1])
    start = max(whole, default=(-1, 0))
    if start in checkpoints:
        parquet = import_extra("pyarrow.parquet", "parquet", f"Reading {log.parent}")
        actions = []
        for table in map(parquet.read_table, checkpoints[start]):
            wanted = [name for name in ("add", "sidecar") if name in table.column_names]
            actions += table.select(wanted).to_pylist()
        yield actions
    for version in range(start[0] + 1, max(commits, default=-1) + 1):
        if version not in commits:
            raise CatalystError(f"The log of {log.parent} lacks version {version}. {EXPORT}")
        yield [
            json.loads(line) for line in commits[version].read_bytes().splitlines() if line.strip()
        ]
