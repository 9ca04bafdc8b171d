"""What the readers share: options, results, limits and the wording of refusals."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.errors import CatalystError, one_of, whole_number
from catalyst_lit.vectors.arrays import MAX_INPUT_DIM, collect

FREE_EXPANSION = 1 << 28  # bytes that any compressed file may unpack to,
MAX_RATIO = 200  # and this many more for each of its own
ID_NAMES = ("custom_id", "id", "ids", "_id", "uid", "uuid", "key", "word", "token")
SAMPLE_ROWS, SAMPLE_VALUES = 300, 1 << 16  # from the start, to work out a layout


@dataclass(frozen=True)
class ReadOptions:
    """Settings for files that are ambiguous. None means: work it out from the file."""

    format: str | None = None  # a suffix without its dot, in place of the file's own
    key: str | None = None  # the array, column or dotted field that holds the vectors
    id_column: str | None = None  # a name, a position from 0, or "none"
    skip_columns: str | None = None  # names or positions, with commas between, or "none"
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    rows: int | None = None  # read only this many from the start

    def __post_init__(self) -> None:
        for name in ("key", "id_column", "skip_columns"):
            if (value := getattr(self, name)) is None or isinstance(value, str):
                continue
            items = (
                list(value)
                if isinstance(value, Iterable) and not isinstance(value, bytes | Mapping)
                else [value]
            )
            if any(
                isinstance(i, bool) or not isinstance(i, str | numbers.Integral) for i in items
            ) or (len(items) > 1 and name != "skip_columns"):
                raise CatalystError(
                    f"{name}={value!r:.60} is not possible: give a name, or a position from 0."
                )
            object.__setattr__(self, name, ",".join(map(str, items)) or "none")
        if not isinstance(self.header, bool | np.bool_ | None) and self.header != 1:
            # In pandas, 0 says that there is a header.
            raise CatalystError(f"header={self.header!r} is not possible: give true or false.")
        if self.decimal is not None:
            one_of("decimal", self.decimal, (".", ","))
        if self.rows is not None:
            whole_number("rows", self.rows, 1)
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and (
            len(str(self.delimiter)) != 1 or self.delimiter in '"\r\n'
        ):
            raise CatalystError(
                f"delimiter={self.delimiter!r} is not possible: give one character."
            )

    def demands(self) -> set[str]:
        """Return the options that are given, less those that any file can meet."""
        given = {name for name, value in vars(self).items() if value is not None}
        nothing = {name for name in ("id_column", "skip_columns") if getattr(self, name) == "none"}
        return given - nothing - {"format", "rows"}


class Rows(NamedTuple):
    vectors: np.ndarray
    ids: list[Any] | None = None


@dataclass
class Account:
    """A reader's account of a file, in words for the user."""

    vectors: str = ""  # such as "the column 'embedding'"; empty if the file holds nothing else
    ids: str = ""
    ids_guessed: bool = False  # they then count only if each row has its own
    typed_ids: bool = True  # whether the file tells an id that is text from one that is a number
    used: set[str] | None = None  # the options that it used; None until the layout is settled
    payloads: list[dict[str, Any]] = field(default_factory=list)  # if wanted, and it has any
    documents: Any = None  # if wanted: a file's entry in `TokenLists`, and in the end all of those
    export: bytes = b""  # the metadata of a collection's export, and the settings that it gives
    settings: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Source:
    path: Path  # where the bytes are; a temporary file if they were compressed
    name: str  # what the user calls it
    format: str
    options: ReadOptions
    wants_ids: bool = True
    shared: Collection[str] = ()  # options that may be meant for another file of the command
    account: Account = field(default_factory=Account)
    wants_payloads: bool = False
    wants_documents: bool = False  # a row is then only checked, and a 0 stands in for it

    @property
    def size(self) -> int:
        return self.path.stat().st_size

    def error(self, problem: str) -> CatalystError:
        return CatalystError(f"{self.name}: {problem}")

    def cut_off(self, detail: str) -> CatalystError:
        return self.error(f"the file is cut off ({detail}). Download or write it again.")

    def check_expansion(self, unpacked: int, packed: int) -> None:
        if unpacked > FREE_EXPANSION + MAX_RATIO * packed:
            raise self.error(
                f"it unpacks to over {MAX_RATIO} times its size, which real vectors do not. "
                "If you trust it, store it uncompressed."
            )

    def check_dim(self, dim: int) -> None:
        if not 0 < dim <= MAX_INPUT_DIM:
            raise self.error(
                f"its vectors have dimension {dim}. Give dimensions from 1 to {MAX_INPUT_DIM}."
            )

    def settle(
        self, uses: Collection[str] = (), vectors: str = "", ids: str = "", guessed: bool = False
    ) -> None:
        """Record a reading, before its rows are read. Options that it does not use are refused."""
        demands, account = self.options.demands(), self.account
        if unused := sorted(demands - {*uses, *self.shared}):
            raise unused_option(self.name, unused[0], self.options, vectors)
        account.vectors, account.ids, account.ids_guessed = vectors, ids, guessed
        account.used = demands & set(uses)


def unused_option(files: str, name: str, options: ReadOptions, read: str = "") -> CatalystError:
    found = f", where the vectors are {read}" if read else ""
    return CatalystError(
        f"{files}: {name}={getattr(options, name)!r} has no meaning here{found}. "
        f"Correct or leave out {option(name)}."
    )


def option(name: str) -> str:
    """Return an option as Python, the index command and train.py spell it."""
    return f"the option {name} (--{name.replace('_', '-')}, dataset.read.{name})"


def gather(source: Source, records: Iterable[tuple[str | int, Any, Any]]) -> Rows:
    """Gather rows from records of (a line's number or another place; values; id or None).

    Values are numbers or their text.
    """
    ids: list[Any] = []

    def parts() -> Iterator[np.ndarray]:
        block: list[np.ndarray] = []
        dim = 0
        for count, (at, values, row_id) in enumerate(records, 1):
            place = f"line {at}" if isinstance(at, int) else at
            if not dim:
                source.check_dim(dim := len(values))
            if len(values) != dim:
                raise source.error(
                    f"{place} has {len(values)} values where earlier ones have {dim}. "
                    "Repair it; if it is the last, the file is cut off."
                )
            block.append(_numbers(source, place, values))
            if row_id is not None or source.account.ids_guessed:
                ids.append(row_id)
            if source.wants_ids and len(ids) not in (0, count):
                raise source.error(
                    f"only some rows up to {place} have an id. Give all of them one, "
                    f"or set {option('id_column')} to none."
                )
            if count == source.options.rows:
                break
            if len(block) * dim > 1 << 20:
                yield np.stack(block)
                block.clear()
        if block:
            yield np.stack(block)

    return Rows(collect(parts()), ids or None)


def _numbers(source: Source, place: str, values: Any) -> np.ndarray:
    try:
        with np.errstate(over="ignore"):
            return np.array(values, np.float64).astype(np.float32)
    except (ValueError, TypeError, OverflowError):
        bad = next((value for value in values if not is_number(value)), values[0])
        raise source.error(
            f"{place} has {str(bad)[:40]!r} where a number should be. Repair it, or set "
            f"{option('decimal')} or {option('skip_columns')}."
        ) from None


def is_number(text: Any) -> bool:
    try:
        float(text)
    except (ValueError, TypeError, OverflowError):
        return False
    return True
