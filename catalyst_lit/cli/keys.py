"""Refusing a config key that nothing reads, and naming the nearest real one."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Iterable, Iterator, Mapping
from difflib import SequenceMatcher
from typing import Any

from catalyst_lit.errors import CatalystError


def dotted_keys(node: Any, prefix: str = "") -> Iterator[str]:
    """Return every key of a nested config, such as "optim" and "optim.lr"."""
    for key, value in node.items() if isinstance(node, Mapping) else ():
        yield f"{prefix}{key}"
        yield from dotted_keys(value, f"{prefix}{key}.")


def field_names(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


def is_within(key: str, groups: Iterable[str]) -> bool:
    """Tell whether a dotted key is one of the `groups`, or lies below one."""
    return any(f"{key}.".startswith(f"{group}.") for group in groups)


def nearest(key: str, known: Iterable[str]) -> str:
    """Find the known key nearest to `key`. The last part counts most, so a setting in the wrong group is found."""

    def likeness(other: str) -> float:
        last = SequenceMatcher(None, key.rpartition(".")[2], other.rpartition(".")[2])
        return last.ratio() + SequenceMatcher(None, key, other).ratio()

    return max(sorted(known), key=likeness)


def refuse_unread(
    group: str, node: Mapping[str, Any], read: Collection[str], config: Mapping[str, Any]
) -> None:
    """Refuse the first key of `node`, which is `config`'s `group`, that is not among `read`."""
    prefix = f"{group}." if group else ""
    unread = [f"{prefix}{key}" for key in node if key not in read]
    if not unread:
        return
    inside_unread = tuple(f"{key}." for key in unread)
    real = {key for key in dotted_keys(config) if not f"{key}.".startswith(inside_unread)}
    real |= {prefix + key for key in read if not key.startswith("_")}
    key = max(dotted_keys({unread[0]: node[unread[0].removeprefix(prefix)]}), key=len)
    raise CatalystError(
        f"Nothing reads {key}. The nearest setting is {nearest(key, real)}. Correct it or remove it."
    )
