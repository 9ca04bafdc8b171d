"""The files of one command of catalyst-index. Those that it reads share its options for reading."""

from __future__ import annotations

import contextlib
import functools
import json
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from catalyst_lit.collection.collection import Collection
from catalyst_lit.console import note
from catalyst_lit.errors import CatalystError
from catalyst_lit.files import atomic_write
from catalyst_lit.search.ids import check_unique, parse_ids, typed_ids
from catalyst_lit.search.index import Index
from catalyst_lit.vectors.arrays import as_matrix, check_finite
from catalyst_lit.vectors.formats import payloads
from catalyst_lit.vectors.formats.column_types import parse_types, settle_types
from catalyst_lit.vectors.formats.common import Rows
from catalyst_lit.vectors.reading import Reader, Reading, Settle

FILES = ("vectors", "queries", "base", "rerank", "ids", "rerank_ids")


def id_kind_of(index: Index | Collection | None) -> str | None:
    return index.info()["ids"] if index else None


@contextlib.contextmanager
def writer(path: str | None, spreadsheet: bool = False) -> Iterator[Callable[[str], Any]]:
    """Open a writer to the file, or to stdout. Excel reads UTF-8 only after a byte-order mark."""
    if path is None:
        yield sys.stdout.write
        return
    with atomic_write(path) as file:
        if spreadsheet:
            file.write(b"\xef\xbb\xbf")
        yield lambda text: file.write(text.encode())


def parsed_json(flag: str, text: str) -> dict[str, Any]:
    try:
        if not isinstance(value := json.loads(text), dict):
            raise ValueError("give a dictionary")
    except (ValueError, RecursionError) as error:
        fix = """Put it in single quotes, as in '{"year": 2020}'"""
        raise CatalystError(f"{flag} is not JSON of the right form ({error}). {fix}.") from None
    return value


class Inputs:
    """The files that a command reads. At the end of its block, it refuses any option that none has used."""

    def __init__(self, args: Namespace) -> None:
        self.args, self.settings = args, dict[str, Any]()  # those of a collection's export
        files = [name for name in FILES if getattr(args, name, None)]
        self.reader = Reader(args.read, several=len(files) > 1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if error is None:
            self.reader.finish()

    def options_of(self, reading: Reading) -> dict[str, Any]:
        """Return the read options, without those that are meant for another file."""
        others = self.reader.options.demands() - (reading.account.used or set())
        return {name: value for name, value in self.args.read.items() if name not in others}

    def queries(self, dim: int | None = None) -> np.ndarray:
        path = self.args.queries
        check_finite(queries := as_matrix(self.reader.read(path).vectors, path, dim), path)
        return queries

    def sample_queries(self, dim: int) -> np.ndarray | None:
        return None if self.args.queries is None else self.queries(dim)

    def rows(self, path: str, id_file: str | None, index: Index | None = None) -> Rows:
        """Read and check vectors with their ids for `index`, and say what was read."""
        reading = self._with_ids(path, id_file, index)
        return self._checked(reading, path, id_file, None if index is None else index.dim)

    def documents(self, path: str, id_file: str | None = None, index: Any = None) -> Rows:
        """Read the ids of Parquet files with a list of vectors in each row. The lists are read as they are used."""
        reading = self._with_ids(path, id_file, index, documents=True)
        return Rows(reading.account.documents, self._checked(reading, path, id_file, None).ids)

    def table(
        self, path: str, id_file: str | None, rows: Collection | None = None
    ) -> tuple[np.ndarray, list[Any] | None, list[dict[str, Any]]]:
        """Read vectors and ids as `rows` does, with their payloads, for a collection."""
        settle = functools.partial(
            settle_types,
            asked=parse_types(self.args.types),
            stored=(lambda _: set()) if rows is None else rows.types_of,
        )
        reading = self._with_ids(path, id_file, rows, settle)
        note(payloads.summary(reading.account.payloads))
        self.settings = reading.account.settings
        dim = None if rows is None else rows.info()["dim"]
        return *self._checked(reading, path, id_file, dim), reading.account.payloads

    def _checked(self, reading: Reading, path: str, id_file: str | None, dim: int | None) -> Rows:
        vectors, ids, _ = reading
        check_finite(as_matrix(vectors, path, dim), path)
        try:
            if ids is not None:
                check_unique(parse_ids(ids))
        except CatalystError as error:
            raise CatalystError(
                f"{id_file or path}: {error} `--id-column none` numbers the rows instead."
            ) from None
        return Rows(vectors, ids)

    def ids_for(
        self, index: Index | Collection, path: str | None, more: Sequence[str] = ()
    ) -> list[Any]:
        """Return the ids of a file and those in `more`, which choose rows of `index`."""
        ids = [*more, *(self.reader.read_ids(path) if path else ())]
        if id_kind_of(index) == "str" or not index:
            return ids
        for text in ids:
            if not re.fullmatch(r"-?[0-9]{1,19}", text):
                raise CatalystError(
                    f"{path or 'The command'} has the id {text!r:.60}, but the index's ids are integers. "
                    "Give only those, one on each line."
                )
        return list(map(int, ids))

    def originals(self, index: Index) -> Rows:
        """Read the originals of --rerank. An index that numbered its rows has no use for the file's own ids."""
        id_file = self.args.rerank_ids
        vectors, ids, _ = self._with_ids(self.args.rerank, id_file, index)
        return Rows(vectors, ids if id_file or id_kind_of(index) != "auto" else None)

    def _with_ids(
        self,
        path: str,
        id_file: str | None,
        index: Index | Collection | None,
        settle: Settle | None = None,
        documents: bool = False,
    ) -> Reading:
        reading = self.reader.read(path, ids=not id_file, payloads=settle, documents=documents)
        ids = self.reader.read_ids(id_file) if id_file else reading.ids
        if ids is not None and len(ids) != len(reading.vectors):
            raise CatalystError(
                f"{id_file} has {len(ids)} ids for {len(reading.vectors)} vectors. "
                "Give one on each line."
            )
        # Rows that were numbered stay so, whatever else in the file might tell them apart.
        if not id_file and reading.account.ids_guessed and id_kind_of(index) == "auto":
            ids, reading = None, reading._replace(ids=None)
        typed = reading.account.typed_ids and not id_file
        note(reading.summary(path, f"from {id_file}" if id_file else ""))
        return reading._replace(ids=ids and typed_ids(ids, id_kind_of(index), typed))


def report(args: Namespace, facts: dict[str, Any], sentence: str) -> None:
    print(json.dumps(facts, indent=2) if args.json else sentence)
