"""The anisotropy that the filters took from a voxel, as far as it stands out among its neighbours.

A filter shrinks anisotropy, the more the noisier the scan. So FA would fall with the SNR, and thin
tracts and small lesions would fade. That is mended in the harmonics of order 2, of all shells
together. They come as (harmonics, voxels), laid out by a tile.
"""

from __future__ import annotations

import numpy as np

from dmrinoise.compute.tiles import Neighbours

# Each constant trades the gain against a real repeat for what is kept of thin tracts and of lesions
# (benchmarks/harm.py, benchmarks/models.py). The powers are those of a voxel's difference from its
# neighbours, in σ².
_UNMATCHED = 4.0  # the power at which a voxel takes half of what the groups would change
_STANDS_OUT = 7.4  # the power at which half of what was removed along that difference comes back
_SHARE = 0.38  # of what was removed: it counts in that difference, and comes back as a local mean
_FAINTEST_POWER = 0.2  # in σ²; below this, anisotropy has no direction worth scaling
_LEAST_POWER_LEFT = 0.5  # a share; the data's power is too noisy to take more away on its word


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("cv,cv->v", first, second)


def unmatched(filtered: np.ndarray, neighbours: Neighbours) -> np.ndarray:
    """(voxels,) from 0, for a voxel that is like its neighbours, to 1."""
    difference = neighbours.difference(filtered)
    squared_power = _dot(difference, difference) ** 2
    return squared_power / (squared_power + _UNMATCHED**2)


def restored(own: np.ndarray, filtered: np.ndarray, neighbours: Neighbours) -> np.ndarray:
    """The ``filtered`` harmonics, with what stands out in the data's ``own``.

    Only one direction comes back from a voxel's own data, and so the noise of only one harmonic.
    Scaling to the data's local power adds next to none.
    """
    removed = _SHARE * (own - filtered)
    difference = neighbours.difference(filtered + removed)
    power = _dot(difference, difference)
    kept = filtered + neighbours.mean(removed)
    gain = np.square(np.square(power))
    gain /= gain + _STANDS_OUT**4
    kept += gain * _dot(difference, own - kept) / (power + 1e-9) * difference

    left = _dot(kept, kept)
    lost, left = neighbours.mean(np.array([_dot(own, own) - len(own) - left, left]))
    return kept * np.sqrt(np.maximum(1 + lost / (left + _FAINTEST_POWER), _LEAST_POWER_LEFT))
