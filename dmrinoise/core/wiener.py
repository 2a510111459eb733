"""The Wiener filter of one patch, or of a group of similar patches, in units of σ.

A group is transformed by a DCT over each patch's voxels and a Haar wavelet across its members. Its
columns are principal components over the volumes already. Each coefficient is then scaled by
P / (P + noise variance), where P is the signal's power as an earlier estimate, the pilot, gives it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrinoise.core.dct import PatchTransform, transform_group
from dmrinoise.core.jit import kernel
from dmrinoise.core.simd import LANES, load, minimum, splat, sqrt, store, sum_of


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
    sure: float = 1e9
    prior: float = 0.0


@kernel
def filter_group(
    transform: PatchTransform, model: PowerModel, members: int, work: np.ndarray
) -> float:
    """Filter the data in ``work[0]`` under the pilot in ``work[1]``; the result is in ``work[0]``.

    ``members`` is a power of two. Returns the sum of the squared gains: the noise that is kept.
    """
    vectors, patch, voxels = work.shape[1], work.shape[3] * LANES, len(transform.variance)
    group, variance = work.shape[2] * patch, transform.variance
    pilot, pools = vectors * group, 2 * vectors * group
    for start in range(0, 2 * vectors * group, group):
        transform_group(transform, np.int64(0), members, work, start)

    # The pools of power go to the first vector of work[2], and the amplitudes to its spare rows.
    amplitudes, all_amplitudes = pools + voxels * LANES, splat(1e-12)
    for start in range(0, vectors * group, group):
        energy = splat(0)
        for member in range(members):
            for i in range(voxels):
                at = member * patch + i * LANES
                value = load(work, pilot + start + at)
                power = minimum(value * value, model.cap)
                energy += power
                store(work, pools + at, power + load(work, pools + at) if start else power)
        store(work, amplitudes + start, sqrt(energy))
        all_amplitudes += sqrt(energy)

    scale, kept = np.float32(model.pooled) / sum_of(all_amplitudes), splat(0)
    sure, doubted, prior = splat(model.sure), splat(1 - model.own), splat(model.prior)
    for member in range(members):
        for i in range(voxels):
            at = member * patch + i * LANES
            pool = scale * sum_of(load(work, pools + at))
            for start in range(0, vectors * group, group):
                value = load(work, pilot + start + at)
                power = value * value - doubted * minimum(value * value, sure)
                power += load(work, amplitudes + start) * pool + 1e-9
                gain, expected = power / (power + variance[i]), prior * value
                store(work, start + at, expected + gain * (load(work, start + at) - expected))
                kept += gain * gain
    for start in range(0, vectors * group, group):
        transform_group(transform, np.int64(1), members, work, start)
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
