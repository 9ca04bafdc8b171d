"""Text files as lines, whatever their encoding and line ends."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator

from catalyst_lit.vectors.formats.common import SAMPLE_ROWS, Source, option

MAX_LINE, SAMPLE_CHARACTERS = 1 << 24, 1 << 19


def read_lines(source: Source, longest: int = MAX_LINE) -> Iterator[str]:
    """Yield every line, ending in \\n. Bytes outside the encoding survive as lone surrogates: they do no
    harm in a column that is not read, and they are refused in ids."""
    with source.path.open("rb") as raw:
        encoding = source.options.encoding or json.detect_encoding(raw.read(4))
    try:
        "".encode(encoding)
    except LookupError:
        raise source.error(f"{option('encoding')} is {encoding!r}. Try utf-8 or cp1252.") from None
    with source.path.open(encoding=encoding, errors="surrogateescape") as file:
        while line := file.readline(longest + 1):
            if len(line) > longest:
                raise source.error(f"a line is over {longest} characters. Put one vector on each.")
            if "\0" in line:
                raise source.error(f"it is not text. Check its suffix, or set {option('format')}.")
            yield line.removeprefix("\ufeff")


def take_sample(lines: Iterable[str]) -> list[str]:
    """Return the first lines, which the layout is worked out from."""
    sample, size = [], 0
    for line in lines:
        if line.strip():
            sample.append(line)
            size += len(line)
        if len(sample) >= SAMPLE_ROWS or (size > SAMPLE_CHARACTERS and len(sample) > 5):
            break
    return sample
