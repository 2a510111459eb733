"""A command's output files, which appear together and whole or not at all."""

from __future__ import annotations

import errno
import hashlib
import os
import platform
import re
import secrets
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from dmrinoise.io.reading import FileError

BYTES_PER_VALUE = 4  # results are float32
FindOwn = Callable[[Path], set[Path]]  # the files that an earlier run wrote into a folder


def _process_table() -> str:
    """Stands for the processes that we can see. Containers on one host each number their own."""
    marks = [platform.node()]
    with suppress(OSError):
        marks.append(str(Path("/proc/self/ns/pid").readlink()))
    with suppress(OSError):  # cloned machines share a name
        marks.append(Path("/proc/sys/kernel/random/boot_id").read_text())
    return hashlib.sha256(os.fsencode(" ".join(marks))).hexdigest()[:8]


_HOST = _process_table()
_TOKEN = secrets.token_hex(6)  # keeps two runs apart even where host and process number repeat
_HIDDEN = re.compile(r"\.dmrinoise-(\w{12})-(\w{8})-(\d{1,9})(-\w{12})?\.(part|old)")
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_ABANDONED_AFTER = 24 * 3600  # seconds; for the files of processes that we cannot see


def _key(path: Path) -> str:
    """Stands for the name in a hidden file's, since the name may be as long as is legal."""
    return hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]


def _hidden(path: Path, ending: str) -> Path:
    return path.with_name(f".dmrinoise-{_key(path)}-{_HOST}-{os.getpid()}-{_TOKEN}.{ending}")


def _identities(path: Path) -> set[object]:
    """Two paths are one file if they share any of these, whatever links lead to it."""
    identities: set[object] = {os.path.realpath(path)}
    with suppress(OSError):
        status = path.stat()
        if status.st_ino:
            identities.add((status.st_dev, status.st_ino))
    return identities


def _is_abandoned(file: Path, host: str, process: int) -> bool:
    if host == _HOST and os.name == "posix":
        try:
            os.kill(process, 0)
        except ProcessLookupError:
            return True
    return time.time() - file.lstat().st_mtime > _ABANDONED_AFTER


def _sweep(paths: list[Path], remove: Callable[[Path], None] = Path.unlink) -> set[Path]:
    """Remove what killed runs left of these outputs; return the outputs concerned."""
    keys = {(path.parent, _key(path)): path for path in paths}
    swept = set()
    for folder in {path.parent for path in paths}:
        with suppress(OSError):
            for file in list(folder.glob(".dmrinoise-*")):
                match = _HIDDEN.fullmatch(file.name)
                path = match and keys.get((folder, match[1]))
                if match and path and _is_abandoned(file, match[2], int(match[3])):
                    remove(file)
                    swept.add(path)
    return swept


def _remove_folder(folder: Path, find_own: FindOwn) -> None:
    """Of a hidden folder. One that was never in place is all ours; another may not be."""
    if folder.suffix == ".part":
        shutil.rmtree(folder)
        return
    for file in find_own(folder):
        file.unlink()
    folder.rmdir()


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        remedy = {
            errno.ENOENT: "Make its folder first.",
            errno.ENAMETOOLONG: "Choose a shorter name.",
            **dict.fromkeys(_NO_ROOM, "Free some space or write elsewhere."),
        }.get(error.errno or 0, "Choose a place that you can write to.")
        raise FileError(path, f"cannot be written ({error.strerror}). {remedy}") from None


