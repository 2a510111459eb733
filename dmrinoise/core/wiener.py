"""The Wiener filter of one patch, or of a group of similar patches, in units of σ.

A group is transformed by a DCT over each patch's voxels and a Haar wavelet across its members. Its
columns are principal components over the volumes already. Each coefficient is then scaled by
P / (P + noise variance), where P is the signal's power as an earlier estimate, the pilot, gives it.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from dmrinoise.core.jit import helper, kernel
from dmrinoise.core.simd import LANES, load, minimum, splat, sqrt, store, sum_of

_AT_ONCE = 4  # outputs of the DCT that share each load
_HALF_ROOT = np.float32(0.5**0.5)
_LEAST_VARIANCE = 0.05  # zero-filling leaves some frequencies no noise; their gain must stay < 1


class PowerModel(NamedTuple):
    """How the signal's power P in a coefficient is read from the pilot.

    One squared coefficient is a noisy guess. An edge shows at the same spatial frequency in many
    components, so the power there is also pooled over the components, and shared out again in
    proportion to each one's amplitude in the whole group.

    own: the weight of the coefficient's own square.
    pooled: the weight of its share of the pooled power.
    cap: the most that one coefficient adds to the pool, in σ², or the b0's edges would fill it.
    """

    own: float
    pooled: float
    cap: float


class PatchTransform(NamedTuple):
    """The DCT of a box of voxels, as the kernels take it.

    size: (3,) the box's edges.
    matrices: the forward and the inverse DCT along each edge, with spare columns of zeros.
    variance: the noise's variance at each frequency, in C order.
    """

    size: np.ndarray
    matrices: np.ndarray
    variance: np.ndarray

    @classmethod
    def of(cls, covariances: list[np.ndarray]) -> PatchTransform:
        """For noise with these covariance matrices along the box's three edges."""
        size = [len(covariance) for covariance in covariances]
        matrices = np.zeros((2, 3, max(size), max(size) + _AT_ONCE), np.float32)
        variances = []
        for axis, side in enumerate(size):
            basis = cosines(side)
            matrices[:, axis, :side, :side] = basis.T, basis
            variances.append(np.diag(basis @ covariances[axis] @ basis.T).clip(0))
        variance = reduce(np.kron, variances).clip(_LEAST_VARIANCE).astype(np.float32)
        return cls(np.array(size, np.int64), matrices, variance)

    def workspace(self, columns: int, members: int) -> np.ndarray:
        """Room for ``filter_group``: (3, columns / LANES, members, voxels + 1, LANES)."""
        shape = 3, columns // LANES, members, len(self.variance) + 1, LANES
        return np.zeros(shape, np.float32)


def cosines(length: int) -> np.ndarray:
    """The orthonormal DCT-II, one frequency a row."""
    basis = np.cos(np.pi * np.arange(length)[:, None] * (np.arange(length) + 0.5) / length)
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


@helper
def _dct(
    transform: PatchTransform, inverse: int, work: np.ndarray, first: int, second: int
) -> None:
    """Transform the patch at flat position ``first``, which is spoilt, into ``second``.

    Each round takes the slowest axis and makes it the fastest.
    """
    voxels, matrices = len(transform.variance), transform.matrices
    for axis in range(3):
        source, target = (second, first) if axis == 1 else (first, second)
        length = transform.size[axis]
        lines = voxels // length
        for i in range(0, length, _AT_ONCE):
            for line in range(lines):
                a, b, c, d = splat(0), splat(0), splat(0), splat(0)
                for j in range(length):
                    value = load(work, source + (j * lines + line) * LANES)
                    a += value * matrices[inverse, axis, j, i]
                    b += value * matrices[inverse, axis, j, i + 1]
                    c += value * matrices[inverse, axis, j, i + 2]
                    d += value * matrices[inverse, axis, j, i + 3]
                at = target + (line * length + i) * LANES
                store(work, at, a)
                if i + 1 < length:
                    store(work, at + LANES, b)
                if i + 2 < length:
                    store(work, at + 2 * LANES, c)
                if i + 3 < length:
                    store(work, at + 3 * LANES, d)


