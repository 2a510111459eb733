"""Overlapping boxes of voxels: cutting them out of a series and adding them up again."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import repeat

import numpy as np

from dmrinoise.compute.jit import kernel
from dmrinoise.compute.job import Job
from dmrinoise.compute.planes import PlaneWriter, Region, add_boxes
from dmrinoise.compute.simd import LANES, load, splat, store

Size = tuple[int, ...]
_BATCH = 256  # patches. Fewer spend more time in Python, and more fall out of the cache


@kernel
def _gather(rows: np.ndarray, voxels: np.ndarray, blocks: np.ndarray, means: np.ndarray) -> None:
    size, columns = blocks.shape[1:]
    for p in range(len(voxels)):
        count = np.float32(0)
        for voxel in voxels[p]:
            count += np.float32(voxel >= 0)
        for c in range(columns if columns < LANES else 0):
            for voxel in voxels[p]:
                means[p, 0, c] += rows[voxel, c] if voxel >= 0 else 0
            means[p, 0, c] /= count
            for i, voxel in enumerate(voxels[p]):
                blocks[p, i, c] = rows[voxel, c] - means[p, 0, c] if voxel >= 0 else 0
        for first in range(0, columns if columns >= LANES else 0, LANES):
            c, mean = min(first, columns - LANES), splat(0)  # the last vector may overlap
            for voxel in voxels[p]:
                if voxel >= 0:
                    mean += load(rows, voxel * columns + c)
            mean /= count
            store(means, p * columns + c, mean)
            for i, voxel in enumerate(voxels[p]):
                value = load(rows, voxel * columns + c) - mean if voxel >= 0 else splat(0)
                store(blocks, (p * size + i) * columns + c, value)


@kernel
def _scatter(
    sums: np.ndarray, voxels: np.ndarray, blocks: np.ndarray, means: np.ndarray, weights: np.ndarray
) -> None:
    size, columns = blocks.shape[1:]
    in_vectors = columns - columns % LANES
    for p in range(len(voxels)):
        weight = weights[p]
        for i, voxel in enumerate(voxels[p]):
            if voxel < 0:
                continue
            for c in range(0, in_vectors, LANES):
                at = voxel * (columns + 1) + c
                value = load(blocks, (p * size + i) * columns + c) + load(means, p * columns + c)
                store(sums, at, load(sums, at) + value * weight)
            for c in range(in_vectors, columns):
                sums[voxel, c] += weight * (blocks[p, i, c] + means[p, 0, c])
            sums[voxel, columns] += weight


def gather(series: np.ndarray, voxels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centred patches (B, n, columns) and their means (B, 1, columns).

    ``voxels`` (B, n) are flat indices; −1 stands for a voxel without data, whose row is zero.
    """
    columns = series.shape[-1]
    blocks = np.empty((*voxels.shape, columns), np.float32)
    means = np.zeros((len(voxels), 1, columns), np.float32)
    _gather(series.reshape(-1, series.shape[-1]), voxels, blocks, means)
    return blocks, means


def box(shape: Size, side: int) -> Size:
    """A cube of this side or, in a thin slab, a wider box of about as many voxels.

    The axes that have room grow together, so that their order does not matter.
    """

    def sizes(widest: float) -> np.ndarray:
        return np.minimum(shape, widest)

    widest = side
    while widest < min(max(shape), 2 * side + 1) and sizes(widest + 0.5).prod() <= side**3:
        widest += 1
    return tuple(sizes(widest).tolist())


@dataclass
class Filtered:
    """A batch of patches on their way back: centred blocks, means and one weight for each."""

    blocks: np.ndarray
    means: np.ndarray
    weights: np.ndarray


@lru_cache(256)
def box_offsets(size: Size, shape: Size) -> np.ndarray:
    """The flat steps from a box's corner to each of its voxels, in an image of this shape."""
    return np.ravel_multi_index(tuple(np.indices(size)), shape).ravel()


