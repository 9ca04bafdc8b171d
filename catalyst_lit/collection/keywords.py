"""Keyword search: the words of the payloads' text fields in an FTS5 table, ranked by its BM25."""

from __future__ import annotations

import itertools
import json
import math
import re
import sqlite3
import unicodedata
from collections.abc import Iterable

from catalyst_lit.collection import payloads, tables
from catalyst_lit.collection.tables import State
from catalyst_lit.collection.where import Condition

TABLE = """CREATE VIRTUAL TABLE words USING fts5(
    text, tokenize = "porter unicode61 remove_diacritics 0 categories 'L* N* Co M*'")"""
# Latin, Greek and Cyrillic accents, Hebrew and Arabic vowel points, soft hyphens and variation selectors.
MARKS = re.compile("[\xad\u0300-\u036f\u0591-\u05bd\u05c1\u05c2\u064b-\u065f\ufe00-\ufe0f]")
LETTERS = str.maketrans(dict(zip("øłđ\u0131æœ", ["o", "l", "d", "i", "ae", "oe"], strict=True)))
# No spaces part the words of Thai, Lao, Burmese, Khmer, Japanese and Chinese, or Korean's from their
# endings. So each of their characters is stored as a word, and a search looks for pairs of them.
UNSPACED = re.compile("[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3041-\u9fff\uac00-\ud7af]+")
GAP = re.compile(r"\s+|[,;:/](?!\d)|(?<!\d)[,;:/]")
WORD = re.compile(r"[^\x00-/:-`{-\xbf\u2000-\u206f\u3000-\u3004\u3008-\u303f\ud800-\udfff]+")
STOP_WORDS = re.compile(
    "a|an|and|any|are|as|at|be|been|being|by|do|does|for|from|had|has|have|having|he|her|his|how|"
    "in|is|its|of|on|or|she|that|the|this|to|was|were|what|which|with"
)
MOST_TERMS = 64  # of a long text, only so many of the rarest count
RARE_ROWS = 800  # the rarest terms, with up to so many rows in all, are scored as one
MOST_GAIN = 2.2  # FTS5's k1 + 1. No term adds more than this times its IDF to a score


def _folded(text: str) -> str:
    """Return a text in lower case, without accents, and with one spelling for each character."""
    bare = MARKS.sub("", unicodedata.normalize("NFKD", text).casefold())
    return unicodedata.normalize("NFC", bare).translate(LETTERS)


def _spaced(text: str) -> str:
    return UNSPACED.sub(lambda run: f" {' '.join(run[0])} ", text)


def text_of(payload: payloads.Payload, state: State) -> str:
    values = (own for key, own in payloads.leaves(payload) if key in state.text_fields)
    return _spaced(_folded("\n".join(str(n) for n in values if type(n) in (str, int, float))))


def store(sql: sqlite3.Connection, texts: Iterable[tuple[int, str]]) -> None:
    """Store the text of each label. FTS5 writes far faster if the labels rise."""
    sql.executemany("INSERT OR REPLACE INTO words (rowid, text) VALUES (?, ?)", texts)


def set_fields(sql: sqlite3.Connection, state: State, fields: tuple[str, ...]) -> None:
    """Make the table anew from these fields of all rows. Without fields there is no table."""
    state = tables.change_state(sql, state, text_keys=json.dumps(fields))
    sql.execute("DROP TABLE IF EXISTS words")
    if fields:
        sql.execute(TABLE)
        rows = sql.execute("SELECT label, payload FROM rows ORDER BY label")
        store(sql, ((label, text_of(payloads.from_json([own])[0], state)) for label, own in rows))


def _terms(text: str) -> list[str]:
    """Split a typed text into terms. Each is a quoted phrase of plain words, and so is never syntax."""
    text, last = _folded(text), ""
    terms = [" ".join(WORD.findall(_spaced(own))) for own in re.findall('"([^"]*)"', text)]
    for run in UNSPACED.findall(text):
        terms += map(" ".join, itertools.pairwise(run) if len(run) > 1 else [run])
    for words in map(WORD.findall, GAP.split(UNSPACED.sub(" ", text))):
        # "E11.9" counts only whole, "x-ray" also as "ray", and the "a" of "vitamin a" as that pair.
        terms += [phrase := " ".join(words), *(own for own in words if own.isalpha() and own[1:])]
        terms += [f"{last} {phrase}"] if last and len(phrase) == 1 else []
        last = "" if STOP_WORDS.fullmatch(phrase) else phrase
    telling = [term for term in terms if term and not STOP_WORDS.fullmatch(term)]
    return [f'"{term}"' for term in dict.fromkeys(telling or terms)]


def best(
    sql: sqlite3.Connection, state: State, text: str, count: int, condition: Condition
) -> dict[int, float]:
    """Return the labels that match best and pass, with their BM25.

    Each row is scored under its rarest term. As in MaxScore, that is skipped where the terms that
    the row may have are too common to lift it among the best.
    """
    counting = "SELECT count(*) FROM words(?)"
    rows = {term: sql.execute(counting, (term,)).fetchone()[0] for term in _terms(text)}
    terms = sorted(filter(rows.get, rows), key=rows.__getitem__)[:MOST_TERMS]
    odds = ((state.rows - rows[term] + 0.5) / (rows[term] + 0.5) for term in terms)
    gains = [MOST_GAIN * max(1e-6, math.log(own)) for own in odds]
    if rare := sum(n <= RARE_ROWS for n in itertools.accumulate(rows[own] for own in terms)):
        terms[:rare], gains[:rare] = [f"({' OR '.join(terms[:rare])})"], [sum(gains[:rare])]
    steps = list(zip(gains, terms, strict=True))
    for n, term in enumerate(terms[:-1]):
        steps.append((sum(gains[n:]), f"{term} AND ({' OR '.join(terms[n + 1 :])})"))
    select = "SELECT * FROM (SELECT rowid AS value, -bm25(words) AS score FROM words(?)) AS asked"
    select += f" WHERE {condition.test} ORDER BY score DESC, value LIMIT ?"
    scores: dict[int, float] = {}
    for highest, expression in sorted(steps, reverse=True):
        if len(scores) == count and highest <= min(scores.values()):
            break
        for label, score in sql.execute(select, (expression, *condition.values, count)).fetchall():
            scores[label] = max(score, scores.get(label, 0))
        scores = dict(sorted(scores.items(), key=lambda own: (-own[1], own[0]))[:count])
    return scores
