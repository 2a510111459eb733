"""A small picture of a result beside its residual, as a PNG. It needs no plotting package."""

from __future__ import annotations

import struct
import zlib
from dataclasses import replace

import numpy as np

from dmrinoise.evaluation.regions import finite
from dmrinoise.evaluation.report.planes import Picture, Planes, bright_end
from dmrinoise.noise.chi import mean_magnitude

SIDE = 72  # pixels of each square. With the shades, it keeps a scan's picture to some 6 kB
_SHADES = 32
RESIDUAL_WINDOW = 3  # in σ, either way


def _png(shades: np.ndarray) -> bytes:
    """From grey values between 0 and 1."""

    def chunk(kind: bytes, content: bytes) -> bytes:
        body = kind + content
        return struct.pack(">I", len(content)) + body + struct.pack(">I", zlib.crc32(body))

    grey = (np.round(shades.clip(0, 1) * (_SHADES - 1)) * 255 / (_SHADES - 1)).astype(np.uint8)
    rows = np.pad(grey, ((0, 0), (1, 0)))  # each row starts with its filter, 0 for none
    header = struct.pack(">IIBBBBB", grey.shape[1], grey.shape[0], 8, 0, 0, 0, 0)
    chunks = (b"IHDR", header), (b"IDAT", zlib.compress(rows.tobytes(), 9)), (b"IEND", b"")
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunk(*each) for each in chunks)


def _in_square(picture: Picture) -> np.ndarray:
    """To scale, by the nearest voxel: an average would hide the noise that is to be seen."""
    longest, square = max(picture.width, picture.height), np.zeros((SIDE, SIDE))
    sizes = [max(round(SIDE * mm / longest), 1) for mm in (picture.height, picture.width)]
    rows, columns = (
        ((np.arange(size) + 0.5) * length / size).astype(int)
        for size, length in zip(sizes, picture.pixels.shape, strict=True)
    )
    top, left = ((SIDE - size) // 2 for size in sizes)
    square[top : top + sizes[0], left : left + sizes[1]] = picture.pixels[np.ix_(rows, columns)]
    return square


def thumbnail(
    original: np.ndarray, result: np.ndarray, affine: np.ndarray, sigma: float, coils: float
) -> bytes:
    """From one volume (X, Y, Z) of each: the plane with most voxels, through the bright part.

    The result gets its floor back for the residual, in which that would look like anatomy.
    """
    original, result = finite(original), finite(result)
    planes = Planes(affine, result > result.mean())
    before, kept = (
        max(planes.draw(volume.__getitem__), key=lambda picture: picture.pixels.size)
        for volume in (original, result)
    )
    signal = kept.pixels / sigma
    expected = mean_magnitude(signal.clip(0), coils) + signal.clip(None, 0) if coils else signal
    removed = replace(
        kept, pixels=np.where(before.pixels != 0, before.pixels / sigma - expected, 0)
    )
    residual = 0.5 + _in_square(removed) / (2 * RESIDUAL_WINDOW)
    return _png(np.hstack([_in_square(kept) / bright_end([kept]), residual]))