def _valid_voxels(valid: np.ndarray, corners: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    voxels = corners[:, None] + offsets
    return np.where(valid.reshape(-1)[voxels], voxels, -1)


@dataclass(eq=False, slots=True)
class Block:
    """Neighbouring patches that make one task, and the part of the image that they need.

    bounds: (2, 3) that region's first voxel, and the one past its last.
    core: (2, 3) the same for the part that the patches span, without the region's margin.
    corners: (patches, 3) each patch's first voxel, counted from the region's.
    size, shape: the edges of a patch, and of the region.
    """

    bounds: np.ndarray
    core: np.ndarray
    corners: np.ndarray
    size: Size
    shape: Size

    @property
    def region(self) -> Region:
        return tuple(map(slice, *self.bounds.tolist()))

    @property
    def offsets(self) -> np.ndarray:
        """The flat steps, within the region, from a patch's corner to each of its voxels."""
        return box_offsets(self.size, self.shape)

    def add_up(
        self, filtered: Callable[[np.ndarray], Filtered], valid: np.ndarray, columns: int
    ) -> np.ndarray:
        """The weighted sums (voxels, columns + 1) of the filtered patches, with the weights last.

        ``filtered`` is given patches as ``gather`` takes them, with indices into the region.
        ``valid`` is the whole image's.
        """
        corners = np.ravel_multi_index(tuple(self.corners.T), self.shape)
        every = _valid_voxels(np.ascontiguousarray(valid[self.region]), corners, self.offsets)
        sums = np.zeros((math.prod(self.shape), columns + 1), np.float32)
        for first in range(0, len(every), _BATCH):
            voxels = every[first : first + _BATCH]
            result = filtered(voxels)
            _scatter(sums, voxels, result.blocks, result.means, result.weights.astype(np.float32))
        return sums


class Patches:
    """The boxes, every ``stride`` voxels and flush with the far faces, that hold a valid voxel."""

    def __init__(self, valid: np.ndarray, size: Size, stride: int) -> None:
        self.valid, self.size = valid, size
        edges = zip(valid.shape, size, strict=True)
        self.starts = [np.r_[: n - side : min(stride, side), n - side] for n, side in edges]
        self.occupied = self._totals(valid)  # a sum of booleans is their "or"
        corners = np.asarray(np.ravel_multi_index(np.ix_(*self.starts), valid.shape))
        self.corners = corners[self.occupied]
        self.offsets = box_offsets(size, valid.shape)

    def _totals(self, values: np.ndarray) -> np.ndarray:
        for axis, (starts, side) in enumerate(zip(self.starts, self.size, strict=True)):
            values = reduce(np.add, (values.take(starts + k, axis) for k in range(side)))
        return values

    def count(self, voxels: np.ndarray) -> np.ndarray:
        """How many of the chosen voxels (X, Y, Z) each patch holds."""
        return self._totals(voxels.astype(np.int16))[self.occupied]

    def voxels(self, corners: np.ndarray) -> np.ndarray:
        """The patches with these flat corners, as ``gather`` takes them."""
        return _valid_voxels(self.valid, corners, self.offsets)

    def blocks(self, counts: Size, margin: int = 0) -> list[Block]:
        """The patches in blocks of so many along each axis, with a margin of voxels around."""
        cells = np.argwhere(self.occupied)
        numbers = np.ravel_multi_index(tuple((cells // counts).T), self.occupied.shape)
        order = np.argsort(numbers, kind="stable")
        corners = np.stack(
            [starts[at] for starts, at in zip(self.starts, cells[order].T, strict=True)], 1
        )
        firsts = np.flatnonzero(np.diff(numbers[order], prepend=-1))
        if not len(firsts):
            return []
        # Regions begin on a regular grid, by which ``add_boxes`` orders them.
        cell = cells[order[firsts]] // counts * counts
        begins = np.stack([starts[at] for starts, at in zip(self.starts, cell.T, strict=True)], 1)
        ends = np.maximum.reduceat(corners, firsts) + self.size
        lows, highs = (begins - margin).clip(0), np.minimum(ends + margin, self.valid.shape)
        bounds, cores = np.stack([lows, highs], 1), np.stack([begins, ends], 1)
        lasts = np.append(firsts[1:], len(corners))
        corners -= np.repeat(lows, lasts - firsts, axis=0)
        own = (corners[first:last] for first, last in zip(firsts, lasts, strict=True))
        shapes = map(tuple, (highs - lows).tolist())
        return list(map(Block, bounds, cores, own, repeat(self.size), shapes))


@kernel
def _averages(sums: np.ndarray) -> np.ndarray:
    columns = sums.shape[2] - 1
    result = np.empty((*sums.shape[:2], columns), np.float32)
    rows, averages = sums.reshape(-1, columns + 1), result.reshape(-1, columns)
    in_vectors = columns - columns % LANES
    for i in range(len(rows)):
        scale = np.float32(1) / max(rows[i, columns], np.float32(1e-30))
        for c in range(0, in_vectors, LANES):
            store(averages, i * columns + c, load(rows, i * (columns + 1) + c) * scale)
        for c in range(in_vectors, columns):
            averages[i, c] = rows[i, c] * scale
    return result


def average_blocks(
    blocks: list[Block],
    sums_of: Callable[[Block], np.ndarray],
    shape: Size,
    write_plane: PlaneWriter,
    job: Job,
    stage: str | None = None,
) -> None:
    """Average the blocks' results, and write each plane once it is whole; see ``add_boxes``.

    ``sums_of`` gives weighted sums (voxels, columns + 1), with the weights last. Where there is no
    weight the average is zero.
    """

    def contribution(number: int) -> np.ndarray:
        return sums_of(blocks[number]).reshape(*blocks[number].shape, -1)

    def average(x: int, sums: np.ndarray) -> None:
        write_plane(x, _averages(sums))

    bounds = np.array([block.bounds for block in blocks])
    add_boxes(bounds, contribution, shape, average, job, stage)
