"""The Wiener filter of one patch, or of a group of similar patches, in units of σ.

A group is transformed by a DCT over each patch's voxels and a Haar wavelet across its members. Its
sixteen columns are principal components over the volumes already. Each coefficient then gets the
gain P / (P + noise variance), where P is the signal's power by an earlier estimate, the pilot.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dmrinoise.compute.dct import PatchTransform, transform_group, workspace
from dmrinoise.compute.jit import kernel
from dmrinoise.compute.simd import LANES, load, minimum, splat, sqrt, store, sum_of


class PowerModel(NamedTuple):
    """How the signal's power P in a coefficient is read from the pilot.

    One squared coefficient is a noisy guess. An edge shows at the same spatial frequency in many
    components, so the power there is also pooled over the components, and shared out again in
    proportion to each one's amplitude in the whole group.

    own: the weight of the coefficient's own square, which is partly noise that the pilot kept.
    sure: in σ². What that square has beyond this is signal, and counts in full.
    pooled: the weight of its share of the pooled power.
    cap: the most that one coefficient adds to the pool, in σ², or the b0's edges would fill it.
    prior: the data are shrunk towards this share of the pilot, rather than towards zero.
    """

    own: float
    sure: float
    pooled: float
    cap: float
    prior: float


@kernel
def filter_group(
    transform: PatchTransform, model: PowerModel, members: int, work: np.ndarray
) -> float:
    """Filter the data in ``work[0]`` under the pilot in ``work[1]``; the result is in ``work[0]``.

    ``members`` is a power of two. Returns the sum of the squared gains: the noise that is kept.
    """
    patch, variance = work.shape[2] * LANES, transform.variance
    pilot = work.shape[1] * patch
    transform_group(transform, np.int64(0), members, work, np.int64(0))
    transform_group(transform, np.int64(0), members, work, pilot)

    cap, energy = splat(model.cap), splat(1e-24)
    for member in range(members):
        for i in range(len(variance)):
            value = load(work, pilot + member * patch + i * LANES)
            energy += minimum(value * value, cap)
    share = sqrt(energy) * (np.float32(model.pooled) / sum_of(sqrt(energy)))

    sure, doubted, prior = splat(model.sure), splat(1 - model.own), splat(model.prior)
    kept = splat(0)
    for member in range(members):
        for i in range(len(variance)):
            at = member * patch + i * LANES
            value = load(work, pilot + at)
            square = value * value
            power = square - doubted * minimum(square, sure) + share * sum_of(minimum(square, cap))
            gain, expected = power / (power + variance[i]), prior * value
            store(work, at, expected + gain * (load(work, at) - expected))
            kept += gain * gain
    transform_group(transform, np.int64(1), members, work, np.int64(0))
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
    size, second = data.shape[1] * LANES, work.shape[2] * LANES
    for p in range(len(data)):
        for at in range(0, size, LANES):
            store(work, at, load(data, p * size + at))
            store(work, second + at, load(pilot, p * size + at))
        kept[p] = filter_group(transform, model, np.int64(1), work)
        for at in range(0, size, LANES):
            store(data, p * size + at, load(work, at))


def filter_patches(
    data: np.ndarray, pilot: np.ndarray, transform: PatchTransform, model: PowerModel
) -> np.ndarray:
    """Filter each patch of ``data`` (B, voxels, LANES) on its own, in place.

    Returns the noise that each patch keeps.
    """
    kept = np.zeros(len(data), np.float32)
    _filter_patches(transform, model, data, pilot, workspace(1, data.shape[1]), kept)
    return kept
