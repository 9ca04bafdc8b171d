"""Learned lattice and trellis codes for similarity search.

__init__.pyi lists the public names. They load on first use, so this import costs almost nothing.
"""

import importlib
import re
import sys
from pathlib import Path
from typing import Any

from catalyst_lit.compat import EarlierPaths

__version__ = "0.1.0"
_STUB = Path(__file__).with_suffix(".pyi").read_text(encoding="utf-8")
_HOMES = {name: home for home, name in re.findall(r"^from (\S+) import \(?\s*(\w+)", _STUB, re.M)}
__all__ = sorted(_HOMES)

sys.meta_path.insert(0, EarlierPaths())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with importlib.import_module("catalyst_lit.light").importing(name):
        return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
