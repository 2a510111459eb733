"""Reading compressed streams, and writing gzip on several threads."""

from __future__ import annotations

import gzip
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader
from pathlib import Path
from typing import Any, BinaryIO

from dmrinoise.compute.job import Job
from dmrinoise.errors import InputError
from dmrinoise.io.reading import open_input

_gzip: Any
_zlib: Any
try:
    from isal import igzip as _gzip
    from isal import isal_zlib as _zlib
except ImportError:
    _gzip, _zlib = gzip, zlib

CUT_SHORT = "is truncated: it ends before its data do. Copy or convert it again."
_PIECE = 2**20
_GZIP_HEADER = b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x04\xff"  # RFC 1952; no name and no time
_MOST_DEFLATION = 1032  # a match of 258 bytes takes two bits at the least


def _unpacked(file: BufferedReader) -> Any:
    """Goes by the content, since files get renamed."""
    start = file.peek(3)[:3]
    if start == b"BZh":
        import bz2

        return bz2.open(file)
    return _gzip.open(file) if start == _GZIP_HEADER[:3] else file


@contextmanager
def open_stream(path: Path) -> Iterator[BufferedReader]:
    """The uncompressed content of a plain, gzip or bzip2 file."""
    with open_input(path) as file:
        try:
            with _unpacked(file) as stream:
                yield stream
        except EOFError:
            raise InputError(CUT_SHORT) from None
        except (OSError, _zlib.error) as error:
            if getattr(error, "errno", None):
                raise
            raise InputError(f"is corrupt ({error}). Copy or convert it again.") from None


def content_size(path: Path) -> int:
    """The bytes that the file unpacks to. This reads all of it."""
    with open_stream(path) as stream:
        return sum(map(len, iter(lambda: stream.read(_PIECE), b"")))


def most_content(path: Path) -> float:
    """The most bytes that the file could unpack to."""
    with open_input(path) as file:
        ratios = {_GZIP_HEADER[:3]: _MOST_DEFLATION, b"BZh": float("inf")}
        return path.stat().st_size * ratios.get(file.read(3), 1)


class GzipWriter:
    """One gzip member made of pieces that are deflated apart, whatever the thread count."""

    def __init__(self, file: BinaryIO, job: Job) -> None:
        self._file, self._job = file, job
        self._crc = self._length = 0
        file.write(_GZIP_HEADER)

    @staticmethod
    def _deflate(piece: memoryview | bytes, ending: int = zlib.Z_SYNC_FLUSH) -> bytes:
        packer = _zlib.compressobj(1, zlib.DEFLATED, -zlib.MAX_WBITS)
        return packer.compress(piece) + packer.flush(ending)

    def _append(self, piece: memoryview, deflated: bytes) -> None:
        self._file.write(deflated)
        self._crc = _zlib.crc32(piece, self._crc)
        self._length += len(piece)

    def write(self, content: memoryview) -> None:
        pieces = [content[start : start + _PIECE] for start in range(0, len(content), _PIECE)]
        self._job.map_in_turn(self._deflate, self._append, pieces)

    def finish(self) -> None:
        self._file.write(self._deflate(b"", zlib.Z_FINISH))
        self._file.write(struct.pack("<II", self._crc, self._length % 2**32))
