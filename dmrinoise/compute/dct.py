"""The transform of a group of patches: a DCT over each one's voxels, a Haar wavelet across them.

It works in place, on sixteen columns at once. Both transforms are orthonormal.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from dmrinoise.compute.jit import helper, kernel
from dmrinoise.compute.simd import LANES, load, splat, store

_LEAST_VARIANCE = 0.05  # zero-filling leaves some frequencies no noise; their gain must stay < 1
# The entries of the DCT matrices of three and four points, and of the Haar wavelet.
_ROOT_2, _ROOT_3, _ROOT_6 = (np.float32(n**-0.5) for n in (2, 3, 6))
_OUTER_4, _INNER_4 = (np.float32(np.cos(n * np.pi / 8) / 2**0.5) for n in (1, 3))


class PatchTransform(NamedTuple):
    """The DCT of a box of voxels, as the kernels take it.

    size: (3,) the box's edges.
    matrices: (2, 3, n, n) the forward and the inverse DCT along each edge.
    lines: (3, voxels) for each axis, the flat positions at which the lines along it begin.
    variance: the noise's variance at each frequency, in C order.
    """

    size: np.ndarray
    matrices: np.ndarray
    lines: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, covariances: list[np.ndarray]) -> PatchTransform:
        """For noise with these covariance matrices along the box's three edges."""
        size = [len(covariance) for covariance in covariances]
        positions = LANES * np.arange(np.prod(size)).reshape(size)
        matrices = np.zeros((2, 3, max(size), max(size)), np.float32)
        lines, variances = np.zeros((3, positions.size), np.int64), []
        for axis, side in enumerate(size):
            basis = cosines(side)
            matrices[:, axis, :side, :side] = basis, basis.T
            lines[axis, : positions.size // side] = positions.take(0, axis).ravel()
            variances.append(np.diag(basis @ covariances[axis] @ basis.T).clip(0))
        variance = reduce(np.kron, variances).clip(_LEAST_VARIANCE).astype(np.float32)
        return cls(np.array(size, np.int64), matrices, lines, variance)


@kernel
def workspace(members: int, voxels: int) -> np.ndarray:
    """Room for a group's data, pilot and scratch: (3, members, voxels + 1, LANES).

    The spare row keeps the patches from falling on the same cache sets.
    """
    size = 3 * members * (voxels + 1) * LANES
    room = np.zeros(size + LANES, np.float32)
    first = -np.int64(room.ctypes.data // room.itemsize) % LANES  # no vector spans two cache lines
    return room[first : first + size].reshape(3, members, voxels + 1, LANES)


def cosines(length: int) -> np.ndarray:
    """The orthonormal DCT-II, one frequency a row."""
    basis = np.cos(np.pi * np.arange(length)[:, None] * (np.arange(length) + 0.5) / length)
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


@helper
def _three_points(work: np.ndarray, at: int, step: int, inverse: int) -> None:
    a, b, c = load(work, at), load(work, at + step), load(work, at + 2 * step)
    if inverse:
        level, slope, bend = a * _ROOT_3, b * _ROOT_2, c * _ROOT_6
        a, b, c = level + bend + slope, level - bend - bend, level + bend - slope
    else:
        a, b, c = (a + c + b) * _ROOT_3, (a - c) * _ROOT_2, (a + c - b - b) * _ROOT_6
    store(work, at, a)
    store(work, at + step, b)
    store(work, at + 2 * step, c)


@helper
def _four_points(work: np.ndarray, at: int, step: int, inverse: int) -> None:
    a, b = load(work, at), load(work, at + step)
    c, d = load(work, at + 2 * step), load(work, at + 3 * step)
    if inverse:
        ends, middle = (a + c) * 0.5, (a - c) * 0.5
        outer, inner = b * _OUTER_4 + d * _INNER_4, b * _INNER_4 - d * _OUTER_4
        a, b, c, d = ends + outer, middle + inner, middle - inner, ends - outer
    else:
        ends, middle, outer, inner = (a + d) * 0.5, (b + c) * 0.5, a - d, b - c
        a, c = ends + middle, ends - middle
        b, d = outer * _OUTER_4 + inner * _INNER_4, outer * _INNER_4 - inner * _OUTER_4
    store(work, at, a)
    store(work, at + step, b)
    store(work, at + 2 * step, c)
    store(work, at + 3 * step, d)


@helper
def _haar_pairs(work: np.ndarray, one: int, other: int, voxels: int) -> None:
    """Replace two patches by their sum and difference. It is its own inverse."""
    for i in range(voxels):
        a, b = load(work, one + i * LANES) * _ROOT_2, load(work, other + i * LANES) * _ROOT_2
        store(work, one + i * LANES, a + b)
        store(work, other + i * LANES, a - b)


@helper
def _haar_fours(work: np.ndarray, start: int, apart: int, voxels: int, inverse: int) -> None:
    """Two levels of ``_haar_pairs`` in one pass, on four patches."""
    for i in range(voxels):
        at = start + i * LANES
        a, b = load(work, at), load(work, at + apart)
        c, d = load(work, at + 2 * apart), load(work, at + 3 * apart)
        if inverse:
            first, second, b, d = (a + c) * 0.5, (a - c) * 0.5, b * _ROOT_2, d * _ROOT_2
            a, b, c, d = first + b, first - b, second + d, second - d
        else:
            first, second = (a + b) * 0.5, (c + d) * 0.5
            a, b, c, d = first + second, (a - b) * _ROOT_2, first - second, (c - d) * _ROOT_2
        store(work, at, a)
        store(work, at + apart, b)
        store(work, at + 2 * apart, c)
        store(work, at + 3 * apart, d)


@kernel
def _haar(work: np.ndarray, start: int, members: int, voxels: int, inverse: int) -> None:
    """The Haar wavelet across 1, 2, 4 or 8 members."""
    patch = work.shape[2] * LANES
    last_level = members == 2 or members == 8
    if last_level and inverse:
        _haar_pairs(work, start, start + members // 2 * patch, voxels)
    for four in range(members // 4):
        _haar_fours(work, start + 4 * four * patch, patch, voxels, inverse)
    if last_level and not inverse:
        _haar_pairs(work, start, start + members // 2 * patch, voxels)


@kernel
def transform_group(
    transform: PatchTransform, inverse: int, members: int, work: np.ndarray, start: int
) -> None:
    """Transform the group that begins at a flat position of a ``workspace``, outside its scratch.

    ``members`` is 1, 2, 4 or 8.
    """
    lines, matrices, voxels = transform.lines, transform.matrices, len(transform.variance)
    patch, scratch, step = work.shape[2] * LANES, work.size // 3 * 2, voxels * LANES
    for axis in range(3):
        length = transform.size[axis]
        step, count = step // length, voxels // length
        for first in range(start, start + members * patch, patch):
            if length == 3:
                for line in range(count):
                    _three_points(work, first + lines[axis, line], step, inverse)
            elif length == 4:
                for line in range(count):
                    _four_points(work, first + lines[axis, line], step, inverse)
            elif length > 1:  # the wider patches of a thin slab
                for line in range(count):
                    at = first + lines[axis, line]
                    for j in range(length):
                        store(work, scratch + j * LANES, load(work, at + j * step))
                    for i in range(length):
                        total = splat(0)
                        for j in range(length):
                            total += load(work, scratch + j * LANES) * matrices[inverse, axis, i, j]
                        store(work, at + i * step, total)
    _haar(work, start, members, voxels, inverse)
