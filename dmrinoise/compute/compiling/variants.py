"""A kernel with the types of its arguments, as text that another process can compile from."""

from __future__ import annotations

import importlib
import json
from typing import Any, NamedTuple

from numba import types

Signature = tuple[Any, ...]  # numba's type of each argument


class Variant(NamedTuple):
    """kernel: its full dotted name. arguments: JSON, as in ``["float32 3d C", "int64"]``."""

    kernel: str
    arguments: str

    @classmethod
    def of(cls, function: Any, signature: Signature) -> Variant:
        return cls(_name_of(function), json.dumps([_describe(kind) for kind in signature]))

    def resolve(self) -> tuple[Any, Signature]:
        """The kernel itself, and numba's types."""
        return _import(self.kernel), tuple(map(_parse, json.loads(self.arguments)))


def _name_of(thing: Any) -> str:
    return f"{thing.__module__}.{thing.__qualname__}"


def _import(name: str) -> Any:
    module, _, attribute = name.rpartition(".")
    return getattr(importlib.import_module(module), attribute)


def _describe(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        flags = " readonly" * (not kind.mutable) + " unaligned" * (not kind.aligned)
        return f"{kind.dtype} {kind.ndim}d {kind.layout}{flags}"
    if isinstance(kind, types.BaseNamedTuple):
        return {_name_of(kind.instance_class): [_describe(field) for field in kind]}
    if isinstance(kind, types.BaseTuple):
        return [_describe(item) for item in kind]
    return str(kind)


def _parse(description: Any) -> Any:
    if isinstance(description, dict):
        ((name, fields),) = description.items()
        return types.BaseTuple.from_types([_parse(field) for field in fields], _import(name))
    if isinstance(description, list):
        return types.BaseTuple.from_types([_parse(item) for item in description])
    name, *rest = description.split()
    scalar = types.boolean if name == "bool" else getattr(types, name)
    if not rest:
        return scalar
    axes, layout, *flags = rest
    readonly, aligned = "readonly" in flags, "unaligned" not in flags
    return types.Array(scalar, int(axes.removesuffix("d")), layout, readonly, aligned=aligned)
