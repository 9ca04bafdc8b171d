"""Copies of a collection that is in use: a backup that opens as one, and an export to Parquet."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
from pathlib import Path

from catalyst_lit.collection import pool, tables, upkeep
from catalyst_lit.collection.database import Database
from catalyst_lit.errors import CatalystError, import_extra
from catalyst_lit.files import as_private_as, atomic_write, copy_access, locked, write_error
from catalyst_lit.search.io.folder import COLLECTION_FILE
from catalyst_lit.vectors.formats.payloads import EXPORT_KEY, EXPORT_VERSION, EXPORTED_SETTINGS

PAGES_AT_ONCE = 4096  # Ctrl-C is heard between two such steps of a backup


def backup(database: Database, path: Path) -> None:
    """Fill a hidden folder, and then rename it. The next backup deletes one that a kill has left."""
    target = Path(os.path.realpath(path))
    copy = Database(target.parent / f".{target.name}.unfinished")
    with locked(target), contextlib.closing(copy):
        try:
            if target.exists() and (target.is_file() or any(target.iterdir())):
                raise CatalystError(f"{path} exists already. Give the backup a new folder.")
            shutil.rmtree(copy.folder, ignore_errors=True)
            copy.folder.mkdir(0o700)
            while not _copied(database, copy):
                pass
            copy.wipe(rewrite=True)
            copy.close()
            for own in copy.folder.rglob("*"):
                copy_access(database.path, own)
            copy_access(database.folder, copy.folder)
            copy.folder.replace(target)
        except OSError as error:
            raise write_error(path, error) from error
        finally:
            shutil.rmtree(copy.folder, ignore_errors=True)


def _copied(database: Database, copy: Database) -> bool:
    """Copy one state with its codes, unless newer ones come first. An open file outlasts its deletion."""
    codes, files = database.state().codes or "", []
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(FileNotFoundError):  # lost codes are made again from the originals
            paths = upkeep.CODES_FOLDER.fullmatch(codes) and (database.folder / codes).iterdir()
            files = [(path.name, stack.enter_context(path.open("rb"))) for path in paths or ()]
        with database.transaction() as (sql, state):
            if (state.codes or "") != codes:
                return False
            with contextlib.closing(pool.connect(copy.path, "rwc")) as target:
                sql.backup(target, pages=PAGES_AT_ONCE, progress=lambda *_: None)
        for name, old in files:
            with atomic_write(copy.folder / codes / name) as new:
                shutil.copyfileobj(old, new)
    return True


def export(database: Database, path: Path) -> None:
    """Write one state of the rows, a few megabytes at a time (docs/formats.md)."""
    parquet = import_extra("pyarrow.parquet", "parquet", "An export")
    import pyarrow as pa

    version = {"format_version": EXPORT_VERSION}
    if Path(os.path.realpath(path)).name.startswith(COLLECTION_FILE):
        raise CatalystError(f"{path} would overwrite a collection. Choose another name.")
    with as_private_as(database.path), atomic_write(path) as file, database.transaction() as both:
        sql, state = both
        facts = {name: getattr(state, name) for name in EXPORTED_SETTINGS}
        columns = {"id": pa.string() if state.id_kind == "str" else pa.int64()}
        columns |= {"vector": pa.list_(pa.float32(), dim := state.dim or 1), "payload": pa.string()}
        schema = pa.schema(columns, {EXPORT_KEY: json.dumps(facts | version)})
        rows = sql.execute("SELECT id, vector, payload FROM rows ORDER BY label")
        with parquet.ParquetWriter(file, schema) as out:
            while some := rows.fetchmany(min(tables.block_rows(state), 1 << 14)):
                ids, blobs, texts = zip(*some, strict=True)
                values = tables.as_vectors(blobs, dim).ravel()
                vectors = pa.FixedSizeListArray.from_arrays(values, dim)
                out.write_table(pa.table([ids, vectors, texts], schema=schema))
