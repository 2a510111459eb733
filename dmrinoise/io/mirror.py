"""Copying a dataset's files into its stand-in, less the mentions of scans that are left out."""

from __future__ import annotations

import os
import shutil
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from dmrinoise.errors import InputError
from dmrinoise.io.outputs import Outputs
from dmrinoise.io.reading import FileError, open_input
from dmrinoise.io.sidecar import read_json, to_json

_SMALL = 2**20  # bytes. Up to this a copy is checked by its content, and above by size and time


def files_under(
    root: Path, start: Path, skipped: Path, fail: Callable[[FileError], None]
) -> Iterator[Path]:
    """The files at or below ``start``, relative to ``root``, less hidden ones and one folder.

    Links are followed, as DataLad's must be, but not round in a circle.
    """

    def walk(path: Path, above: frozenset[Path]) -> Iterator[Path]:
        if not (root / path).is_dir():
            yield path
        elif (place := (root / path).resolve()) not in above:
            try:
                listed = sorted(os.listdir(root / path))  # noqa: PTH208
            except OSError as error:
                fail(FileError(root / path, f"cannot be listed ({error.strerror}). Check it."))
                return
            for name in listed:
                if not name.startswith("."):
                    yield from walk(path / name, above | {place})

    return walk(start, frozenset({root.resolve(), skipped.resolve()}))


def _is_left_out(target: Any, sidecar: Path, left_out: Collection[Path]) -> bool:
    """``IntendedFor`` holds a BIDS URI, or else a path from the subject's folder."""
    if not isinstance(target, str):
        return False
    if target.startswith("bids::"):
        return Path(unquote(target.removeprefix("bids::"))) in left_out
    return Path(sidecar.parts[0], target) in left_out


def _edited_sidecar(
    study: Path, file: Path, left_out: Collection[Path], added: dict[str, Any]
) -> bytes | None:
    fields = (read_json(study / file) if os.path.lexists(study / file) else {}) | added
    named = fields.get("IntendedFor", [])
    targets = named if isinstance(named, list) else [named]
    kept = [target for target in targets if not _is_left_out(target, file, left_out)]
    if kept != targets:
        fields["IntendedFor"] = kept
    return to_json(fields).encode() if added or kept != targets else None


def _edited_scans_table(study: Path, file: Path, left_out: Collection[Path]) -> bytes:
    with open_input(study / file) as stream:
        lines = stream.read().splitlines(keepends=True)

    def is_left_out(line: bytes) -> bool:
        return any(file.parent / os.fsdecode(c.strip()) in left_out for c in line.split(b"\t"))

    return b"".join(line for line in lines if not is_left_out(line))


def edited(
    study: Path, file: Path, left_out: Collection[Path], added: dict[str, Any]
) -> bytes | None:
    """What a file's copy must hold instead, if anything. ``added`` are fields for a sidecar."""
    with suppress(InputError):  # one that we cannot read is passed on as it is
        if file.suffix == ".json" and (left_out or added):
            return _edited_sidecar(study, file, left_out, added)
        if file.name.endswith("_scans.tsv") and left_out:
            return _edited_scans_table(study, file, left_out)
    return None


def is_up_to_date(source: Path, copy: Path, content: bytes | None) -> bool:
    """Whether the copy is a real file that holds ``content``, or else what the source does."""
    with suppress(OSError):
        if copy.is_symlink():
            return False
        if content is not None:
            return copy.read_bytes() == content
        theirs, ours = source.stat(), copy.stat()
        if not source.is_file():
            return False
        if ours.st_size == theirs.st_size > _SMALL:
            return ours.st_mtime_ns == theirs.st_mtime_ns
        return ours.st_size == theirs.st_size and copy.read_bytes() == source.read_bytes()
    return False


def copy_file(source: Path, copy: Path, content: bytes | None, outputs: Outputs) -> None:
    """Make a real file, whole or not at all."""
    if content is not None:
        with outputs.open(copy) as target:
            target.write(content)
        outputs.commit()
        return
    with open_input(source) as stream:
        status = os.fstat(stream.fileno())
        with outputs.open(copy) as target:
            shutil.copyfileobj(stream, target, _SMALL)
    outputs.commit()
    with suppress(OSError):  # the next run then copies it again
        os.utime(copy, ns=(status.st_atime_ns, status.st_mtime_ns))
