"""Both Wiener filters work block by block, each block in its own principal components.

A part of the brain holds far fewer kinds of signal than the whole, so sixteen components, one SIMD
vector, will do. With all of them the filters are slower and no more accurate.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import chain

import numpy as np

from dmrinoise.compute.eigen import eigensystems
from dmrinoise.compute.jit import kernel
from dmrinoise.compute.job import Job
from dmrinoise.compute.patches import Block, average_blocks
from dmrinoise.compute.simd import LANES, load, splat, store, sum_of
from dmrinoise.dmri.scan import Scan
from dmrinoise.methods.default.components import Estimate

# Takes a block, its data and its pilot (voxels, LANES). Gives sums (voxels, LANES + 1).
BlockFilter = Callable[[Block, np.ndarray, np.ndarray], np.ndarray]
# Takes a plane's x and a filter's change to its scores. Gives the part of the change to be made.
Limit = Callable[[int, np.ndarray], np.ndarray]

# Axes are ordered by how much the pilot varies along them from voxel to voxel, since that is what
# the filters work on. The pilot's level counts for this much, so that it has an axis too.
_WEIGHT_OF_LEVEL = 0.15
# Outside the filtered components, this much of a voxel's power in each (in σ²) is halved: mostly,
# it is noise that the pilot let through. What stands out, such as an artefact, stays.
_NOISE_IN_PILOT = 0.02
# Of a block's whole power. Components above this are squeezed together before they are solved for.
_SQUEEZED_ABOVE = 1e-3

# The kernels take an image as planes (X, at least Y × Z × columns), with its depth Z, and a box of
# it as its bounds (2, 3): the first voxel, and the one past the last.


@kernel
def _variations(
    planes: np.ndarray, columns: int, valid: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """Rows whose second moments order a box's axes: from each voxel, the step to one neighbour
    (along x, y and z in turn), and from one voxel in three its level."""
    (x0, y0, z0), (x1, y1, z1), depth, count = bounds[0], bounds[1], valid.shape[2], 0
    rows = np.empty((2 * (x1 - x0) * (y1 - y0) * (z1 - z0), columns), np.float64)
    of_level = np.sqrt(3 * _WEIGHT_OF_LEVEL)
    of_step = np.sqrt(0.5)  # so that white noise keeps its power
    for x in range(x0, x1):
        for y in range(y0, y1):
            for z in range(z0, z1):
                if not valid[x, y, z]:
                    continue
                turn, here = (x - x0 + y - y0 + z - z0) % 3, planes[x, (y * depth + z) * columns :]
                i, j, k = x + (turn == 0), y + (turn == 1), z + (turn == 2)
                if i < x1 and j < y1 and k < z1 and valid[i, j, k]:
                    row, there = rows[count], planes[i, (j * depth + k) * columns :]
                    for c in range(columns):
                        row[c] = of_step * (there[c] - here[c])
                    count += 1
                if turn == 0 or not count:
                    row = rows[count]
                    for c in range(columns):
                        row[c] = of_level * here[c]
                    count += 1
    return rows[:count]


def _regional_axes(estimate: Estimate, valid: np.ndarray, blocks: list[Block]) -> np.ndarray:
    """(blocks, columns, LANES): each block's leading components; zeros if there are no more.

    The quick eigensolver works in float32, where the level's rounding would turn the weak
    components. So each power p is first mapped to p / (p + knee), which keeps the axes and order.
    """
    columns = estimate.subspace.columns
    variations = (_variations(estimate.planes, columns, valid, block.core) for block in blocks)
    moments, identity = np.array([rows.T @ rows for rows in variations]), np.eye(columns)
    knees = _SQUEEZED_ABOVE * np.trace(moments, axis1=1, axis2=2)[:, None, None] + 1e-30
    squeezed = identity - np.linalg.inv(moments / knees + identity)
    axes = np.zeros((len(blocks), columns, LANES), np.float32)
    axes[..., :columns] = eigensystems(squeezed.astype(np.float32))[1][:, :LANES].transpose(0, 2, 1)
    return axes


@kernel
def _project(planes: np.ndarray, depth: int, bounds: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """(voxels, LANES): a box's scores on the ``axes`` (columns, LANES)."""
    (x0, y0, z0), (x1, y1, z1), columns = bounds[0], bounds[1], len(axes)
    scores = np.empty(((x1 - x0) * (y1 - y0) * (z1 - z0), LANES), np.float32)
    for x in range(x0, x1):
        for y in range(y0, y1):
            line, at = planes[x, y * depth * columns :], ((x - x0) * (y1 - y0) + y - y0) * (z1 - z0)
            # Three voxels at a time keep the processor busy. The last may be done more than once.
            for z in range(z0, z1, 3):
                second, third = min(z + 1, z1 - 1), min(z + 2, z1 - 1)
                a, b, c = line[z * columns :], line[second * columns :], line[third * columns :]
                of_a, of_b, of_c = splat(0), splat(0), splat(0)
                for k in range(columns):
                    row = load(axes, k * LANES)
                    of_a, of_b, of_c = of_a + row * a[k], of_b + row * b[k], of_c + row * c[k]
                store(scores, (at + z - z0) * LANES, of_a)
                store(scores, (at + second - z0) * LANES, of_b)
                store(scores, (at + third - z0) * LANES, of_c)
    return scores


