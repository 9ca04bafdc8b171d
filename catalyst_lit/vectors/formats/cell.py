"""A vector in one cell: a list, its text as people and programs write it, or float32 as bytes or base64."""

from __future__ import annotations

import base64
import re
from typing import Any, NamedTuple

import numpy as np

from catalyst_lit.errors import CatalystError
from catalyst_lit.vectors.formats.common import Source, is_number

# For decimal commas. They are swapped, so that a point among commas is refused.
SWAPPED_MARKS = str.maketrans(",.", ".,")
BRACKETS = {"[": "]", "(": ")", "{": "}"}
MISSING = {"", "na", "n/a", "#n/a", "null", "none", "?", "-"}
# What Python prints around values: np.float32(1.5), or tensor([1.5], device='cuda:0').
CALL = re.compile(
    r"(?:(?:np|numpy|torch)\.)?(?:array|tensor|densevector|u?int\d\d?|float\d\d)\(([^()]*)\)", re.I
)
KEYWORD = re.compile(r",\s*[a-z_]+=(?:<[^<>]*>|'[^']*'|\([^()]*\)|[\w.]+)")
NUMBER = re.compile(r"[-+−]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
FRACTION = re.compile(r"(?<![\w.])[-+−]?\d*\.\d+(?:[eE][-+]?\d+)?(?![\w.])")
# Anything meant as a number, also if it cannot be read as one: that must fail, not be skipped.
NUMBER_LIKE = re.compile(r"[-+−($€£']{0,2}[.,]?\d[\d.,'\xa0\u202f]{0,60}([eE][-+−]?\d+)?[-%)]?")
THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
LIST_LIKE = re.compile(r"[\[({](?:[-+\d\s.,;|e\[\](){}…]|nan|inf|none|null)*+", re.I)
DECIMAL_COMMAS = re.compile(r"-?\d+,\d+(, -?\d+,\d+)+")
BASE64 = re.compile(r"[A-Za-z0-9+/]{10,}={0,2}")
# A word or a hash can be valid base64 too. Its floats are then few, or of wild sizes.
SURE_FLOATS, LARGEST_FLOAT, LEAST_USUAL_FLOAT = 8, 1e6, 1e-8
# The low half of a float32 is noise. If so many halves are all small as float16, they are values.
SURE_HALVES, LARGEST_HALF = 64, 32


class Sketch(NamedTuple):
    """The outline of a cell, which may be too broken to read."""

    dim: int
    whole: bool  # it has whole numbers alone, as token ids do
    loose: bool  # no brackets mark it as a list


def looks_numeric(text: str) -> bool:
    if is_number(text):
        return True
    before, _, after = text.partition(",")
    two_numbers = "," in after or ("." in before and "." in after)
    return bool(NUMBER_LIKE.fullmatch(text)) and not two_numbers


def is_missing(cell: Any) -> bool:
    return cell is None or cell == [] or (isinstance(cell, str) and cell.lower() in MISSING)


def has_values(cell: Any) -> bool:
    """Tell whether a cell is a list of numbers, broken or not, and not one of vectors, objects or texts."""
    return isinstance(cell, list) and any(
        type(value) in (int, float) or (isinstance(value, str) and FRACTION.fullmatch(value))
        for value in cell[:4]
    )


def _without_calls(text: str) -> str:
    text = text.strip()
    if "(" in text:
        text = CALL.sub(r"\1", CALL.sub(r"\1", KEYWORD.sub("", text)))
    return text if text.isascii() else text.replace("−", "-")


def split_vector(text: str, decimal: str | None = None) -> list[str]:
    text, bare = _without_calls(text), True
    for _ in range(2):  # nested once
        if text[1:] and BRACKETS.get(text[0]) == text[-1]:
            text, bare = text[1:-1].strip(), False
    separator = next((s for s in (";|" if decimal == "," else ";|,") if s in text), None)
    if decimal == ",":
        text = text.translate(SWAPPED_MARKS)
    elif separator != "," and decimal is None:
        text = text.replace(",", ".")
    elif DECIMAL_COMMAS.fullmatch(text):  # two readings
        return []
    parts = text.removesuffix(separator or "").split(separator)
    return [] if bare and len(parts) < 2 else parts


def _from_base64(text: str) -> np.ndarray | None:
    if len(text) % 4 or len(data := base64.b64decode(text)) % 4:
        return None
    return np.frombuffer(data, "<f4")


def vector_in(cell: Any, decimal: str | None = None) -> np.ndarray | None:
    """Return the cell's values, or None unless all of it is one vector."""
    if isinstance(cell, str):
        if BASE64.fullmatch(cell):
            values = _from_base64(cell)
            return values if values is not None and _are_real(values) else None
        cell = split_vector(cell, decimal)
    elif isinstance(cell, bytes):
        if not cell or len(cell) % 4 or not _are_real(values := np.frombuffer(cell, "<f4")):
            return None
        return values
    elif isinstance(cell, list):
        cell = cell[0] if len(cell) == 1 and isinstance(cell[0], list) else cell
        kinds = set(map(type, cell))
        if not (kinds <= {int, float} or (kinds == {str} and has_values(cell))):
            return None
    else:
        return None
    try:
        return np.array(cell, np.float64) if cell else None
    except (ValueError, OverflowError):
        return None


def _are_real(values: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        if not len(sizes := np.sort(np.abs(values[values != 0]))):
            return True
        halves = values.view("<f2")[::2]
        if (np.abs(halves) < LARGEST_HALF).all() and len(np.unique(halves)) >= SURE_HALVES:
            return False
    return bool(sizes[len(sizes) // 2] > LEAST_USUAL_FLOAT and sizes[-1] < LARGEST_FLOAT)


def read_cell(source: Source, place: str, cell: Any) -> np.ndarray:
    if (values := vector_in(cell, source.options.decimal)) is not None:
        return values
    has_points = isinstance(cell, str) and cell.startswith("[") and "." in cell
    if has_points and (values := vector_in(cell)) is not None:  # the option is for other columns
        return values
    if is_missing(cell):
        raise source.error(f"{place} has no vector. Remove or repair it.")
    if isinstance(cell, bytes):
        raise source.error(
            f"{place} has {len(cell)} bytes that are not little-endian float32 of a usual size. "
            "Save the vectors as such bytes, or as lists."
        )
    shown = str(cell)[:40]
    if re.search(r"\],?\s*(array\()?\[", str(cell)):
        raise several_in_a_cell(source, place)
    raise source.error(
        f"{place} has {shown!r} where a whole list of numbers should be. It is cut off or "
        "of an unknown form: write it again in full, as in [0.1, 0.2]."
    )


class SeveralVectors(CatalystError):
    """The error for a cell with a list of vectors, which only a multi-vector index takes."""


def several_in_a_cell(source: Source, place: str, other_fix: str = "") -> Exception:
    return SeveralVectors(
        f"{source.name}: {place} has several vectors where one should be. If they are of tokens, "
        f"pool them first, for example by their mean, or give Parquet to a MultiVectorIndex.{other_fix}"
    )


def sketch(cell: Any, expected: bool = False) -> Sketch | None:
    """Sketch a cell, or return None unless it looks like a vector. Short base64 does only if one is `expected`."""
    if isinstance(cell, str):
        if looks_numeric(cell) or THOUSANDS.fullmatch(cell):
            return None
    elif not isinstance(cell, list):
        return None
    if (values := vector_in(cell)) is None:
        return _sketch_of_broken(cell)
    loose = isinstance(cell, str) and _without_calls(cell)[0] not in BRACKETS
    if isinstance(cell, str) and values.dtype == np.float32:  # from base64
        loose = len(values) < SURE_FLOATS
        if _is_hex(cell) or (loose and not expected):
            return None
    return Sketch(len(values), bool((values == values.round()).all()), loose)


def _is_hex(text: str) -> bool:
    return not text.strip("0123456789abcdefABCDEF") and "AAAA" not in text  # zeros are all A


def _sketch_of_broken(cell: str | list[Any]) -> Sketch | None:
    text = _without_calls(str(cell))
    if LIST_LIKE.fullmatch(text) or has_values(cell):
        numbers = NUMBER.findall(text)
        return Sketch(len(numbers), "." not in "".join(numbers), False) if numbers else None
    fractions = FRACTION.findall(text)
    if len(fractions) > 2 and 2 * sum(map(len, fractions)) > len(text):
        return Sketch(len(fractions), False, True)
    return None
