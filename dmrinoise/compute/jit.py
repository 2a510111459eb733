"""How to declare kernels, the inner loops that numba turns into machine code.

Kernels release the GIL; ``Job`` supplies the threads. ``compiling/`` holds the machinery.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numba
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.registry import CPUDispatcher

from dmrinoise.compute.compiling.cache import cache_for
from dmrinoise.compute.compiling.compiler import compiling_for
from dmrinoise.compute.compiling.target import Target, own_target
from dmrinoise.compute.compiling.variants import Signature, Variant

# All of fastmath but the flags that assume there is no NaN or Inf.
_NUMBA_OPTIONS = {
    "fastmath": {"contract", "reassoc", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_listeners: list[Callable[[Variant], None]] = []


class Kernel(CPUDispatcher):
    """A function whose machine code comes from the cache, and is compiled if it is not there."""

    def __init__(self, function: Callable[..., Any]) -> None:
        options = {"nopython": True, "nogil": True, **_NUMBA_OPTIONS}
        super().__init__(function, targetoptions=options)
        self._within_kernels = numba.njit(no_cpython_wrapper=True, **_NUMBA_OPTIONS)(function)

    @property
    def _numba_type_(self) -> Any:
        """Another kernel that calls this one takes it in, and needs no way in from Python."""
        return self._within_kernels._numba_type_

    def compile(self, signature: Signature) -> Any:
        """numba calls this when the kernel is first called with arguments of these types."""
        target = own_target()
        with compiling_for(target):
            if signature not in self.overloads:  # or another thread was first
                self.add_overload(self._load_or_compile(signature, target))
            return self.overloads[signature].entry_point

    def compile_to_bytes(self, signature: Signature, target: Target) -> bytes:
        """An entry for the cache. Nothing is run, so the target may be above this processor."""
        with compiling_for(target):
            return _to_bytes(self._compiler.compile(signature, None))

    def _load_or_compile(self, signature: Signature, target: Target) -> Any:
        cache, variant = cache_for(target), Variant.of(self.py_func, signature)
        if (content := cache.read(variant)) is None:
            for listener in _listeners:
                listener(variant)
            content = cache.read(variant)
        if content is not None:
            return CompileResult._rebuild(self.targetctx, *pickle.loads(content))
        result = self._compiler.compile(signature, None)
        with suppress(OSError):  # a full disk costs the next run a compilation, and no more
            cache.write(variant, _to_bytes(result))
        return result


def _to_bytes(result: Any) -> bytes:
    if result.library.has_dynamic_globals:  # addresses, which mean nothing to another process
        raise TypeError(
            f"{result.fndesc.qualname} cannot be cached, since it reads a global pointer or a "
            "large global array. Pass that as an argument."
        )
    return serialize.dumps(result._reduce())


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use and keep the result on disk. Call it with one set of types only.

    After adding one, or changing its arguments, run ``make catalogue``.
    """
    return Kernel(function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that only kernels call; LLVM inlines it."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_NUMBA_OPTIONS)(function)


@contextmanager
def on_cache_miss(listener: Callable[[Variant], None]) -> Iterator[None]:
    """Call ``listener`` with each variant that is about to be compiled, from one thread at a time.

    If the variant is in the cache by the time that it returns, it is loaded instead.
    """
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
