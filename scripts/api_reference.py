#!/usr/bin/env python3
"""Write docs/api.md from the public names in catalyst_lit/__init__.pyi, and their docstrings."""

import inspect
from pathlib import Path
from typing import Any

import catalyst_lit
from catalyst_lit.files import write_text
from catalyst_lit.spec import REFUSED

INTRODUCTION = """# API reference

Import these names from `catalyst_lit`. `help(name)` says more, and `python scripts/api_reference.py` writes this page.
[`CatalystVectorStore`](collections.md#langchain) and [`CatalystEncoder`](index.md#scikit-learn) are public too.
"""
REFUSALS = """
## Refused combinations

| | why, and what to do |
| --- | --- |
"""
# These names get a section with their whole docstring, and a line for each of these methods.
SECTIONS = {
    "fit": "",
    "Index": "from_run load save add upsert remove filter partition search range_search encode decode "
    "reconstruct distances",
    "MultiVectorIndex": "fit load save add upsert remove filter search rerank reconstruct",
    "Collection": "upsert add update search get find rows count remove types_of optimize backup export info close",
    "Spec": "parse",
    "CatalyzerModule": "embed to_index",
    "NeighbourDataModule": "",
    "FixedQuantizer": "for_bits encode reconstruct settings search",
    "SearchResults": "",
}
# Every other name gets one line, and so do these methods.
METHODS = {
    "LearnedQuantizer": "assign points loss",
    "Model": "load transform",
    "Quantizer": "encode search",
    "RankLoss": "forward",
    "ShardedIndex": "close",
    "SphereLattice": "nearest decode",
    "TrainingData": "of",
    "Trellis": "for_variances pack",
}
# Users do not call these classes directly, or not with all their arguments.
WITHOUT_PARAMETERS = (
    "CatalystError",
    "IdFilter",
    "Model",
    "Trellis",
    "Quantizer",
    "FixedQuantizer",
    "TrainingData",
    "SearchResults",
    "KoLeo",
)


def _call(name: str, function: Any) -> str:
    """Write a call with its parameters and their defaults. The source has their types."""
    if name in WITHOUT_PARAMETERS:
        return name
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    text = str(inspect.Signature(plain))
    return name + text.replace("<factory>", "...").replace("*args, **kwargs", "")


def _line(name: str, thing: Any) -> str:
    summary = " ".join(inspect.cleandoc(thing.__doc__).partition("\n\n")[0].split())
    sentence = summary.partition(". ")[0].removesuffix(".")
    return f"- `{_call(name, thing)}`: {sentence}.\n"


def _section(name: str) -> str:
    thing = getattr(catalyst_lit, name)
    methods = "".join(_line(each, getattr(thing, each)) for each in SECTIONS[name].split())
    text = f"{_call(name, thing)}\n\n{inspect.cleandoc(thing.__doc__)}"
    return f"\n## {name}\n\n```text\n{text}\n```\n\n{methods}".rstrip() + "\n"


def _lines(name: str) -> str:
    thing = getattr(catalyst_lit, name)
    methods = (_line(each, getattr(thing, each)) for each in METHODS.get(name, "").split())
    return "  ".join([_line(name, thing), *methods])


def reference() -> str:
    others = (_lines(name) for name in catalyst_lit.__all__ if name not in SECTIONS)
    refusals = (f"| {combination} | {why} |\n" for combination, why in REFUSED.items())
    sections = map(_section, SECTIONS)
    return "".join([INTRODUCTION, *sections, "\n## Other names\n\n", *others, REFUSALS, *refusals])


if __name__ == "__main__":
    write_text(Path(__file__).parents[1] / "docs/api.md", reference())
