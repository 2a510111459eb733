"""How to declare kernels, the inner loops that numba turns into machine code.

Kernels release the GIL; ``Job`` supplies the threads. ``compiling/`` holds the machinery. Its
compiler uses private parts of numba. Where that fails, a plain ``numba.njit`` takes over.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, update_wrapper
from typing import Any, cast

import numba
from numba.extending import typeof_impl

from dmrinoise.compute.compiling.cache import cache_for
from dmrinoise.compute.compiling.keys import Entry
from dmrinoise.compute.compiling.notices import tell_once
from dmrinoise.compute.compiling.target import Target, own_target
from dmrinoise.compute.compiling.variants import Signature, Variant
from dmrinoise.errors import InputError

_failures: list[BaseException] = []  # of our compiler; after the first, it is not tried again
try:
    import dmrinoise.compute.compiling.compiler as compiler
except Exception as error:
    _failures.append(error)
_HAS_COMPILER = not _failures

_TESTED_NUMBA = "0.68"  # the newest with which the tests have passed
# All of fastmath but the flags that assume there is no NaN or Inf.
_OPTIONS = {"fastmath": {"contract", "reassoc", "arcp", "nsz"}, "error_model": "numpy"}
_listeners: list[Callable[[Variant], None]] = []


class _CompilerFailed(Exception):
    """Our compiler gave no machine code. The cause tells why."""


@contextmanager
def _trying_our_compiler() -> Iterator[None]:
    if _failures:
        raise _CompilerFailed from _failures[0]
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise _CompilerFailed from error


def _give_up(failure: _CompilerFailed) -> None:
    _failures.append(cause := failure.__cause__ or failure)
    reason = f"{type(cause).__name__}: {cause}".splitlines()[0]
    tell_once(
        "numba",
        f"dmrinoise cannot keep its compiled kernels with numba {numba.__version__} ({reason}). "
        "The results are as good, but each run compiles anew, which can take a minute. Upgrade "
        f"dmrinoise, or install numba {_TESTED_NUMBA}.",
    )


class _Function:
    """A function that kernels can call."""

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        update_wrapper(cast(Any, self), function)
        self.py_func, self._options = function, _OPTIONS | options

    @cached_property
    def plain(self) -> Any:
        """As numba's public API compiles it."""
        made = numba.njit(nogil=True, **self._options)(self.py_func)
        return vars(self).setdefault("plain", made)  # threads that race here must share one

    @cached_property
    def inner(self) -> Any:
        """As our compiler takes it into a kernel."""
        return compiler.within_kernels(self.py_func, self._options)


@typeof_impl.register(_Function)
def _type_for_a_caller(function: _Function, _: Any) -> Any:
    is_ours = _HAS_COMPILER and compiler.is_at_work()
    return numba.typeof(function.inner if is_ours else function.plain)


class Kernel(_Function):
    """A function whose machine code comes from the cache, and is compiled if it is not there."""

    _run: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        try:
            return (self._run or self._cached)(*arguments, **keywords)
        except _CompilerFailed as error:
            failure = error
        result = self.plain(*arguments, **keywords)  # if this fails too, the kernel is at fault
        self._run = self.plain
        _give_up(failure)
        return result

    @cached_property
    def _cached(self) -> Any:
        with _trying_our_compiler():
            made = compiler.Dispatcher(self.py_func, self._options, self._load_or_compile)
        return vars(self).setdefault("_cached", made)

    def compile_to_bytes(self, signature: Signature, target: Target) -> bytes:
        """An entry for the cache. Nothing is run, so the target may be above this processor."""
        with compiler.compiling_for(target):
            return compiler.to_bytes(self._cached.translate(signature))

    def _load_or_compile(self, signature: Signature) -> Any:
        with _trying_our_compiler(), compiler.compiling_for(target := own_target()):
            if signature not in self._cached.signatures:  # or another thread was first
                self._cached.add_overload(self._machine_code(signature, target))
            return self._cached.entry_point(signature)

    def _machine_code(self, signature: Signature, target: Target) -> Any:
        cache, entry = cache_for(target), Entry.of(self.py_func, signature)
        if (content := cache.read(entry)) is None:
            for listener in _listeners:
                listener(Variant.of(self.py_func, signature))
            content = cache.read(entry)
        if content is not None:
            return self._cached.from_bytes(content)
        result = self._cached.translate(signature)
        with suppress(OSError):  # a full disk costs the next run a compilation, and no more
            cache.write(entry, compiler.to_bytes(result))
        return result


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use and keep the result on disk. Call it with one set of types only.

    After adding one, or changing its arguments, run ``make catalogue``.
    """
    return Kernel(function)


def helper(function: Callable[..., Any]) -> Any:
    """A function that only kernels call; LLVM inlines it."""
    return _Function(function, forceinline=True)


def can_keep_kernels() -> bool:
    """Try our compiler on a trifle. If it does not work with this numba, the user is told."""
    one = helper(lambda: 1)
    try:
        with _trying_our_compiler():
            Kernel(lambda: one()).compile_to_bytes((), own_target())
    except _CompilerFailed as failure:
        _give_up(failure)
    return not _failures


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