@kernel
def _changes(
    planes: np.ndarray,
    depth: int,
    bounds: np.ndarray,
    axes: np.ndarray,
    pilot: np.ndarray,
    sums: np.ndarray,
    doubt: float,
) -> np.ndarray:
    """(voxels, columns + 1): each voxel's weighted change to its scores, and its weight.

    In the block's axes the pilot gives way to the filter's ``sums``. Of the rest, it loses the
    share doubt / (doubt + power).
    """
    (x0, y0, z0), (x1, y1, z1), columns = bounds[0], bounds[1], len(axes)
    back = np.zeros((LANES, columns + -columns % LANES), np.float32)  # in whole SIMD vectors
    for c in range(columns):
        for lane in range(LANES):
            back[lane, c] = axes[c, lane]
    result, mixture = np.zeros((len(sums), columns + 1), np.float32), np.empty(LANES, np.float32)
    expanded = np.empty(back.shape[1], np.float32)
    for voxel, (x, y, z) in enumerate(np.ndindex(x1 - x0, y1 - y0, z1 - z0)):
        weight = sums[voxel, LANES]
        if weight == 0:
            continue
        own = planes[x0 + x, ((y0 + y) * depth + z0 + z) * columns :]
        inside, target = load(pilot, voxel * LANES), result[voxel]
        rest = -sum_of(inside * inside)
        for c in range(columns):
            rest += own[c] * own[c]
        lost = weight * doubt / (doubt + max(rest, np.float32(0)))
        store(mixture, 0, load(sums, voxel * (LANES + 1)) - inside * (weight - lost))
        for c in range(0, columns, LANES):
            total = splat(0)
            for lane in range(LANES):
                total += load(back, lane * back.shape[1] + c) * mixture[lane]
            store(expanded, c, total)
        for c in range(columns):
            target[c] = expanded[c] - lost * own[c]
        target[columns] = weight
    return result


def filter_blocks(
    scan: Scan,
    estimate: Estimate,
    blocks: list[Block],
    filter_block: BlockFilter,
    job: Job,
    stage: str,
    limit: Limit | None = None,
) -> None:
    """Improve the estimate, which is the filter's pilot, wherever the blocks' patches lie."""
    subspace, depth = estimate.subspace, scan.valid.shape[2]
    doubt = np.float32(_NOISE_IN_PILOT * max(subspace.columns - LANES, 1))
    data_planes = scan.data.reshape(len(scan.data), -1)
    batches = [blocks[first : first + LANES] for first in range(0, len(blocks), LANES)]
    found = job.map(partial(_regional_axes, estimate, scan.valid), batches)
    axes_of = dict(zip(blocks, chain.from_iterable(found), strict=True))

    def sums_of(block: Block) -> np.ndarray:
        axes, bounds = axes_of[block], block.bounds
        data = _project(data_planes, depth, bounds, subspace.over_volumes(axes))
        pilot = _project(estimate.planes, depth, bounds, axes)
        sums = filter_block(block, data, pilot)
        return _changes(estimate.planes, depth, bounds, axes, pilot, sums, doubt)

    def write_plane(x: int, change: np.ndarray) -> None:
        estimate.scores[x] += limit(x, change) if limit else change

    average_blocks(blocks, sums_of, scan.valid.shape, write_plane, job, stage)
