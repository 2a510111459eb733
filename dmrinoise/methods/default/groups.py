"""The non-local Wiener filter: each patch together with those nearby that resemble it most.

It is the second stage of BM3D (Dabov et al. 2007), on principal components over the volumes.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from dmrinoise.compute.dct import PatchTransform, workspace
from dmrinoise.compute.jit import helper, kernel
from dmrinoise.compute.job import Job
from dmrinoise.compute.patches import Block, Patches, box
from dmrinoise.compute.simd import LANES, load, splat, store, sum_of
from dmrinoise.compute.tiles import steps_within
from dmrinoise.dmri.scan import Scan
from dmrinoise.methods.default.components import Estimate
from dmrinoise.methods.default.regional import Limit, filter_blocks
from dmrinoise.methods.default.wiener import PowerModel, filter_group
from dmrinoise.noise.correlation import axis_covariances

# Set on the real repeat and the two brains of benchmarks/accuracy.py. Larger patches and more
# members gain nothing there; a stride of 3 costs 0.1 dB, and four members 0.05 dB.
_SIDE = 3
_STRIDE = 2
_MEMBERS = 8
# More power keeps more faint texture, and more noise.
_POWER = PowerModel(own=0.2, sure=4.0, pooled=0.28, cap=20.0, prior=0.15)
# Reference patches along each edge of a block, which is one task and has its own components.
# Smaller blocks gain on flat phantoms only, and spend their time on their margins.
_BLOCK = (5, 5, 5)
_AT_ONCE = 32  # candidates that are held against the worst match so far


@dataclass(frozen=True)
class Matching:
    """What makes two patches alike.

    features: (X, Y, Z, F) float32, in units of σ.
    radius: how far to search along each axis, in voxels.
    farthest: the mean squared distance between two patches' features beyond which they differ.
    """

    features: np.ndarray
    radius: int
    farthest: float


@kernel
def _rows_within(features: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """(voxels and spare, F): a box's features, with room to load a SIMD vector from the last."""
    (x0, y0, z0), (x1, y1, z1), count = bounds[0], bounds[1], features.shape[3]
    rows = np.zeros(((x1 - x0) * (y1 - y0) * (z1 - z0) + LANES, count), np.float32)
    target, run = rows.reshape(-1), (z1 - z0) * count
    for x in range(x0, x1):
        for y in range(y0, y1):
            source = features[x, y, z0:z1].reshape(-1)
            for k in range(run):
                target[k] = source[k]
            target = target[run:]
    return rows


@kernel
def _patch_levels(features: np.ndarray, offsets: np.ndarray, voxels: int) -> np.ndarray:
    """By flat corner, each patch's sum of its first feature over √(its voxels).

    The squared difference of two of these is never more than the patches' squared distance.
    """
    first, levels = features[:, 0].copy(), np.zeros(voxels, np.float32)
    scale = np.float32(len(offsets) ** -0.5)
    for offset in offsets:
        shifted = first[offset:voxels]
        for i in range(len(shifted)):
            levels[i] += scale * shifted[i]
    return levels


@helper
def _fits(x: int, y: int, z: int, last: tuple[int, int, int]) -> bool:
    return min(x, y, z, last[0] - x, last[1] - y, last[2] - z) >= 0


