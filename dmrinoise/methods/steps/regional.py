"""Both Wiener filters work block by block, each block in its own principal components.

A part of the brain holds far fewer kinds of signal than the whole, so sixteen components, one SIMD
vector, will do. With all of them the filters are slower and no more accurate.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dmrinoise.core.components import Estimate
from dmrinoise.core.jit import kernel
from dmrinoise.core.job import Job
from dmrinoise.core.patches import Block, average_blocks
from dmrinoise.core.scan import Scan
from dmrinoise.core.simd import LANES, load, splat, store, sum_of

# Takes a block, its data and its pilot (voxels, LANES). Gives sums (voxels, LANES + 1).
BlockFilter = Callable[[Block, np.ndarray, np.ndarray], np.ndarray]

# Axes are ordered by how much the pilot varies along them from voxel to voxel, since that is what
# the filters work on. The pilot's level counts for this much, so that it has an axis too.
_WEIGHT_OF_LEVEL = 0.15
# Outside the filtered components, this much of a voxel's power in each (in σ²) is halved: mostly,
# it is noise that the pilot let through. What stands out, such as an artefact, stays.
_NOISE_IN_PILOT = 0.02


@kernel
def _variations(scores: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Rows whose second moments order a box's axes: from each voxel, the step to one neighbour
    (along x, y and z in turn), and from one voxel in three its level."""
    shape, columns, count = valid.shape, scores.shape[3], 0
    rows = np.empty((2 * valid.size, columns), np.float32)
    of_level = np.float32(np.sqrt(3 * _WEIGHT_OF_LEVEL))
    of_step = np.float32(np.sqrt(0.5))  # so that white noise keeps its power
    for x in range(shape[0]):
        for y in range(shape[1]):
            for z in range(shape[2]):
                if not valid[x, y, z]:
                    continue
                turn, here = (x + y + z) % 3, scores[x, y, z]
                i, j, k = x + (turn == 0), y + (turn == 1), z + (turn == 2)
                if i < shape[0] and j < shape[1] and k < shape[2] and valid[i, j, k]:
                    row, there = rows[count], scores[i, j, k]
                    for c in range(columns):
                        row[c] = of_step * (there[c] - here[c])
                    count += 1
                if turn == 0 or not count:
                    row = rows[count]
                    for c in range(columns):
                        row[c] = of_level * here[c]
                    count += 1
    return rows[:count]


def _regional_axes(scores: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """(columns, LANES): the leading components of a box of the pilot; zeros if it has no more."""
    # In float32 the level's rounding would turn the weak components, whose powers are nearly equal.
    rows = _variations(scores.copy(), valid.copy()).astype(np.float64)
    axes = np.zeros((rows.shape[1], LANES), np.float32)
    axes[:, : len(axes)] = np.linalg.eigh(rows.T @ rows)[1][:, ::-1][:, :LANES]
    return axes


@kernel
def _changes(
    scores: np.ndarray, pilot: np.ndarray, sums: np.ndarray, back: np.ndarray, doubt: float
) -> np.ndarray:
    """(voxels, columns + 1): each voxel's weighted change to its scores, and its weight.

    In the block's axes the pilot gives way to the filter's ``sums``. Of the rest, it loses the
    share doubt / (doubt + power). ``back`` holds the axes as rows, in whole SIMD vectors.
    """
    voxels, columns = scores.shape
    result, mixture = np.zeros((voxels, columns + 1), np.float32), np.empty(LANES, np.float32)
    expanded = np.empty(back.shape[1], np.float32)
    for voxel in range(voxels):
        weight = sums[voxel, LANES]
        if weight == 0:
            continue
        own, inside, target = scores[voxel], load(pilot, voxel * LANES), result[voxel]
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
) -> None:
    """Improve the estimate, which is the filter's pilot, wherever the blocks' patches lie."""
    subspace = estimate.subspace
    doubt = np.float32(_NOISE_IN_PILOT * max(subspace.columns - LANES, 1))

    def sums_of(block: Block) -> np.ndarray:
        axes = _regional_axes(estimate.scores[block.core], scan.valid[block.core])
        scores = estimate.scores[block.region].copy().reshape(-1, subspace.columns)
        data = subspace.project(scan.data[block.region], axes).reshape(len(scores), -1)
        pilot = scores @ axes
        back = np.zeros((LANES, len(axes) + -len(axes) % LANES), np.float32)
        back[:, : len(axes)] = axes.T
        return _changes(scores, pilot, filter_block(block, data, pilot), back, doubt)

    def write_plane(x: int, change: np.ndarray) -> None:
        estimate.scores[x] += change

    average_blocks(blocks, sums_of, scan.valid.shape, write_plane, job, stage)
