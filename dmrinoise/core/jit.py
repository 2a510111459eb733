"""How kernels, the inner loops that numba turns into machine code, are compiled and cached.

Kernels release the GIL; ``Job`` supplies the threads.
"""

from __future__ import annotations

import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import binding
from numba.core import caching, codegen, event

from dmrinoise import __version__

# All of fastmath but the flags that assume there is no NaN or Inf.
_NUMBA_OPTIONS = {"fastmath": {"contract", "reassoc", "arcp", "nsz"}, "error_model": "numpy"}
_IMPORTS_A_COMPILER = re.compile(rb"core\.jit import [^\n]*\b(kernel|helper)\b")
_OWNER_ONLY = 0o700  # a folder's permissions
_GROUP_AND_OTHERS = 0o077
_KEY_LENGTH = 12  # hexadecimal digits: too many for two states of the code to share by chance


def _candidate_folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield Path(__file__).parent / "__pycache__"
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    if home.is_absolute() and home.parent.is_dir():
        yield home / "dmrinoise"
    with suppress(OSError, AttributeError):
        # A cache is code, so one in a shared folder must be ours alone.
        scratch = Path(tempfile.gettempdir()) / f"dmrinoise-cache-{os.getuid()}"
        scratch.mkdir(mode=_OWNER_ONLY, exist_ok=True)
        status = scratch.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & _GROUP_AND_OTHERS:
            yield scratch


def _kernel_sources() -> Iterator[bytes]:
    """This file, and those of the package that import from it a way to compile."""
    yield Path(__file__).read_bytes()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        if _IMPORTS_A_COMPILER.search(source := path.read_bytes()):
            yield source


def _cache_key() -> str:
    """Changes with anything that changes the machine code."""
    config: Any = numba.config
    processor = (
        config.CPU_NAME or binding.get_host_cpu_name(),
        codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES,
    )
    versions = __version__, numba.__version__, llvmlite.__version__
    key = hashlib.sha256(repr((versions, processor)).encode())
    with suppress(OSError):
        for source in _kernel_sources():
            key.update(source)
    return key.hexdigest()[:_KEY_LENGTH]


@cache
def cache_folder() -> Path | None:
    """A writable folder for compiled kernels, or None.

    numba writes its index before the code and reuses file names, so an index can come to point at
    other code. Hence each processor and each state of the kernels' sources has its own folder.
    """
    name = f"kernels-{_cache_key()}"
    for parent in _candidate_folders():
        with suppress(OSError):
            folder = parent / name
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


class _OptionalCache(caching.FunctionCache):
    """A full disk or a damaged entry costs a compilation, not the run."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            with suppress(OSError):
                self.flush()  # the index is written by now, and may name an earlier file


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use and keep the result on disk. Call it with one set of types only."""
    compiled: Any = numba.njit(nogil=True, no_cfunc_wrapper=True, **_NUMBA_OPTIONS)(function)
    if folder := cache_folder():
        config: Any = numba.config
        previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            compiled._cache = _OptionalCache(function)
        finally:
            config.CACHE_DIR = previous
    return compiled


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function for kernels of the same file to call; LLVM inlines it."""
    options: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "forceinline": True}
    return numba.njit(**options, **_NUMBA_OPTIONS)(function)


@contextmanager
def on_compilation(notify: Callable[[], None]) -> Iterator[None]:
    """Call ``notify`` once, from any thread, if a kernel has to be compiled rather than loaded."""
    pending = [notify]

    class Listener(event.Listener):
        def on_start(self, event: object) -> None:
            if pending:
                pending.pop()()

        def on_end(self, event: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
