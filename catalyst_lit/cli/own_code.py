"""A hash of the user's own code that a config names, by which a sweep notices an edit."""

from __future__ import annotations

import ast
import importlib.util
import inspect
import site
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from catalyst_lit.cli import targets
from catalyst_lit.training.keys import digest

INSTALLED = (*site.getsitepackages(), site.getusersitepackages())
NOT_OWN = {"catalyst_lit", "torch", "pytorch_lightning", "__main__", *sys.stdlib_module_names}


def _named_modules(node: Any) -> Iterator[str]:
    if isinstance(node, dict) and "_target_" in node:
        module = inspect.getmodule(targets.target_of("A part", node))
        yield from [module.__name__] if module else []
    for own in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        yield from _named_modules(own)


def _imported(tree: ast.AST, package: str) -> Iterator[str]:
    """Yield the names that a module imports, also within its functions. Some are not modules."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            source = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (source, *(f"{source}.{alias.name}" for alias in node.names))


def _source_of(name: str) -> Path | None:
    """Find a module's file without running any module."""
    top, *below = name.split(".")
    if top in NOT_OWN or not (spec := importlib.util.find_spec(top)):
        return None
    places = [Path(folder, *below) for folder in spec.submodule_search_locations or ()]
    files = [file for p in places for file in (p / "__init__.py", p.with_suffix(".py"))]
    files += [Path(spec.origin)] if spec.origin and not below else []
    return next((file for file in files if file.suffix == ".py" and file.is_file()), None)


def code_digest(config: Any) -> str:
    """Hash the modules that a config's `_target_`s name, and those that they import and pip has not installed.

    Comments and layout do not count. It is empty if the config names no such code.
    """
    named, sources = set(waiting := list(_named_modules(config))), {}
    while waiting:
        if (name := waiting.pop()) in sources or not (path := _source_of(name)):
            continue
        if name in named or not any(map(path.is_relative_to, INSTALLED)):
            sources[name] = ast.unparse(tree := ast.parse(path.read_bytes()))
            waiting += _imported(tree, name if path.stem == "__init__" else name.rpartition(".")[0])
    return digest(sources) if sources else ""
