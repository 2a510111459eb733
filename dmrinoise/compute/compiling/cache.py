"""Where compiled kernels are kept: one file for each, which is whole or absent."""

from __future__ import annotations

import hashlib
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from dmrinoise.compute.compiling import tidying
from dmrinoise.compute.compiling.keys import Entry, short_digest, versions_key
from dmrinoise.compute.compiling.notices import tell_once
from dmrinoise.compute.compiling.target import Target
from dmrinoise.compute.compiling.trust import BYTECODE, doubt_about, doubt_about_folder

# Permissions. Whatever the umask allows, no one else may write what we will run.
_FILE, _FOLDER, _OWNER_ONLY = 0o644, 0o755, 0o700
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class Cache(NamedTuple):
    """The folders that hold one target's kernels. Only ``writable``, if there is one, gains any."""

    read_only: tuple[Path, ...]
    writable: Path | None

    @property
    def folders(self) -> tuple[Path, ...]:
        return (*self.read_only, self.writable) if self.writable else self.read_only

    def read(self, entry: Entry) -> bytes | None:
        """A missing, damaged, outdated or doubtful file gives None, which costs a compilation."""
        for folder in self.folders:
            with suppress(OSError):
                stored = _read_if_trusted(folder / entry.name)
                checksum, content = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if _checksum(entry, content) == checksum:
                    return content
        return None

    def write(self, entry: Entry, content: bytes) -> None:
        """Any number of processes may write the same entry at once."""
        if self.writable is None:
            return
        unfinished = self.writable / f".{uuid.uuid4().hex}.part"
        try:
            unfinished.touch(_FILE, exist_ok=False)
            unfinished.write_bytes(_checksum(entry, content) + content)
            unfinished.replace(self.writable / entry.name)
        finally:
            unfinished.unlink(missing_ok=True)


def _checksum(entry: Entry, content: bytes) -> bytes:
    return hashlib.sha256(entry.key + content).digest()


def _read_if_trusted(path: Path) -> bytes:
    if not (doubt := doubt_about_folder(path.parent)):
        with path.open("rb") as file:
            if not (doubt := doubt_about(path, os.fstat(file.fileno()))):
                return file.read()
    tell_once(
        "trust",
        f"Compiled kernels are code, and those in {path.parent} are not used, since {doubt}. "
        "Mend that, or set NUMBA_CACHE_DIR to a folder that only you can write.",
    )
    return b""


@cache
def cache_for(target: Target, *, for_all_users: bool = False) -> Cache:
    """The candidate folders, as far as the first that is safe and can be written.

    An installed package is written to only ``for_all_users``, so that it can be removed cleanly.
    """
    model = target.name + (f"-{short_digest(target.features)}" if target.features else "")
    read_only: list[Path] = []
    for parent in _candidate_folders():
        folder = Path(os.path.realpath(parent / f"kernels-{versions_key()}" / model))
        is_spared = parent == BYTECODE and tidying.is_installed() and not for_all_users
        if not is_spared and _make_writable(folder):
            tidying.remove_other_versions(folder.parent)
            return Cache(tuple(read_only), folder)
        read_only.append(folder)
    return Cache(tuple(read_only), None)


def _make_writable(folder: Path) -> bool:
    if doubt_about_folder(folder):
        return False
    try:
        for each in (*reversed(folder.parents), folder):
            if not each.is_dir():
                each.mkdir(_FOLDER, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return not doubt_about_folder(folder)  # some file systems keep no permissions


def _candidate_folders() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen).absolute()
    yield BYTECODE
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))  # noqa: PTH111
    if home.is_absolute() and os.path.isdir(home.parent):  # noqa: PTH112 (it never raises)
        yield home / "dmrinoise"
    with suppress(OSError, AttributeError):
        scratch = Path(tempfile.gettempdir()) / f"dmrinoise-cache-{os.getuid()}"
        scratch.mkdir(mode=_OWNER_ONLY, exist_ok=True)
        if not scratch.is_symlink():  # anyone could have made it, to lead us elsewhere
            yield scratch
