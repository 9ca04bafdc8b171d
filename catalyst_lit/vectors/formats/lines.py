"""Text files as lines, whatever their encoding and line ends; and JSON lines."""

from __future__ import annotations

import codecs
import json
from collections.abc import Iterator
from typing import Any

from catalyst_lit.vectors.formats.common import Rows, Source, gather, option

MAX_LINE = 1 << 24  # characters
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def guess_encoding(head: bytes) -> str:
    for mark, name in MARKS:
        if head.startswith(mark):
            return name
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return name
    return "utf-8"


def read_lines(source: Source) -> Iterator[str]:
    """Every line, ending in \\n. Bytes outside the encoding survive as lone surrogates: they do no
    harm in a column that is not read, and they are refused in ids."""
    with source.path.open("rb") as raw:
        encoding = source.options.encoding or guess_encoding(raw.read(4096))
    try:
        "".encode(encoding)
    except LookupError:
        raise source.error(f"{option('encoding')} is {encoding!r}. Try utf-8 or cp1252.") from None
    with source.path.open(encoding=encoding, errors="surrogateescape") as file:
        while line := file.readline(MAX_LINE + 1):
            if len(line) > MAX_LINE:
                raise source.error(f"a line is over {MAX_LINE} characters. Put one vector on each.")
            if "\0" in line:
                raise source.error(f"it is not text. Check its suffix, or set {option('format')}.")
            yield line.removeprefix("\ufeff")


def _is_vector(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and set(map(type, value)) <= {int, float}


def read_json_lines(source: Source) -> Rows:
    """Each line is a list of numbers, or an object with one."""

    def records() -> Iterator[tuple[int, list[float], Any]]:
        key = id_name = None
        value: Any
        for number, line in enumerate(read_lines(source), 1):
            if not line.strip():
                continue
            try:
                value, row_id = json.loads(line), None
            except ValueError as error:
                if not line.endswith("\n") and number > 1:
                    raise source.cut_off(f"line {number} is incomplete") from error
                raise source.error(
                    f"line {number} is not JSON. Write one list or object on each line."
                ) from error
            if isinstance(value, dict):
                if key is None:
                    key = source.choose([k for k, v in value.items() if _is_vector(v)], "field")
                    id_name = source.id_name([k for k in value if k != key])
                value, row_id = value.get(key), value.get(id_name)
            if not _is_vector(value):
                raise source.error(f"line {number} has no list of numbers. Remove or repair it.")
            yield number, value, row_id

    return gather(source, records())
