"""Tables of a data lake. Their folders keep the files of earlier versions, which must not be read."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from pathlib import Path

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
    """Return the Delta table that this folder is, or is a part of. Any other kind of table is refused."""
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
    """Return the files that the log of a Delta table has added and not removed."""
    deltalake = import_extra("deltalake", "delta", f"Reading {table}")
    try:
        opened = deltalake.DeltaTable(table)
        # Its paths have their links resolved.
        below = (Path(file).relative_to(table.resolve()) for file in opened.file_uris())
        files = {Path(os.path.abspath(table / file)) for file in below}
        has_deletions = any(batch.num_rows for batch in opened.deletion_vectors())
    except (OSError, ValueError, deltalake.exceptions.DeltaError) as error:
        raise damaged(table / DELTA_LOG, error) from error
    if missing := sorted(file for file in files if not file.is_file()):
        raise CatalystError(
            f"{table} lacks its file {missing[0].name}. Copy the whole table again."
        )
    if has_deletions:
        raise CatalystError(f"{table} marks removed rows inside its files. {EXPORT}")
    return files
