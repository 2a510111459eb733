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
    pooled_coils: float | None = None  # its protocol's count under --pool-noise
    own_noise: dict[str, Any] = field(default_factory=dict)  # as read without that count
    traits: dict[str, Any] = field(default_factory=dict)  # of its protocol
    joined: list[str] = field(default_factory=list)  # the runs that it was denoised with
    apart: str = ""  # why --join-runs gave it none
    imaginary: str | None = None  # given this, ``scan`` is the real part
    shown: int | None = None  # the volume for its thumbnail
    standard_errors: dict[str, float] = field(default_factory=dict)  # in white matter, by map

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
    """With ``one_per_scan``, a method's result takes the place of another's, as its record does."""

    def __init__(self, results: Path, *, one_per_scan: bool = False) -> None:
        self._results, self._folder = results, results / FOLDER
        self._one_per_scan = one_per_scan

    def _path(self, scan: str, method: str) -> Path:
        # In many folders, since each write lists its own to clear up after killed runs.
        name = scan if self._one_per_scan else f"{method} {scan}"
        key = hashlib.sha256(os.fsencode(name)).hexdigest()
        return self._folder / key[:2] / f"{key[2:24]}.record"

    @staticmethod
    def _read(path: Path) -> Record | None:
        try:
            return Record(**read_json(path))
        except (InputError, TypeError):
            return None  # a lost record costs only a rerun

    def last(self, scan: str, method: str) -> Record | None:
        """The last attempt."""
        record = self._read(self._path(scan, method))
        return record if record and record.method == method else None

    def stands(self, record: Record) -> bool:
        """Whether its outputs are still there."""
        try:
            return all((self._results / n).stat().st_size == s for n, s in record.outputs.items())
        except OSError:
            return False

    def write(self, record: Record, outputs: Outputs) -> None:
        path = self._path(record.scan, record.method)
        outputs.make_folder(path.parent)
        outputs.write_text(path, to_json(asdict(record)))
        outputs.commit()

    def picture_path(self, record: Record) -> Path:
        """Where its thumbnail is kept."""
        return self._path(record.scan, record.method).with_suffix(".picture")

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
