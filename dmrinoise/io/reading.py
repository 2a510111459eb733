"""Opening an input: missing files, placeholders, text encodings and checksums."""

from __future__ import annotations

import codecs
import hashlib
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path

from dmrinoise.errors import InputError

_ANNEXED = "is a git-annex placeholder. Fetch its content with `datalad get` or `git annex get`."
_PLACEHOLDERS = {
    b"version https://git-lfs": "is a Git LFS placeholder. Fetch its content with `git lfs pull`.",
    b"/annex/objects/": _ANNEXED,
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY_BYTES = {0xDC00 + n: bytes([n]).decode("cp1252", "replace") for n in range(128, 256)}


class FileError(InputError):
    """An ``InputError`` that names its file."""

    def __init__(self, path: Path, problem: str) -> None:
        super().__init__(f"{path}: {problem}")


@contextmanager
def errors_about(path: Path) -> Iterator[None]:
    """Put the file's name on any ``InputError`` that does not have one."""
    try:
        yield
    except FileError:
        raise
    except InputError as error:
        raise FileError(path, str(error)) from None


def _why_missing(path: Path) -> str:
    if not path.is_symlink():
        return "no such file. Check the name and the folder."
    if "annex/objects" in str(path.readlink()):
        return _ANNEXED
    return f"is a link to {path.readlink()}, which does not exist. Repair the link."


@contextmanager
def open_input(path: Path) -> Iterator[BufferedReader]:
    """The file, if it has real content. Errors raised while it is open get its name."""
    try:
        mode = path.stat().st_mode
        if not stat.S_ISREG(mode):
            kind = "a folder" if stat.S_ISDIR(mode) else "a pipe or a device"
            raise FileError(path, f"is {kind}. Give an ordinary file.")
        with path.open("rb") as file, errors_about(path):
            start = file.peek(200)[:200]
            for mark, problem in _PLACEHOLDERS.items():
                if start.startswith(mark):
                    raise InputError(problem)
            if start.lstrip(b"./").startswith(b"git/annex/objects/"):  # a link saved as text
                raise InputError(_ANNEXED)
            yield file
    except FileNotFoundError:
        raise FileError(path, _why_missing(path)) from None
    except OSError as error:
        raise FileError(
            path, f"cannot be read ({error.strerror}). Check its name and permissions."
        ) from None


def decode(content: bytes) -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with or without a mark; other bytes as Windows-1252."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return content.decode(encoding, "replace")
    if b"\0" in content.rstrip(b"\0") or content[1:2] == b"\0":
        # Mostly ASCII, so the zero bytes give away the width and the byte order.
        width = 32 if content.count(0) > 0.6 * len(content) else 16
        last, first = content[width // 8 - 1 :: width // 8], content[:: width // 8]
        order = "le" if last.count(0) >= first.count(0) else "be"
        return content.decode(f"utf-{width}-{order}", "replace")
    return decode_line(content)


def decode_line(content: bytes) -> str:
    """Text in UTF-8, with any other bytes as Windows-1252."""
    text = content.decode("utf-8-sig", "surrogateescape")
    return text if text.isascii() else text.translate(_STRAY_BYTES)


def has_stray_bytes(path: Path) -> bool:
    """Whether the text is in none of the UTF encodings, so that ``decode`` has to guess."""
    with open_input(path) as file:
        content = file.read()
    return b"\0" not in content and content.decode(errors="ignore").encode() != content


def read_text(path: Path, most_megabytes: int, kind: str) -> str:
    limit = most_megabytes * 2**20
    with open_input(path) as file:
        content = file.read(limit + 1)
        if len(content) > limit:
            raise InputError(
                f"is larger than the limit of {most_megabytes} MB for {kind}. "
                "Check that it is the right file."
            )
    return decode(content).rstrip("\0\x1a")


def checksum(path: Path) -> str:
    """SHA-256 of the file as it is stored, as ``sha256sum`` prints it."""
    digest = hashlib.sha256()
    with open_input(path) as file:
        while block := file.read(2**22):
            digest.update(block)
    return digest.hexdigest()
