"""word2vec, fastText and GloVe: a word, then its numbers. In text, a word may hold spaces."""

from __future__ import annotations

import itertools
import mmap
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from catalyst_lit.vectors.formats.common import Rows, Source, gather, is_number, option
from catalyst_lit.vectors.formats.delimited import read_table
from catalyst_lit.vectors.formats.fields import LEAST_ROWS, as_whole
from catalyst_lit.vectors.formats.layout import holds_values
from catalyst_lit.vectors.formats.raw import refuse_if_misnamed
from catalyst_lit.vectors.formats.text import read_lines, take_sample

LONGEST_WORD = 1 << 16  # bytes
STRAY_VALUE = re.compile(r"-?\d+\.\d{3,}(e[-+]?\d+)?")


def _tokens(line: str) -> list[str]:
    # Not str.split(): words hold no-break and other Unicode spaces.
    return [token for token in line.rstrip("\n").replace("\t", " ").split(" ") if token]


def _trailing_numbers(tokens: list[str]) -> int:
    return sum(1 for _ in itertools.takewhile(is_number, reversed(tokens[1:])))


def _settle(source: Source) -> bool:
    """Tell whether the words are wanted as ids."""
    asked = source.options.id_column
    source.settle(
        ["encoding", "id_column"] if asked == "0" else ["encoding"],
        ids="" if asked == "none" else "its words",
    )
    return asked != "none"


def _is_mixed(body: list[list[str]], dim: int) -> bool:
    """Tell whether the words hold a value, or a column of counts stands before the vectors."""
    rows = [tokens for tokens in body if len(tokens) > dim]
    values = [value for tokens in rows for value in tokens[-dim:]]
    counts = {as_whole(tokens[-dim]) for tokens in rows}
    has_counts = len(counts) >= LEAST_ROWS and None not in counts and None in map(as_whole, values)
    return has_counts or holds_values([tokens[-dim - 1] for tokens in rows], values)


def read_words(source: Source) -> Rows:
    """Read a text file of words and their vectors. A .txt file that holds no words is read as a table."""
    source.account.typed_ids = False
    sample = [tokens for tokens in map(_tokens, take_sample(read_lines(source))) if tokens]
    counts = Counter(filter(None, map(_trailing_numbers, sample[1:] or sample)))
    usual = min(counts, key=lambda dim: (-counts[dim], dim), default=0)
    # Lines above the first vector: a title, and word2vec's "count dimension".
    top = list(itertools.takewhile(lambda t: _trailing_numbers(t) <= min(usual - 1, 1), sample))
    body = sample[len(top) :]
    declared = top[-1] if top and len(top[-1]) == 2 and "".join(top[-1]).isdecimal() else None
    worded = 2 * sum(not is_number(tokens[0]) for tokens in body) > len(body)
    tabular = source.options.demands() - {"encoding", "id_column", *source.shared} or (
        source.options.delimiter or any(re.search(r"\d[,;|]$", t[-2]) for t in body[:2] if t[1:])
    )
    as_table = not usual or tabular or not (declared or (worded and not _is_mixed(body, usual)))
    if source.format == "txt" and as_table:
        return read_table(source)
    dim = int(declared[1]) if declared else usual
    if not usual or dim != usual:
        raise source.error(
            f"its lines end in {usual} numbers{f', its header says {dim}' if declared else ''}. "
            "Each line should be a word and then its vector."
        )

    with_ids = _settle(source)

    def records() -> Iterator[tuple[str, list[str], str | None]]:
        lines = ((n, line, _tokens(line)) for n, line in enumerate(read_lines(source), 1))
        filled = (entry for entry in lines if entry[2])
        for number, line, tokens in itertools.islice(filled, len(top), None):
            word = tokens[:-dim]
            if not word or (word[1:] and STRAY_VALUE.fullmatch(word[-1])):
                if not line.endswith("\n") and not word:
                    raise source.cut_off(f"line {number} is incomplete")
                raise source.error(f"line {number} is not a word and {dim} numbers. Repair it.")
            yield f"line {number}", tokens[-dim:], " ".join(word) if with_ids else None

    rows = gather(source, records())
    if declared and len(rows.vectors) != min(
        int(declared[0]), source.options.rows or int(declared[0])
    ):
        counted = f"its header promises {declared[0]} words, and it holds {len(rows.vectors)}"
        if len(rows.vectors) < int(declared[0]):
            raise source.cut_off(counted)
        raise source.error(f"{counted}. Correct or remove the first line.")
    return rows


def read_binary_words(source: Source) -> Rows:
    """Read word2vec's .bin: a line with the count and the dimension, then each word, a space and float32s."""
    source.account.typed_ids = False
    with source.path.open("rb") as file:
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    if not (header := re.match(rb"(\d{1,12}) (\d{1,6}) ?\r?\n", data[:32])):
        refuse_if_misnamed(source)
        raise source.error(
            "it is not word2vec's binary format, and other .bin files do not say what they hold. "
            f"Save the vectors as .npy, or set {option('format')}."
        )
    count, dim = int(header[1]), int(header[2])
    source.check_dim(dim)
    if re.match(rb"[^ ]+( [-+.\deE]+){%d} ?\r?\n" % dim, data[header.end() : 1 << 22]):
        return read_words(source)
    with_ids, encoding = _settle(source), source.options.encoding or "utf-8"

    def records() -> Iterator[tuple[str, np.ndarray, str | None]]:
        at = header.end()
        for number in range(1, count + 1):
            start = data.find(b" ", at, at + LONGEST_WORD) + 1
            if not start or start + 4 * dim > len(data):
                raise source.cut_off(f"it holds {number - 1} of its {count} words")
            word = data[at : start - 1].removeprefix(b"\n").decode(encoding, "surrogateescape")
            if "\0" in word:
                raise ValueError(f"word {number} is not text")
            at = start + 4 * dim
            yield f"word {number}", np.frombuffer(data[start:at], "<f4"), word if with_ids else None
        if data[at : at + 2] not in (b"", b"\n"):
            raise ValueError(f"more data follows its {count} words")

    return gather(source, records())
