"""Overlapping boxes of voxels: cutting them out of a series and adding them up again."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dmrinoise.core.jit import kernel
from dmrinoise.core.job import Job
from dmrinoise.core.planes import PlaneWriter, Region, add_boxes

Size = tuple[int, ...]
_BATCH = 128  # eight rounds of the eigensolver, and small enough to stay in cache


@kernel
def _gather(rows: np.ndarray, voxels: np.ndarray, blocks: np.ndarray, means: np.ndarray) -> None:
    columns = blocks.shape[2]
    for p in range(len(voxels)):
        mean, count = means[p, 0], 0
        for voxel in voxels[p]:
            if voxel >= 0:
                count += 1
                row = rows[voxel]
                for c in range(columns):
                    mean[c] += row[c]
        for c in range(columns):
            mean[c] /= np.float32(count)
        for i, voxel in enumerate(voxels[p]):
            row, block = rows[max(voxel, 0)], blocks[p, i]
            keep = np.float32(voxel >= 0)
            for c in range(columns):
                block[c] = keep * (row[c] - mean[c])


@kernel
def _scatter(
    sums: np.ndarray, voxels: np.ndarray, blocks: np.ndarray, means: np.ndarray, weights: np.ndarray
) -> None:
    columns = blocks.shape[2]
    for p in range(len(voxels)):
        mean, weight = means[p, 0], weights[p]
        for i, voxel in enumerate(voxels[p]):
            if voxel >= 0:
                total, block = sums[voxel], blocks[p, i]
                for c in range(columns):
                    total[c] += weight * (block[c] + mean[c])
                total[columns] += weight


def gather(
    series: np.ndarray, voxels: np.ndarray, columns: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Centred patches (B, n, columns) and their means (B, 1, columns).

    ``voxels`` (B, n) are flat indices; −1 stands for a voxel without data, whose row is zero.
    """
    columns = columns or series.shape[-1]
    blocks = np.empty((*voxels.shape, columns), np.float32)
    means = np.zeros((len(voxels), 1, columns), np.float32)
    _gather(series.reshape(-1, series.shape[-1]), voxels, blocks, means)
    return blocks, means


def box(shape: Size, side: int) -> Size:
    """A cube of this side or, in a thin slab, a wider box of about as many voxels."""
    size = [min(side, length) for length in shape]
    while growing := [a for a in range(3) if size[a] < min(shape[a], 2 * side + 1)]:
        axis = min(growing, key=size.__getitem__)
        if np.prod(size) / size[axis] * (size[axis] + 0.5) > side**3:
            break
        size[axis] += 1
    return tuple(size)


@dataclass
class Filtered:
    """A batch of patches on their way back: centred blocks, means and one weight for each."""

    blocks: np.ndarray
    means: np.ndarray
    weights: np.ndarray


@lru_cache(256)
def _box_offsets(size: Size, shape: Size) -> np.ndarray:
    return np.ravel_multi_index(tuple(np.indices(size)), shape).ravel()


def _valid_voxels(valid: np.ndarray, corners: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    voxels = corners[:, None] + offsets
    return np.where(valid.reshape(-1)[voxels], voxels, -1)


@dataclass(frozen=True)
class Block:
    """Neighbouring patches that make one task, and the part of the image that they need.

    corners: (patches, 3) each patch's first voxel, counted from the region's.
    size: the patches' edges.
    core: the part of the image that the patches span, which is the region without its margin.
    """

    region: Region
    corners: np.ndarray
    size: Size
    core: Region

    @property
    def shape(self) -> Size:
        return tuple(part.stop - part.start for part in self.region)

    @property
    def offsets(self) -> np.ndarray:
        """The flat steps, within the region, from a patch's corner to each of its voxels."""
        return _box_offsets(self.size, self.shape)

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
        starts, occupied = [], valid
        for axis, (length, side) in enumerate(zip(valid.shape, size, strict=True)):
            starts.append(np.r_[: length - side : min(stride, side), length - side])
            occupied = np.any([occupied.take(starts[-1] + k, axis) for k in range(side)], axis=0)
        self.starts, self.occupied = starts, occupied
        self.corners = np.ravel_multi_index(np.ix_(*starts), valid.shape)[occupied]
        self.offsets = _box_offsets(size, valid.shape)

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
        bounds = np.stack([lows, highs, begins, ends], 1).tolist()
        return [
            Block(tuple(map(slice, low, high)), own - low, self.size, tuple(map(slice, begin, end)))
            for own, (low, high, begin, end) in zip(
                np.split(corners, firsts[1:]), bounds, strict=True
            )
        ]


@kernel
def _averages(sums: np.ndarray) -> np.ndarray:
    columns = sums.shape[2] - 1
    result = np.empty((*sums.shape[:2], columns), np.float32)
    for y in range(sums.shape[0]):
        for z in range(sums.shape[1]):
            row, target = sums[y, z], result[y, z]
            scale = np.float32(1) / max(row[columns], np.float32(1e-30))
            for c in range(columns):
                target[c] = row[c] * scale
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

    add_boxes([block.region for block in blocks], contribution, shape, average, job, stage)
