"""Where compiled kernels are kept: one file for each, which is whole or absent.

Nothing in a file or its name depends on a path or a date, so a cache can be copied or moved.
"""

from __future__ import annotations

import hashlib
import os
import re
import sys
import sysconfig
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import llvmlite
import numba
import numpy as np

from dmrinoise import __version__
from dmrinoise.compute.compiling.target import Target
from dmrinoise.compute.compiling.variants import Variant

_PACKAGE = Path(__file__).absolute().parents[__name__.count(".") - 1]
_IMPORTS_A_COMPILER = re.compile(rb"\.jit import [^\n]*\b(kernel|helper)\b|\nfrom numba\b")
_OWNER_ONLY = 0o700  # a folder's permissions
_GROUP_AND_OTHERS = 0o077
_KEY_LENGTH = 12  # hexadecimal digits: too many for two states of the code to share by chance
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class Cache(NamedTuple):
    """The folders that hold one target's kernels. Only ``writable``, if there is one, gains any."""

    read_only: tuple[Path, ...]
    writable: Path | None

    @property
    def folders(self) -> tuple[Path, ...]:
        return (*self.read_only, self.writable) if self.writable else self.read_only

    def read(self, variant: Variant) -> bytes | None:
        """A missing or damaged entry gives None: it costs a compilation, not the run."""
        for folder in self.folders:
            with suppress(OSError):
                stored = (folder / _file_name(variant)).read_bytes()
                checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if hashlib.sha256(content).digest() == checksum:
                    return content
        return None

    def write(self, variant: Variant, content: bytes) -> None:
        """Any number of processes may write the same entry at once."""
        if self.writable is None:
            return
        unfinished = self.writable / f".{uuid.uuid4().hex}.part"
        try:
            unfinished.write_bytes(hashlib.sha256(content).digest() + content)
            unfinished.replace(self.writable / _file_name(variant))
        finally:
            unfinished.unlink(missing_ok=True)


@cache
def cache_for(target: Target) -> Cache:
    """The candidate folders, as far as the first that can be written."""
    model = target.name + (f"-{_digest(target.features.encode())}" if target.features else "")
    read_only: list[Path] = []
    for parent in _candidate_folders():
        folder = parent / f"kernels-{_code_key()}" / model
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            read_only.append(folder)
        else:
            return Cache(tuple(read_only), folder)
    return Cache(tuple(read_only), None)


def _file_name(variant: Variant) -> str:
    return f"{variant.kernel}-{_digest(variant.arguments.encode())}"


def _candidate_folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen).absolute()
    yield _PACKAGE / "__pycache__"
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    if home.is_absolute() and os.path.isdir(home.parent):  # noqa: PTH112 (it never raises)
        yield home / "dmrinoise"
    with suppress(OSError, AttributeError):
        # A cache is code, so one in a shared folder must be ours alone.
        scratch = Path(tempfile.gettempdir()) / f"dmrinoise-cache-{os.getuid()}"
        scratch.mkdir(mode=_OWNER_ONLY, exist_ok=True)
        status = scratch.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & _GROUP_AND_OTHERS:
            yield scratch


def _kernel_sources() -> Iterator[bytes]:
    """The package's files that declare kernels, or that use numba to compile them."""
    for path in sorted(_PACKAGE.rglob("*.py")):
        with suppress(OSError):
            if _IMPORTS_A_COMPILER.search(source := path.read_bytes()):
                yield source


@cache
def _code_key() -> str:
    """Changes with anything but the target that changes the machine code."""
    versions = __version__, numba.__version__, llvmlite.__version__, np.__version__
    python = sys.implementation.cache_tag, sysconfig.get_config_var("SOABI")
    settings = [getattr(numba.config, name) for name in ("OPT", "BOUNDSCHECK", "USING_SVML")]
    return _digest(b"".join([repr((versions, python, settings)).encode(), *_kernel_sources()]))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_KEY_LENGTH]
