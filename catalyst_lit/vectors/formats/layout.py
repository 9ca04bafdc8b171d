"""The layout of records: a vector in one cell, or a number in each of several columns."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from catalyst_lit.vectors.formats.cell import FRACTION, is_missing
from catalyst_lit.vectors.formats.common import Source, is_number, option
from catalyst_lit.vectors.formats.fields import (
    INDEX_NAME,
    LEAST_ROWS,
    NUMBER,
    TEXT,
    VECTOR,
    Field,
    as_whole,
    choose_ids,
    choose_vectors,
    counts_up,
    listed,
    named_as_vector,
    no_such_key,
    numbers_rows,
    position_of,
    positions,
)

LIKE_THE_VALUES = 10  # a number up to so many times the largest value could be one of them


class Layout(NamedTuple):
    vector: list[int]  # positions among the fields
    in_cell: bool
    ids: int | None


def stem_of(name: str) -> str:
    return re.sub(r"\d+", "#", name)


def find_layout(
    source: Source, fields: Sequence[Field], what: str, uses: Collection[str] = (), index: str = ""
) -> Layout:
    """Find the vectors and the ids, and settle the source's account. The format itself took the options `uses`."""
    names, key = [field.name for field in fields], source.options.key
    asked_id = positions(source, "id_column", names, what)[:1]
    skipped = positions(source, "skip_columns", names, what)
    free = {c: f for c, f in enumerate(fields) if c not in (*asked_id, *skipped)}
    numbers = _Numbers(source, fields, free, what, index)
    cell = None if key is None else _keyed(key, fields)
    if cell is not None:
        uses = [*uses, "key"]
    elif (cell := _cell_column(source, free, numbers, what)) is not None and key is not None:
        raise no_such_key(source, names, what)

    ids, guessed = next(iter(asked_id), None), False
    if cell is None:
        vector = numbers.vector()
        first, last = (fields[c].shown(c) for c in (vector[0], vector[-1]))
        read = f"the {len(vector)} {what}s from {first} to {last}"
    else:
        vector, read = [cell], f"the {what} {fields[cell].shown(cell)}"
        _refuse_sparse(source, fields, names[cell])
    if source.options.id_column is None:
        others = {c: f for c, f in enumerate(fields) if c not in vector}
        ids, guessed = choose_ids(others, names[vector[0]], index)
        ids = None if guessed and ids in skipped else ids
    guessed &= ids is not None
    ids_read = "" if ids is None else f"the {what} {fields[ids].shown(ids)}"
    source.settle([*uses, "id_column", "skip_columns"], read * (names != [""]), ids_read, guessed)
    return Layout(vector, cell is not None, ids)


def _keyed(key: str, fields: Sequence[Field]) -> int | None:
    """Return the field of that name or position, or the only one with vectors inside it."""
    if (position := position_of(key, [field.name for field in fields])) is not None:
        return position
    inside = [c for c, f in enumerate(fields) if f.kind == VECTOR and f.name.startswith(f"{key}.")]
    return inside[0] if len(inside) == 1 else None


def _cell_column(
    source: Source, free: dict[int, Field], numbers: _Numbers, what: str
) -> int | None:
    """Return the column whose cells hold the vectors, or None if they are in the columns of numbers."""
    candidates = {c: field for c, field in free.items() if field.kind == VECTOR}
    if not candidates:  # one that has the name of a vector is read, and its first bad cell is named
        named = [c for c, f in free.items() if f.kind == TEXT and named_as_vector(f.name)]
        return named[0] if named and not numbers.series else None
    if not (rival := numbers.as_rival(candidates.values())):
        many = len(candidates) > 2 and len({field.dim for field in candidates.values()}) == 1
        each = ", or set it to * if each is a row" if many and what == "field" else ""
        return choose_vectors(source, candidates, what, each)
    others = ",".join(field.name or str(c) for c, field in candidates.items())
    fix = f", or read the {rival.dim} {what}s with {option('skip_columns')} set to {others}"
    chosen = choose_vectors(source, candidates | {-1: rival}, what, fix)
    return None if chosen == -1 else chosen


def _refuse_sparse(source: Source, fields: Sequence[Field], name: str) -> None:
    parent, _, last = name.rpartition(".")
    indices = f"{parent}.indices".lstrip(".")
    if last == "values" and any(f.name == indices and any(f.cells) for f in fields):
        raise source.error(
            f"{name!r} goes with {indices!r}, so its vectors are sparse. Save them as dense lists."
        )


