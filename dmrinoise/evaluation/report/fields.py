"""Reading the steps of a sidecar. It may have been edited, so no field is taken on trust."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

NUMBER = (int, float)


def field(entry: Any, key: str, kind: Any) -> Any:
    """``entry[key]`` if there is one of that type, or else None."""
    value = entry.get(key) if isinstance(entry, dict) else None
    return value if isinstance(value, kind) else None


def records(entry: Any, key: str, **kinds: Any) -> list[dict[str, Any]]:
    """The items of the list ``entry[key]`` that have a field of each of these names and types."""
    return [
        item
        for item in field(entry, key, list) or []
        if all(field(item, name, kind) is not None for name, kind in kinds.items())
    ]


def listed(steps: Sequence[Any], key: str) -> list[str]:
    """The distinct items of one list-valued field, over all the steps."""
    items = (str(item) for step in steps for item in field(step, key, list) or [])
    return list(dict.fromkeys(items))
