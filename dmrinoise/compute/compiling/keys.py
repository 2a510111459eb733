"""What a kernel's machine code depends on, so that it is compiled anew just when that changes.

Nothing here depends on a path, a date or a line number, so a cache can be copied or moved.
"""

from __future__ import annotations

import hashlib
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import llvmlite
import numba
import numpy as np

from dmrinoise import __version__
from dmrinoise.compute.compiling.trust import PACKAGE
from dmrinoise.compute.compiling.variants import Signature, Variant

KEY_LENGTH = 12  # hexadecimal digits: too many for two names to share by chance
# The files that decide how every kernel is translated.
_MACHINERY = ("compute/jit.py", "compute/simd.py", "compute/compiling/compiler.py")
_SETTINGS = ("OPT", "BOUNDSCHECK", "USING_SVML")


class Entry(NamedTuple):
    """A variant's file in the cache, and the digest of all that its code is made from."""

    name: str
    key: bytes

    @classmethod
    def of(cls, function: Any, signature: Signature) -> Entry:
        variant = Variant.of(function, signature)
        name = f"{variant.kernel}-{short_digest(variant.arguments)}"
        parts = name, _machinery(), _field_names(signature), _describe_function(function, set())
        return cls(name, hashlib.sha256(repr(parts).encode()).digest())

    @classmethod
    def of_variant(cls, variant: Variant) -> Entry:
        kernel, signature = variant.resolve()
        return cls.of(kernel.py_func, signature)


def short_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:KEY_LENGTH]


@cache
def versions_key() -> str:
    """Installs that differ in this keep their kernels apart, and so can share a cache."""
    versions = __version__, numba.__version__, llvmlite.__version__, np.__version__
    python = sys.implementation.cache_tag, sysconfig.get_config_var("SOABI")
    return short_digest(repr((versions, python)))


@cache
def _machinery() -> str:
    digest = hashlib.sha256(repr([getattr(numba.config, n, None) for n in _SETTINGS]).encode())
    for name in _MACHINERY:
        with suppress(OSError):  # an install may hold bytecode alone
            digest.update((PACKAGE / name).read_bytes())
    return digest.hexdigest()


def _field_names(kinds: Any) -> list[Any]:
    """Of any named tuples among these types: the machine code knows a field by its position."""
    tuples = (kind for kind in kinds if isinstance(kind, numba.types.BaseTuple))
    return [(getattr(kind, "fields", ()), _field_names(kind)) for kind in tuples]


def _names_in(code: CodeType) -> Iterator[str]:
    """The globals and attributes that a function reads, also within its inner functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _describe_function(function: FunctionType, seen: set[Any]) -> Any:
    """Its code, and the value of all that it reads from outside, which numba builds in."""
    if function in seen:
        return function.__qualname__
    seen.add(function)
    names = sorted(set(_names_in(function.__code__)))
    cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
    own = _describe((function.__code__, function.__defaults__, cells), names, seen)
    return own, _describe_members(function.__globals__, names, seen)


def _describe_members(members: dict[str, Any], names: list[str], seen: set[Any]) -> Any:
    return [(name, _describe(members[name], names, seen)) for name in names if name in members]


def _describe(value: Any, names: list[str], seen: set[Any]) -> Any:
    """Plain data that are the same in every process. Of a module of ours, only ``names`` count."""
    if isinstance(value, ModuleType):
        if not value.__name__.startswith(f"{PACKAGE.name}."):
            return value.__name__
        return _describe_members(vars(value), names, seen)
    if hasattr(value, "py_func"):
        return type(value).__name__, _describe_function(value.py_func, seen)
    if isinstance(value, CodeType):
        constants = _describe(value.co_consts, names, seen)
        return value.co_code, value.co_names, value.co_varnames, constants
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, tuple):
        return getattr(value, "_fields", ()), [_describe(item, names, seen) for item in value]
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    if hasattr(value, "__qualname__"):  # a class, or a function that numba itself translates
        defaults = getattr(value, "_field_defaults", None)
        return value.__qualname__, getattr(value, "_fields", ()), repr(defaults)
    return repr(value)
