"""The voxels of NIfTI and .mif images, to and from C-ordered float32 arrays.

On disk x runs fastest and the volume slowest; in memory it is the other way round. Both
directions go a few volumes at a time, so no second copy of a series is ever held. A .mif
may store its axes in another order, and is then read slab by slab.
"""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from io import BufferedReader, BytesIO
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dmrinoise.compute.job import Job
from dmrinoise.dmri.echoes import fold, unfold
from dmrinoise.errors import InputError
from dmrinoise.io import mif, mif_axes, mif_text, names
from dmrinoise.io.axes import Reorientation
from dmrinoise.io.compression import CUT_SHORT, GzipWriter, content_size, most_content, open_stream
from dmrinoise.io.header import Header, describe_shape, output_header, read_header
from dmrinoise.io.reading import FileError, open_input
from dmrinoise.io.sidecar import Sidecar

Part = Callable[[np.ndarray], np.ndarray]
_VOLUMES_AT_ONCE = 16  # one cache line of each voxel
_SMALLEST_TASK = 2**17  # values
_SAME_PLACE = 0.01  # mm; above what rounding does to an affine
_LARGEST_SLAB = 2**22  # values; a larger one saves little time, and takes memory


@dataclass(frozen=True, eq=False)
class Image:
    """An image whose header has been read and checked, and whose voxels are still on disk.

    header: its grid; for a .mif, as a NIfTI header would give it.
    mif_header: what else a .mif's header says; None for NIfTI.
    turn: from the axes as they are stored to those of ``header`` and ``read``.
    """

    path: Path
    header: Header
    mif_header: mif.MifHeader | None = None
    turn: Reorientation = Reorientation()  # noqa: RUF009 - it is frozen

    @classmethod
    def open(cls, path: Path) -> Image:
        """Read and check the header. The format is told from the content."""
        header_path = names.header_and_data(path)[0]
        with open_stream(header_path) as stream:
            is_mif = stream.read(len(mif_text.MAGIC)) == mif_text.MAGIC
            found = mif.read_header(stream) if is_mif else None
        image = cls(path, found.nifti if found else read_header(header_path), found)
        data_path = image.files[-1]
        if image._data_file and not os.path.lexists(data_path):
            raise FileError(
                path,
                f"keeps its voxels in another file, {data_path.name}, which is missing. Put that "
                "beside it, or make a .mif with mrconvert where both are.",
            )
        if image._offset + image._stored_bytes > most_content(data_path):
            raise FileError(
                data_path,
                f"is truncated: too small for the {describe_shape(image.shape)} values that its "
                "header declares. Copy or convert it again.",
            )
        return image

    def along_axes_of(self, reference: Image) -> Image:
        """This image, as it was opened, with its axes in the order and direction of another's.

        MRtrix3 stores an image's axes in any order, so between it and NIfTI they often differ.
        """
        turn = Reorientation.between(self.affine, reference.affine)
        if turn == Reorientation():
            return self
        shape = (*self.grid, *self.shape[3:])
        header, affine = self.header.copy(), turn.of_affine(self.affine, shape)
        header.set_data_shape(turn.of_shape(shape))
        header.set_qform(affine)
        header.set_sform(affine)
        header.set_dim_info()
        return replace(self, header=header, turn=turn)

    @property
    def _data_file(self) -> Path | None:
        """Where a .mih's header says that the voxels are."""
        name = self.mif_header.data_file if self.mif_header else None
        return self.path.parent / name if name else None

    @property
    def files(self) -> list[Path]:
        """The one or two files that make up the image. The last holds the voxels."""
        if self.mif_header:
            return [self.path, self._data_file] if self._data_file else [self.path]
        return list(dict.fromkeys(names.header_and_data(self.path)))

    def with_own_fields(self, sidecar: Sidecar) -> tuple[Sidecar, list[str]]:
        """The fields of the JSON files and of a .mif's header, along the axes as they are read.

        Also returns the JSON files' fields that were left out, since their axes are in doubt.
        """
        grid = self.turn.inverse.of_shape(self.grid)
        in_doubt: list[str] = []
        if own := self.mif_header:
            fields, in_doubt = mif_axes.from_json(
                sidecar.fields, own.fields, grid, own.to_stored, self._turn_from_nifti(own.nifti)
            )
            sidecar = Sidecar(fields).under_header(own.fields, self.path)
        return Sidecar(self.turn.of_fields(sidecar.fields, grid)), in_doubt

    def _turn_from_nifti(self, stored: Header) -> Reorientation | None:
        """From the axes of a NIfTI image of the same name and grid, which shares the JSON files."""
        for ending in (".nii", ".nii.gz"):
            with suppress(InputError):
                twin, affine = (
                    read_header(names.beside(self.path, ending)),
                    stored.get_best_affine(),
                )
                turn = Reorientation.between(twin.get_best_affine(), affine)
                turned = turn.of_affine(twin.get_best_affine(), (*twin.get_data_shape(), 1, 1))
                if np.allclose(turned, affine, atol=_SAME_PLACE):
                    return turn
        return None

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of every axis that the header declares."""
        return tuple(self.header.get_data_shape())

    @property
    def grid(self) -> tuple[int, ...]:
        """The lengths of the three spatial axes."""
        return (*self.shape, 1, 1)[:3]

    @property
    def volumes(self) -> int:
        """The number of 3-D volumes, over every axis past the third."""
        return math.prod(self.shape[3:])

    @property
    def echoes(self) -> int:
        """The length of the fifth axis, if the fourth holds the series; else 1."""
        later = self.shape[3:]
        return later[1] if len(later) > 1 and later[0] > 1 else 1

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
        """Whether the values are stored in a complex type."""
        return self._dtype.kind in "cV"  # V: pairs of half-precision values

    @property
    def _dtype(self) -> np.dtype:
        return self.mif_header.dtype if self.mif_header else self.header.get_data_dtype()

    @property
    def _stored_bytes(self) -> int:
        if self.mif_header and self.mif_header.is_bits:
            return -(-math.prod(self.shape) // 8)
        return math.prod(self.shape) * self._dtype.itemsize

    @cached_property
    def _offset(self) -> int:
        """Where the voxels start in their file."""
        if self.mif_header:
            return self.mif_header.offset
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
        return self.is_complex and bool((self.read(part=np.imag, volumes=1) != 0).any())

    def read(
        self, job: Job | None = None, part: Part | None = None, volumes: int | None = None
    ) -> np.ndarray:
        """(X, Y, Z, V) float32, scaled; V covers every axis past the third.

        Of complex values ``part`` is returned, by default the magnitude. ``volumes`` reads only
        the first so many.
        """
        job, part = job or Job(), part or (np.abs if self.has_phase else np.real)
        if self.mif_header and not self.mif_header.is_volume_by_volume:
            return np.ascontiguousarray(self._read_slabs(self.mif_header, part)[..., :volumes])
        data = np.empty((*self.grid, volumes or self.volumes), np.float32)
        as_stored, blocks = self.turn.inverse.of_array(data), _blocks(data.shape[3])
        shape = len(blocks[0]), *as_stored.shape[2::-1]
        buffers = itertools.cycle([np.empty(shape, self._dtype) for _ in blocks[:2]])

        def place(buffer: np.ndarray, block: range, rows: slice) -> None:
            values = buffer[: len(block), :, rows].copy()
            self._convert(values.T, as_stored[:, rows, :, block.start : block.stop], part)

        placing: list[Callable[[], None]] = []
        with self._open_voxels() as stream:
            for block, buffer in zip(blocks, buffers, strict=False):
                _fill(buffer[: len(block)], stream)  # while the block before is put in its place
                _wait_for(placing)
                placing = [job.start(partial(place, buffer, block, y)) for y in _row_groups(buffer)]
        _wait_for(placing)
        return data

    def _read_slabs(self, header: mif.MifHeader, part: Part) -> np.ndarray:
        data = np.empty((*self.grid, self.volumes), np.float32)
        unfolded = self.turn.inverse.of_array(unfold(data, self.shape))
        as_stored = np.flip(unfolded, header.backwards).transpose(header.slowest_first)
        outer = 0
        while math.prod(as_stored.shape[outer:]) > _LARGEST_SLAB:
            outer += 1
        buffer = np.empty(as_stored.shape[outer:], self._dtype)
        with self._open_voxels() as stream:
            for index in np.ndindex(as_stored.shape[:outer]):
                _fill(buffer, stream)
                self._convert(buffer, as_stored[index], part)
        return data

    @contextmanager
    def _open_voxels(self) -> Iterator[BufferedReader]:
        # Bare voxels are not compressed, whatever their first bytes look like.
        with (open_input if self._data_file else open_stream)(self.files[-1]) as stream:
            stream.seek(self._offset)
            if self.mif_header and self.mif_header.is_bits:
                _fill(packed := np.empty(self._stored_bytes, np.uint8), stream)
                yield BufferedReader(BytesIO(np.unpackbits(packed).data))
            else:
                yield stream
            stream.read(1)  # reaching the end makes gzip check its CRC

    def _convert(self, stored: np.ndarray, target: np.ndarray, part: Part) -> None:
        with np.errstate(all="ignore"):  # a float64 too large for float32 becomes Inf
            values = self._scaled(mif.joined(stored))
            target[...] = part(values) if self.is_complex else values

    def _scaled(self, stored: np.ndarray) -> np.ndarray:
        own = self.mif_header
        slope, intercept = (own.slope, own.intercept) if own else self.header.get_slope_inter()
        if slope is None or (slope, intercept) == (1, 0):
            return stored
        wide: np.ndarray = stored.astype(np.complex128 if self.is_complex else np.float64)
        wide *= slope
        wide += intercept * (1 + 1j) if self.is_complex and not own else intercept
        return wide


def _wait_for(tasks: list[Callable[[], None]]) -> None:
    for result in reversed(tasks):  # the last ends last, so this thread is woken only once
        result()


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
    """Write an array of three or more axes as NIfTI, on the grid of the header ``like``.

    ``intent`` holds the arguments of nibabel's ``set_intent``.
    """
    header = output_header(like, data.shape, intent, np.iscomplexobj(data))
    no_extensions = bytes(4)
    write_voxels(file, header.binaryblock + no_extensions, data, job, compress=compress)


def write_voxels(
    file: BinaryIO, header: bytes, data: np.ndarray, job: Job, *, compress: bool
) -> None:
    """Write a header of either format, then the values in single precision with x fastest."""
    series = fold(data)
    blocks = _blocks(series.shape[3])
    buffer = np.empty(
        (len(blocks[0]), *data.shape[2::-1]), "<c8" if np.iscomplexobj(data) else "<f4"
    )

    def gather(block: range, rows: slice) -> None:
        buffer[: len(block), :, rows] = series[:, rows, :, block.start : block.stop].copy().T

    packer = GzipWriter(file, job) if compress else None
    sink = packer or file
    sink.write(memoryview(header))
    for block in blocks:
        job.map(partial(gather, block), _row_groups(buffer))
        sink.write(_bytes_of(buffer[: len(block)]))
        job.progress("Writing", block.stop, series.shape[3])
    if packer:
        packer.finish()