class Outputs:
    """``protect`` the inputs, ``plan`` the outputs, ``open`` each, then ``commit`` or ``discard``.

    Files are written under hidden names and renamed at the end, the sidecars last. A planned
    folder is filled under a hidden name, and renamed as one.
    """

    def __init__(self, force: bool = False) -> None:
        self.force = force
        self.staged: list[Path] = []
        self._protected: dict[object, Path] = {}
        self._planned: dict[Path, set[object]] = {}
        self._taken: set[object] = set()  # the identities of all that is planned
        self._made: list[Path] = []
        self._folders: dict[Path, FindOwn] = {}
        self._lock = threading.RLock()  # a signal's clean-up comes from another thread

    def protect(self, path: Path) -> None:
        """Never write to this file, nor make it if it does not exist."""
        self._protected = dict.fromkeys(_identities(path), path) | self._protected
        for planned in self._planned:
            self._refuse_input(planned)

    def _refuse_input(self, path: Path) -> None:
        for identity in self._planned[path] & self._protected.keys():
            source = self._protected[identity]
            same = "belongs to an input" if source == path else f"is the input's {source}"
            raise FileError(
                path, f"{same}, which is never overwritten. Give the output another name."
            )

    def make_folder(self, folder: Path) -> None:
        """Make the folder and its parents; ``discard`` removes them again."""
        with self._lock, _explained(folder):
            self._made += [p for p in (folder, *folder.parents) if not p.exists()][::-1]
            folder.mkdir(parents=True, exist_ok=True)

    def plan(self, *paths: Path) -> None:
        """Check, before any work, that these files can be written. List a sidecar last."""
        for path in paths:
            identities = _identities(path)
            if os.path.realpath(path) in self._taken:
                raise FileError(path, "two outputs would share this file. Give them other names.")
            self._planned[path] = identities
            self._taken |= identities
            self._refuse_input(path)
        # A hidden sidecar without the real one: a run was killed between its renames.
        unfinished = paths[-1] in _sweep(list(paths)) and not os.path.lexists(paths[-1])
        for path in paths:
            with self._lock, _explained(path):
                self._check_writable(path, self.force or unfinished)

    def plan_folder(self, folder: Path, find_own: FindOwn) -> None:
        """Check that a folder can be written as a whole. Plan it after the files.

        One that exists is replaced only if it holds nothing but what ``find_own`` finds there.
        """
        real = Path(os.path.realpath(folder))
        for path in (*self._planned, *self._protected.values()):
            if real in Path(os.path.realpath(path)).parents:
                raise FileError(
                    path, f"lies in {folder}, which is written anew as a whole. Put it elsewhere."
                )
        self._folders[folder] = find_own
        _sweep([folder], partial(_remove_folder, find_own=find_own))
        with self._lock, _explained(folder):
            if folder.is_symlink() or (folder.exists() and not folder.is_dir()):
                raise FileError(folder, "is a file or a link, and a folder must go there. Move it.")
            if folder.exists():
                self._check_replaceable(folder)
            _hidden(folder, "part").mkdir()
            _hidden(folder, "part").rmdir()

    def _check_replaceable(self, folder: Path) -> None:
        present = set(folder.iterdir())
        if others := sorted(path.name for path in present - self._folders[folder](folder)):
            more = f" and {len(others) - 1} more" if others[1:] else ""
            raise FileError(
                folder,
                f"holds {others[0]}{more}, which dmrinoise did not write and will not delete. "
                "Move that out of it, or give the output another name.",
            )
        if present and not self.force:
            raise FileError(folder, "already exists. Add --force to replace it.")

    @staticmethod
    def _check_writable(path: Path, replace: bool) -> None:
        with suppress(FileNotFoundError):
            path.lstat()
            if path.exists() and not path.is_file():
                raise FileError(path, "is a folder or a device. Give the name of a file.")
            if not replace:
                raise FileError(path, "already exists. Add --force to replace it.")
        _hidden(path, "part").touch()
        _hidden(path, "part").unlink()

    @staticmethod
    def check_space(path: Path, size: int) -> None:
        with _explained(path):
            usage = shutil.disk_usage(path.parent)
        if usage.total and usage.free < size:
            raise FileError(
                path,
                f"needs {size / 1e6:.1f} MB of space but its disk has {usage.free / 1e6:.1f} MB "
                "free. Free some space or write elsewhere.",
            )

    @contextmanager
    def open(self, path: Path) -> Iterator[BinaryIO]:
        if path not in self._planned and path.parent not in self._folders:
            self.plan(path)
        with _explained(path):
            with self._lock:
                file = self._stage(path).open("xb")
            with file:
                yield file
                file.flush()
                os.fsync(file.fileno())  # network disks report a lack of space only now

    def _stage(self, path: Path) -> Path:
        """Where a file is written until ``commit``."""
        if (folder := path.parent) not in self._folders:
            self.staged.append(path)
            return _hidden(path, "part")
        if folder not in self.staged:
            self.staged.append(folder)
            _hidden(folder, "part").mkdir()
        return _hidden(folder, "part") / path.name

    def write_text(self, path: Path, text: str) -> None:
        with self.open(path) as file:
            file.write(text.encode("utf-8", "backslashreplace"))

    def commit(self) -> None:
        """Put the files in place. If that fails, the earlier ones are put back."""
        order = sorted(self.staged, key=lambda path: path.suffix == ".json")
        with self._lock:
            moves = [(path, _hidden(path, "part"), path) for path in order]
            # So that no old sidecar stands beside a new image. Nor can a rename replace a folder.
            if len(order) > 1 or self._folders:
                earlier = filter(os.path.lexists, reversed(order))
                moves = [(path, path, _hidden(path, "old")) for path in earlier] + moves
            _move_all(moves)
            for path in order:
                with suppress(OSError):
                    self._remove_replaced(path)
            self.staged, self._made = [], []

    def _remove_replaced(self, path: Path) -> None:
        old = _hidden(path, "old")
        if path not in self._folders:
            old.unlink()
            return
        for file in set(old.iterdir()) - self._folders[path](old):  # put there during the run
            if not os.path.lexists(path / file.name):
                file.rename(path / file.name)
        _remove_folder(old, self._folders[path])

    def discard(self) -> None:
        with self._lock:
            for path in self.staged:
                with suppress(OSError):
                    remove = shutil.rmtree if path in self._folders else os.unlink
                    remove(_hidden(path, "part"))
            for folder in reversed(self._made):
                with suppress(OSError):
                    folder.rmdir()
            self.staged, self._made = [], []

    def abandon(self) -> None:
        """Discard, and stop every other thread from writing: the process is about to end."""
        self._lock.acquire()
        self.discard()


def _move_all(moves: list[tuple[Path, Path, Path]]) -> None:
    """Do each (output, from, to) rename, or none."""
    for done, (output, source, target) in enumerate(moves):
        try:
            with _explained(output):
                source.replace(target)
        except FileError:
            for _, old, new in reversed(moves[:done]):
                with suppress(OSError):
                    new.replace(old)
            raise
