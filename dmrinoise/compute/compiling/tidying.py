"""Leaving no kernels behind: those of other versions, and those of a package that is removed."""

from __future__ import annotations

import os
import shutil
import time
from contextlib import suppress
from pathlib import Path

from dmrinoise import __version__
from dmrinoise.compute.compiling.keys import KEY_LENGTH
from dmrinoise.compute.compiling.trust import BYTECODE, PACKAGE

_ANY_VERSION = "kernels-" + "[0-9a-f]" * KEY_LENGTH
_KERNELS = f"*/{PACKAGE.name}.*"
_LEFTOVERS = "*/.*.part", "*/*.nb[ci]"  # of a killed process, and of dmrinoise before 0.3
_SECONDS_UNUSED = 30 * 24 * 3600  # a version that is still in use pays one compilation a month
# The installer's list of the package's files. A checkout has none beside it.
_RECORD = PACKAGE.with_name(f"{PACKAGE.name}-{__version__}.dist-info") / "RECORD"


def is_installed() -> bool:
    return os.path.isfile(_RECORD)  # noqa: PTH113 (it never raises)


def remove_other_versions(own: Path) -> None:
    """Mark our version's folder as in use, and remove those beside it that no longer are.

    The package holds one version. Any other cache may serve several installs.
    """
    with suppress(OSError):
        os.utime(own)
        for folder in set(own.parent.glob(_ANY_VERSION)) - {own}:
            with suppress(OSError):
                is_ours = not folder.is_symlink() and folder.stat().st_uid == own.stat().st_uid
                if is_ours and (own.parent == BYTECODE or _is_unused(folder)):
                    _remove_kernels(folder)


def _is_unused(folder: Path) -> bool:
    """Users who may only read a cache cannot mark it, but most file systems note their reading."""
    since = time.time() - _SECONDS_UNUSED
    reads = (path.stat().st_atime for path in folder.glob(_KERNELS))
    return folder.stat().st_mtime < since and max(reads, default=0) < since


def _remove_kernels(folder: Path) -> None:
    """Anything else in the folder stays, and the folder with it."""
    for path in [path for pattern in (_KERNELS, *_LEFTOVERS) for path in folder.glob(pattern)]:
        if not path.parent.is_symlink():
            path.unlink(missing_ok=True)
    for each in (*folder.iterdir(), folder):
        each.rmdir()


def record_with_the_package() -> None:
    """Enter the package's kernels in the installer's list, so that uninstalling takes them too."""
    with suppress(OSError):
        start = BYTECODE.relative_to(PACKAGE.parent).as_posix() + "/kernels-"
        listed = _RECORD.read_text(encoding="utf-8").splitlines()
        kernels = sorted(BYTECODE.glob(f"{_ANY_VERSION}/{_KERNELS}"))
        lines = [line for line in listed if not line.startswith(start)]
        lines += [f"{path.relative_to(PACKAGE.parent).as_posix()},," for path in kernels]
        if lines != listed:
            # A new file, since the old one may be a hard link into the installer's own store.
            unfinished = _RECORD.with_name(f".{os.getpid()}.part")
            try:
                unfinished.write_text("\n".join(lines) + "\n", encoding="utf-8")
                shutil.copymode(_RECORD, unfinished)
                unfinished.replace(_RECORD)
            finally:
                unfinished.unlink(missing_ok=True)
