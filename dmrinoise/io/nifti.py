"""NIfTI voxels, to and from C-ordered float32 arrays.

On disk x runs fastest and the volume slowest; in memory it is the other way round. Both
directions go a few volumes at a time, so no second copy of a series is ever held.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from io import BufferedReader
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dmrinoise.core.job import Job
from dmrinoise.errors import InputError
from dmrinoise.io import names
from dmrinoise.io.compression import CUT_SHORT, GzipWriter, content_size, most_content, open_stream
from dmrinoise.io.header import Header, describe_shape, output_header, read_header
from dmrinoise.io.reading import FileError
from dmrinoise.io.sidecar import Sidecar

Part = Callable[[np.ndarray], np.ndarray]
_VOLUMES_AT_ONCE = 16  # one cache line of each voxel
_SMALLEST_TASK = 2**17  # values


@dataclass(frozen=True, eq=False)
class Image:
    """An image whose header has been read and checked, and whose voxels are still on disk."""

    path: Path
    header: Header

    @classmethod
    def open(cls, path: Path) -> Image:
        header_path, data_path = names.header_and_data(path)
        image = cls(path, read_header(header_path))
        if image._offset + image._stored_bytes > most_content(data_path):
            raise FileError(
                data_path,
                f"is truncated: too small for the {describe_shape(image.shape)} values that its "
                "header declares. Copy or convert it again.",
            )
        return image

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.header.get_data_shape())

    @property
    def grid(self) -> tuple[int, ...]:
        return (*self.shape, 1, 1)[:3]

    @property
    def volumes(self) -> int:
        return math.prod(self.shape[3:])

    @property
    def affine(self) -> np.ndarray:
        """The sform if it is set, else the qform, else the voxel sizes alone."""
        return self.header.get_best_affine()

    def slice_axis(self, sidecar: Sidecar) -> int | None:
        """The voxel axis across the slices, if the sidecar or else the header's dim_info names it.

        Tools that reorient an image may leave either as it was, so the data can contradict it.
        """
        return self.header.get_dim_info()[2] if sidecar.slice_axis is None else sidecar.slice_axis

    @property
    def is_complex(self) -> bool:
        return self.header.get_data_dtype().kind == "c"

    @property
    def _stored_bytes(self) -> int:
        return math.prod(self.shape) * self.header.get_data_dtype().itemsize

    @cached_property
    def _offset(self) -> int:
        """Where the voxels start in their file."""
        declared, usual = self.header.get_data_offset(), self.header.single_vox_offset
        if declared >= usual or len(set(names.header_and_data(self.path))) > 1:
            return declared
        if declared != self.header.sizeof_hdr:
            return usual
        # Right after the header, as ITK and MRtrix3 read it, or four bytes on, as the standard
        # says. The wrong one would shift every voxel, and only the file's length can tell.
        return usual if content_size(self.path) == usual + self._stored_bytes else declared

    @cached_property
    def has_phase(self) -> bool:
        """Complex, and not merely real values stored in a complex type."""
        return self.is_complex and bool(self.read(part=np.imag, volumes=1).any())

    def read(
        self, job: Job | None = None, part: Part | None = None, volumes: int | None = None
    ) -> np.ndarray:
        """(X, Y, Z, V) float32, scaled; V covers every axis past the third.

        Of complex values ``part`` is returned, by default the magnitude. ``volumes`` reads only
        the first so many.
        """
        job, part = job or Job(), part or (np.abs if self.has_phase else np.real)
        data = np.empty((*self.grid, volumes or self.volumes), np.float32)
        blocks = _blocks(data.shape[3])
        buffer = np.empty((len(blocks[0]), *self.grid[::-1]), self.header.get_data_dtype())

        def place(block: range, rows: slice) -> None:
            with np.errstate(all="ignore"):  # a float64 too large for float32 becomes Inf
                values = self._scaled(buffer[: len(block), :, rows].copy())
                values = part(values) if self.is_complex else values
                data[:, rows, :, block.start : block.stop] = values.T

        with open_stream(names.header_and_data(self.path)[1]) as stream:
            stream.seek(self._offset)
            for block in blocks:
                _fill(buffer[: len(block)], stream)
                job.map(partial(place, block), _row_groups(buffer))
            stream.read(1)  # reaching the end makes gzip check its CRC
        return data

    def _scaled(self, stored: np.ndarray) -> np.ndarray:
        slope, intercept = self.header.get_slope_inter()
        if slope is None or (slope, intercept) == (1, 0):
            return stored
        wide: np.ndarray = stored.astype(np.complex128 if self.is_complex else np.float64)
        wide *= slope
        wide += intercept * (1 + 1j) if self.is_complex else intercept
        return wide


def _blocks(volumes: int) -> list[range]:
    size = _VOLUMES_AT_ONCE
    return [range(start, min(start + size, volumes)) for start in range(0, volumes, size)]


def _row_groups(buffer: np.ndarray) -> list[slice]:
    """Runs of y, each small enough to be transposed within the processor's cache."""
    step = max(1, _SMALLEST_TASK // buffer[:, :, 0].size)
    return [slice(y, y + step) for y in range(0, buffer.shape[2], step)]


def _bytes_of(array: np.ndarray) -> memoryview:
    return array.reshape(-1).view(np.uint8).data


def _fill(array: np.ndarray, stream: BufferedReader) -> None:
    rest = _bytes_of(array)
    while len(rest):
        if not (count := stream.readinto(rest[: 2**22])):
            raise InputError(CUT_SHORT)
        rest = rest[count:]


def write_image(
    file: BinaryIO,
    data: np.ndarray,
    like: Header,
    job: Job,
    *,
    compress: bool,
    intent: tuple | None = None,
) -> None:
    """Write an array of three or more axes as float32, on the grid of the header ``like``.

    ``intent`` holds the arguments of nibabel's ``set_intent``.
    """
    header = output_header(like, data.shape, intent)
    series = data if data.ndim == 4 else data.transpose(0, 1, 2, *range(data.ndim - 1, 2, -1))
    series = series.reshape(*data.shape[:3], -1)
    blocks = _blocks(series.shape[3])
    buffer = np.empty((len(blocks[0]), *data.shape[2::-1]), "<f4")

    def gather(block: range, rows: slice) -> None:
        buffer[: len(block), :, rows] = series[:, rows, :, block.start : block.stop].copy().T

    packer = GzipWriter(file, job) if compress else None
    sink = packer or file
    sink.write(memoryview(header.binaryblock + bytes(4)))  # the four bytes say "no extensions"
    for block in blocks:
        job.map(partial(gather, block), _row_groups(buffer))
        sink.write(_bytes_of(buffer[: len(block)]))
    if packer:
        packer.finish()
