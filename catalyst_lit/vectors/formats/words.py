"""word2vec, fastText and GloVe text: a word, which may hold spaces, then its numbers."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterator

from catalyst_lit.vectors.formats.common import Rows, Source, gather, is_number
from catalyst_lit.vectors.formats.lines import read_lines
from catalyst_lit.vectors.formats.table import read_table, take_sample

STRAY_VALUE = re.compile(r"-?\d+\.\d{3,}(e[-+]?\d+)?")


def _tokens(line: str) -> list[str]:
    # Not str.split(): words hold no-break and other Unicode spaces.
    return [token for token in line.rstrip("\n").replace("\t", " ").split(" ") if token]


def _trailing_numbers(tokens: list[str]) -> int:
    return sum(1 for _ in itertools.takewhile(is_number, reversed(tokens[1:])))


def read_words(source: Source) -> Rows:
    """A .txt file that turns out to hold no words is read as a table."""
    sample = [tokens for tokens in map(_tokens, take_sample(read_lines(source))) if tokens]
    counts = Counter(filter(None, map(_trailing_numbers, sample[1:] or sample)))
    usual = min(counts, key=lambda width: (-counts[width], width), default=0)
    # Lines above the first vector: a title, and word2vec's "count width".
    top = list(itertools.takewhile(lambda t: _trailing_numbers(t) <= min(usual - 1, 1), sample))
    body = sample[len(top) :]
    declared = top[-1] if top and len(top[-1]) == 2 and "".join(top[-1]).isdecimal() else None
    worded = 2 * sum(not is_number(tokens[0]) for tokens in body) > len(body)
    tabular = source.options.delimiter or any(
        re.search(r"\d[,;|]$", t[-2]) for t in body[:2] if t[1:]
    )
    if source.format == "txt" and (not usual or tabular or not (declared or worded)):
        return read_table(source)
    width = int(declared[1]) if declared else usual
    if not usual or width != usual:
        raise source.error(
            f"its lines end in {usual} numbers{f', its header says {width}' if declared else ''}. "
            "Each line should be a word and then its vector."
        )

    def records() -> Iterator[tuple[int, list[str], str | None]]:
        lines = ((n, line, _tokens(line)) for n, line in enumerate(read_lines(source), 1))
        filled = (entry for entry in lines if entry[2])
        for number, line, tokens in itertools.islice(filled, len(top), None):
            word = tokens[:-width]
            if not word or (word[1:] and STRAY_VALUE.fullmatch(word[-1])):
                if not line.endswith("\n") and not word:
                    raise source.cut_off(f"line {number} is incomplete")
                raise source.error(f"line {number} is not a word and {width} numbers. Repair it.")
            yield (
                number,
                tokens[-width:],
                None if source.options.id_column == "none" else " ".join(word),
            )

    rows = gather(source, records())
    if declared and len(rows.vectors) != min(
        int(declared[0]), source.options.rows or int(declared[0])
    ):
        counted = f"its header promises {declared[0]} words, and it holds {len(rows.vectors)}"
        if len(rows.vectors) < int(declared[0]):
            raise source.cut_off(counted)
        raise source.error(f"{counted}. Correct or remove the first line.")
    return rows
