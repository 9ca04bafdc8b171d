"""Which field holds the vectors, and which the ids. Columns and named arrays are fields too.

Every format brings its fields here. Where two readings fit, the answer is an error that shows
both and names the deciding option.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from catalyst_lit.vectors.arrays import COUNTING_ROWS
from catalyst_lit.vectors.formats.cell import (
    SURE_FLOATS,
    is_missing,
    looks_numeric,
    sketch,
    vector_in,
)
from catalyst_lit.vectors.formats.common import ID_NAMES, Source, option

LEAST_ROWS = 3  # what fewer cells of a column have in common may be chance
VECTOR, NUMBER, TEXT = "vector", "number", "text"
INDEX_NAME = re.compile(r"|unnamed: \d+(\.\d+)?|index|level_0|__index_level_0__", re.I)
OTHER_ID_NAME = re.compile(r".+([_ -](id|ID)|[a-z]I[dD])")
VECTOR_NAME = re.compile(r"(embeddings?|(?<![a-z])(embeds?|embs?|vecs?)|vectors?|features)$", re.I)
TOKENS_NAME = re.compile(r"input_ids|token|mask", re.I)


def named_as_vector(name: str) -> bool:
    return any(VECTOR_NAME.search(re.sub(r"[_ ]?v?\d+$", "", part)) for part in name.split("."))


def named_as_id(name: str) -> bool:
    return name.rpartition(".")[2].lower() in ID_NAMES


@dataclass(frozen=True)
class Field:
    name: str  # with dots if it is nested; empty if it has none
    kind: str
    dim: int = 0  # of its vectors
    whole: bool = False  # its numbers are all whole
    loose: bool = False  # nothing but its numbers says that it is a vector
    cells: Sequence[Any] = ()  # the first few

    @classmethod
    def of(cls, name: str, cells: Sequence[Any], *, as_text: bool = False) -> Field:
        """Describe a field by the kind of most of its cells. In a table, all cells come `as_text`."""
        present = [cell for cell in cells if not is_missing(cell)]
        varied = len({cell for cell in present if isinstance(cell, str)}) >= LEAST_ROWS
        expected = varied or named_as_vector(name)
        sketches = [found for cell in present if (found := sketch(cell, expected))]
        if 2 * len(sketches) > len(present):
            dims, wholes, loose = zip(*sketches, strict=True)
            dim = Counter(dims).most_common(1)[0][0]
            return cls(name, VECTOR, dim, all(wholes), all(loose), cells)
        numbers = [c for c in present if (looks_numeric(c) if as_text else type(c) in (int, float))]
        if 2 * len(numbers) < len(present) or not (present or as_text):
            return cls(name, TEXT, cells=cells)
        return cls(name, NUMBER, 1, all(as_whole(n) is not None for n in numbers), True, cells)

    @classmethod
    def of_blobs(cls, name: str, cells: Sequence[bytes | None]) -> Field:
        """Describe a field of bytes. A hash or a UUID is bytes too, so short ones need the name of a vector."""
        present, least = list(filter(None, cells)), 1 if named_as_vector(name) else SURE_FLOATS
        dims = [
            len(row)
            for cell in present
            if (row := vector_in(cell)) is not None and len(row) >= least
        ]
        if 2 * len(dims) <= len(present):
            return cls(name, TEXT)
        return cls(name, VECTOR, Counter(dims).most_common(1)[0][0], cells=cells)

    def beats(self, other: Field) -> bool:
        """Tell whether the other can be left unread without asking."""
        if named_as_vector(other.name):
            return False
        if named_as_vector(self.name):
            return other.whole or other.dim < self.dim
        return other.loose and other.dim < self.dim and (other.whole or not self.whole)

    def shown(self, position: int) -> str:
        return repr(self.name) if self.name else str(position)


def as_whole(cell: Any) -> int | None:
    """Return the whole number that a cell holds, also if it is written as 3.0 or 3e+00."""
    try:
        value = float(cell.replace(",", ".") if isinstance(cell, str) else cell)
    except (ValueError, TypeError, OverflowError):
        return None
    return int(value) if value.is_integer() else None


def position_of(asked: str, names: Sequence[str]) -> int | None:
    """Find a field by its name, or else by its position from 0."""
    if names.count(asked) == 1:
        return names.index(asked)
    return int(asked) if asked.isdecimal() and int(asked) < len(names) else None


def listed(names: Sequence[str]) -> str:
    return ", ".join(repr(name or str(c)) for c, name in enumerate(names[:20]))


def positions(source: Source, setting: str, names: Sequence[str], what: str) -> list[int]:
    """Return the fields that `id_column` or `skip_columns` lists."""
    asked, found = getattr(source.options, setting), []
    for item in [] if asked in (None, "none") else [asked] if asked in names else asked.split(","):
        if (position := position_of(item, names)) is None:
            raise source.error(
                f"it has no {what} {item!r}. Set {option(setting)} to one of {listed(names)}, "
                "or to none."
            )
        found.append(position)
    return found


def choose_vectors(source: Source, candidates: dict[int, Field], what: str, fix: str = "") -> int:
    """Return the position of the candidate that beats all others. `fix` is another way to settle it."""
    left = {c: f for c, f in candidates.items() if not (f.whole and TOKENS_NAME.search(f.name))}
    left = {c: f for c, f in left.items() if not named_as_id(f.name)} or left
    best = [c for c, f in left.items() if all(c == d or f.beats(g) for d, g in left.items())]
    if len(best) == 1:
        return best[0]
    shown = list(candidates.items())[:20]
    found = ", ".join(f.shown(c) for c, f in shown)
    found += f" (of dimensions {', '.join(str(f.dim) for _, f in shown)})"
    problem = f"more than one {what} holds vectors" if left else "its lists look like token ids"
    raise source.error(f"{problem}: {found}. Choose with {option('key')}{fix}.")


def no_such_key(source: Source, names: Sequence[str], what: str) -> Exception:
    return source.error(
        f"it has no {what} {source.options.key!r} that holds vectors. "
        f"Choose among {listed(names)} with {option('key')}."
    )


def choose_ids(fields: dict[int, Field], beside: str, index: str = "") -> tuple[int | None, bool]:
    """Return the position of the ids, and whether that is only a guess.

    They stand `beside` that field, or in an object around it. `index` names pandas's, if it is known.
    """
    # MongoDB writes {"_id": {"$oid": ...}}.
    fields = {c: replace(f, name=f.name.removesuffix(".$oid")) for c, f in fields.items()}
    near = {
        c: f.name.rpartition(".")[2]
        for c, f in sorted(fields.items(), key=lambda item: -item[1].name.count("."))
        if (f.kind != VECTOR or f.loose)
        and ("." not in f.name or beside.startswith(f.name.rpartition(".")[0] + "."))
    }
    for usual in ID_NAMES:
        for c, name in near.items():
            if name.lower() == usual:
                return c, False
    if 0 in near and not near[0] and fields[0].kind == TEXT:
        return 0, False
    named = [c for c, name in near.items() if name and OTHER_ID_NAME.fullmatch(name)]
    indexes = [
        c
        for c, name in near.items()
        if (name == index if index else (c < 3 if name else c == 0) and INDEX_NAME.fullmatch(name))
        and (fields[c].kind == TEXT or fields[c].whole)
    ]
    own = [c for c in indexes if not counts_up(fields[c].cells, (0,))]
    return next(iter([*own, *named, *indexes]), None), True


def numbers_rows(cells: Sequence[Any]) -> bool:
    """Tell whether the cells count in either direction, from any start. Over many rows they may skip numbers."""
    values: list[Any] = list(map(as_whole, cells))
    if None in values or len(values) <= LEAST_ROWS:
        return False
    steps = {after - before for before, after in itertools.pairwise(values)}
    return steps in ({1}, {-1}) or (
        len(values) >= COUNTING_ROWS and (min(steps) > 0 or max(steps) < 0)
    )


def counts_up(cells: Sequence[Any], starts: Sequence[int] = (0, 1)) -> bool:
    values = list(map(as_whole, cells))
    return any(values == list(range(start, start + len(cells))) for start in starts)