@helper
def _haar_level(work: np.ndarray, start: int, members: int, apart: int, voxels: int) -> None:
    """Replace members that are ``apart`` by their sum and difference. It is its own inverse."""
    patch = work.shape[3] * LANES
    for member in range(0, members, 2 * apart):
        for at in range(start + member * patch, start + member * patch + voxels * LANES, LANES):
            one, other = load(work, at) * _HALF_ROOT, load(work, at + apart * patch) * _HALF_ROOT
            store(work, at, one + other)
            store(work, at + apart * patch, one - other)


@kernel
def _transform(
    transform: PatchTransform,
    inverse: int,
    members: int,
    work: np.ndarray,
    source: int,
    target: int,
) -> None:
    """Transform the group in ``work[source]``, which is spoilt, into ``work[target]``."""
    vectors, room, patch = work.shape[1], work.shape[2], work.shape[3] * LANES
    for vector in range(vectors):
        first, second = (
            (source * vectors + vector) * room * patch,
            (target * vectors + vector) * room * patch,
        )
        level = 1
        while level < members:
            apart = members // (2 * level) if inverse else level
            _haar_level(work, first, members, apart, len(transform.variance))
            level *= 2
        for member in range(members):
            _dct(transform, inverse, work, first + member * patch, second + member * patch)


@kernel
def filter_group(
    transform: PatchTransform, model: PowerModel, members: int, work: np.ndarray
) -> float:
    """Filter the data in ``work[0]`` under the pilot in ``work[1]``; the result is in ``work[0]``.

    ``members`` is a power of two. Returns the sum of the squared gains: the noise that is kept.
    """
    _transform(transform, 0, members, work, 1, 2)
    _transform(transform, 0, members, work, 0, 1)
    vectors, patch, voxels = work.shape[1], work.shape[3] * LANES, len(transform.variance)
    group = work.shape[2] * patch
    data, pilot = vectors * group, 2 * vectors * group
    # work[0] is free meanwhile. Its first vector takes the pools, and spare rows the amplitudes.
    amplitudes, all_amplitudes = voxels * LANES, splat(1e-12)
    for vector in range(vectors):
        energy = splat(0)
        for member in range(members):
            for at in range(member * patch, member * patch + voxels * LANES, LANES):
                value = load(work, pilot + vector * group + at)
                power = minimum(value * value, model.cap)
                energy += power
                store(work, at, power + load(work, at) if vector else power)
        store(work, vector * group + amplitudes, sqrt(energy))
        all_amplitudes += sqrt(energy)
    scale, kept = np.float32(model.pooled) / sum_of(all_amplitudes), splat(0)
    for member in range(members):
        for i in range(voxels):
            at = member * patch + i * LANES
            pool = scale * sum_of(load(work, at))
            for start in range(0, vectors * group, group):
                value = load(work, pilot + start + at)
                power = value * value * model.own + load(work, start + amplitudes) * pool + 1e-9
                gain = power / (power + transform.variance[i])
                store(work, data + start + at, load(work, data + start + at) * gain)
                kept += gain * gain
    _transform(transform, 1, members, work, 1, 0)
    return sum_of(kept)


@kernel
def _filter_patches(
    transform: PatchTransform,
    model: PowerModel,
    data: np.ndarray,
    pilot: np.ndarray,
    work: np.ndarray,
    kept: np.ndarray,
) -> None:
    count, voxels, columns = data.shape
    vectors, patch = work.shape[1], work.shape[3] * LANES
    for p in range(count):
        for vector in range(vectors):
            for i in range(voxels):
                at = (p * voxels + i) * columns + vector * LANES
                store(work, vector * patch + i * LANES, load(data, at))
                store(work, (vectors + vector) * patch + i * LANES, load(pilot, at))
        kept[p] = filter_group(transform, model, np.int64(1), work)
        for vector in range(vectors):
            for i in range(voxels):
                at = (p * voxels + i) * columns + vector * LANES
                store(data, at, load(work, vector * patch + i * LANES))


def filter_patches(
    data: np.ndarray, pilot: np.ndarray, transform: PatchTransform, model: PowerModel
) -> np.ndarray:
    """Filter each patch of ``data`` (B, voxels, columns) on its own, in place.

    The columns fill whole SIMD vectors. Returns the noise that each patch keeps.
    """
    kept = np.zeros(len(data), np.float32)
    _filter_patches(transform, model, data, pilot, transform.workspace(data.shape[2], 1), kept)
    return kept
