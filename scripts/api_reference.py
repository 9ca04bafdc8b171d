#!/usr/bin/env python3
"""Write docs/api.md from the public names in catalyst_lit/__init__.pyi, and their docstrings."""

import inspect
import re
from pathlib import Path
from typing import Any

import catalyst_lit
from catalyst_lit.files import write_text
from catalyst_lit.spec import REFUSED

INTRODUCTION = """# API reference

Import these names from `catalyst_lit`. [`CatalystVectorStore`](collections.md#langchain) and
[`CatalystEncoder`](index.md#scikit-learn) are public too. Any other name is internal, though paths of earlier
releases go on working.
`python scripts/api_reference.py` writes this page from `catalyst_lit/__init__.pyi` and the docstrings.

## Refused combinations

All other parts of a `Spec` go together. [index.md](index.md#fit) has the limits of their sizes.

| | why, and what to do |
| --- | --- |
"""


def _call(name: str, function: Any) -> str:
    """Its parameters and their defaults. The source has their types."""
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    plain = inspect.Signature([p for p in parameters if p.name != "self"])
    return name + re.sub(r"array\(.*?\)", "...", str(plain), flags=re.S)


def _entry(name: str, thing: Any) -> str:
    call = name if thing is catalyst_lit.CatalystError else _call(name, thing)
    doc = inspect.cleandoc(thing.__doc__ or "")
    body = "" if doc.startswith(f"{name}(") else f"\n\n{doc}".rstrip()  # not a generated one
    text = f"\n### {name}\n\n```text\n{call}{body}\n```\n"
    members = [m for m in vars(thing) if not m.startswith(("_", "on_"))] * inspect.isclass(thing)
    rows = [
        f"| `{_call(member, method)}` | {inspect.cleandoc(doc).partition(chr(10) * 2)[0]} |"
        for member in members
        if inspect.isroutine(method := getattr(thing, member)) and callable(method)
        if (doc := method.__doc__ or "")
    ]
    table = "\n".join(["\n| method | |", "| --- | --- |", *(r.replace("\n", " ") for r in rows)])
    return text + (f"{table}\n" if rows else "")


def reference() -> str:
    refusals = "".join(f"| {combination} | {why} |\n" for combination, why in REFUSED.items())
    entries = (_entry(name, getattr(catalyst_lit, name)) for name in catalyst_lit.__all__)
    return f"{INTRODUCTION}{refusals}\n## Names\n{''.join(entries)}"


if __name__ == "__main__":
    write_text(Path(__file__).parents[1] / "docs/api.md", reference())
