"""Overlapping boxes of voxels: cutting them out of a series and adding them up again."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dmrinoise.core.jit import kernel
from dmrinoise.core.job import Job
from dmrinoise.core.planes import PlaneSums, PlaneWriter

Size = tuple[int, ...]
_BATCH = 64  # four rounds of the eigensolver, and small enough to stay in cache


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
    ring: np.ndarray, voxels: np.ndarray, blocks: np.ndarray, means: np.ndarray, weights: np.ndarray
) -> None:
    columns = blocks.shape[2]
    for p in range(len(voxels)):
        mean, weight = means[p, 0], weights[p]
        for i, voxel in enumerate(voxels[p]):
            if voxel >= 0:
                total, block = ring[voxel % len(ring)], blocks[p, i]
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


class Patches:
    """The boxes, every ``stride`` voxels and flush with the far faces, that hold a valid voxel."""

    def __init__(self, valid: np.ndarray, size: Size, stride: int, phase: int = 0) -> None:
        self.valid, self.size = valid, size
        starts, occupied = [], valid
        for axis, (length, side) in enumerate(zip(valid.shape, size, strict=True)):
            step = min(stride, side)
            starts.append(np.unique([0, *range(phase % step, length - side, step), length - side]))
            occupied = np.any([occupied.take(starts[-1] + k, axis) for k in range(side)], axis=0)
        self.starts, self.occupied = starts, occupied
        self.corners = np.ravel_multi_index(np.ix_(*starts), valid.shape)[occupied]
        self.offsets = np.ravel_multi_index(tuple(np.indices(size)), valid.shape).ravel()
        self.batches = [self.corners[k : k + _BATCH] for k in range(0, len(self.corners), _BATCH)]

    def voxels(self, corners: np.ndarray) -> np.ndarray:
        voxels = corners[:, None] + self.offsets
        return np.where(self.valid.reshape(-1)[voxels], voxels, -1)

    def overlap_add(
        self,
        filtered: Callable[[np.ndarray], Filtered],
        columns: int,
        write_plane: PlaneWriter,
        job: Job,
        stage: str | None = None,
    ) -> None:
        """Average ``filtered(voxels)`` over the patches, and write each plane once it is whole.

        Only a few planes are held at a time. No patch reads a plane once it has been written, so
        ``write_plane`` may overwrite the series that ``filtered`` reads.
        """
        area = self.valid[0].size
        depth = self.size[0] + max(int(b[-1] // area - b[0] // area) for b in self.batches)

        def average(x: int, plane: np.ndarray) -> None:
            write_plane(x, plane[..., :-1] / np.maximum(plane[..., -1:], np.float32(1e-30)))

        sums = PlaneSums(self.valid.shape, depth, columns + 1, average)

        def task(corners: np.ndarray) -> tuple[np.ndarray, Filtered]:
            voxels = self.voxels(corners)
            return voxels, filtered(voxels)

        def commit(corners: np.ndarray, done: tuple[np.ndarray, Filtered]) -> None:
            voxels, result = done
            sums.finish(corners[0] // area)
            weights = result.weights.astype(np.float32)
            _scatter(
                sums.ring.reshape(-1, columns + 1), voxels, result.blocks, result.means, weights
            )

        job.map_in_turn(task, commit, self.batches, stage)
        sums.finish(len(self.valid))