class _Numbers:
    """The columns of single numbers, without those of ids."""

    def __init__(
        self, source: Source, fields: Sequence[Field], free: dict[int, Field], what: str, index: str
    ) -> None:
        self.source, self.fields, self.what = source, fields, what
        self.named = any(field.name for field in fields)
        self.ids = choose_ids(free, "", index)[0] if source.options.id_column is None else None
        if not self.named and self.ids is not None and fields[self.ids].kind == NUMBER:
            self.ids = None  # `_odd` sees whether it is an index
        self.free = [
            c
            for c, field in free.items()
            if c != self.ids
            and field.name.lower() not in ("id", "_id", index.lower() or "id")
            and not (self.named and c < 3 and INDEX_NAME.fullmatch(field.name))
        ]
        self.numeric = [
            c for c in self.free if fields[c].kind == NUMBER and set(fields[c].cells) != {""}
        ]
        stems = Counter(stem_of(fields[c].name) for c in self.numeric)
        stem = next((s for s, n in stems.most_common(1) if "#" in s and n > 1), None)
        self.series = [c for c in self.free if stem_of(fields[c].name) == stem]

    def as_rival(self, cells: Collection[Field]) -> Field | None:
        """Describe these columns as a vector that could be meant instead of one in a cell."""
        columns = [self.fields[c] for c in self.series or self.numeric]
        whole = all(column.whole for column in columns)
        marked = any(named_as_vector(f.name) or (whole and not f.loose) for f in cells)
        if len(columns) < 2 or (marked and not self.series):
            return None
        name = f"{columns[0].name or self.numeric[0]} to {columns[-1].name or self.numeric[-1]}"
        return Field(name, VECTOR, len(columns), whole, True)

    def vector(self) -> list[int]:
        source, fields, numeric, what = self.source, self.fields, self.numeric, self.what
        if not numeric:
            raise source.error(
                f"no {what} holds numbers. It has {listed([field.name for field in fields])}. "
                f"Check the file, or name the vectors with {option('key')}."
            )
        if source.options.skip_columns is None and (odd := self._odd()):
            if odd != [0] or not counts_up(fields[0].cells, (0,)) or self._whole(numeric[1:]):
                shown = ",".join(fields[c].name or str(c) for c in odd[:10])
                raise source.error(
                    f"{what} {shown} holds numbers but may not be part of the vector. Set "
                    f"{option('skip_columns')} to {shown} or to none, or {option('id_column')}."
                )
            numeric = numeric[1:]  # the index that pandas writes, without its header
        # A gap or a sibling that is not numeric is a broken part of the vector: read it, and fail.
        between = [c for c in self.free if numeric[0] < c < numeric[-1]]
        vector = sorted({*numeric, *(self.series or between)})
        if vector == self.series:  # d2 before d10
            vector.sort(key=lambda c: [int(n) for n in re.findall(r"\d+", fields[c].name)])
        if not self.series and source.options.skip_columns is None:
            self._refuse_joined(vector)
        return vector

    def _whole(self, columns: Sequence[int]) -> bool:
        return all(self.fields[c].whole for c in columns)

    def _odd(self) -> list[int]:
        """Return the columns that do not look like part of the vector."""
        fields, numeric = self.fields, self.numeric
        counting = [c for c in numeric if fields[c].whole and numbers_rows(fields[c].cells)]
        counting *= 2 * len(counting) < len(numeric)  # if most count, they are the vectors
        if self.series:
            return [c for c in numeric if c not in self.series or c in counting]
        has_text = any(fields[c].kind == TEXT for c in self.free)
        typed = not any(isinstance(cell, str) for cell in fields[numeric[0]].cells)
        counts = self.named and self._whole(numeric) and len(numeric) < len(fields)
        if len(fields) > 1 == len(numeric) or counts or (typed and has_text):
            return numeric  # they may be facts about a text whose vector is missing
        first = fields[numeric[0]].cells
        if len(numeric) < 2 or len(first) < LEAST_ROWS:
            return []
        if self._whole(numeric):
            return counting or numeric[: counts_up(first) and len(first) > LEAST_ROWS]
        ends = [
            c
            for side in (numeric, numeric[::-1])
            for c in itertools.takewhile(lambda c: fields[c].whole, side)
            if set(map(as_whole, fields[c].cells)) not in ({0}, {1})  # a dead output, or a bias
        ]
        return sorted({*ends, *counting})

    def _refuse_joined(self, vector: list[int]) -> None:
        values = [cell for c in vector for cell in self.fields[c].cells]
        for c, at_end in ((min(vector) - 1, True), (max(vector) + 1, False)):
            if c not in (self.ids, *self.free) or self.fields[c].kind == NUMBER:
                continue
            if holds_values(texts := self.fields[c].cells, values, at_end):
                raise self.source.error(
                    f"{str(texts[0])[:40]!r} seems to hold one of the vector's values. Set "
                    f"{option('delimiter')} or, if it does not, {option('skip_columns')} to none."
                )


def holds_values(texts: Sequence[object], values: Sequence[object], at_end: bool = True) -> bool:
    """Tell whether most of the `texts` beside a vector end, or start, with a value like its own."""
    sizes = [abs(float(value)) for value in values if is_number(value)]  # type: ignore[arg-type]
    largest, joined = LIKE_THE_VALUES * max(sizes, default=0), 0
    for text in (text.strip("[](){}\"';,| ") for text in map(str, texts)):
        joined += any(
            (found.end() == len(text) if at_end else found.start() == 0)
            and abs(float(found[0].replace("−", "-"))) <= largest
            for found in FRACTION.finditer(text)
        )
    return 2 * joined > sum(not is_missing(text) for text in texts)
