"""What ``batch`` has done to each scan, so that a rerun knows what is finished.

Each scan has a file of its own, which only the task that owns the scan writes. No lock is needed.
"""

from __future__ import annotations

import hashlib
import os
import secrets
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from dmrinoise.errors import InputError
from dmrinoise.io.outputs import Outputs
from dmrinoise.io.reading import checksum
from dmrinoise.io.sidecar import read_json, to_json

FOLDER = ".dmrinoise"


@dataclass
class Record:
    """One method's last attempt on one scan. Paths are relative to the two folders."""

    scan: str
    method: str
    result: str
    request: dict[str, Any] = field(default_factory=dict)  # the version and every option
    inputs: list[list] = field(default_factory=list)  # the stamp and checksum of each
    outputs: dict[str, int] = field(default_factory=dict)  # the size of each
    error: str | None = None
    noise: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    report: str | None = None
    skipped: str | None = None  # why the method has nothing to do with this scan
    dropouts: int | None = None  # None where the method, or an earlier version, did not look
    guard: str | None = None
    protocol: str | None = None  # its name
    acquisition: str = ""  # and its description
    pooled_coils: float | None = None  # the count that --pool-noise gave it
    own_noise: dict[str, Any] = field(default_factory=dict)  # as read without that count

    @property
    def status(self) -> str:
        """The word for it in the study's table."""
        return "failed" if self.error else "skipped" if self.skipped else "done"


def _stamp(path: Path) -> list[int]:
    """Changes whenever the content does. The inode's time catches what ``cp -p`` hides."""
    status = path.stat()
    return [status.st_size, status.st_mtime_ns, status.st_ctime_ns]


def fingerprint(path: Path) -> list:
    try:
        return [_stamp(path), checksum(path)]
    except (OSError, InputError):
        return [None, None]  # the run itself will say what is wrong


def confirm(record: Record, inputs: list[Path]) -> Record | None:
    """The record with its inputs' present stamps, or None if their content has changed."""
    with suppress(OSError, ValueError):
        pairs = list(zip(inputs, record.inputs, strict=True))
        now = [then if _stamp(path) == then[0] else fingerprint(path) for path, then in pairs]
        if [digest for _, digest in now] == [digest for _, digest in record.inputs]:
            return replace(record, inputs=now)
    return None


class Ledger:
    def __init__(self, results: Path) -> None:
        self._results, self._folder = results, results / FOLDER

    def _path(self, scan: str, method: str) -> Path:
        # In many folders, since each write lists its own to clear up after killed runs.
        key = hashlib.sha256(os.fsencode(f"{method} {scan}")).hexdigest()
        return self._folder / key[:2] / f"{key[2:24]}.record"

    @staticmethod
    def _read(path: Path) -> Record | None:
        try:
            return Record(**read_json(path))
        except (InputError, TypeError):
            return None  # a lost record costs only a rerun

    def success(self, scan: str, method: str) -> Record | None:
        """The last attempt, if it succeeded and its outputs still stand."""
        done = self._read(self._path(scan, method))
        with suppress(OSError):
            if done and done.status == "done":
                sizes = {name: (self._results / name).stat().st_size for name in done.outputs}
                return done if sizes == done.outputs else None
        return None

    def write(self, record: Record, outputs: Outputs) -> None:
        path = self._path(record.scan, record.method)
        outputs.make_folder(path.parent)
        outputs.write_text(path, to_json(asdict(record)))
        outputs.commit()

    def records(self) -> list[Record]:
        found = filter(None, map(self._read, self._folder.glob("*/*.record")))
        return sorted(found, key=lambda record: (record.scan, record.method))

    def _reading_path(self, key: str) -> Path:
        return self._folder / key[:2] / f"{key[2:24]}.noise"

    def reading(self, key: str) -> dict[str, Any] | None:
        """The ``Noise`` that is stored under a key of hexadecimal digits, if any."""
        try:
            return read_json(self._reading_path(key))
        except InputError:
            return None

    def keep_reading(self, key: str, noise: dict[str, Any]) -> dict[str, Any]:
        """Store a reading, unless another task was first. Returns the one that holds."""
        path = self._reading_path(key)
        draft = path.with_suffix(f".{secrets.token_hex(8)}")
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_text(to_json(noise), encoding="utf-8")
            with suppress(OSError):
                os.link(draft, path)  # unlike a rename, it fails where the file exists
            if self.reading(key) is None:  # a damaged file, or a disk without hard links
                draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        return self.reading(key) or noise
