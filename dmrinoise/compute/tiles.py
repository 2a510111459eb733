"""Tiles with a margin, laid out for kernels that sweep over neighbouring voxels."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from dmrinoise.compute.job import Job
from dmrinoise.compute.planes import PlaneWriter, add_boxes
from dmrinoise.compute.simd import LANES

Size = tuple[int, ...]
# What one thread's tile may take. It must stay within the share that ``resources.memory_needed``
# allows a thread. Smaller tiles spend more of their time on their margins.
_TILE_BYTES = 80 * 2**20
_TILE_SIZES = ((8, 32, 16), (8, 32, 8), (8, 16, 8), (4, 16, 8), (4, 16, 4))  # the first that fits
_FLOAT32_BYTES = 4


@dataclass(frozen=True)
class Tile:
    """A box of voxels and a margin around it, which may reach beyond the image.

    ``cut`` gives arrays (channels, voxels) with y running fastest, since a slab can be thin in z.
    There, a neighbour is a fixed flat offset away, and the box's rows are whole SIMD vectors.
    """

    start: Size
    size: Size
    margin: Size

    @cached_property
    def _padded(self) -> Size:
        """The size with the margin, and with y rounded up to whole SIMD vectors."""
        x, y, z = self.size
        return tuple(n + 2 * m for n, m in zip((x, y + -y % LANES, z), self.margin, strict=True))

    @cached_property
    def _origin(self) -> Size:
        """Where the margin begins, which may be before the image does."""
        return tuple(map(operator.sub, self.start, self.margin))

    def region(self, shape: Size) -> tuple[slice, ...]:
        """The part of an image that the box and its margin cover."""
        return _region(self._origin, self._padded, shape)

    def offsets(self, steps: ArrayLike) -> np.ndarray:
        """Flat offsets of steps (x, y, z)."""
        _, y, z = self._padded
        return np.asarray(steps, np.int64).reshape(-1, 3) @ np.array([y * z, 1, y])

    @property
    def vectors(self) -> np.ndarray:
        """Flat positions of the SIMD vectors that cover the box."""
        return _vectors(self.size, self.margin)

    def own_voxels(self, length: int) -> np.ndarray:
        """One where a layout of this length lies in the box, and zero in its margin."""
        own = np.zeros(length, np.float32)
        own[self.vectors[:, None] + np.arange(LANES)] = 1
        return own

    def view(self, block: np.ndarray, shape: Size) -> np.ndarray:
        """An array laid out by ``cut``, seen as (x, y, z, channels) over ``region``."""
        x, y, z = self._padded
        whole = block[:, : x * y * z].reshape(-1, x, z, y).transpose(1, 3, 2, 0)
        pairs = zip(self.region(shape), self._origin, strict=True)
        return whole[tuple(slice(part.start - low, part.stop - low) for part, low in pairs)]

    def cut(self, series: np.ndarray, channels: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The tile of a series (X, Y, Z, channels) as float32, zero beyond the image."""
        return self.lay_out(series[self.region(series.shape)][..., channels], series.shape)

    def lay_out(self, part: np.ndarray, shape: Size) -> np.ndarray:
        """As ``cut``, for values (x, y, z, channels) over the ``region`` of an image's shape."""
        # An odd number of cache lines per channel, or the channels would evict each other.
        lines = -(-math.prod(self._padded) // LANES) | 1
        block = np.zeros((part.shape[3], lines * LANES), np.float32)
        self.view(block, shape)[...] = part
        return block

    def paste(self, values: np.ndarray, image: np.ndarray) -> None:
        """Write the box of values (voxels,), laid out by ``cut_map``, into an image (X, Y, Z)."""
        x, y, z = self._padded
        whole = values[: x * y * z].reshape(x, z, y).transpose(0, 2, 1)
        within, box = (
            tuple(slice(low, low + n) for low, n in zip(corner, self.size, strict=True))
            for corner in (self.margin, self.start)
        )
        image[box] = whole[within]

    def cut_map(self, values: np.ndarray) -> np.ndarray:
        """As ``cut``, for a single image (X, Y, Z)."""
        return self.cut(values[..., None])[0]


class Neighbours:
    """Local means over the 3³ voxels around each of a tile's, with weights of 1, 2, 1 on each axis.

    Only the ``valid`` voxels (X, Y, Z) count. Each mean uses up one voxel of the tile's margin.
    """

    def __init__(self, tile: Tile, valid: np.ndarray) -> None:
        self._steps = tile.offsets(np.eye(3)[np.array(tile.margin) > 0]).tolist()
        self._present, self._centre = tile.cut_map(valid), np.float32(2 ** len(self._steps))
        weights = self._sums(self._present)
        self._share = self._present / np.maximum(weights, 1)
        # A voxel's departure from the whole mean, times this, is that from the others' mean.
        self._without_centre = self._present * weights / np.maximum(weights - self._centre, 1)

    def _sums(self, values: np.ndarray) -> np.ndarray:
        flat, reach = values.reshape(-1), sum(self._steps)
        for step in 2 * self._steps:
            flat = flat[step:] + flat[:-step]
        sums = np.zeros(values.shape, np.float32)
        sums.reshape(-1)[reach : reach + len(flat)] = flat
        return sums

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Of values (channels, voxels) that are laid out by ``Tile.cut``."""
        return self._sums(values * self._present) * self._share

    def difference(self, values: np.ndarray) -> np.ndarray:
        """Each voxel's values less the mean of the others around it; zero if there are none."""
        return (values - self.mean(values)) * self._without_centre


@lru_cache(64)
def _region(origin: Size, padded: Size, shape: Size) -> tuple[slice, ...]:
    bounds = zip(origin, padded, shape, strict=False)
    return tuple(slice(max(low, 0), min(low + n, length)) for low, n, length in bounds)


@lru_cache(64)
def _vectors(size: Size, margin: Size) -> np.ndarray:
    x, y, z = size
    steps = np.mgrid[:x, :z, :y:LANES].reshape(3, -1).T[:, [0, 2, 1]]
    return Tile((0, 0, 0), size, margin).offsets(steps + margin)


def steps_within(radius: int, shape: Size) -> list[Size]:
    """Every step (x, y, z) of at most ``radius`` along each axis that fits in this shape."""
    reach = [min(radius, length - 1) for length in shape]
    return list(itertools.product(*(range(-r, r + 1) for r in reach)))


def forward_steps(radius: int, shape: Size) -> list[Size]:
    """One of each opposite pair of ``steps_within``."""
    return [step for step in steps_within(radius, shape) if step > (0, 0, 0)]


def _spans(length: int, side: int, unit: int, overlap: int) -> list[tuple[int, int]]:
    """(start, size) of even pieces that cover an axis: at most ``side``, in whole ``unit``s."""
    count = max(-(-(length - overlap) // (side - overlap)), 1)
    even_side = -(-(length - overlap) // count) + overlap
    side = even_side + -even_side % unit
    starts = range(0, max(length - overlap, 1), side - overlap) if count > 1 else [0]
    return [(start, min(side, length - start)) for start in starts]


def tiles_of(valid: np.ndarray, floats_per_voxel: int, margin: int, overlap: int = 0) -> list[Tile]:
    """Tiles as large as a thread's memory allows, whose boxes cover every valid voxel."""
    margins = tuple(min(margin, length - 1) for length in valid.shape)
    for size in _TILE_SIZES:
        sides = size[0] + overlap, size[1], size[2] + overlap
        padded = np.minimum(sides, valid.shape) + 2 * np.array(margins)
        if _FLOAT32_BYTES * floats_per_voxel * padded.prod() <= _TILE_BYTES:
            break
    axes = zip(valid.shape, sides, (1, LANES, 1), strict=True)
    tiles = []
    for spans in itertools.product(*(_spans(*axis, overlap) for axis in axes)):
        if valid[tuple(slice(start, start + n) for start, n in spans)].any():
            start, extent = zip(*spans, strict=True)
            tiles.append(Tile(start, extent, margins))
    return tiles


def add_tiles(
    tiles: list[Tile],
    shape: Size,
    contribution: Callable[[Tile], np.ndarray],
    write_plane: PlaneWriter,
    job: Job,
    stage: str | None = None,
) -> None:
    """Add up ``contribution(tile)``, laid out by ``Tile.cut``, and write each finished plane.

    No tile reads a plane once it has been written, so that may overwrite what the tiles read.
    """

    def values(number: int) -> np.ndarray:
        return tiles[number].view(contribution(tiles[number]), shape).copy()

    spans = [[(part.start, part.stop) for part in tile.region(shape)] for tile in tiles]
    bounds = np.array(spans, int).reshape(-1, 3, 2).transpose(0, 2, 1)
    add_boxes(bounds, values, shape, write_plane, job, stage)