@kernel
def _find_groups(
    all_features: np.ndarray,
    bounds: np.ndarray,
    size: tuple[int, ...],
    offsets: np.ndarray,
    corners: np.ndarray,
    steps: np.ndarray,
    farthest: float,
) -> np.ndarray:
    """For each patch, the flat corners of its closest matches, itself first; −1 where none is.

    Of equal matches the earlier in ``steps`` wins.
    """
    features, members = _rows_within(all_features, bounds), _MEMBERS
    shape = bounds[1, 0] - bounds[0, 0], bounds[1, 1] - bounds[0, 1], bounds[1, 2] - bounds[0, 2]
    count, voxels = features.shape[1], shape[0] * shape[1] * shape[2]
    groups = np.empty((len(corners), members), np.int64)
    levels = _patch_levels(features, offsets, voxels)
    # A patch's features lie in runs along z, which are compared a SIMD vector at a time.
    run, lines = size[2] * count, len(offsets) // size[2]
    vectors = -(-run // LANES)
    starts, in_run = np.empty(lines, np.int64), np.zeros(vectors * LANES, np.float32)
    for line in range(lines):
        starts[line] = offsets[line * size[2]] * count
    for k in range(run):
        in_run[k] = 1
    patch = np.empty((vectors, lines, LANES), np.float32)
    best, hopeful = np.empty(members, np.float32), np.empty(_AT_ONCE, np.int64)
    last = shape[0] - size[0], shape[1] - size[1], shape[2] - size[2]  # the farthest corner
    flat_steps, reach = np.empty(len(steps), np.int64), 0
    for s in range(len(steps)):
        flat_steps[s] = (steps[s, 0] * shape[1] + steps[s, 1]) * shape[2] + steps[s, 2]
        reach = max(reach, steps[s, 0], steps[s, 1], steps[s, 2])
    for g in range(len(corners)):
        x, y, z = corners[g, 0], corners[g, 1], corners[g, 2]
        own = (x * shape[1] + y) * shape[2] + z
        level, all_fit = levels[own], min(x, y, z, last[0] - x, last[1] - y, last[2] - z) >= reach
        for m in range(members):
            best[m], groups[g, m] = farthest, -1
        best[0], groups[g, 0] = -1, own
        for k in range(vectors):
            for line in range(lines):
                values = load(features, own * count + starts[line] + k * LANES)
                store(patch, (k * lines + line) * LANES, values)
        for first in range(0, len(steps), _AT_ONCE):
            # Most patches can be ruled out by their level alone.
            found, worst = 0, best[members - 1]
            for s in range(np.uint32(first), np.uint32(min(first + _AT_ONCE, len(steps)))):
                if all_fit or _fits(x + steps[s, 0], y + steps[s, 1], z + steps[s, 2], last):
                    hopeful[np.uint32(found)] = other = np.uint32(own + flat_steps[s])
                    found += (levels[other] - level) ** 2 < worst
            for other in hopeful[:found]:
                squares = splat(0)
                for k in range(vectors):
                    part, at = splat(0), other * count + k * LANES
                    for line in range(lines):
                        mine = load(patch, (k * lines + line) * LANES)
                        apart = mine - load(features, at + starts[line])
                        part += apart * apart
                    squares += part * load(in_run, k * LANES)
                distance, m = sum_of(squares), members - 1
                if distance < best[m]:
                    while distance < best[m - 1]:
                        best[m], groups[g, m] = best[m - 1], groups[g, m - 1]
                        m -= 1
                    best[m], groups[g, m] = distance, other
    return groups


@kernel
def _filter_groups(
    data: np.ndarray,
    pilot: np.ndarray,
    valid: np.ndarray,
    groups: np.ndarray,
    offsets: np.ndarray,
    transform: PatchTransform,
    model: PowerModel,
) -> np.ndarray:
    """The weighted sums (voxels, LANES + 1) of the filtered groups, with the weights last.

    The weight is higher the less noise the group keeps.
    A voxel without data stands in as the reference patch's mean, which adds no edge.
    """
    work = workspace(groups.shape[1], len(offsets))
    sums = np.zeros((len(data), LANES + 1), np.float32)
    patch = work.shape[2] * LANES
    second = work.shape[1] * patch
    for g in range(len(groups)):
        members = groups.shape[1]
        while groups[g, members - 1] < 0:
            members //= 2
        mean, count = splat(0), 0
        for i in range(len(offsets)):
            voxel = groups[g, 0] + offsets[i]
            if valid[voxel]:
                mean, count = mean + load(pilot, voxel * LANES), count + 1
        mean /= count
        for m in range(members):
            for i in range(len(offsets)):
                voxel, at = np.uint32(groups[g, m] + offsets[i]), m * patch + i * LANES
                store(work, at, load(data, voxel * LANES) if valid[voxel] else mean)
                store(work, second + at, load(pilot, voxel * LANES) if valid[voxel] else mean)
        weight = np.float32(1 / (1 + filter_group(transform, model, members, work)))
        for m in range(members):
            for i in range(len(offsets)):
                voxel = np.uint32(groups[g, m] + offsets[i])
                if valid[voxel]:
                    at = voxel * (LANES + 1)
                    store(sums, at, load(sums, at) + load(work, m * patch + i * LANES) * weight)
                    sums[voxel, LANES] += weight
    return sums


@cache
def _nearest_first(radius: int, shape: tuple[int, ...]) -> np.ndarray:
    """(steps, 3): every step to another voxel within the radius."""
    steps = sorted(steps_within(radius, shape), key=lambda step: np.dot(step, step))
    return np.array(steps[1:], np.int64).reshape(-1, 3)


def find_groups(matching: Matching, block: Block) -> np.ndarray:
    """(patches, members) flat corners within the block, closest first; −1 for "no match"."""
    steps, offsets = _nearest_first(matching.radius, matching.features.shape[:3]), block.offsets
    farthest = min(matching.farthest * len(offsets), 1e30)
    return _find_groups(
        matching.features, block.bounds, block.size, offsets, block.corners, steps, farthest
    )


def filter_groups(
    scan: Scan,
    estimate: Estimate,
    matching: Matching,
    correlation: np.ndarray,
    job: Job,
    limit: Limit | None = None,
) -> None:
    """Replace the estimate by the Wiener estimate that it steers."""
    patches = Patches(estimate.has_signal, box(scan.valid.shape, _SIDE), _STRIDE)
    transform = PatchTransform.of(axis_covariances(correlation, patches.size))

    def filter_block(block: Block, data: np.ndarray, pilot: np.ndarray) -> np.ndarray:
        groups, valid = find_groups(matching, block), scan.valid[block.region].ravel()
        return _filter_groups(data, pilot, valid, groups, block.offsets, transform, _POWER)

    blocks = patches.blocks(_BLOCK, margin=matching.radius)
    stage = "Filtering groups of similar patches"
    filter_blocks(scan, estimate, blocks, filter_block, job, stage, limit)
