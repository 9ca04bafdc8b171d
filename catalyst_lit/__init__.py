"""Learned lattice and trellis codes for similarity search.

__init__.pyi lists the public names. They load on first use, so this import costs almost nothing.
"""

from typing import Any

import lazy_loader

from catalyst_lit import light

__version__ = "0.1.0"

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    with light.importing(name):
        return _load(name)
